"""What to tell the caller about a request and its result."""

import numpy as np

from slmserver.arrays import Complexes, Floats
from slmserver.optics import CalibratedOptics, Optics
from slmserver.solver import spacing
from slmserver.solver.matching import Match
from slmserver.solver.traps import TrapError, Traps

POOR_UNIFORMITY = 0.9
HELD = 0.99  # of hold_efficiency
_NEARLY_ALL = 0.9  # of the light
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


def too_far(last: Traps, traps: Traps, match: Match) -> str:
    """The warning for steps that are too large, of which there must be one."""
    steps = np.where(match.carried, match.steps, 0)
    trap, count = int(steps.argmax()), np.count_nonzero(steps > spacing.LONGEST_STEP)
    step_um = np.linalg.norm(traps.positions_um[trap] - last.positions_um[match.origin[trap]])
    return (
        f"step too large to carry an atom for {count} of {len(traps.ids)} traps: trap {trap} "
        f"(id {traps.ids[trap]}) moved {step_um:.3g} um, and the limit is "
        f"{step_um * spacing.LONGEST_STEP / steps[trap]:.2g} um"
    )


def check_light(
    optics: CalibratedOptics, traps: Traps, field: Complexes, uniformity: float
) -> list[str]:
    """Warn of light that is uneven, or that is on the zeroth order."""
    found = check_zeroth_order(optics, traps)
    if uniformity < POOR_UNIFORMITY:
        found.append(f"the traps are far from their depths: uniformity is {uniformity:.2f}")
    if abs(field[trap := int(np.abs(field).argmax())]) ** 2 > _NEARLY_ALL:
        place_um = traps.positions_um[[trap]] + optics.offset_um
        if spacing.in_spot_widths(optics, place_um)[0] < 1:
            found.append(f"trap {trap} takes nearly all the light into the zeroth order")
    return found


def check_share(efficiency: float, share: float) -> list[str]:
    """Warn if the traps get less of the light than `hold_efficiency` asks for, or much more."""
    if HELD * share <= efficiency <= share / POOR_UNIFORMITY:
        return []
    way = "less" if efficiency < share else "more"
    got = f"the traps get {efficiency:.3f} of the light"
    return [f"{got}, {way} than the hold_efficiency of {share:.4g}"]
