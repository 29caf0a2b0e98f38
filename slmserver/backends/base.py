"""What the solver asks of a back end.

Per-spot vectors are double-precision NumPy arrays. A field is scaled so that |E|**2 is the spot's
share of the light, and its phase is referred to the beam (see `Optics.gratings`).
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple, Protocol

import numpy as np

from slmserver.arrays import Complexes, Floats, Integers, Mask


class BackendError(RuntimeError):
    """A back end cannot be used here, or its device has failed."""


class Spots(NamedTuple):
    """All that the next frame starts from, for the traps and then any parking spots."""

    amplitudes: Floats  # what was aimed at, with a sum of squares of one
    drive: Complexes  # what was back-propagated to make the mask
    field: Complexes

    def carried(self, origin: Integers) -> "Spots":
        """In a new frame's order. Where `origin` is -1 the spot is new, and all is zero."""
        if np.array_equal(origin, np.arange(len(self.field))):
            return self
        amplitudes, drive, field = (np.append(values, 0)[origin] for values in self)
        return Spots(amplitudes, drive, field)


class Hologram(NamedTuple):
    mask: Mask
    spots: Spots


class Setpoint(NamedTuple):
    """What a rule knows of the new frame."""

    amplitudes: Floats  # the traps', with a sum of squares of one; zero at parking spots
    parked: Floats  # the same for the parking spots; zero at traps
    seed: Complexes  # where to start from if the last frame does not say
    moving: Floats  # ones, or zeros if the pattern is the last one, at most shifted as a whole
    share: Floats  # the traps' share of the light if there are parking spots; the same for all


class Light(Protocol):
    """What a rule can do. Each call returns the field at the spots."""

    def project(self, drive: Complexes) -> Complexes:
        """Back-propagate `drive`, keep only the phase, and propagate forward."""

    def render(self, drive: Complexes) -> Complexes:
        """The same through 8 bits, which become the new frame's mask."""

    def render_low_flicker(self, drive: Complexes) -> Complexes:
        """`render`, with each pixel's grey chosen on the optics' `ramp` to be near its last one.

        Of the levels that give its phase it takes the nearest, unless that is outside the range.
        If it is outside by no more than the hold, the pixel stays at the range's end. That comes to
        clipping the last level to the ramp's `centres`, taking the nearest, and clipping that to
        the range.
        """

    def trial_render(self, drive: Complexes) -> Complexes:
        """The field that `render_low_flicker` would give, with no mask made."""

    def measure(self) -> Complexes:
        """Propagate the last frame's mask."""

    def room_for(self, iterations: int) -> float:
        """1 if that many more will run before the last, and 0 if the frame will be cut short."""


class Progress(Protocol):
    """Decides, on the host, when a frame is cut short."""

    def note(self, field: Complexes) -> None: ...
    def allows(self, iterations: int) -> bool: ...


# A rule is straight-line NumPy code that never branches on a value, so that a back end may trace
# it and run it without Python. It is hashable, and equal rules do the same. One that may be cut
# short has an `ending`: the rule that renders the drive so far, which it gets as the seed.
Rule = Callable[[Light, Spots, Setpoint], Spots]


class Propagator(ABC):
    """Light between the panel and one set of positions."""

    @abstractmethod
    def project(self, drive: Complexes) -> Complexes:
        """Back-propagate `drive`, keep only the phase, and return the field that it makes."""

    @abstractmethod
    def render(self, drive: Complexes) -> tuple[Mask, Complexes]:
        """Like `project`, but through a new 8-bit mask, which is returned with its field."""

    @abstractmethod
    def measure(self, mask: Mask) -> Complexes:
        """The field that a mask makes."""

    def render_low_flicker(self, drive: Complexes, last: Mask) -> tuple[Mask, Complexes]:
        """See `Light.render_low_flicker`."""
        raise BackendError("this back end cannot do low_flicker")

    def measure_midway(self, before: Mask, after: Mask) -> Complexes:
        """The field that the mean of two masks makes, rounded down."""
        mean = before ^ after  # which needs no wider type
        mean >>= 1
        mean += before & after
        return self.measure(mean)

    def advance(
        self,
        rule: Rule,
        last: Hologram | None,
        origin: Integers,
        setpoint: Setpoint,
        progress: Progress | None = None,
    ) -> Hologram:
        """Run a rule. `origin` has each spot's place in `last`, or -1."""
        light = _HostLight(self, last, progress)
        carried = (last.spots if last else NO_SPOTS).carried(origin)
        try:
            spots = rule(light, carried, setpoint)
        except _CutShort as cut:
            spots = rule.ending(light, carried, setpoint._replace(seed=cut.args[0]))  # type: ignore[attr-defined]
        return Hologram(light.mask, spots)


