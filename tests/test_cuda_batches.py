"""The frames of a move in batches, on the host stand-in."""

import math
import time
from dataclasses import replace
from itertools import islice

import numpy as np
import pytest

import oracle
from slmserver.backends.cuda import batches
from slmserver.motion.frames import solve_plan
from slmserver.motion.plan import Plan, Style
from slmserver.solver import BackendError, Optics, Solver, TrapError
from slmserver.solver.aim import Aim
from slmserver.solver.effort import ON_THE_WAY, Effort
from slmserver.solver.gains import MeasuredPatterns
from slmserver.solver.traps import check_traps
from slmserver.testing import simulated_rig

OPTICS = Optics(width=200, height=64)
SITES_UM = oracle.grid(4, 3, 20.0) + oracle.scattered(12, 0, (3, 3, 0))

pytestmark = pytest.mark.usefixtures("checked_gpu")


@pytest.fixture(autouse=True)
def fast_device(monkeypatch):
    monkeypatch.setattr(batches, "SLOW_FRAME_S", math.inf)


def aim(step, count=12):
    ids = np.roll(np.arange(count), step)
    positions_um = SITES_UM[ids] + 0.05 * step * np.outer(np.cos(ids), [1, -1, 0])
    return Aim(check_traps(OPTICS, positions_um, None, ids))


def started(path="cuda-fused", **settings):
    solver = Solver(OPTICS, backend=path, **settings)
    for step in (-1, 0):
        solver.update(*aim(step).traps)
    return solver


def launches(gpu):
    return "".join(kind[0] for kind, _ in gpu.events if kind in ("graph", "wait"))


def assert_same(frames, expected):
    for frame, other in zip(frames, expected, strict=True):
        for name in ("mask", "field", "ids", "iterations", "q_min", "uniformity", "warnings"):
            np.testing.assert_array_equal(getattr(frame, name), getattr(other, name))


@pytest.mark.parametrize("path", ["cuda-fused", "cuda-matrix"])
@pytest.mark.parametrize("parks", [False, True])
@pytest.mark.slow
def test_batches_make_the_frames_that_come_one_by_one(path, parks):
    """Traps go and come, the parking spot goes dark, a frame repeats, and one starts cold."""
    solver = started(path, **{"hold_efficiency": 0.7, "parking_um": [90, 91]} if parks else {})
    aims = [aim(1), aim(2, 10), aim(3, 10), aim(4, 11), aim(5), aim(5), aim(6)]
    far = aim(6).traps._replace(positions_um=SITES_UM + 9)
    aims += [Aim(far), Aim(far._replace(positions_um=SITES_UM + 9.1))]
    if parks:
        aims = [replace(each, share=1.0 if k == 2 else 0.7) for k, each in enumerate(aims)]
    start, frames = solver.frame, list(solver.advance_through(aims, Effort()))
    assert solver.frame is frames[-1]
    solver.frame = start
    assert_same(frames, [solver.advance(each, Effort()) for each in aims])


def test_the_first_frame_goes_alone_and_then_the_device_always_has_work(gpu, monkeypatch):
    solver, aims = started(), [aim(step) for step in range(1, 12)]
    gpu.events.clear()
    frames = solver.advance_through(aims, Effort())
    next(frames)
    assert launches(gpu) == "gw"
    assert len(list(frames)) == 10
    assert launches(gpu) == "gw" + "ggw" + "ggggww" + "ggggwwwwwww"

    monkeypatch.setattr(batches, "SLOW_FRAME_S", 0)
    gpu.events.clear()
    list(solver.advance_through(aims[-2:-5:-1], Effort()))
    assert launches(gpu) == 3 * "gw"


def test_a_move_that_is_given_up_leaves_no_trace():
    solver = started()
    *_, last = islice(solver.advance_through(map(aim, range(1, 99)), Effort()), 3)
    assert solver.frame is last
    other = started()
    other.frame = last
    assert_same([solver.advance(aim(2), Effort())], [other.advance(aim(2), Effort())])


