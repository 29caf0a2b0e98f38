"""A plan as frames: what each one aims at, and how hard the solver tries."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import chain, islice, pairwise

import numpy as np

from slmserver.arrays import Floats
from slmserver.motion.ends import held_depth
from slmserver.motion.figures import Judge, Step
from slmserver.motion.flicker import Flicker, flicker_model
from slmserver.motion.plan import Plan
from slmserver.motion.steering import effort_for_end, solves_end_first, steered
from slmserver.solver import Frame, Solver
from slmserver.solver.aim import Aim
from slmserver.solver.coarse import CoarsePanel, FieldErrors
from slmserver.solver.effort import AT_REST, ON_THE_WAY, Effort
from slmserver.solver.figures import power
from slmserver.solver.gains import MeasuredPatterns, gains_by_id
from slmserver.solver.traps import Traps, rows_of

# A low floor leaves room for frames that are less even, and so quicker.
_MAX_FLOOR_FOR_TWO_ITERATIONS = 0.7
_TWO_ITERATIONS = ON_THE_WAY._replace(iterations=2, goal=0.905)
_UNEVEN_PART = 1 / 8  # of the dip that a higher floor allows
_ERROR_PART = 1 / 3  # of the unevenness that is allowed, for a coarse panel's error in a field
# A frame at rest has phases that scatter little light. Next to it the traps are all but on the same
# lattice with other phases, and the aliases that hit them are about this much stronger. Even those
# must leave room for the lowest goal.
_NEAR_REST = 2.0


def solve_plan(
    solver: Solver,
    start: Frame,
    plan: Plan,
    warnings: list[str],
    measured: MeasuredPatterns,
    streamed: bool = False,
    stored: Frame | None = None,
) -> Iterator[Step]:
    """Solve a plan's frames, one as each is taken. Every step has the `warnings`, and its own.

    The move ends on the `stored` frame, or else on a new one, which is solved first. Only if it is
    `streamed` does the solver's time budget hold, and may frames be solved on a coarse panel. The
    solver must not be used otherwise until the caller has ended or given up.
    """
    aim_at = _aiming(start, plan, measured, stored)
    solver.frame, end, last_aim = start, stored, aim_at(plan.end, 1.0)
    if not end and solves_end_first(plan, solver):
        end, solver.frame = solver.advance(last_aim, effort_for_end(plan)), start

    frames, effort = len(plan), _effort_on_the_way(solver, plan.style.floor, streamed)
    coarse = _coarse_panel(solver, start, plan, end, effort) if streamed and end else None
    judge = Judge(solver, start, plan, bool(stored), coarse)
    aims: Iterator[Aim] = (aim_at(traps, done / frames) for done, traps in enumerate(plan, 1))
    if solver.low_flicker:
        aims = _boosted(aims, plan.start, flicker_model(solver.optics, True))

    def solved() -> Iterator[Frame]:
        if end is None:
            yield from solver.advance_through(islice(aims, frames - 1), effort)
            yield solver.advance(last_aim, AT_REST)
            return
        yield from solver.advance_through(steered(aims, plan, end), effort, coarse)
        for refreshes_left in range(plan.cross_fade, 1, -1):
            yield solver.cross_fade(next(aims), end, 1 / refreshes_left, coarse)
        yield solver.arrive(end)

    for frame in solved():
        step = judge.add(frame)
        yield step._replace(warnings=warnings + step.warnings)


def _effort_on_the_way(solver: Solver, floor: float, streamed: bool) -> Effort:
    """A floor overrules the solver's settings, since a late frame is safer than a deep dip."""
    if floor > _MAX_FLOOR_FOR_TWO_ITERATIONS:
        return ON_THE_WAY._replace(goal=1 - _UNEVEN_PART * (1 - floor))
    if floor:
        return _TWO_ITERATIONS
    usual = solver.effort if streamed else Effort()
    if solver.published or usual.goal <= 1:
        return usual
    return ON_THE_WAY._replace(budget_s=usual.budget_s)


def _coarse_panel(
    solver: Solver, start: Frame, plan: Plan, end: Frame, effort: Effort
) -> CoarsePanel | None:
    """A coarse panel for the frames on the way, if its errors leave room for the effort's goal."""
    if plan.is_small or not effort.extra or effort.may_stop_short:
        return None
    # In motion the carried traps have about the light between them that they have at the end.
    light = power(end.field[rows_of(plan.carried_ids, end.ids)])
    least_share = min(
        amplitudes.min() ** 2 / power(amplitudes)
        for frame in (start, end)
        for amplitudes in [frame.aim.wanted[rows_of(plan.carried_ids, frame.ids)]]
    )
    weakest = math.sqrt(light * least_share)
    in_motion = _ERROR_PART * (1 - effort.goal) * weakest
    at_rest = _ERROR_PART * (1 - _TWO_ITERATIONS.goal) * weakest / _NEAR_REST
    return solver.coarse_panel(start, end, FieldErrors(min(at_rest, in_motion), in_motion))


def _aiming(
    start: Frame, plan: Plan, measured: MeasuredPatterns, stored: Frame | None
) -> Callable[[Traps, float], Aim]:
    """Make the function that gives the aim for a plan's traps, with a part of the move behind.

    Feedback's gains go along with the traps, and ramp to the end's. With parking, the depth
    ramps to the end's too.
    """
    at_start, held, deepening = start.aim.gains, held_depth(start), 1.0
    if stored is None:
        at_end = measured.find_among(plan.end)
    else:
        deepening, gains = stored.aim.share / held.share_for(stored.aim), stored.aim.gains
        if gains is None and at_start is not None:
            gains = np.ones(len(stored.ids))
        at_end = None if gains is None else (stored.ids, gains)

    def aim_at(traps: Traps, behind: float) -> Aim:
        gains: Floats | None = None
        if at_start is not None:
            gains = gains_by_id(traps.ids, start.ids, at_start, np.ones(len(traps.ids)))
        if at_end is not None:
            gains = np.ones(len(traps.ids)) if gains is None else gains
            gains = gains + behind * (gains_by_id(traps.ids, *at_end, gains) - gains)
        fades = len(traps.ids) > len(plan.carried_ids) and behind < 1
        carrying = rows_of(traps.ids, plan.carried_ids) >= 0 if fades else None
        aim = Aim(traps, gains, carrying=carrying)
        return replace(aim, share=held.share_for(aim) * deepening**behind) if start.parks else aim

    return aim_at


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
    if traps.ids is other.ids:
        return other.positions_um - traps.positions_um
    rows = rows_of(traps.ids, other.ids)
    return (other.positions_um[rows] - traps.positions_um) * (rows >= 0)[:, None]
