"""How a move gets to a hologram that is solved already: its phases turn, and its pixels follow.

With low_flicker a pixel may arrive with the right phase, but with a grey that is a wave from the
end's. Such pixels must wrap. So that they do not all do so at once, the move ends in a cross-fade.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from slmserver.arrays import Floats, Integers
from slmserver.motion.plan import Plan
from slmserver.solver import Frame, Solver
from slmserver.solver.aim import Aim, Steering
from slmserver.solver.effort import AT_REST, Effort
from slmserver.solver.figures import phase_steps_rad
from slmserver.solver.matching import match_traps
from slmserver.solver.steps import unit
from slmserver.solver.traps import rows_of

# A phase also slips by itself, and the two together are to stay under 0.4 rad a frame.
_TURN_A_FRAME_RAD = 0.175
# It slips most beside a lattice. So the turn begins gently, and then runs ahead of a steady one.
_EASING_FRAMES, _LEAD = 4, 1.5
_UNDISTURBED_RAD = 0.4  # in a whole move
_USUAL_CROSS_FADE_FLOOR = 0.8  # for a move that asks for none
_CROSS_FADE_MARGIN = 0.04  # for the worst trap, and for what is left of the motion
_MOST_CROSS_FADE = 32


def solves_end_first(plan: Plan, solver: Solver) -> bool:
    """Whether a move to a new end is steered to it.

    A small move just ends where it comes to. So does a shift of the whole pattern, which keeps its
    hologram and with that all that feedback has mended.
    """
    shifts = match_traps(solver.optics, plan.start, plan.end).rigid
    return not (plan.is_small or shifts or solver.published)


def effort_for_end(plan: Plan) -> Effort:
    """The effort for an end that is solved first. Its phases may turn as far as the move allows."""
    return AT_REST._replace(turn_rad=_TURN_A_FRAME_RAD * _turning_frames(plan))


def fitted_to_end(plan: Plan, start: Frame, end: Frame | None, solver: Solver) -> Plan:
    """The plan, with any more frames that it needs to reach this end, or else a new one."""
    if end is None and not solves_end_first(plan, solver):
        return plan
    turn_rad = _turns_rad(start, end, plan.carried_ids).max() if end else 0.0
    if (frames := math.ceil(turn_rad / _TURN_A_FRAME_RAD)) > len(plan):
        plan = plan.slowed(np.diff(np.arange(len(plan) + 1) * frames // len(plan)))
    if not solver.low_flicker:
        return plan
    # Half-way through its wrap a pixel's light is opposite to the others'.
    kept = min((plan.style.floor or _USUAL_CROSS_FADE_FLOOR) + _CROSS_FADE_MARGIN, 0.99)
    at_once = (1 - math.sqrt(kept)) / 2
    refreshes = math.ceil(_pixels_to_wrap(plan, start, end, solver) / at_once)
    return plan.with_cross_fade(min(max(refreshes, 1), _MOST_CROSS_FADE))


def has_time_to_turn(plan: Plan, start: Frame, end: Frame) -> bool:
    """Whether a plan that was fitted to another end can reach this one's phases too."""
    turn_rad = _turns_rad(start, end, plan.carried_ids).max()
    return bool(turn_rad <= _TURN_A_FRAME_RAD * (_turning_frames(plan) + 1))


def disturbs(plan: Plan, start: Frame, end: Frame, solver: Solver) -> bool:
    """Whether a local move would take longer to end on this frame, or turn the traps that rest."""
    return plan.is_local and bool(
        _turns_rad(start, end, plan.resting_ids).max() > _UNDISTURBED_RAD
        or len(fitted_to_end(plan, start, end, solver)) > len(plan)
    )


def steered(aims: Iterable[Aim], plan: Plan, end: Frame) -> Iterator[Aim]:
    """The aims of the plan's frames before its cross-fade, each steered towards `end`."""
    phases, lit, ids = unit(end.spots.field), np.ones(len(end.spots.field)), None
    lit[: len(end.ids)] = end.aim.wanted > 0
    parking = np.arange(len(end.ids), len(phases))
    frames = _turning_frames(plan)
    for number, aim in zip(range(1, frames), aims, strict=False):
        if aim.traps.ids is not ids:
            ids = aim.traps.ids
            rows = np.append(rows_of(ids, end.ids), parking)
            seeds, turning = phases[rows], lit[rows] * (rows >= 0)
        part = min(number / _EASING_FRAMES, 1) * min(_LEAD / (frames - number + 1), 1)
        yield replace(aim, steering=Steering(seeds, part * turning))


def _turning_frames(plan: Plan) -> int:
    return len(plan) - plan.cross_fade + 1


def _turns_rad(start: Frame, end: Frame, ids: Integers) -> Floats:
    """How far these traps' phases must turn, and then those of the parking spots that are lit."""
    traps = (frame.field[rows_of(ids, frame.ids)] for frame in (start, end))
    parking = (frame.spots.field[len(frame.ids) :] * frame.has_surplus for frame in (start, end))
    return np.abs(np.append(phase_steps_rad(*traps), phase_steps_rad(*parking)))


def _pixels_to_wrap(plan: Plan, start: Frame, end: Frame | None, solver: Solver) -> float:
    """The part of the pixels that will arrive a wave from their greys at the end."""
    ramp = solver.optics.ramp
    if end and plan.is_small and _turns_rad(start, end, plan.carried_ids).max() < _UNDISTURBED_RAD:
        first, last = (ramp.levels[frame.mask[::7, ::7]].astype(int) for frame in (start, end))
        return float(np.mean(np.abs(first - last) > abs(ramp.per_wave) / 2))
    # An end is solved on the middle wave of the range, and these pixels have strayed beyond it.
    return ramp.strayed
