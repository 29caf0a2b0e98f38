"""Graphs, the queue of frames and the masks' memory, on the host stand-in."""

import math
import sys
from collections import Counter
from functools import cache
from itertools import islice

import numpy as np
import pytest

import oracle
from slmserver.backends import GPU_BACKENDS, HOST_BACKENDS, create_backend
from slmserver.backends.base import Setpoint
from slmserver.backends.cuda import batches, lane, memory
from slmserver.backends.cuda.device import Device, source
from slmserver.solver import BackendError, Calibration, Optics, Solver
from slmserver.solver.methods import Default, Method

OPTICS = Optics(width=np.int64(200), height=np.int64(64))  # which CuPy would not take for an int
SITES_UM = oracle.scattered(50, 0, (80, 90, 20))


def kinds(gpu):
    return Counter(kind for kind, _ in gpu.events)


def changing_move():
    """Positions and ids. Traps come and go, change places, and gather on planes and leave them."""
    for step, (count, planes) in enumerate([(40, 1), (50, 2), (37, 0), (44, 3), (30, 1)]):
        ids = np.roll(np.arange(count), 7 * step)
        positions_um = SITES_UM[ids] + 0.1 * step
        positions_um[:, 2] = 0.2 * (ids % planes if planes else ids / 50)
        yield positions_um, ids


def frames_of(solver):
    return [solver.update(positions_um, ids=ids) for positions_um, ids in changing_move()]


@cache
def usual_frames():
    return frames_of(Solver(OPTICS, backend="cuda-fused"))


def assert_same(frames, expected):
    for frame, other in zip(frames, expected, strict=True):
        np.testing.assert_array_equal(frame.mask, other.mask)
        np.testing.assert_array_equal(frame.field, other.field)


@pytest.mark.parametrize(
    "settings", [{}, {"method": "wpgs"}, {"hold_efficiency": 0.7, "parking_um": [90, 91]}]
)
@pytest.mark.slow
def test_a_warm_frame_is_one_graph_launch_whatever_changes(gpu, settings):
    solver = Solver(OPTICS, backend="cuda-fused", **settings)
    assert solver.backend_notes == ("using cuda-fused",)
    solver.update(SITES_UM[:40] * [1, 1, 0])
    for positions_um, ids in changing_move():
        gpu.events.clear()
        frame = solver.update(positions_um, ids=ids)
        assert gpu.events == [("graph", 21 if "method" in settings else 18), ("wait", None)]
        exact = oracle.mask_field(OPTICS, frame.mask, positions_um)
        np.testing.assert_allclose(frame.field, exact, rtol=1e-3)


def refuse(what):
    def fault(kind, detail):
        if what in (kind, detail):
            raise RuntimeError("cudaErrorNotSupported")

    return fault


@pytest.mark.parametrize(
    ("name", "value", "reason"),
    [
        ("fault", refuse("capture"), "the capture of a graph failed (RuntimeError: cudaErrorNot"),
        ("fault", refuse("deliver"), "the capture of a graph failed"),
        ("fault", refuse("graph"), "cudaErrorNotSupported"),
        ("edit_graph", lambda nodes: nodes[:-2] + nodes[-1:], "differs from the CPU's"),
        ("edit_graph", lambda nodes: nodes[: 4 if len(nodes) > 9 else -1] + nodes[-1:], "differs"),
        ("properties", {"name": b"old", "unifiedAddressing": 0}, "no unified addressing"),
    ],
    ids=["begin", "midway", "launch", "wrong", "wrong when warm", "addressing"],
)
@pytest.mark.slow
def test_if_graphs_fail_at_start_up_the_chain_makes_the_same_frames(gpu, name, value, reason):
    expected = usual_frames()
    setattr(gpu, name, value)
    solver = Solver(OPTICS, backend="cuda-fused")
    note, _ = solver.backend_notes
    assert note.startswith("cuda-fused runs a chain of launches, not a graph: ")
    assert reason in note
    gpu.events.clear()
    assert_same(frames_of(solver), expected)
    assert not kinds(gpu).keys() & {"capture", "graph"}


@pytest.mark.usefixtures("checked_gpu")
def test_the_matrix_path_says_why_it_has_no_graph(gpu):
    assert "cannot capture cuBLAS" in Solver(OPTICS, backend="cuda-matrix").backend_notes[0]


