"""The quickest way to run a plan that keeps to a floor: its step and its fades."""

import math
from dataclasses import replace

import numpy as np

from slmserver.arrays import Floats
from slmserver.motion.flicker import Flicker, flicker_model
from slmserver.motion.plan import FADE_FRAMES, Plan, PlanError, Style, usual_step_um
from slmserver.optics import Optics
from slmserver.solver import Solver, spacing

# The model gives a trap's mean dip, and the worst of a move lies this much lower. However slow a
# move is, the traps' phases still drift, and make pixels wrap. Fitted to moves of 2 to 1024 atoms.
_WORST_BELOW_MEAN = 0.08
# Dips are deeper by these parts among few traps, and on a lattice, where scattered light lands.
_DEEPER_FOR_ONE_TRAP, _DEEPER_AS_A_WHOLE = 0.6, 0.3
_DEEPER_FOR_A_PAIR = 1.0  # its hologram has sharp edges, whose pixels jump by half a wave
_WRAPS_BACK = 0.55
_HIGHEST, _HIGHEST_WITH_LOW_FLICKER = 0.8, 0.88
_STEPS = (0.02, 0.9 * spacing.LONGEST_STEP)  # the least and the most, in spot widths
_FADES = (2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64)


def keep_floor(plan: Plan, floor: float, solver: Solver, limits: Style) -> Plan:
    """Return the plan paced for a floor, within the longest step and shortest fade of `limits`.

    Raises PlanError if no pace is slow enough.
    """
    optics, flicker = solver.optics, flicker_model(solver.optics, solver.low_flicker)
    if not solver.holds_phases:  # the model leaves out its jumps, so it is given no haste
        step_um = min(limits.step_um or math.inf, usual_step_um(optics))
        limits = Style(step_um=step_um, fade_frames=max(limits.fade_frames, FADE_FRAMES))
    fades = [max(frames, limits.fade_frames) for frames in _FADES]
    for fade in fades:
        if (fading := _while_fading(plan, fade, flicker)) >= floor:
            break
    steps = [_longest_step_um(leg_um, plan, floor, optics, flicker) for leg_um in plan.legs_um]
    step_um = min([limits.step_um or math.inf, *(step_um for step_um, _ in steps)])
    best = min([fading, *(held for _, held in steps)])
    if best < floor:
        advice = "" if flicker.low_flicker else "; solver.low_flicker lets a move go faster"
        raise PlanError(
            "floor_too_high",
            f"a floor of {floor:g} cannot be held; the best for this move is "
            f"{math.floor(100 * best + 1e-6) / 100:.2f}{advice}",
        )
    style = replace(
        plan.style,
        step_um=step_um if step_um < math.inf else None,
        fade_frames=fade,
        floor=floor,
    )
    return plan.paced(optics, style)


def _expected(dip: float, flicker: Flicker) -> float:
    highest = _HIGHEST_WITH_LOW_FLICKER if flicker.low_flicker else _HIGHEST
    return min(dip - _WORST_BELOW_MEAN, highest)


def _longest_step_um(
    leg_um: Floats, plan: Plan, floor: float, optics: Optics, flicker: Flicker
) -> tuple[float, float]:
    """Return the longest step along a leg for this floor, and the floor that it holds."""
    widths = spacing.in_spot_widths(optics, leg_um).max()
    amplitudes = (plan.departing.amplitudes + plan.arriving.amplitudes) / 2
    if not widths:
        return math.inf, 1.0
    # Traps that go the same way turn each pixel round and round, so spare range saves few wraps.
    together = np.sum(leg_um.mean(axis=0) ** 2) / np.mean(np.sum(leg_um**2, axis=1))
    model = flicker.with_wraps_back(together**2 * _WRAPS_BACK)
    as_a_whole = _keeps_its_shape(plan.departing.positions_um, leg_um)
    count = len(plan.carried_ids)
    deeper = 1 + _DEEPER_FOR_ONE_TRAP / count + _DEEPER_AS_A_WHOLE * as_a_whole
    deeper += _DEEPER_FOR_A_PAIR * (2 / count) ** 3 * (count > 1)

    def held(step: float) -> float:
        steps_um, aimed = leg_um * (step / widths), amplitudes
        if flicker.low_flicker:
            aimed = amplitudes * flicker.boosts(steps_um, amplitudes)
        aimed, lit = aimed / math.hypot(*aimed), amplitudes > 0
        midway = model.midway(steps_um, aimed, aimed)
        depths, dips = ((x[lit] / amplitudes[lit]) ** 2 for x in (aimed, midway))
        return 1 - deeper * (1 - min(dips.min(), depths.min()) / depths.mean())

    (short, long), um_a_width = _STEPS, np.linalg.norm(leg_um, axis=1).max() / widths
    if (at_long := held(long)) >= floor + _WORST_BELOW_MEAN:
        return long * um_a_width, _expected(at_long, flicker)
    at_short, wanted = 1.0, floor + _WORST_BELOW_MEAN
    while long - short > 0.02 * long and at_short - wanted > 0.005:
        part = np.clip((at_short - wanted) / (at_short - at_long) + 0.02, 0.1, 0.9)
        if (value := held(step := short + part * (long - short))) >= wanted:
            short, at_short = step, value
        else:
            long, at_long = step, value
    return float(short * um_a_width), _expected(at_short, flicker)


def _keeps_its_shape(from_um: Floats, leg_um: Floats) -> bool:
    """Say whether the leg only shifts, turns or stretches the pattern, so a lattice stays one."""
    places = np.column_stack([from_um, np.ones(len(from_um))])
    fit = np.linalg.pinv(np.einsum("ni,nj->ij", places, places)) @ (places.T @ leg_um)
    return len(places) > 3 and np.abs(places @ fit - leg_um).max() < 0.01 * np.abs(leg_um).max()


def _while_fading(plan: Plan, frames: int, flicker: Flicker) -> float:
    """Return the floor of the frames in which the other traps are going out or coming up."""
    worst = 1.0
    for pattern in (plan.start, plan.end):
        kept = np.isin(pattern.ids, plan.carried_ids)
        for levels in ((0, 1 / frames), (1 - 1 / frames, 1)) if not kept.all() else ():
            a, b = (pattern.amplitudes * np.where(kept, 1, level) for level in levels)
            a, b = a / math.hypot(*a), b / math.hypot(*b)
            midway = flicker.midway(0 * pattern.positions_um, a, b)
            worst = min(
                worst, _expected((midway[kept] / np.minimum(a, b)[kept]).min() ** 2, flicker)
            )
    return worst
