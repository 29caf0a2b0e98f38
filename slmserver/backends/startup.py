"""The trials of a back end at start-up: whether a GPU agrees with the CPU, and how fast each is."""

import math
import time
from typing import Protocol

import numpy as np

from slmserver.arrays import Complexes, Floats, Integers, Mask
from slmserver.backends.base import (
    NO_SPOTS,
    Backend,
    BackendError,
    Hologram,
    Light,
    Propagator,
    Rule,
    Setpoint,
    Spots,
)
from slmserver.backends.cuda.backend import CudaBackend
from slmserver.optics import CalibratedOptics, Optics

# Both limits are relative to the strongest spot's field.
AGREEMENT = 1e-3  # for one mask
_SAME_SOLUTION = 2e-2  # after a frame's iterations on both
# With low_flicker, rounding decides whether a pixel at the edge of the hold stays or wraps. This
# many may fall the other way, and this share of the beam besides.
_STRAY_PIXELS, _STRAY_SHARE = 3, 2e-3
_CHECKED_TRAPS, _TIMED_TRAPS = 30, 1024
_TIMED_FRAMES = 5
_STEER = 0.05
_SHARE = 0.7  # the traps' share of the light, if there is a parking spot
_START_ITERATIONS, _START_GAIN = 12, 0.6  # a gain of one oscillates when there are few traps


class SolverRule(Protocol):
    """This is a rule with the settings that a trial has to know, as the solver's methods have."""

    @property
    def parks(self) -> bool: ...
    @property
    def low_flicker(self) -> bool: ...
    @property
    def ending(self) -> Rule: ...
    def __call__(self, light: Light, last: Spots, setpoint: Setpoint) -> Spots: ...


def check_gpu(
    trusted: Backend, backend: CudaBackend, optics: CalibratedOptics, rule: SolverRule
) -> None:
    """Raise BackendError unless a GPU path makes the same frames as `trusted`, on these optics.

    A path that fails as a graph is made a chain of launches, and is checked again.
    """
    try:
        _check_against(trusted, backend, optics, rule)
    except BackendError as error:
        if backend.why_no_graph:
            raise
        backend.why_no_graph = str(error)
        _check_against(trusted, backend, optics, rule)


def _check_against(
    trusted: Backend, backend: CudaBackend, optics: CalibratedOptics, rule: SolverRule
) -> None:
    """Run a first frame and a move of three, with traps on two planes and between them.

    Every mask must make the field that is claimed for it, and every frame must be the one that
    `trusted` makes from the same start. Raises BackendError otherwise.
    """
    positions_um, setpoint = _problem(optics, _CHECKED_TRAPS, rule)
    count = len(positions_um)
    heights = np.where(
        np.arange(count) < 0.8 * count, np.arange(count) % 2, np.linspace(-1, 1, count)
    )
    positions_um[:, 2] = heights * min(10 * optics.spot_width_um[2], optics.z_limit_um / 2)
    light, truth = backend.plan(positions_um), trusted.plan(positions_um)
    drive = _even_drive(truth, setpoint)
    last = _first_frame(light, optics, rule, setpoint._replace(seed=drive))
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
    holograms = list(backend.advance_queued(rule, last, frames))
    for made, (positions_um, origin, setpoint) in zip(holograms, frames, strict=True):
        truth = trusted.plan(positions_um)
        field, masks, limit = made.spots.field, (last.mask, made.mask), _SAME_SOLUTION
        _compare("the field of its mask", field, truth.measure(made.mask), AGREEMENT)
        expected = truth.advance(rule, last, origin, setpoint).spots.field
        if rule.low_flicker:
            _compare_greys(
                optics, made.mask, truth.render_low_flicker(made.spots.drive, last.mask)[0]
            )
            limit += 2 * _STRAY_PIXELS * optics.beam.max() / np.abs(expected).max()
        _compare("its solution", field, expected, limit)
        last = made
    midway = backend.plan(positions_um).measure_midway(*masks)
    _compare("the field between two masks", midway, truth.measure_midway(*masks), AGREEMENT)