@pytest.mark.usefixtures("checked_gpu")
def test_outgrowing_the_capacity_captures_again_and_changes_nothing(gpu, monkeypatch):
    expected = usual_frames()
    monkeypatch.setattr(lane, "LEAST_CAPACITY", 40)
    solver, frames, captures = Solver(OPTICS, backend="cuda-fused"), [], []
    for positions_um, ids in changing_move():
        gpu.events.clear()
        frames.append(solver.update(positions_um, ids=ids))
        captures.append(kinds(gpu)["capture"])
    assert_same(frames, expected)
    assert captures[1:] == [1, 0, 0, 0]


def growing_move(backend, length):
    """A first hologram, and the frames that follow it. Each has one trap more."""
    frames = []
    for count in range(15, 16 + length):
        ones, origin = np.ones(count), np.append(np.arange(count - 1), -1)
        setpoint = Setpoint(
            ones / count**0.5, 0 * ones, np.exp(1j * origin**2), ones, ones, 0 * ones
        )
        frames.append((SITES_UM[:count] * [1, 1, 0] + 0.01 * count, origin, setpoint))
    positions_um, _, setpoint = frames.pop(0)
    return backend.plan(positions_um).advance(Method(), None, np.full(15, -1), setpoint), frames


def assert_as_one_by_one(holograms, backend, last, frames):
    for hologram, (positions_um, *inputs) in zip(holograms, frames, strict=True):
        last = backend.plan(positions_um).advance(Default(5), last, *inputs)
        np.testing.assert_array_equal(hologram.mask, last.mask)
        np.testing.assert_array_equal(hologram.spots, last.spots)


def launches(gpu):
    return "".join(kind[0] for kind, _ in gpu.events if kind in ("graph", "wait"))


@pytest.fixture
def fused(gpu, monkeypatch):
    """The back end, on a device that counts as fast."""
    monkeypatch.setattr(batches, "SLOW_FRAME_S", math.inf)
    return create_backend("cuda-fused", OPTICS, Calibration())


@pytest.mark.parametrize("path", GPU_BACKENDS)
@pytest.mark.parametrize("capacity", [20, 4096])
@pytest.mark.slow
def test_queued_frames_are_those_made_one_by_one(gpu, monkeypatch, path, capacity):
    """There are more than the ring holds, and they outgrow the smaller capacity."""
    monkeypatch.setattr(lane, "LEAST_CAPACITY", capacity)
    backend = create_backend(path, OPTICS, Calibration())
    start, frames = growing_move(backend, memory.RING + 2)
    queue, queued = backend._frames, [start]
    for positions_um, *inputs in frames:
        queued.append(queue.submit(queue.tabulate(positions_um), Default(5), queued[-1], *inputs))
    assert_as_one_by_one(map(queue.collect, queued[1:]), backend, start, frames)


@pytest.mark.parametrize(
    ("slow_s", "expected"),
    [(math.inf, "gw" + "ggw" + "ggggww" + "ggggwwwwwww"), (0, 11 * "gw")],
    ids=["fast", "slow"],
)
def test_batches_double_unless_the_device_is_slow(gpu, fused, monkeypatch, slow_s, expected):
    monkeypatch.setattr(batches, "SLOW_FRAME_S", slow_s)
    start, frames = growing_move(fused, 11)
    gpu.events.clear()
    holograms = list(fused.advance_queued(Default(5), start, frames))
    assert launches(gpu) == expected
    assert_as_one_by_one(holograms, fused, start, frames)


def test_a_queue_may_be_dropped_and_begun_again(fused):
    start, frames = growing_move(fused, 11)
    holograms = list(islice(fused.advance_queued(Default(5), start, frames), 3))
    holograms += fused.advance_queued(Default(5), holograms[-1], frames[3:])
    assert_as_one_by_one(holograms, fused, start, frames)


@pytest.mark.parametrize("failing", ["graph", "frames"])
def test_an_error_in_queueing_comes_after_the_frames_before_it(gpu, fused, failing):
    def fault(kind, detail):
        if kind == failing and launches(gpu).count("g") == 4:
            raise RuntimeError("cudaErrorLaunchFailure")

    def drawn():
        yield from frames if failing == "graph" else frames[:4]
        raise LookupError

    (start, frames), holograms = growing_move(fused, 8), []
    gpu.events.clear()
    gpu.fault = fault
    with pytest.raises(BackendError if failing == "graph" else LookupError):
        holograms.extend(fused.advance_queued(Default(5), start, drawn()))
    gpu.fault = None
    assert_as_one_by_one(holograms, fused, start, frames[:4])


