"""What to tell the caller about a request and its result."""

from typing import NamedTuple

import numpy as np

from slmserver.arrays import Complexes, Floats, Integers
from slmserver.compiling import COMPLEXES, REALS, WHOLE, WHOLES, taking
from slmserver.optics import CalibratedOptics, Optics
from slmserver.solver import spacing
from slmserver.solver.aim import Aim
from slmserver.solver.traps import TrapError, Traps

POOR_UNIFORMITY = 0.9
HELD = 0.99  # of hold_efficiency
ZEROTH_ORDER_REACH = 2.0  # in spot widths; it can be far brighter than a trap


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


def check_zeroth_order(optics: CalibratedOptics, traps: Traps) -> list[str]:
    """Warn of a lit trap on the spot that a real panel's unmodulated light makes."""
    if optics.calibration.fill_factor is None:
        return []
    offsets = (traps.positions_um + optics.offset_um) / optics.spot_width_um
    near = np.einsum("nk,nk->n", offsets, offsets) < ZEROTH_ORDER_REACH**2
    if not near.any() or not (lit := np.flatnonzero(near & (traps.amplitudes > 0))).size:
        return []
    return [
        f"trap {lit[0]} is on the zeroth order, which on a real panel can be as deep as several "
        "traps; move the pattern away with calibration.offset_um"
    ]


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


class Figures(NamedTuple):
    uniformity: float
    efficiency: float
    q_min: float
    max_phase_step_rad: float
    dominant: int  # the trap that has nearly all the light, or -1


def judge(aim: Aim, drive: Complexes, field: Complexes, last_field: Complexes) -> Figures:
    """Raises FloatingPointError for a result that must not be shown."""
    sound, *values = _judge(
        drive, field, aim.amplitudes, len(aim.traps.ids),
        last_field, aim.origin, aim.steps,
    )  # fmt: skip
    if not sound:
        raise FloatingPointError("the solver produced a drive or a field that is not finite")
    return Figures._make(values)


def warnings(optics: CalibratedOptics, aim: Aim, last_um: Floats, figures: Figures) -> list[str]:
    found, traps = check_zeroth_order(optics, aim.traps), aim.traps
    if aim.too_far:
        trap = int(aim.steps.argmax())
        step_um = np.linalg.norm(traps.positions_um[trap] - last_um[aim.origin[trap]])
        limit_um = step_um * spacing.LONGEST_STEP / aim.steps[trap]
        found.append(
            f"step too large to carry an atom for {aim.too_far} of {len(traps.ids)} traps: trap "
            f"{trap} (id {traps.ids[trap]}) moved {step_um:.3g} um, and the limit is "
            f"{limit_um:.2g} um"
        )
    if figures.uniformity < POOR_UNIFORMITY:
        found.append(f"the traps are far from their depths: uniformity is {figures.uniformity:.2f}")
    if len(aim.origin) > len(traps.ids) and figures.efficiency < HELD * aim.share:
        found.append(
            f"the traps get {figures.efficiency:.3f} of the light, "
            f"less than the hold_efficiency of {aim.share:.4g}"
        )
    if (trap := figures.dominant) >= 0:
        place_um = traps.positions_um[[trap]] + optics.offset_um
        if spacing.in_spot_widths(optics, place_um)[0] < 1:
            found.append(f"trap {trap} takes nearly all the light into the zeroth order")
    return found


@taking(COMPLEXES, COMPLEXES, REALS, WHOLE, COMPLEXES, WHOLES, REALS)
def _judge(
    drive: Complexes, field: Complexes, amplitudes: Floats, traps: int,
    old: Complexes, origin: Integers, steps: Floats,
) -> tuple[bool, float, float, float, float, int]:  # fmt: skip
    """The definitions of `figures`, in one pass."""
    least, most, total, dominant, driven, parked = np.inf, 0.0, 0.0, -1, 0.0, 0.0
    q_min, widest, least_cosine = 1.0, 1 + 0j, 2.0
    for spot in range(len(field)):
        end, driven = field[spot], driven + drive[spot].real ** 2 + drive[spot].imag ** 2
        last = end.real**2 + end.imag**2
        if spot >= traps:
            parked += last
            continue
        total, dominant = total + last, spot if last > 0.9 else dominant
        if amplitudes[spot] > 0:
            depth = last / amplitudes[spot] ** 2
            least, most = min(least, depth), max(most, depth)
        if steps[spot] >= 0:
            start = old[origin[spot]]
            step, first = end * start.conjugate(), start.real**2 + start.imag**2
            along = (first - step.real) / max(first + last - 2 * step.real, 1e-300)
            lowest = start + min(max(along, 0.0), 1.0) * (end - start)
            q_min = min(q_min, (lowest.real**2 + lowest.imag**2) / max(first, 1e-300))
            cosine = step.real / np.sqrt(max(first * last, 1e-300))
            if cosine < least_cosine:
                widest, least_cosine = step, cosine
    # A drive of NaN or of zeros renders as a blank mask, whose own field is finite.
    sound = total + parked < np.inf and 0.5 < driven < 2
    step_rad = abs(np.arctan2(widest.imag, widest.real))
    return sound, 2 * least / max(most + least, 1e-300), min(total, 1.0), q_min, step_rad, dominant
