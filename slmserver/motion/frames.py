"""A plan as frames."""

from collections.abc import Iterator
from itertools import chain, pairwise
from typing import NamedTuple

import numpy as np

from slmserver.arrays import Floats
from slmserver.motion.figures import MoveFigures, held_share
from slmserver.motion.plan import Plan
from slmserver.solver import Frame, Solver
from slmserver.solver.aim import Order
from slmserver.solver.feedback import MeasuredPatterns, gains_by_id
from slmserver.solver.flicker import Flicker
from slmserver.solver.traps import Traps, rows_of

_EVEN_ENOUGH = 0.96  # a frame on the way gets more iterations under this uniformity
_EVEN_FOR_A_FLOOR = (0.7, 0.71, 0.88), (0.905, _EVEN_ENOUGH, 0.985)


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
    solver.frame, figures = start, MoveFigures(solver, start, plan)
    orders = _orders(start, plan, measured)
    if solver.low_flicker:
        orders = _boosted(orders, plan, solver.flicker)
    for done, frame in enumerate(solver.advance_through(orders, budgeted), 1):
        figures.add(frame, done == len(plan))
        yield Step(frame, figures.values, warnings + figures.warnings, figures.latest)


def _orders(start: Frame, plan: Plan, measured: MeasuredPatterns) -> Iterator[Order]:
    """Feedback's gains go along with the traps, and ramp to any that were measured at the end."""
    at_end, floor = measured.find(plan.end.positions_um), plan.style.floor
    even_enough = np.interp(floor, *_EVEN_FOR_A_FLOOR) if floor else _EVEN_ENOUGH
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
        order = Order(Traps(*pattern), held_share(start, aimed), gains)
        if done == len(plan):
            yield order._replace(at_rest=True)
            return
        fading = len(pattern.ids) > len(plan.carried_ids)
        yield order._replace(
            watched=rows_of(pattern.ids, plan.carried_ids) >= 0 if fading else None,
            uniformity=even_enough,
            iterations=plan.style.iterations,
        )


def _boosted(orders: Iterator[Order], plan: Plan, flicker: Flicker) -> Iterator[Order]:
    """A trap gets the light that it will lose in the refresh before its frame or the one after."""
    before, known_um, known = Traps(*plan.start), None, None
    for order, following in pairwise(chain(orders, [None])):
        assert order is not None
        traps = order.traps
        boosts: Floats = np.ones(len(traps.ids))
        if following is not None:
            into_um, out_um = -_steps_um(traps, before), _steps_um(traps, following.traps)
            steps_um = out_um if np.abs(out_um).max() > np.abs(into_um).max() else into_um
            if steps_um.any():
                if known is None or known_um is None or not np.allclose(steps_um, known_um):
                    known_um, known = steps_um, flicker.boosts(steps_um, traps.amplitudes)
                boosts = known
        before = traps
        yield order._replace(boosts=boosts)


def _steps_um(traps: Traps, other: Traps) -> Floats:
    rows = rows_of(traps.ids, other.ids)
    return (other.positions_um[rows] - traps.positions_um) * (rows >= 0)[:, None]
