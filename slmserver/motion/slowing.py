"""A move that is solved before it plays, and slowed wherever its measured dips break its floor."""

import math
from dataclasses import replace

import numpy as np
from scipy.ndimage import minimum_filter1d

from slmserver.arrays import Floats
from slmserver.interruption import checkpoint
from slmserver.motion.dips import measure_dips
from slmserver.motion.ends import Ends
from slmserver.motion.figures import Step, floor_warnings
from slmserver.motion.frames import solve_plan
from slmserver.motion.plan import MAX_FRAMES, Plan, PlanError
from slmserver.motion.routes import Route
from slmserver.motion.steering import solves_end_first
from slmserver.solver import Frame, Solver

_SLACK = 0.01  # under the floor, at which a move is still accepted
_MARGIN = 0.03  # over the floor, since every dip changes a little when the move is solved again
_TRIES, _TRIES_WITHOUT_GAIN = 8, 3
_MOST_PARTS = 4  # into which one try divides a refresh
# All tries together solve no more than this many times the frames of the first, and this many more.
_WORK_TIMES, _WORK_FRAMES = 12, 200
# A further try has frames as even as those for a floor in this range. Evener ones turn the phases.
_EVEN_AS_FOR = (0.75, 0.9)
# Beyond the floor that the pace was chosen for, a try aims to leave this part of the deepest dip.
# The tries are then the same for every such floor, so the best of a refusal can be had again.
_DIP_LEFT = 0.7


def solve_keeping_floor(
    route: Route,
    solver: Solver,
    ends: Ends,
    most_frames: int = MAX_FRAMES,
    same_length: bool = False,
) -> tuple[Route, list[Step]]:
    """Solve all frames of a route that has a floor. Return them, and the route as it was slowed.

    With `same_length` the frames may only get more even. Raises PlanError if the floor is not
    reached. It then remembers no end. It can stop at a `checkpoint`.
    """
    plan, end = route.plan, route.stored
    floor, frames_left = plan.style.floor_asked, _WORK_TIMES * len(plan) + _WORK_FRAMES
    best, since_gain, advice = 0.0, 0, ""
    for _ in range(_TRIES):
        steps = _solved(route, plan, end, solver)
        frames = [route.start, *(step.frame for step in steps)]
        dips = measure_dips(solver, frames, plan.carried_ids, floor - _SLACK)
        if (reached := float(dips.min())) >= floor - _SLACK:
            route.remember_end(frames[-1], ends)
            return replace(route, plan=plan), _with_dips(steps, dips, route, plan.style.floor)
        if solves_end_first(plan, solver):
            end = end or frames[-1]
        frames_left -= len(plan)
        del steps, frames  # so that only one try takes memory
        since_gain = 0 if reached > best + _SLACK else since_gain + 1
        best, aim = max(best, reached), floor + _MARGIN
        if route.plan.style.floor < floor:
            aim = max(route.plan.style.floor + _MARGIN, 1 - _DIP_LEFT * (1 - best))
        plan = _slowed(plan, np.ones(len(plan)) if same_length else dips, min(aim, 0.999))
        if since_gain == _TRIES_WITHOUT_GAIN or len(plan) > min(frames_left, MAX_FRAMES):
            break
        if len(plan) > most_frames:
            advice = "; sequences.memory_mb has no room for a slower one"
            break
    if same_length:
        advice = "; prepare it again, since feedback has changed its end"
    elif not (advice or solver.low_flicker):
        advice = "; solver.low_flicker makes the dips shallower"
    raise PlanError(
        "floor_too_high",
        f"a floor of {floor:g} cannot be held; the best that was reached for this move is "
        f"{math.floor(100 * best) / 100:.2f}{advice}",
    )


def _solved(route: Route, plan: Plan, end: Frame | None, solver: Solver) -> list[Step]:
    steps = []
    for step in solve_plan(solver, route.start, plan, route.warnings, route.measured, False, end):
        steps.append(step)
        checkpoint()
    return steps


def _slowed(plan: Plan, dips: Floats, aim: float) -> Plan:
    """Divide the refreshes that dip under the aim, as a dip is in proportion to the step.

    A plan for a higher floor also gets more even frames, which helps where slowing does not.
    """
    dips = minimum_filter1d(dips, 3)  # a deep one may come a refresh sooner or later next time
    parts = np.ceil((1 - dips) / (1 - aim)).clip(1, _MOST_PARTS).astype(np.int64)
    slower = plan.slowed(parts)
    slower.style = replace(plan.style, floor=float(np.clip(aim, *_EVEN_AS_FOR)))
    return slower


def _with_dips(steps: list[Step], dips: Floats, route: Route, solved_for: float) -> list[Step]:
    """The steps with the floors that were measured, in place of the estimates and their warning."""
    measured = []
    for step, floor in zip(steps, np.minimum.accumulate(dips.clip(max=1)).tolist(), strict=True):
        stored_end = step.figures.stored_end and route.stored is not None
        outdated = floor_warnings(step.figures.floor, solved_for)
        measured.append(
            step._replace(
                figures=step.figures._replace(floor=floor, stored_end=stored_end),
                warnings=[warning for warning in step.warnings if warning not in outdated],
            )
        )
    return measured
