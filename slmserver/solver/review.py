"""What to tell the caller about a request and its result."""

import numpy as np

from slmserver.arrays import Complexes, Floats, Integers
from slmserver.compiling import COMPLEXES, REALS, WHOLES, taking
from slmserver.optics import Optics
from slmserver.solver import spacing
from slmserver.solver.frame import Frame
from slmserver.solver.goal import Goal
from slmserver.solver.matching import Match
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
    hint = _unit_hint(optics, spots_um[:traps])
    if distance < spacing.COINCIDENT:
        place = ", ".join(f"{value:g}" for value in spots_um[trap])
        raise TrapError("positions_um", f"coincides with {other}, at ({place}) um{hint}", trap)
    return [f"trap {trap} overlaps {other}: they are {distance:.2f} spot widths apart{hint}"]


def _unit_hint(optics: Optics, positions_um: Floats) -> str:
    """A pattern that would still fit if it were a thousand times as large was meant to be."""
    reach_um = np.abs(positions_um[:, :2]).max()
    for scale, unit, name in ((1e6, "m", "metres"), (1e3, "mm", "millimetres")):
        if np.ptp(positions_um[:, :2], axis=0).any() and scale * reach_um < optics.field_of_view_um:
            return (
                f"; all traps are within {reach_um:.2g} um of the origin, so are they in {name}? "
                f"For a file, pass --columns x_{unit},y_{unit}"
            )
    return ""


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
    optics: Optics, traps: Traps, goal: Goal, uniformity: float, efficiency: float, dominant: int
) -> list[str]:
    warnings = []
    if uniformity < POOR_UNIFORMITY:
        warnings.append(f"the traps are far from their depths: uniformity is {uniformity:.2f}")
    if goal.parking_spots and efficiency < HELD * goal.share:
        warnings.append(
            f"the traps get {efficiency:.3f} of the light, "
            f"less than the hold_efficiency of {goal.share:.4g}"
        )
    if dominant >= 0:
        place_um = traps.positions_um[[dominant]] + optics.offset_um
        if spacing.in_spot_widths(optics, place_um)[0] < 1:
            warnings.append(f"trap {dominant} takes nearly all the light into the zeroth order")
    return warnings


# These two are `figures` in one pass each, which is ten times as fast.


@taking(COMPLEXES, REALS)
def light_figures(field: Complexes, amplitudes: Floats) -> tuple[float, float, int]:
    """Uniformity, efficiency, and the trap that has nearly all the light, or -1."""
    least, most, total, dominant = np.inf, 0.0, 0.0, -1
    for trap in range(len(field)):
        share = field[trap].real ** 2 + field[trap].imag ** 2
        total, dominant = total + share, trap if share > 0.9 else dominant
        if amplitudes[trap] > 0:
            depth = share / amplitudes[trap] ** 2
            least, most = min(least, depth), max(most, depth)
    return 2 * least / max(most + least, 1e-300), min(total, 1.0), dominant


@taking(COMPLEXES, WHOLES, COMPLEXES, WHOLES)
def _refresh(
    old: Complexes, before: Integers, new: Complexes, now: Integers
) -> tuple[float, float]:
    q_min, widest, least_cosine = 1.0, 1 + 0j, 2.0
    for k in range(len(now)):
        start, end = old[before[k]], new[now[k]]
        step, first = end * start.conjugate(), start.real**2 + start.imag**2
        last = end.real**2 + end.imag**2
        along = min(max((first - step.real) / max(first + last - 2 * step.real, 1e-300), 0.0), 1.0)
        lowest = start + along * (end - start)
        q_min = min(q_min, (lowest.real**2 + lowest.imag**2) / max(first, 1e-300))
        cosine = step.real / np.sqrt(max(first * last, 1e-300))
        if cosine < least_cosine:
            widest, least_cosine = step, cosine
    return q_min, abs(np.arctan2(widest.imag, widest.real))


def refresh_figures(last: Frame | None, field: Complexes, carried: Match) -> tuple[float, float]:
    """q_min and the largest phase step in radians."""
    return _refresh(last.field, carried.before, field, carried.now) if last else (1.0, 0.0)
