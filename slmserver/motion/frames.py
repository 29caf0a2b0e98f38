"""A plan as frames: what each one aims at, and how hard the solver tries."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import chain, islice, pairwise

import numpy as np

from slmserver.arrays import Floats
from slmserver.motion.figures import Judge, Step
from slmserver.motion.flicker import Flicker, flicker_model
from slmserver.motion.plan import Plan
from slmserver.solver import Frame, Solver
from slmserver.solver.aim import Aim
from slmserver.solver.effort import AT_REST, ON_THE_WAY, Effort
from slmserver.solver.gains import MeasuredPatterns, gains_by_id
from slmserver.solver.traps import Traps, rows_of

# A low floor leaves room for frames that are less even, and so quicker.
_MAX_FLOOR_FOR_TWO_ITERATIONS = 0.7
_TWO_ITERATIONS = ON_THE_WAY._replace(iterations=2, goal=0.905)
_UNEVEN_PART = 1 / 8  # of the dip that a higher floor allows


def solve_plan(
    solver: Solver,
    start: Frame,
    plan: Plan,
    warnings: list[str],
    measured: MeasuredPatterns,
    budgeted: bool = False,
) -> Iterator[Step]:
    """Solve a plan's frames, one as each is taken. Every step has the `warnings`, and its own.

    The solver's time budget holds only if `budgeted`. The solver must not be used otherwise until
    the caller has ended or given up.
    """
    solver.frame, judge = start, Judge(solver, start, plan)
    aims = _aims(start, plan, measured)
    if solver.low_flicker:
        aims = _boosted(aims, plan.start, flicker_model(solver.optics, True))
    effort = _effort_on_the_way(solver, plan.style.floor, budgeted)
    on_the_way = solver.advance_through(islice(aims, len(plan) - 1), effort)
    for frame in chain(on_the_way, (solver.advance(aim, AT_REST) for aim in aims)):
        step = judge.add(frame)
        yield step._replace(warnings=warnings + step.warnings)


def _effort_on_the_way(solver: Solver, floor: float, budgeted: bool) -> Effort:
    """A floor overrules the solver's settings, since a late frame is safer than a deep dip."""
    if floor > _MAX_FLOOR_FOR_TWO_ITERATIONS:
        return ON_THE_WAY._replace(goal=1 - _UNEVEN_PART * (1 - floor))
    if floor:
        return _TWO_ITERATIONS
    usual = solver.effort if budgeted else Effort()
    if solver.published or usual.goal <= 1:
        return usual
    return ON_THE_WAY._replace(budget_s=usual.budget_s)


def _aims(start: Frame, plan: Plan, measured: MeasuredPatterns) -> Iterator[Aim]:
    """Feedback's gains go along with the traps, and ramp to any that were measured at the end."""
    at_start, at_end, held = start.aim.gains, measured.find(plan.end.positions_um), start.aim
    if not start.has_surplus:  # the depth to hold is then the one that the traps really have
        held = replace(held, share=min(held.share, start.efficiency))
    for done, traps in enumerate(plan, 1):
        gains: Floats | None = None
        if at_start is not None:
            gains = gains_by_id(traps.ids, start.ids, at_start, np.ones(len(traps.ids)))
        if at_end is not None:
            gains = np.ones(len(traps.ids)) if gains is None else gains
            final = gains_by_id(traps.ids, plan.end.ids, at_end, gains)
            gains = gains + done / len(plan) * (final - gains)
        fades = len(traps.ids) > len(plan.carried_ids) and done < len(plan)
        carrying = rows_of(traps.ids, plan.carried_ids) >= 0 if fades else None
        aim = Aim(traps, gains, carrying=carrying)
        yield replace(aim, share=held.share_for(aim)) if start.parks else aim


def _boosted(aims: Iterator[Aim], before: Traps, flicker: Flicker) -> Iterator[Aim]:
    """A trap gets the light that it will lose in the refresh before its frame or the one after."""
    known_um: Floats = np.empty((0, 3))  # the steps for which the boosts were last worked out
    for aim, following in pairwise(chain(aims, [None])):
        assert aim is not None
        if following is not None:
            into_um, out_um = -_steps_um(aim.traps, before), _steps_um(aim.traps, following.traps)
            steps_um = out_um if np.abs(out_um).max() > np.abs(into_um).max() else into_um
            if steps_um.any():
                if steps_um.shape != known_um.shape or np.abs(steps_um - known_um).max() > 1e-6:
                    known_um, boosts = steps_um, flicker.boosts(steps_um, aim.traps.amplitudes)
                aim = replace(aim, boosts=boosts)
        before = aim.traps
        yield aim


def _steps_um(traps: Traps, other: Traps) -> Floats:
    """From each trap to its place in another frame, and zero if it is not there."""
    rows = rows_of(traps.ids, other.ids)
    return (other.positions_um[rows] - traps.positions_um) * (rows >= 0)[:, None]