@pytest.mark.parametrize("failing", ["graph", "wait", "traps"])
@pytest.mark.slow
def test_an_error_comes_after_the_frames_before_it(gpu, failing):
    def fault(kind, detail):
        if kind == failing and launches(gpu).count(kind[0]) == 4:
            raise RuntimeError("cudaErrorLaunchFailure")

    solver, aims, frames = started(), [aim(step) for step in range(1, 9)], []
    if failing == "traps":
        aims[4] = Aim(aims[4].traps._replace(positions_um=np.zeros((12, 3))))
    gpu.events.clear()
    gpu.fault = fault
    with pytest.raises(TrapError if failing == "traps" else BackendError):
        frames.extend(solver.advance_through(aims, Effort()))
    assert (len(frames), solver.frame) == (4, frames[-1])
    gpu.fault = None
    other = started()
    other.frame = frames[-1]
    assert_same([solver.advance(aim(5), Effort())], [other.advance(aim(5), Effort())])


@pytest.mark.parametrize("low_flicker", [False, True])
def test_a_frame_that_falls_short_is_solved_again_and_the_later_ones_follow_from_it(low_flicker):
    solver, effort = started(iterations=2, low_flicker=low_flicker), ON_THE_WAY._replace(goal=0.999)
    # Only where all the traps count can the goal be missed.
    aims = [replace(aim(4 * step), carrying=np.arange(12) == 0) for step in range(1, 10)]
    for step in (3, 4, 8):
        aims[step] = replace(aims[step], carrying=None)
    start, frames = solver.frame, list(solver.advance_through(aims, effort))
    assert [step for step, frame in enumerate(frames) if frame.iterations > 2] == [3, 4, 8]
    solver.frame = start
    assert_same(frames, [solver.advance(each, effort) for each in aims])


def test_any_number_of_frames_may_be_made_outside_the_queue():
    solver = Solver(Optics(width=16, height=16), backend="cpu")
    aims = [Aim(check_traps(solver.optics, [5, step / 100], None, None)) for step in range(5000)]
    frames = solver.advance_through(aims, Effort())
    assert [frame.positions_um[0, 1] for frame in frames] == [step / 100 for step in range(5000)]


@pytest.mark.parametrize("path", ["cuda-fused", "cuda-matrix"])
@pytest.mark.parametrize("low_flicker", [False, True])
def test_nothing_is_compiled_after_the_start(gpu, path, low_flicker):
    solver = Solver(OPTICS, backend=path, low_flicker=low_flicker)
    gpu.events.clear()
    start = solver.advance(aim(0), Effort())
    assert solver.advance(aim(1), Effort(iterations=3)).iterations == 5
    ends = [each.traps for each in (aim(0), aim(6, 10))]
    plan = Plan(OPTICS, *ends, Style(step_um=0.2, fade_frames=2, floor=0.6), solver.parking_um)
    assert len(list(solve_plan(solver, start, plan, [], MeasuredPatterns()))) == len(plan)
    assert "compile" not in {kind for kind, _ in gpu.events}


def test_the_light_between_two_frames_neither_waits_for_the_queue_nor_disturbs_it(gpu):
    solver, aims = started(), [aim(step) for step in range(1, 12)]
    start, expected = solver.frame, list(solver.advance_through(aims, Effort()))
    solver.frame, frames = start, [start]
    solver.measure_midway(start.mask, start.mask, SITES_UM)  # which captures its graph
    batched = solver.advance_through(aims, Effort())
    frames += islice(batched, 4)
    queued = solver._backend._frames._device._stream.pending
    waiting, masks = len(queued), [frame.mask for frame in frames[-2:]]
    gpu.events.clear()
    solver.measure_midway(*masks, SITES_UM)
    assert len(queued) == waiting > 0
    frames += batched
    uploads = [detail for kind, detail in gpu.events if kind == "upload"]
    assert uploads == [(mask.size, mask.ctypes.data) for mask in masks]  # from where they lie
    assert_same(frames[1:], expected)


def test_the_daemon_follows_on_from_an_aborted_move(gpu):
    config = {"slm": {"width": 200, "height": 64}, "solver": {"backend": "cuda-fused"}}
    with simulated_rig(config) as rig:
        rig.client.set_traps(SITES_UM)
        gpu.events.clear()
        move = rig.client.move(1.2 * SITES_UM, step_um=0.01)
        while len(rig.slm.frames) < 4:
            time.sleep(0.02)
        rig.client.abort()
        assert rig.client.wait(move).outcome == "aborted"
        assert "gggg" in launches(gpu)
        shown = rig.client.get_traps()
        assert rig.client.set_traps(shown.positions_um + 0.01).max_phase_step_rad < 0.1
        exact = oracle.mask_field(OPTICS, rig.slm.frames[-1].mask, shown.positions_um + 0.01)
        assert np.abs(np.angle(exact * np.exp(-1j * shown.phases_rad))).max() < 0.1
