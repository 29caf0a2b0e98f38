"""Which back end to use. A GPU path must first agree with the CPU, on this very panel."""

import math
import time
from dataclasses import dataclass

import numpy as np

from slmserver.arrays import Complexes, Floats, Integers, Mask
from slmserver.backends import GPU_BACKENDS, HOST_BACKENDS, Backend, BackendError, create_backend
from slmserver.backends.base import NO_SPOTS, Hologram, Propagator, Setpoint
from slmserver.backends.cpu.program import assemble
from slmserver.backends.cuda.backend import CudaBackend
from slmserver.optics import CalibratedOptics, Calibration, Optics, calibrated
from slmserver.solver.methods import Method

BACKENDS = ("auto", *HOST_BACKENDS, "cuda", *GPU_BACKENDS)

# The start-up check takes both relative to the strongest spot's field.
AGREEMENT = 1e-3  # for one mask
_SAME_SOLUTION = 2e-2  # after a frame's iterations on both
# With low_flicker, rounding decides whether a pixel at the edge of the hold stays or wraps. This
# many may fall the other way, and this share of the beam besides.
_STRAY_PIXELS, _STRAY_SHARE = 3, 2e-3
_CHECKED_TRAPS, _TIMED_TRAPS = 30, 1024
_TIMED_FRAMES = 5
_SHARE = 0.7
_START_ITERATIONS, _START_GAIN = 12, 0.6  # a gain of one oscillates when there are few traps


@dataclass(frozen=True)
class Choice:
    backend: Backend
    notes: tuple[str, ...] = ()  # what became of each candidate


def choose_backend(
    name: str | Backend,
    optics: Optics,
    calibration: Calibration,
    threads: int | None,
    method: Method,
) -> Choice:
    """Raises ValueError for an unknown name, and BackendError if no candidate is fit for use."""
    if isinstance(name, CudaBackend):  # a benchmark's, on a device that computes nothing
        return Choice(name)
    if name not in BACKENDS:
        raise ValueError(f"backend {name!r} is not available; choose from {', '.join(BACKENDS)}")
    if name in ("cpu", "auto"):
        assemble(method)  # so that no frame waits for it
    if name in HOST_BACKENDS:
        return Choice(create_backend(name, optics, calibration, threads))

    optics = calibrated(optics, calibration)
    built: list[CudaBackend] = []
    refusals: dict[str, list[str]] = {}  # the paths that each reason ruled out
    for path in (name,) if name in GPU_BACKENDS else GPU_BACKENDS:
        try:
            built.append(CudaBackend(path, optics))
        except BackendError as error:
            refusals.setdefault(str(error), []).append(path)
    if built or name == "auto":
        cpu = create_backend("cpu", optics, calibration, threads)
    fit: list[Backend] = []
    for gpu in built:
        try:
            gpu.compile([method, method.ending])
            _check(cpu, gpu, optics, method)
            fit.append(gpu)
        except BackendError as error:
            refusals.setdefault(str(error), []).append(gpu.name)
    if name == "auto":
        fit.append(cpu)

    frame_ms: dict[str, float] = {}
    for backend in list(fit) if len(fit) > 1 else ():
        try:
            frame_ms[backend.name] = _frame_ms(backend, optics, method)
        except BackendError as error:
            refusals.setdefault(str(error), []).append(backend.name)
            fit.remove(backend)

    notes = [f"{' and '.join(paths)} cannot be used: {why}" for why, paths in refusals.items()]
    if not fit:
        raise BackendError("; ".join(notes))
    best = min(fit, key=lambda backend: frame_ms.get(backend.name, 0))
    notes += [f"{path} takes {ms:.2f} ms for a test frame" for path, ms in frame_ms.items()]
    if isinstance(best, CudaBackend) and best.why_no_graph:
        notes.append(f"{best.name} runs a chain of launches, not a graph: {best.why_no_graph}")
    fell_back = name == "auto" and len(fit) == 1
    return Choice(best, (*notes, f"{'falling back to' if fell_back else 'using'} {best.name}"))


def _check(
    trusted: Backend, backend: CudaBackend, optics: CalibratedOptics, method: Method
) -> None:
    """If a path fails as a graph, it has a second chance as a chain of launches."""
    try:
        _check_against(trusted, backend, optics, method)
    except BackendError as error:
        if backend.why_no_graph:
            raise
        backend.why_no_graph = str(error)
        _check_against(trusted, backend, optics, method)


