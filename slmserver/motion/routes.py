"""A planned move together with the hologram that it is to end on."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from slmserver.arrays import Floats
from slmserver.motion.ends import Ends, reordered
from slmserver.motion.figures import Step
from slmserver.motion.frames import solve_plan
from slmserver.motion.plan import Plan, PlanError
from slmserver.motion.steering import disturbs, fitted_to_end, has_time_to_turn
from slmserver.solver import Frame, Solver
from slmserver.solver.effort import EVEN
from slmserver.solver.gains import MeasuredPatterns

_TOO_SHORT = "this move is too short to reach the stored end; prepare it again"


@dataclass(frozen=True, kw_only=True)
class Route:
    """All that a move's frames are solved from."""

    start: Frame
    plan: Plan
    warnings: list[str]
    measured: MeasuredPatterns
    stored: Frame | None = None  # the end, with the plan's ids; None if a new one is to be solved
    named: bool = False  # whether that is a saved pattern
    to_remember: bool = False  # whether a new end is one that later moves should share

    def to_pattern(self, pattern: Frame, solver: Solver) -> "Route":
        """The route to a saved pattern, which spare atoms may keep it from. Raises PlanError."""
        if not solver.holds_phases:
            raise PlanError(
                "bad_value", 'method "wgs" holds no phases, so it cannot take a pattern'
            )
        stored, warnings = reordered(pattern, self.plan.end), self.warnings
        if stored is None:
            return self
        latest = self.measured.find_exactly(stored.positions_um)
        if latest is not None and not _same(latest, stored.aim.gains):
            warnings = [*warnings, "the pattern lacks the latest feedback on it; save it again"]
        return replace(self, warnings=warnings, stored=stored, named=True)

    def to_known_end(self, solver: Solver, ends: Ends, may_disturb: bool) -> "Route":
        """The route to the end that is remembered, if there is one and it suits the move."""
        if not solver.holds_phases:
            return self
        stored = ends.find(self.plan.end, self.start)
        # A move that goes nowhere is the way to ask for another try at an uneven end.
        if stored is None or (stored.mask is self.start.mask and stored.uniformity < EVEN):
            return replace(self, to_remember=True)
        if not may_disturb and disturbs(self.plan, self.start, stored, solver):
            return self
        return replace(self, stored=stored)

    def fitted(self, solver: Solver) -> "Route":
        """The route with any more frames that it needs to reach its end. This comes last."""
        return replace(self, plan=fitted_to_end(self.plan, self.start, self.stored, solver))

    def brought_up_to_date(
        self, end: Frame, solver: Solver, ends: Ends, measured: MeasuredPatterns
    ) -> "Route | None":
        """A route of the same length, if feedback has outdated the `end` that was solved.

        Feedback does that by replacing the remembered end, or by changing the traps' gains.
        """
        if self.named:
            return None
        to_new_end = latest = replace(self, measured=measured, stored=None, to_remember=False)
        if self.stored or self.to_remember:
            latest = to_new_end.to_known_end(solver, ends, may_disturb=True)
        if latest.stored is None:
            return latest if self._gains_differ(end, measured) else None

        end_is_replaced = latest.stored.mask is not end.mask
        if has_time_to_turn(self.plan, self.start, latest.stored):
            return latest if end_is_replaced else None
        if not end_is_replaced:
            return to_new_end if self._gains_differ(end, measured) else None
        if _TOO_SHORT in self.warnings:  # so it has been solved again already
            return None
        return replace(to_new_end, warnings=[*self.warnings, _TOO_SHORT])

    def _gains_differ(self, end: Frame, measured: MeasuredPatterns) -> bool:
        old, new = (each.find_among(end.aim.traps) for each in (self.measured, measured))
        return not _same(old[1] if old else None, new[1] if new else None)

    def steps(self, solver: Solver, ends: Ends, streamed: bool) -> Iterator[Step]:
        """Solve the frames one by one, and remember a new end once all have been taken."""
        given = self.start, self.plan, self.warnings, self.measured, streamed, self.stored
        for step in solve_plan(solver, *given):
            yield step
        self.remember_end(step.frame, ends)

    def remember_end(self, end: Frame, ends: Ends) -> None:
        """Keep the last frame, if it is a new end that later moves should share."""
        if self.to_remember:
            ends.remember(end)


def _same(first: Floats | None, second: Floats | None) -> bool:
    return first is second if first is None or second is None else np.array_equal(first, second)
