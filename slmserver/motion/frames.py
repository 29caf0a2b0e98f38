"""A plan as frames."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from slmserver.arrays import Floats
from slmserver.motion.plan import Plan
from slmserver.solver import Frame, Solver
from slmserver.solver.batches import Order
from slmserver.solver.depth import MoveFigures, held_share
from slmserver.solver.feedback import MeasuredPatterns, gains_by_id
from slmserver.solver.traps import Traps


class Step(NamedTuple):
    frame: Frame
    figures: dict[str, float]  # of the move up to this frame
    warnings: list[str]
    latest: dict[str, float]  # of this frame, for the traps that carry atoms


def solve_plan(
    solver: Solver,
    start: Frame,
    plan: Plan,
    warnings: list[str],
    measured: MeasuredPatterns,
    budgeted: bool = False,
) -> Iterator[Step]:
    """The solver must not be used otherwise until the caller has ended or given up."""
    solver.frame, figures = start, MoveFigures(start, plan.carried_ids)
    for frame in solver.advance_through(_orders(start, plan, measured), budgeted):
        figures.add(frame)
        yield Step(frame, figures.values, warnings + figures.warnings, figures.latest)


def _orders(start: Frame, plan: Plan, measured: MeasuredPatterns) -> Iterator[Order]:
    """Feedback's gains go along with the traps, and ramp to any that were measured at the end."""
    at_end = measured.find(plan.end.positions_um)
    for done, pattern in enumerate(plan, 1):
        gains: Floats | None = None
        aimed = pattern.amplitudes
        if start.handover.gains is not None or at_end is not None:
            gains = np.ones(len(aimed))
            if start.handover.gains is not None:
                gains = gains_by_id(pattern.ids, start.ids, start.handover.gains, gains)
            if at_end is not None:
                final = gains_by_id(pattern.ids, plan.end.ids, at_end, gains)
                gains = gains + done / len(plan) * (final - gains)
            aimed = aimed * gains
        yield Order(Traps(*pattern), held_share(start, aimed), gains)
