"""The quickest way to run a plan that keeps to a floor: its step and its fades."""

import math
from dataclasses import replace

import numpy as np

from slmserver.arrays import Floats
from slmserver.interruption import checkpoint
from slmserver.motion.flicker import Flicker, flicker_model
from slmserver.motion.legs import describe_leg
from slmserver.motion.plan import FADE_FRAMES, Plan, Style, usual_step_um
from slmserver.optics import Optics
from slmserver.solver import Solver
from slmserver.solver.figures import power

# The model gives a trap's mean dip, and the worst of a move lies this much lower. However slow a
# move is, the traps' phases still drift, and make pixels wrap. Fitted to moves of 2 to 1024 atoms.
_WORST_BELOW_MEAN = 0.08
# Dips are deeper by these parts among few traps, and on a lattice, where scattered light lands.
_DEEPER_FOR_ONE_TRAP, _DEEPER_AS_A_WHOLE = 0.6, 0.3
_DEEPER_FOR_A_PAIR = 1.0  # its hologram has sharp edges, whose pixels jump by half a wave
# In a ramp on a lattice the worst loss is this many times the mean, and more for a faint trap, by
# the traps' rms amplitude over its own. Fitted to ramps of 4 to 49 traps.
_TIMES_IN_A_RAMP, _MOST_FAINTNESS = 2.5, 3.0
_WRAPS_BACK = 0.55
# The model promises no more than these. A higher floor has to be measured.
_HIGHEST, _HIGHEST_WITH_LOW_FLICKER = 0.8, 0.88
# The least and the most, in spot widths. With more, a trap's peak can jump by a whole width.
_STEPS = (0.02, 0.94)
# Among traps at rest a trap's peak is off by up to 0.2 spot widths, and a detour starts and turns
# at full speed. The dips would allow such traps the longest step, but their atoms could not follow.
_LONGEST_AMONG_OTHERS = 0.85
_DIP_POWER = 5 / 3  # of the step, to which a dip is roughly in proportion; it guides the search
_CLOSE_ENOUGH = 0.005  # above the floor, for that search to end
_FADES = (2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64)


def keep_floor(plan: Plan, asked: float, solver: Solver, limits: Style) -> Plan:
    """Return the plan paced for a floor, within the longest step and shortest fade of `limits`.

    If the model cannot promise the floor that is `asked`, the plan's style has a lower one.
    """
    optics, flicker = solver.optics, flicker_model(solver.optics, solver.low_flicker)
    floor = min(asked, _HIGHEST_WITH_LOW_FLICKER if solver.low_flicker else _HIGHEST)
    if not solver.holds_phases:  # the model leaves out its jumps, so it is given no haste
        step_um = min(limits.step_um or math.inf, usual_step_um(optics))
        limits = Style(step_um=step_um, fade_frames=max(limits.fade_frames, FADE_FRAMES))
    steps = [_longest_step_um(leg_um, plan, floor, optics, flicker) for leg_um in plan.legs_um]
    step_um = min([limits.step_um or math.inf, *(step_um for step_um, _ in steps)])
    for fade in (max(frames, limits.fade_frames) for frames in _FADES):
        ramp = max(fade, math.ceil(plan.longest_move_um / step_um))
        fading = min(_while_fading(plan, fade, flicker), _while_ramping(plan, ramp, flicker))
        if fading - _WORST_BELOW_MEAN >= floor:
            break
    best = min([fading, *(held for _, held in steps)]) - _WORST_BELOW_MEAN
    style = replace(
        plan.style,
        step_um=step_um if step_um < math.inf else None,
        fade_frames=fade,
        floor=floor if best >= floor - 1e-9 else max(best, 0.01),
        floor_asked=asked,
    )
    return plan.paced(optics, style)