class RulePropagator(Propagator):
    """For a back end that runs whole rules. A single sweep is then a rule of one line."""

    count: int  # of the spots

    def project(self, drive: Complexes) -> Complexes:
        return self._single(_project, drive, None).spots.field

    def render(self, drive: Complexes) -> tuple[Mask, Complexes]:
        mask, spots = self._single(_render, drive, None)
        return mask, spots.field

    def measure(self, mask: Mask) -> Complexes:
        last = Hologram(np.ascontiguousarray(mask), NO_SPOTS)
        return self._single(_measure, np.zeros(self.count), last).spots.field

    def render_low_flicker(self, drive: Complexes, last: Mask) -> tuple[Mask, Complexes]:
        mask, spots = self._single(
            _render_low_flicker, drive, Hologram(np.ascontiguousarray(last), NO_SPOTS)
        )
        return mask, spots.field

    def _single(self, rule: Rule, drive: Complexes | Floats, last: Hologram | None) -> Hologram:
        """Run a rule that needs nothing of the setpoint but this drive, as its seed."""
        zeros, seed = np.zeros(len(drive)), np.ascontiguousarray(drive, complex)
        return self.advance(
            rule, last, np.full(len(drive), -1), Setpoint(zeros, zeros, seed, zeros, zeros)
        )


def _project(light: Light, last: Spots, setpoint: Setpoint) -> Spots:
    return Spots(setpoint.amplitudes, setpoint.seed, light.project(setpoint.seed))


def _render(light: Light, last: Spots, setpoint: Setpoint) -> Spots:
    return Spots(setpoint.amplitudes, setpoint.seed, light.render(setpoint.seed))


def _render_low_flicker(light: Light, last: Spots, setpoint: Setpoint) -> Spots:
    return Spots(setpoint.amplitudes, setpoint.seed, light.render_low_flicker(setpoint.seed))


def _measure(light: Light, last: Spots, setpoint: Setpoint) -> Spots:
    return Spots(setpoint.amplitudes, setpoint.seed, light.measure())


SINGLE_SWEEPS = {
    "project": _project,
    "render": _render,
    "render_low_flicker": _render_low_flicker,
    "measure": _measure,
}
NO_SPOTS = Spots(np.empty(0), np.empty(0, complex), np.empty(0, complex))


class _CutShort(Exception):
    """With the drive that was about to be projected."""


class _HostLight:
    mask: Mask

    def __init__(
        self, propagator: Propagator, last: Hologram | None, progress: Progress | None
    ) -> None:
        self._propagator, self._last, self._progress = propagator, last, progress

    def project(self, drive: Complexes) -> Complexes:
        return self._paced(self._propagator.project, drive)

    def trial_render(self, drive: Complexes) -> Complexes:
        return self._paced(self.render_low_flicker, drive)

    def render_low_flicker(self, drive: Complexes) -> Complexes:
        assert self._last is not None
        self.mask, field = self._propagator.render_low_flicker(drive, self._last.mask)
        return field

    def _paced(self, sweep: Callable[[Complexes], Complexes], drive: Complexes) -> Complexes:
        if not self.room_for(1):
            raise _CutShort(drive)
        field = sweep(drive)
        if self._progress:
            self._progress.note(field)
        return field

    def room_for(self, iterations: int) -> float:
        return float(self._progress is None or self._progress.allows(iterations))

    def render(self, drive: Complexes) -> Complexes:
        self.mask, field = self._propagator.render(drive)
        return field

    def measure(self) -> Complexes:
        assert self._last is not None
        return self._propagator.measure(self._last.mask)


class Backend(ABC):
    """A back end is one way to propagate light. One thread uses it at a time."""

    name: str
    #: Whether a rule may have any number of iterations without compiling, and heeds `Progress`.
    on_host: bool

    @abstractmethod
    def plan(self, positions_um: Floats) -> Propagator:
        """Prepare for N x 3 positions."""

    def advance_queued(
        self, rule: Rule, last: Hologram, frames: Iterable[tuple[Floats, Integers, Setpoint]]
    ) -> Iterator[Hologram]:
        """Yield the holograms that `plan` and `advance` would give one by one, working ahead.

        Each item of `frames` is (positions_um, origin, setpoint), and may be drawn before the
        earlier holograms have been yielded. The iterator may end before `frames` does, and the
        caller then makes the next frame itself. A back end with no queue yields nothing and draws
        nothing. The caller may drop the iterator at any point.
        """
        return iter(())
