"""How one aim becomes a hologram: warm or cold, with more iterations where it needs them."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from slmserver.arrays import Complexes, Floats
from slmserver.backends.base import NO_SPOTS, Hologram, Propagator, Setpoint
from slmserver.optics import CalibratedOptics
from slmserver.solver import methods
from slmserver.solver.aim import Aim
from slmserver.solver.anderson import Anderson
from slmserver.solver.budget import Budget
from slmserver.solver.cold_start import converge
from slmserver.solver.crosstalk import blurred_field
from slmserver.solver.figures import uniformity
from slmserver.solver.refining import refine
from slmserver.solver.steps import unit

# An unchanged request keeps its mask, and so its phases, unless the new one is this much better.
WORTH_A_NEW_MASK = 1e-3
AT_REST = 0.994  # the uniformity to reach; grey levels cost a little of it
_ROUNDS_AT_REST, _ROUNDS_ON_THE_WAY = 8, 2
_CROSSTALK_ROUNDS = 12
_EVEN_WITH_CROSSTALK = 0.988


class Solved(NamedTuple):
    aim: Aim  # with the pixels' factors as they were found
    hologram: Hologram
    iterations: int


class Solving:
    """For one frame. `last` is the hologram on the panel, if it has traps."""

    def __init__(
        self, optics: CalibratedOptics, method: methods.Method, light: Propagator,
        spots_um: Floats, last: Hologram | None,
    ) -> None:  # fmt: skip
        self._optics, self._method, self._light = optics, method, light
        self._spots_um, self._last = spots_um, last

    def solve(self, aim: Aim, budget: Budget | None) -> Solved:
        method, last, goal = self._method, self._last, aim.order.uniformity
        cold = last is None or starts_cold(method, aim)
        solved = self._cold(aim) if last is None or cold else self._warm(aim, last, budget)
        if not isinstance(method, methods.Default):  # the published methods stay as they are
            return solved
        if aim.order.at_rest or (method.low_flicker and cold):
            solved = self._refined(solved, AT_REST, _ROUNDS_AT_REST)
        elif goal and not budget:
            solved = self._refined(solved, goal, _ROUNDS_ON_THE_WAY)
        if self._optics.calibration.crosstalk_px and (cold or aim.order.at_rest or stays(aim)):
            return self._with_crosstalk(solved)
        return solved

    def _cold(self, aim: Aim) -> Solved:
        carried = (self._last.spots if self._last else NO_SPOTS).carried(aim.origin)
        phases = methods.last_phases(carried, aim.request)
        drive, iterations = converge(self._light, aim.request, phases, aim.steps < 0)
        self._last = None
        if self._method.low_flicker:  # from the middle of the range, which leaves room both ways
            ramp = self._optics.ramp
            self._last = Hologram(np.full(self._optics.shape, ramp.greys[ramp.top // 2]), NO_SPOTS)
        return Solved(aim, self._rendered(aim.request._replace(seed=drive)), iterations + 1)

    def _warm(self, aim: Aim, last: Hologram, budget: Budget | None) -> Solved:
        method = self._method
        if aim.order.iterations:
            method = replace(method, iterations=aim.order.iterations)
        hologram = self._light.advance(method, last, aim.origin, aim.request, budget)
        if isinstance(method, methods.Default) and stays(aim):
            last = Hologram(last.mask, last.spots.carried(aim.origin))
            gain = aim.shortfall(last.spots.field) - aim.shortfall(hologram.spots.field)
            if gain < WORTH_A_NEW_MASK:
                hologram = last
        return Solved(aim, hologram, budget.iterations + 1 if budget else method.iterations)

    def _rendered(self, request: Setpoint) -> Hologram:
        all_new = np.full(len(request.seed), -1)
        return self._light.advance(self._method.ending, self._last, all_new, request)

    def _refined(self, solved: Solved, goal: float, rounds: int) -> Solved:
        (aim, (_, spots), iterations), light, last = solved, self._light, self._last
        if uniformity(spots.field, watched := aim.watched) >= goal:
            return solved
        if not np.isfinite(spots.drive).all():  # the review will refuse it
            return solved
        # A spot with no phase to keep stays near the one that it has just been given.
        carried = last.spots if last else NO_SPOTS
        origin = aim.origin if len(carried.field) else np.full(len(aim.origin), -1)
        seed = unit(spots.field)
        phases = methods.last_phases(carried.carried(origin), aim.request._replace(seed=seed))
        latest = spots.drive, solved.hologram

        def sweep(drive: Complexes) -> Complexes:
            """Held pixels matter, so with low_flicker each try is a whole mask."""
            nonlocal latest
            if not self._method.low_flicker:
                return light.project(drive)
            latest = drive, self._rendered(aim.request._replace(seed=drive))
            return latest[1].spots.field

        drive, more = refine(sweep, self._method, aim.request, phases, spots, watched, goal, rounds)
        if drive is spots.drive:
            return Solved(aim, solved.hologram, iterations + more)
        if drive is latest[0]:
            return Solved(aim, latest[1], iterations + more)
        return Solved(aim, self._rendered(aim.request._replace(seed=drive)), iterations + more + 1)

    def _with_crosstalk(self, solved: Solved) -> Solved:
        """Find the light that the mask really makes, aim again with that in mind, and repeat."""
        tried: list[tuple[float, Solved]] = []
        mixer = Anderson()  # a trap and its mirror image trade light, so a plain round overshoots
        while True:
            aim, (mask, spots), iterations = solved
            shown = self._optics.stop_down(mask) if mask.flags.writeable else mask
            field = blurred_field(self._optics, self._light, shown, self._spots_um)
            solved = Solved(aim.measured(field, spots.field), solved.hologram, iterations)
            tried.append((uniformity(spots.field, solved.aim.watched), solved))
            if tried[-1][0] >= _EVEN_WITH_CROSSTALK or len(tried) == _CROSSTALK_ROUNDS:
                return max(tried, key=lambda each: each[0])[1]._replace(iterations=iterations)
            assumed, found = (np.log(np.abs(each.factors)) for each in (aim, solved.aim))  # type: ignore[arg-type]
            solved = solved._replace(
                aim=aim.through(
                    np.exp(mixer.step(assumed, (found - assumed) * (aim.amplitudes > 0)))
                )
            )
            solved = self._refined(solved, AT_REST + 0.002, _ROUNDS_ON_THE_WAY)


def starts_cold(method: methods.Method, aim: Aim) -> bool:
    return not aim.carried or (isinstance(method, methods.Default) and aim.new_pattern)


def stays(aim: Aim) -> bool:
    """Whether the request is the last one again."""
    return not aim.request.moving[0] and aim.steps.max() == 0


def falls_short(aim: Aim, hologram: Hologram) -> bool:
    """Whether a frame with its usual iterations needs more."""
    goal = aim.order.uniformity
    return bool(goal) and uniformity(hologram.spots.field, aim.watched) < goal