def _even_drive(light: Propagator, setpoint: Setpoint) -> Complexes:
    """Make a nearly converged drive by weighted Gerchberg-Saxton, where rounding matters little."""
    wanted = setpoint.amplitudes + setpoint.parked / 2
    drive: Complexes = wanted * setpoint.seed
    for _ in range(_START_ITERATIONS):
        field = light.project(drive)
        weights = (wanted / np.maximum(np.abs(field), 1e-15)) ** _START_GAIN
        drive = np.abs(drive) * weights * np.exp(1j * np.angle(field))
        drive /= math.hypot(*np.abs(drive))
    return drive


def _first_frame(
    light: Propagator, optics: Optics, rule: SolverRule, setpoint: Setpoint
) -> Hologram:
    """Render the setpoint's seed. With low_flicker, the last mask is taken to be an even grey."""
    even = Hologram(np.full(optics.shape, 128, np.uint8), NO_SPOTS) if rule.low_flicker else None
    return light.advance(rule.ending, even, np.full(len(setpoint.seed), -1), setpoint)


def _compare_greys(optics: CalibratedOptics, mask: Mask, expected: Mask) -> None:
    """Compare two masks, since a grey that is a whole wave out makes the same field."""
    ramp, beam = optics.ramp, optics.beam
    apart = np.abs(ramp.levels[mask] - ramp.levels[expected].astype(np.int16))
    share = beam[apart > abs(ramp.per_wave) / 2].sum()
    if share > _STRAY_SHARE + _STRAY_PIXELS * beam.max():
        raise BackendError(f"its greys are a wave from the CPU's in {share:.1%} of the beam")


def _compare(what: str, made: Complexes, field: Complexes, limit: float) -> None:
    error = np.abs(made - field).max() / np.abs(field).max()
    if not error <= limit:
        raise BackendError(f"{what} differs from the CPU's by {error:.2g}, over {limit:g}")


def _problem(optics: Optics, count: int, rule: SolverRule) -> tuple[Floats, Setpoint]:
    """Put spots on a jittered lattice in the focal plane. The last is for parking if need be."""
    rng = np.random.default_rng(0)
    side = int(np.ceil(np.sqrt(count)))
    side = int(np.clip(optics.field_of_view_um / optics.spot_width_um[:2].max() / 4, 2, side))
    count = min(count, side**2)
    sites = np.array(np.divmod(np.arange(count), side)).T + rng.uniform(0.3, 0.7, (count, 2))
    positions_um = np.zeros((count, 3))
    positions_um[:, :2] = (sites / side - 0.5) * 0.9 * optics.field_of_view_um
    parked = np.zeros(count)
    parked[-1] = rule.parks
    amplitudes = rng.uniform(0.8, 1.2, count) * (1 - parked)
    seed = np.exp(2j * np.pi * rng.random(count))
    return positions_um, Setpoint(
        amplitudes / np.sqrt(np.sum(amplitudes**2)),
        parked,
        seed,
        np.ones(count),
        np.full(count, _SHARE),
        np.full(count, _STEER),
    )


def time_frame_ms(backend: Backend, optics: Optics, rule: SolverRule) -> float:
    """Return the median time that a back end takes for a frame of many traps in one plane."""
    positions_um, setpoint = _problem(optics, _TIMED_TRAPS, rule)
    origin = np.arange(len(positions_um))
    first = setpoint._replace(seed=setpoint.seed * setpoint.amplitudes)
    hologram = _first_frame(backend.plan(positions_um), optics, rule, first)
    times_s = []
    for _ in range(_TIMED_FRAMES):
        began_s = time.perf_counter()
        hologram = backend.plan(positions_um).advance(rule, hologram, origin, setpoint)
        times_s.append(time.perf_counter() - began_s)
    return 1e3 * float(np.median(times_s))