def _longest_step_um(
    leg_um: Floats, plan: Plan, floor: float, optics: Optics, flicker: Flicker
) -> tuple[float, float]:
    """Return the longest step along a leg for this floor, and its least mean dip."""
    leg = describe_leg(plan.departing.positions_um, leg_um, optics)
    amplitudes, widths = plan.departing.amplitudes + plan.arriving.amplitudes, leg.longest_widths
    if not widths:
        return math.inf, 1.0
    count = len(plan.carried_ids)
    deeper = 1 + _DEEPER_FOR_ONE_TRAP / count + _DEEPER_AS_A_WHOLE * leg.keeps_its_shape
    deeper += _DEEPER_FOR_A_PAIR * (2 / count) ** 3 * (count > 1)

    # Traps that go the same way turn each pixel round and round, so spare range saves few wraps.
    wraps_back = leg.together**2 * _WRAPS_BACK

    def held(step: float) -> float:
        checkpoint()
        steps_um = leg_um * (step / widths)
        return 1 - deeper * (1 - flicker.floor_in_motion(steps_um, amplitudes, wraps_back))

    (short, long), um_a_width = _STEPS, leg.longest_um / widths
    if len(plan.legs_um) > 1 or 2 * len(plan.resting_ids) >= count:
        long = _LONGEST_AMONG_OTHERS
    if (at_long := held(long)) >= floor + _WORST_BELOW_MEAN:
        return long * um_a_width, at_long
    at_short, wanted, margin = 1.0, floor + _WORST_BELOW_MEAN, 0.02
    while long - short > 0.02 * long and at_short - wanted > _CLOSE_ENOUGH:
        # False position, which turns into bisection if it does not soon succeed.
        part = (at_short - wanted - _CLOSE_ENOUGH / 4) / (at_short - at_long)
        part, margin = min(max(part, margin), 1 - margin), min(2 * margin, 0.5)
        step = ((1 - part) * short**_DIP_POWER + part * long**_DIP_POWER) ** (1 / _DIP_POWER)
        if (value := held(step)) >= wanted:
            short, at_short = step, value
        else:
            long, at_long = step, value
    return float(short * um_a_width), at_short


def _while_fading(plan: Plan, frames: int, flicker: Flicker) -> float:
    """Return the least mean dip as the other traps go out or come up. It is at a fade's ends."""
    worst = 1.0
    for pattern, staying in ((plan.start, plan.departing), (plan.end, plan.arriving)):
        if len(pattern.ids) == len(staying.ids):
            continue
        most = pattern.amplitudes.max()
        kept = max(power(staying.amplitudes / most), 1e-300)
        others = max(power(pattern.amplitudes / most) - kept, 0.0)
        for dim, bright in ((0, 1 / frames), (1 - 1 / frames, 1)):
            small, large = (math.sqrt(kept + others * level**2) for level in (dim, bright))
            alike = (kept + others * dim * bright) / small / large
            worst = min(worst, (flicker.kept_at_rest(alike) * (1 + large / small) / 2) ** 2)
    return worst


def _while_ramping(plan: Plan, frames: int, flicker: Flicker) -> float:
    """Return the least mean dip as the amplitudes of the traps that stay change."""
    first, last = plan.departing.amplitudes, plan.arriving.amplitudes
    if (first == last).all():
        return 1.0
    first, last = np.array([first, last]) / max(first.max(), last.max())
    step, worst = (last - first) / frames, 1.0
    for before, after in ((first, first + step), (last - step, last)):
        alike = (before * after).sum() / max(math.sqrt(power(before) * power(after)), 1e-300)
        # What the wrapping pixels scatter lands on the traps, and counts most on the faintest.
        midway = (before + after)[(first > 0) & (last > 0)]
        faintness = min(math.sqrt(power(midway) / len(midway)) / midway.min(), _MOST_FAINTNESS)
        loss = _TIMES_IN_A_RAMP * faintness * (1 - flicker.kept_at_rest(alike) ** 2)
        worst = min(worst, 1 - loss)
    return worst
