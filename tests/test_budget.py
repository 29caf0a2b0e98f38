"""The time budget, on a clock that only iterations advance, and the benchmark's other solvers."""

from importlib.util import find_spec
from types import SimpleNamespace

import numpy as np
import pytest

import oracle
from slmserver.solver import Optics, Solver
from slmserver.solver.effort import Progress

OPTICS = Optics(width=256, height=192)
START_UM = oracle.scattered(100)
STEP_UM = np.random.default_rng(0).uniform(-0.2, 0.2, (100, 3)) * [1, 1, 0]


def move(solver, frames=6):
    solver.update(START_UM)
    return [solver.update(START_UM + k * STEP_UM) for k in range(1, frames)]


@pytest.fixture
def millisecond_iterations(monkeypatch):
    clock, note = SimpleNamespace(now_s=0.0), Progress.note

    def timed(self, field):
        clock.now_s += 1e-3
        return note(self, field)

    monkeypatch.setattr(Progress, "note", timed)
    for module in ("effort", "problem"):
        fake = SimpleNamespace(perf_counter=lambda: clock.now_s)
        monkeypatch.setattr(f"slmserver.solver.{module}.time", fake)


@pytest.mark.usefixtures("millisecond_iterations")
@pytest.mark.parametrize(("budget_ms", "iterations"), [(0.1, 2), (2.8, 2), (3.8, 3), (99, 5)])
def test_a_frame_takes_the_iterations_that_fit(budget_ms, iterations):
    frames = move(Solver(OPTICS, backend="cpu", budget_ms=budget_ms))
    assert [frame.iterations for frame in frames[1:]] == [iterations] * 4
    fixed = Solver(OPTICS, backend="cpu", iterations=iterations)
    fixed.frame = frames[-2]
    np.testing.assert_array_equal(fixed.update(frames[-1].positions_um).mask, frames[-1].mask)


def test_a_frame_stops_at_its_uniformity_goal():
    counts = []
    for goal in (0.8, 0.97, 0.998):
        frames = move(Solver(OPTICS, backend="cpu", uniformity_goal=goal, iterations=20))
        counts.append(max(frame.iterations for frame in frames))
        for frame in frames:
            assert (
                oracle.uniformity(oracle.mask_field(OPTICS, frame.mask, frame.positions_um)) > goal
            )
    assert 2 == counts[0] < counts[1] < counts[2] < 20


HURRIED = {"slm": {"width": 256, "height": 192}, "solver": {"backend": "cpu", "budget_ms": 1e-6}}


@pytest.mark.parametrize("slm_config", [HURRIED])
def test_cold_starts_and_prepared_frames_are_not_hurried(slm_rig):
    client = slm_rig.client
    assert client.set_traps(START_UM).uniformity > 0.99
    step_um = STEP_UM * (np.arange(len(START_UM)) < 3)[:, None]  # so few that no phase is steered
    prepared = client.move(START_UM + 5 * step_um, prepare=True)
    client.wait(streamed := client.move(START_UM + 4 * step_um))
    for sequence, iterations in ((prepared, 5), (streamed, 2)):
        solver = Solver(OPTICS, backend="cpu", iterations=iterations)
        solver.update(START_UM)
        mask = solver.update(client.get_traps(sequence, 0).positions_um).mask
        np.testing.assert_array_equal(client.get_mask(sequence, 0), mask)
    assert client.set_traps(START_UM + 5 * step_um).iterations == 2


def test_the_finufft_peer_makes_the_light_that_it_claims(need):
    need(find_spec("finufft"), "the extra peers")
    from slmserver.benchmarks.peers import FinufftFrames

    positions_um = START_UM + np.arange(100)[:, None] % 2 * [0, 0, 20]
    peer = FinufftFrames(OPTICS, positions_um, np.ones(100))
    for _ in range(2):
        peer.time_frame(positions_um)
    exact = oracle.mask_field(OPTICS, peer.hologram.mask, positions_um)
    np.testing.assert_allclose(peer.hologram.spots.field, exact, rtol=2e-3)
    assert oracle.uniformity(exact) > 0.98
