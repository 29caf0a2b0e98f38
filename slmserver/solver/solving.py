"""How one problem becomes a hologram: warm or cold, and with more iterations if it needs them."""

import numpy as np

from slmserver.arrays import Complexes
from slmserver.backends.base import NO_SPOTS, Hologram, Propagator
from slmserver.interruption import checkpoint
from slmserver.optics import CalibratedOptics
from slmserver.solver.anderson import Anderson
from slmserver.solver.crosstalk import blurred_field, factors_of
from slmserver.solver.effort import (
    AT_REST,
    COLD_START,
    CROSSTALK,
    ON_THE_WAY,
    Effort,
    Progress,
)
from slmserver.solver.methods import Method, last_phases, steered
from slmserver.solver.problem import Problem
from slmserver.solver.refining import Search
from slmserver.solver.steps import normalised, unit

# An unchanged request keeps its mask, and so its phases, unless the new one is this much better.
_WORTH_A_NEW_MASK = 1e-3


class Solving:
    """The work on one frame. `last` is the hologram on the panel, if that has traps.

    `cold`, `warm` or `keep` makes the first `hologram`, and the others improve on it.
    """

    hologram: Hologram

    def __init__(
        self,
        optics: CalibratedOptics,
        method: Method,
        light: Propagator,
        problem: Problem,
        last: Hologram | None,
    ) -> None:
        self._optics, self._method, self._light = optics, method, light
        self._problem, self._last = problem, last
        self._last_spots = last.spots.carried(problem.origin) if last else None
        self.iterations = 0

    def cold(self, turn_rad: float | None) -> None:
        """Converge from nothing. Traps that were lit may turn this far, and the rest are free."""
        problem, setpoint, method = self._problem, self._problem.setpoint, self._method
        phases = self._phases_to_hold(setpoint.seed)
        drive: Complexes = method.amplitudes(setpoint, normalised(phases)) * phases
        search = Search(self._project, method, setpoint, phases, (drive, self._project(drive)))
        # Parking spots are bright, so turning them in a move would make many pixels wrap.
        parked_rad = np.pi if turn_rad is None or problem.all_new else 0.0
        limits_rad = np.full(len(drive), parked_rad)
        limits_rad[: len(problem.aim.wanted)] = np.where(
            problem.match.carried, turn_rad or 0, np.pi
        )
        if limits_rad.any() and not problem.aim.steering:
            search.free_phases(limits_rad)
        drive = search.run(search.mixed(), self._progress(COLD_START))
        self._last_spots = None
        in_mid_move = problem.aim.steering or problem.aim.carrying is not None
        # The middle of the range leaves room both ways, but many pixels must wrap to get there.
        if method.low_flicker and not in_mid_move:
            ramp = self._optics.ramp
            self._last = Hologram(np.full(self._optics.shape, ramp.greys[ramp.top // 2]), NO_SPOTS)
        self.hologram = self._render(drive)
        if method.low_flicker:  # for the pixels that were held
            self.refine(self._progress(AT_REST))

    def warm(self, method: Method, progress: Progress | None) -> None:
        """Run a method from the last frame. With a `progress`, it may be stopped or cut short."""
        problem, last = self._problem, self._last
        self.hologram = self._light.advance(
            method, last, problem.origin, problem.setpoint, progress
        )
        self.iterations += method.iterations

    def keep(self, unless_bettered: bool = False) -> None:
        """Take the last mask again, for a request that repeats."""
        assert self._last is not None
        assert self._last_spots is not None
        if unless_bettered:
            fields = self._last_spots.field, self.hologram.spots.field
            old, new = map(self._problem.uniformity, fields)
            if not new - old < _WORTH_A_NEW_MASK:
                return
        self.hologram = Hologram(self._last.mask, self._last_spots)

    def refine(self, progress: Progress) -> None:
        """Take the extra iterations that `progress` allows."""
        spots, setpoint = self.hologram.spots, self._problem.setpoint
        progress.begin_extra(spots.field)
        if not progress.allows(1):
            return
        # A spot with no phase to keep stays near the one that it has just been given.
        phases = self._phases_to_hold(unit(spots.field))
        rendered = spots.drive, self.hologram

        def render(drive: Complexes) -> Complexes:
            nonlocal rendered
            rendered = drive, self._render(drive)
            return rendered[1].spots.field

        # With low_flicker the pixels that are held matter, so each try is a whole mask.
        sweep = render if self._method.low_flicker else self._project
        search = Search(sweep, self._method, setpoint, phases, (spots.drive, spots.field))
        if (best := search.run(search.ever_freer(), progress)) is not spots.drive:
            new = rendered[1] if best is rendered[0] else self._render(best)
            # Rounding to greys can undo the gain, if the mask repeats after a few pixels.
            self.hologram = max(
                self.hologram, new, key=lambda h: self._problem.uniformity(h.spots.field)
            )

    def correct_for_crosstalk(self) -> None:
        """Find the light that the mask really makes, aim again with that in mind, and repeat."""
        problem, progress = self._problem, self._progress(CROSSTALK)
        mixer = Anderson()  # a trap and its mirror image trade light, so a plain step overshoots
        assumed, found = self._measure_crosstalk()
        best = found, self.hologram
        progress.begin_extra(self.hologram.spots.field)
        while progress.allows(1):
            errors = np.log(np.abs(found / assumed)) * (problem.setpoint.amplitudes > 0)
            problem.correct_for_pixels(np.exp(mixer.step(np.log(np.abs(assumed)), errors)))
            self.refine(self._progress(AT_REST._replace(extra=ON_THE_WAY.extra)))
            assumed, found = self._measure_crosstalk()
            progress.note(self.hologram.spots.field)
            if progress.gained:
                best = found, self.hologram
        problem.correct_for_pixels(best[0], measured=True)
        self.hologram = best[1]

    def _measure_crosstalk(self) -> tuple[Complexes, Complexes]:
        """Aim with this mask's own pixel factors. Gives the factors before, and the new ones."""
        (mask, spots), problem = self.hologram, self._problem
        shown = self._optics.stop_down(mask) if mask.flags.writeable else mask
        real = blurred_field(self._optics, self._light, shown, problem.spots_um)
        assumed, found = problem.aim.pixel_factors, factors_of(real, spots.field)
        problem.correct_for_pixels(found, measured=True)
        assert assumed is not None
        return assumed, found

    def _phases_to_hold(self, otherwise: Complexes) -> Complexes:
        if self._last_spots is None:
            return otherwise
        setpoint = self._problem.setpoint
        return last_phases(steered(self._last_spots, setpoint), setpoint._replace(seed=otherwise))

    def _progress(self, effort: Effort) -> Progress:
        return Progress(effort, self._problem.uniformity)

    def _project(self, drive: Complexes) -> Complexes:
        checkpoint()
        self.iterations += 1
        return self._light.project(drive)

    def _render(self, drive: Complexes) -> Hologram:
        self.iterations += 1
        setpoint, all_new = self._problem.setpoint._replace(seed=drive), np.full(len(drive), -1)
        return self._light.advance(self._method.ending, self._last, all_new, setpoint)
