"""What the solver asks of a back end.

A spot is a trap or a parking spot. A drive is the complex amplitude at each spot that is
back-propagated, and a sweep is one pass over the panel.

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
    """This is all that the next frame starts from, for the traps and then any parking spots."""

    amplitudes: Floats  # what was aimed at, with a sum of squares of one
    drive: Complexes  # what was back-propagated to make the mask
    field: Complexes

    def carried(self, origin: Integers) -> "Spots":
        """Put the spots in a new frame's order. An `origin` of -1 gives a new spot, all zero."""
        if np.array_equal(origin, np.arange(len(self.field))):
            return self
        amplitudes, drive, field = (np.append(values, 0)[origin] for values in self)
        return Spots(amplitudes, drive, field)


class Hologram(NamedTuple):
    """A hologram is a mask, with the state of the spots that it makes."""

    mask: Mask
    spots: Spots


class Setpoint(NamedTuple):
    """A setpoint is what a rule is told about the new frame, with one entry for each spot."""

    amplitudes: Floats  # the traps' amplitudes, with a sum of squares of one; zero for parking
    parked: Floats  # the parking spots' amplitudes, likewise; zero at traps
    seed: Complexes  # the phasor or drive to start from, where the last frame gives none
    moving: Floats  # ones, or zeros if the pattern is the last one, at most shifted as a whole
    share: Floats  # the traps' share of the light if there are parking spots; the same for all
    steer: Floats  # the part of the way from its last phase to its seed's that a lit spot turns


class Light(Protocol):
    """This is the optics as a rule sees it. Each sweep returns the field at the spots."""

    def project(self, drive: Complexes) -> Complexes:
        """Back-propagate `drive`, keep only the phase, and propagate forward."""

    def render(self, drive: Complexes) -> Complexes:
        """Project through 8-bit greys, which become the new frame's mask."""

    def render_low_flicker(self, drive: Complexes) -> Complexes:
        """Render with each pixel's grey chosen on the optics' `ramp` to be near its last one.

        Of the levels that give its phase it takes the nearest, unless that is outside the range.
        If it is outside by no more than the hold, the pixel stays at the range's end. That comes to
        clipping the last level to the ramp's `centres`, taking the nearest, and clipping that to
        the range.
        """

    def trial_render(self, drive: Complexes) -> Complexes:
        """Return the field that `render_low_flicker` would give, without making a mask."""

    def measure(self) -> Complexes:
        """Propagate the last frame's mask."""

    def room_for(self, iterations: int) -> float:
        """Return 1 if that many more iterations will run before the last, and otherwise 0."""


class Progress(Protocol):
    """This watches a frame's iterations on the host, and decides when to cut the frame short."""

    def note(self, field: Complexes) -> None:
        """Take note of the field that an iteration has just made."""

    def allows(self, iterations: int) -> bool:
        """Say whether that many more iterations may run before the last."""


# A rule makes one frame from the last frame's spots and a setpoint. It is NumPy code that never
# branches on a value, so that a back end may trace it and run it without Python. It is hashable,
# and equal rules do the same. A rule that may be cut short has an `ending`, which is a rule too: it
# gets the drive so far as its seed, and renders it.
Rule = Callable[[Light, Spots, Setpoint], Spots]


class Propagator(ABC):
    """A propagator carries light between the panel and one set of positions."""

    @abstractmethod
    def project(self, drive: Complexes) -> Complexes:
        """Back-propagate `drive`, keep only the phase, and return the field that it makes."""

    @abstractmethod
    def render(self, drive: Complexes) -> tuple[Mask, Complexes]:
        """Project through a new 8-bit mask, and return the mask with its field."""

    @abstractmethod
    def measure(self, mask: Mask) -> Complexes:
        """Return the field that a mask makes."""

    def render_low_flicker(self, drive: Complexes, last: Mask) -> tuple[Mask, Complexes]:
        """Return the mask that `Light.render_low_flicker` makes after `last`, and its field."""
        raise BackendError("this back end cannot do low_flicker")

    def measure_midway(self, before: Mask, after: Mask) -> Complexes:
        """Return the field that the mean of two masks makes, with its greys rounded down."""
        # This import compiles, which a program that only wants a back end's name must not do.
        from slmserver.backends.midway import mean_of_masks

        return self.measure(mean_of_masks(before, after))

    def advance(
        self,
        rule: Rule,
        last: Hologram | None,
        origin: Integers,
        setpoint: Setpoint,
        progress: Progress | None = None,
    ) -> Hologram:
        """Make a frame by running a rule. `origin` has each spot's place in `last`, or -1."""
        light = _HostLight(self, last, progress)
        carried = (last.spots if last else NO_SPOTS).carried(origin)
        try:
            spots = rule(light, carried, setpoint)
        except _CutShort as cut:
            spots = rule.ending(light, carried, setpoint._replace(seed=cut.args[0]))  # type: ignore[attr-defined]
        return Hologram(light.mask, spots)


class RulePropagator(Propagator):
    """This is the base for a back end that runs whole rules, and a single sweep as a short rule.

    A subclass has to override `advance`.
    """

    count: int  # the number of spots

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
        return self.advance(rule, last, np.full(len(drive), -1), only_seed(drive))


def only_seed(drive: Complexes | Floats) -> Setpoint:
    """The setpoint that has this drive as its seed, and zeros for the rest."""
    zeros = np.zeros(len(drive))
    return Setpoint(zeros, zeros, np.ascontiguousarray(drive, complex), zeros, zeros, zeros)


def _project(light: Light, last: Spots, setpoint: Setpoint) -> Spots:
    return Spots(setpoint.amplitudes, setpoint.seed, light.project(setpoint.seed))


def _render(light: Light, last: Spots, setpoint: Setpoint) -> Spots:
    return Spots(setpoint.amplitudes, setpoint.seed, light.render(setpoint.seed))


def _render_low_flicker(light: Light, last: Spots, setpoint: Setpoint) -> Spots:
    return Spots(setpoint.amplitudes, setpoint.seed, light.render_low_flicker(setpoint.seed))


def _measure(light: Light, last: Spots, setpoint: Setpoint) -> Spots:
    return Spots(setpoint.amplitudes, setpoint.seed, light.measure())


#: The rules that are a single sweep, by the name of the method of `Light` that they call.
SINGLE_SWEEPS = {
    "project": _project,
    "render": _render,
    "render_low_flicker": _render_low_flicker,
    "measure": _measure,
}
#: This stands for the last frame's spots when there is no last frame.
NO_SPOTS = Spots(np.empty(0), np.empty(0, complex), np.empty(0, complex))


class _CutShort(Exception):
    """This ends a rule early. Its argument is the drive that was about to be projected."""


class _HostLight:
    """This is the `Light` for a rule that runs in Python, one sweep of a propagator at a time."""

    mask: Mask

    def __init__(
        self, propagator: Propagator, last: Hologram | None, progress: Progress | None
    ) -> None:
        self._propagator, self._last, self._progress = propagator, last, progress

    def project(self, drive: Complexes) -> Complexes:
        return self._iterate(self._propagator.project, drive)

    def trial_render(self, drive: Complexes) -> Complexes:
        return self._iterate(self.render_low_flicker, drive)

    def render_low_flicker(self, drive: Complexes) -> Complexes:
        assert self._last is not None
        self.mask, field = self._propagator.render_low_flicker(drive, self._last.mask)
        return field

    def _iterate(self, sweep: Callable[[Complexes], Complexes], drive: Complexes) -> Complexes:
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
        """Make the propagator for N x 3 positions."""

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