@pytest.mark.parametrize("name", HOST_BACKENDS)
def test_a_back_end_on_the_host_queues_nothing_and_draws_nothing(name):
    backend = create_backend(name, OPTICS, Calibration())
    start, frames = growing_move(backend, 2)
    assert backend.on_host
    assert not list(backend.advance_queued(Default(5), start, remaining := iter(frames)))
    assert len(list(remaining)) == 2


@pytest.mark.usefixtures("checked_gpu")
def test_a_mask_stays_where_it_arrived_for_as_long_as_any_view_of_it_lives(gpu, monkeypatch):
    def is_pinned(mask):
        return mask.ctypes.data in gpu.pinned

    monkeypatch.setattr(memory, "MOST_LENT_BYTES", 4 * (200 * 64 + 24 * lane.LEAST_CAPACITY))
    solver = Solver(OPTICS, backend="cuda-fused")
    views, copies = [], []
    for positions_um, ids in changing_move():
        views.append(solver.update(positions_um, ids=ids).mask[:, 1:][:, :9].T)
        copies.append(views[-1].copy())
    np.testing.assert_array_equal(views, copies)
    assert [is_pinned(view.base) for view in views] == [True, True, True, True, False]
    views.clear()
    gpu.events.clear()
    assert all(is_pinned(frame.mask) for frame in frames_of(solver)[:4])
    assert not kinds(gpu)["allocate"]


def test_the_device_fills_the_pixels_outside_the_aperture(gpu):
    layers = Calibration(aperture_radius_mm=1.0, phase_sign=-1, two_pi_grey=218)
    solver = Solver(OPTICS, calibration=layers, backend="cuda-fused")
    mask = solver.update(SITES_UM[:9]).mask
    assert 0.2 < solver.optics.outside.mean() < 0.8
    np.testing.assert_array_equal(mask, solver.optics.stop_down(mask.copy()))


@pytest.mark.slow
def test_a_calibrations_new_kernels_are_checked_before_they_are_used(gpu):
    solver, expected = Solver(OPTICS, backend="cuda-fused"), usual_frames()
    gpu.edit = lambda code: code.replace("0.951056516f", "0.94f")
    with pytest.raises(BackendError, match="cuda-fused cannot be used: the field of its mask"):
        solver.calibrate(Calibration(offset_um=(1, 2, 0)))
    assert_same(frames_of(solver), expected)
    gpu.edit, gpu.fault = lambda code: code, refuse("capture")
    solver.calibrate(Calibration(offset_um=(1, 2, 0)))
    assert "runs a chain of launches" in solver.backend_notes[-1]


ADD = """
__shared__ int unused;
extern "C" __global__ void __launch_bounds__(THREADS, 1) add(int step, int* total) {
    if (threadIdx.x == 0) *total += step;
}"""


def test_the_stand_in_freezes_a_captured_launch_and_runs_it_only_when_waited_for(gpu):
    device = Device()
    with device.working():
        (add,), total = device.kernels(source() + "\n" + ADD, ["add"]), device.xp.empty(1, np.int32)
        steps, total.values[0] = [3], 0
        graph = device.capture(lambda: add(1, steps[0], total))
        steps[0] = 100
        device.wait()
        graph.launch()
        graph.launch()
        assert total.values[0] == 0
        device.wait()
        assert total.values[0] == 6
        total = None
        graph.launch()
        with pytest.raises(AssertionError, match="memory that was freed"):
            device.wait()


@pytest.mark.parametrize("kind", ["upload", "download", "blas", "allocate", "wait"])
def test_the_stand_in_refuses_what_a_capture_cannot_hold(gpu, kind):
    device, cupy = Device(), sys.modules["cupy"]
    with device.working():
        pinned, array = device.pinned(64), cupy.empty((2, 2), np.float32)
        calls = {
            "upload": lambda: device.upload(array, pinned.ptr, 16),
            "download": lambda: device.download(array, pinned.ptr, 16),
            "blas": lambda: cupy.dot(array, array, out=array),
            "allocate": lambda: array + array,
            "wait": device.wait,
        }
        with pytest.raises(BackendError, match=f"{kind} during a capture"):
            device.capture(calls[kind])
        device.wait()  # the capture has ended
