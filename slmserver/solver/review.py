"""What to tell the caller about a request and its result."""

import numpy as np

from slmserver.arrays import Complexes, Floats
from slmserver.optics import Optics
from slmserver.solver import figures, spacing
from slmserver.solver.frame import Frame
from slmserver.solver.goal import Goal
from slmserver.solver.handover import Match
from slmserver.solver.traps import TrapError, Traps

POOR_UNIFORMITY = 0.9
HELD = 0.99  # of hold_efficiency


def check_spacing(optics: Optics, spots_um: Floats, traps: int) -> list[str]:
    """Warn of spots that overlap, and raise TrapError if two coincide."""
    pair = spacing.closest_pair(optics, spots_um)
    if pair is None:
        return []
    first, second, distance = pair
    trap, other = second, f"trap {first}"
    if second >= traps:
        trap, other = first, f"parking spot {second - traps}"
    if distance < spacing.COINCIDENT:
        place = ", ".join(f"{value:g}" for value in spots_um[trap])
        raise TrapError("positions_um", f"coincides with {other}, at ({place}) um", trap)
    return [f"trap {trap} overlaps {other}: they are {distance:.2f} spot widths apart"]


def step_warnings(last: Frame | None, traps: Traps, carried: Match) -> list[str]:
    too_far = np.count_nonzero(carried.steps > spacing.LONGEST_STEP)
    if last is None or not too_far:
        return []
    worst = carried.steps.argmax()
    trap = carried.now[worst]
    step_um = np.linalg.norm(traps.positions_um[trap] - last.positions_um[carried.before[worst]])
    limit_um = step_um * spacing.LONGEST_STEP / carried.steps[worst]
    return [
        f"step too large to carry an atom for {too_far} of {len(traps.ids)} traps: trap {trap} "
        f"(id {traps.ids[trap]}) moved {step_um:.3g} um, and the limit is {limit_um:.2g} um"
    ]


def light_warnings(
    optics: Optics, traps: Traps, goal: Goal, field: Complexes, uniformity: float
) -> list[str]:
    warnings, shares = [], np.abs(field) ** 2
    if uniformity < POOR_UNIFORMITY:
        warnings.append(f"the traps are far from their depths: uniformity is {uniformity:.2f}")
    if goal.parking_spots and shares.sum() < HELD * goal.share:
        warnings.append(
            f"the traps get {shares.sum():.3f} of the light, "
            f"less than the hold_efficiency of {goal.share:.4g}"
        )
    trap = int(shares.argmax())
    brightest_um = traps.positions_um[[trap]] + optics.offset_um
    if shares[trap] > 0.9 and spacing.in_spot_widths(optics, brightest_um)[0] < 1:
        warnings.append(f"trap {trap} takes nearly all the light into the zeroth order")
    return warnings


def refresh_figures(last: Frame | None, field: Complexes, carried: Match) -> tuple[float, float]:
    """q_min and the largest phase step in radians."""
    if last is None or not len(carried.now):
        return 1.0, 0.0
    before, after = last.field[carried.before], field[carried.now]
    q = figures.lowest_intensities(before, after) / np.maximum(np.abs(before) ** 2, 1e-300)
    return float(q.min()), float(np.abs(figures.phase_steps_rad(before, after)).max())