def _check_against(
    trusted: Backend, backend: CudaBackend, optics: CalibratedOptics, method: Method
) -> None:
    """Run a first frame and a move of three, with traps on two planes and between them.

    Every mask must make the field that is claimed for it, and every frame must be the one that
    `trusted` makes from the same start. Raises BackendError otherwise.
    """
    positions_um, setpoint = _problem(optics, _CHECKED_TRAPS, method)
    count = len(positions_um)
    depths = np.where(
        np.arange(count) < 0.8 * count, np.arange(count) % 2, np.linspace(-1, 1, count)
    )
    positions_um[:, 2] = depths * min(10 * optics.spot_width_um[2], optics.z_limit_um / 2)
    light, truth = backend.plan(positions_um), trusted.plan(positions_um)
    drive = _even_drive(truth, setpoint)
    last = _first_frame(light, optics, method, setpoint._replace(seed=drive))
    _compare("the field of its mask", last.spots.field, truth.measure(last.mask), AGREEMENT)
    _compare("the field of a drive", light.project(drive), truth.project(drive), _SAME_SOLUTION)

    # The first frame goes alone and the others as a batch. The last has fewer traps in another
    # order, which a graph must not have frozen.
    frames: list[tuple[Floats, Integers, Setpoint]] = []
    origin: Integers
    for origin in np.arange(count), np.arange(count), np.arange(count - 1, 0, -1):
        positions_um = positions_um[origin]
        positions_um[::2, :2] += optics.spot_width_um[:2] / 2
        setpoint = Setpoint._make(values[origin] for values in setpoint)
        amplitudes = setpoint.amplitudes / math.hypot(*setpoint.amplitudes)
        frames.append((positions_um, origin, setpoint._replace(amplitudes=amplitudes)))
    holograms = list(backend.advance_queued(method, last, frames))
    for made, (positions_um, origin, setpoint) in zip(holograms, frames, strict=True):
        truth = trusted.plan(positions_um)
        field, masks, limit = made.spots.field, (last.mask, made.mask), _SAME_SOLUTION
        _compare("the field of its mask", field, truth.measure(made.mask), AGREEMENT)
        expected = truth.advance(method, last, origin, setpoint).spots.field
        if method.low_flicker:
            _compare_greys(
                optics, made.mask, truth.render_low_flicker(made.spots.drive, last.mask)[0]
            )
            limit += 2 * _STRAY_PIXELS * optics.beam.max() / np.abs(expected).max()
        _compare("its solution", field, expected, limit)
        last = made
    midway = backend.plan(positions_um).measure_midway(*masks)
    _compare("the field between two masks", midway, truth.measure_midway(*masks), AGREEMENT)


def _even_drive(light: Propagator, setpoint: Setpoint) -> Complexes:
    """Weighted Gerchberg-Saxton makes a start from which rounding errors do not grow."""
    wanted = setpoint.amplitudes + setpoint.parked / 2
    drive: Complexes = wanted * setpoint.seed
    for _ in range(_START_ITERATIONS):
        field = light.project(drive)
        weights = (wanted / np.maximum(np.abs(field), 1e-15)) ** _START_GAIN
        drive = np.abs(drive) * weights * np.exp(1j * np.angle(field))
        drive /= math.hypot(*np.abs(drive))
    return drive


def _first_frame(light: Propagator, optics: Optics, method: Method, setpoint: Setpoint) -> Hologram:
    """The setpoint's seed, rendered. As in a cold start, low_flicker follows an even grey."""
    even = Hologram(np.full(optics.shape, 128, np.uint8), NO_SPOTS) if method.low_flicker else None
    return light.advance(method.ending, even, np.full(len(setpoint.seed), -1), setpoint)


def _compare_greys(optics: CalibratedOptics, mask: Mask, expected: Mask) -> None:
    """A grey that is a wave out makes the same field, so only the masks can tell."""
    ramp, beam = optics.ramp, optics.beam
    apart = np.abs(ramp.levels[mask] - ramp.levels[expected].astype(np.int16))
    share = beam[apart > abs(ramp.per_wave) / 2].sum()
    if share > _STRAY_SHARE + _STRAY_PIXELS * beam.max():
        raise BackendError(f"its greys are a wave from the CPU's in {share:.1%} of the beam")


def _compare(what: str, made: Complexes, field: Complexes, limit: float) -> None:
    error = np.abs(made - field).max() / np.abs(field).max()
    if not error <= limit:
        raise BackendError(f"{what} differs from the CPU's by {error:.2g}, over {limit:g}")


def _problem(optics: Optics, count: int, method: Method) -> tuple[Floats, Setpoint]:
    """Spots on a jittered lattice in the focal plane; the last is for parking if need be."""
    rng = np.random.default_rng(0)
    side = int(np.ceil(np.sqrt(count)))
    side = int(np.clip(optics.field_of_view_um / optics.spot_width_um[:2].max() / 4, 2, side))
    count = min(count, side**2)
    sites = np.array(np.divmod(np.arange(count), side)).T + rng.uniform(0.3, 0.7, (count, 2))
    positions_um = np.zeros((count, 3))
    positions_um[:, :2] = (sites / side - 0.5) * 0.9 * optics.field_of_view_um
    parked = np.zeros(count)
    parked[-1] = method.parks
    amplitudes = rng.uniform(0.8, 1.2, count) * (1 - parked)
    seed = np.exp(2j * np.pi * rng.random(count))
    return positions_um, Setpoint(
        amplitudes / np.sqrt(np.sum(amplitudes**2)),
        parked,
        seed,
        np.ones(count),
        np.full(count, _SHARE),
    )


def _frame_ms(backend: Backend, optics: Optics, method: Method) -> float:
    positions_um, setpoint = _problem(optics, _TIMED_TRAPS, method)
    origin = np.arange(len(positions_um))
    first = setpoint._replace(seed=setpoint.seed * setpoint.amplitudes)
    hologram = _first_frame(backend.plan(positions_um), optics, method, first)
    times_s = []
    for _ in range(_TIMED_FRAMES):
        began_s = time.perf_counter()
        hologram = backend.plan(positions_um).advance(method, hologram, origin, setpoint)
        times_s.append(time.perf_counter() - began_s)
    return 1e3 * float(np.median(times_s))
