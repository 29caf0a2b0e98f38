"""What a streamed move's first reply can say of its light, before any frame is solved."""

import math

import numpy as np
from scipy.spatial import KDTree

from slmserver.arrays import Floats
from slmserver.motion.ends import held_depth
from slmserver.motion.figures import LARGE_CHANGE
from slmserver.motion.legs import describe_leg
from slmserver.motion.plan import Plan
from slmserver.solver import Frame, Solver
from slmserver.solver.aim import Aim
from slmserver.solver.figures import power
from slmserver.solver.traps import rows_of

# These bound the kinds of move that were measured to miss their floor. See docs/reference/moves.md.
_HIGHEST_SURE_FLOOR, _HIGHEST_SURE_FLOOR_WITH_PARKING = 0.7, 0.6
_FEWEST_IN_LINE, _FEWEST_AS_A_WHOLE = 5, 50
_IN_LINE = 1.5  # spot widths from the line, rms
_ONE_WAY = 0.25  # of `Leg.together`
_NEAR_ZEROTH_ORDER = 3.0  # spot widths
_PARKING_STRAY_FIELD = 0.05  # of the weakest trap's field
_COPIES = 3  # of the traps, which a parking spot makes strong enough to matter
_ON_A_TRAP = 0.75  # spot widths
_MOST_HIT = 1 / 3  # of the traps; a copy falls on a few by chance


def forecast_warnings(plan: Plan, start: Frame, solver: Solver) -> list[str]:
    """Warn if new traps will take the atoms' light, and if the floor is in doubt."""
    warnings = []
    if (change := _depth_change(plan, start)) < 1 / LARGE_CHANGE:
        advice = "lower hold_efficiency" if start.parks else "solver.hold_efficiency can hold it"
        warnings.append(
            f"the atoms' depth will fall to about {change:.2f} of its value, as the light is "
            f"shared out; the floor does not count that, and {advice}"
        )
    if plan.style.floor and (why := _doubt(plan, start, solver)):
        warnings.append(
            f"the floor of {plan.style.floor:g} is in doubt, since {why}; with prepare the move is "
            "measured, and slowed where it must be"
        )
    return warnings


def _depth_change(plan: Plan, start: Frame) -> float:
    """The record's `depth_change`, if the end uses the light as well as the start does."""
    if start.parks:
        return min(1 / held_depth(start).share_for(Aim(plan.end)), 1.0)
    if len(plan.carried_ids) == len(plan.end.ids):
        return 1.0  # which is all that matters of a depth that does not fall
    before, after = (
        power(Aim(traps).wanted[rows_of(plan.carried_ids, traps.ids)])
        for traps in (plan.start, plan.end)
    )
    return after / max(before, 1e-300)


def _doubt(plan: Plan, start: Frame, solver: Solver) -> str:
    """Say why the model of the dips may fail for this move, or nothing."""
    if plan.style.floor > _HIGHEST_SURE_FLOOR:
        return f"over {_HIGHEST_SURE_FLOOR:g} stray light decides the deepest dip"
    optics, parking = solver.optics, len(solver.parking_um)
    if parking > 1 and (optics.calibration.crosstalk_px or solver.low_flicker):
        return "the parking spots are bright, and their stray light may cross a trap"
    if parking and optics.calibration.crosstalk_px and (why := _parking_doubt(plan, start, solver)):
        return f"crosstalk scatters the parking spot's light onto the traps, and {why}"
    for traps in (plan.departing, plan.arriving):
        places = ((traps.positions_um + optics.offset_um) / optics.spot_width_um)[:, :2]
        if _in_line(places):
            return "the traps are in line with the zeroth order, so stray light falls on them"
        if (solver.low_flicker or optics.calibration.crosstalk_px) and _is_chain(places):
            return "the traps form a chain, so stray light falls on them"
    from_um, to_um = plan.departing.positions_um, plan.arriving.positions_um
    leg = describe_leg(from_um, to_um - from_um, optics)
    if len(from_um) >= _FEWEST_AS_A_WHOLE and leg.keeps_its_shape:
        return "a large array moves as a whole, so stray light falls on its traps"
    if len(from_um) >= _FEWEST_IN_LINE and leg.together > _ONE_WAY and not leg.keeps_its_shape:
        return "the atoms mostly go one way, so stray light gathers among them"
    if len(plan.start.ids) > len(to_um) and _is_parallelogram(to_um / optics.spot_width_um):
        return "four traps are symmetric, so the stray light of any three hits the fourth"
    if plan.nearest_to(-optics.offset_um)[0] < _NEAR_ZEROTH_ORDER * optics.spot_width_um.min():
        return "a trap comes near the zeroth order, where stray light gathers"
    return ""


def _parking_doubt(plan: Plan, start: Frame, solver: Solver) -> str:
    """Say why the stray light of a lone parking spot may matter, or nothing.

    The spot is so bright that the mask is nearly its grating. Crosstalk spoils a strip along each
    wrap of that, so the stray field goes as the strip's width times the wraps in a pixel. The wraps
    also make copies of the traps, which are shifted by multiples of the spot's deflection.
    """
    if plan.style.floor > _HIGHEST_SURE_FLOOR_WITH_PARKING:
        return f"only a floor of up to {_HIGHEST_SURE_FLOOR_WITH_PARKING:g} leaves room for that"
    optics = solver.optics
    deflection_um = solver.parking_um[0] + optics.offset_um
    wraps_a_pixel = math.hypot(*deflection_um) / optics.field_of_view_um
    stray_field = (optics.calibration.crosstalk_px or 0.0) * wraps_a_pixel
    if stray_field > _PARKING_STRAY_FIELD * _weakest_field(plan, start):
        return "the spot is too far from the zeroth order for the faintest trap"
    shifts = np.outer(np.arange(1, _COPIES + 1), deflection_um / optics.spot_width_um)
    for traps in (plan.start, plan.end):
        places = traps.positions_um / optics.spot_width_um
        distances, _ = KDTree(places).query(places + shifts[:, None])
        if np.mean(np.min(distances, axis=0) < _ON_A_TRAP) > _MOST_HIT:
            return (
                "one, two or three times the spot's distance from the zeroth order fits their "
                "lattice, so another distance may do better"
            )
    return ""


def _weakest_field(plan: Plan, start: Frame) -> float:
    """The root of the least share of the light that a carried trap has, at the depth of `start`."""
    unit = plan.start.amplitudes.max()
    weakest = min(traps.amplitudes.min() for traps in (plan.departing, plan.arriving)) / unit
    return float(weakest) * math.sqrt(start.efficiency / power(plan.start.amplitudes / unit))


def _is_chain(places: Floats) -> bool:
    return len(places) > 0 and _in_line(places - np.einsum("nk->k", places) / len(places))


def _is_parallelogram(places: Floats) -> bool:
    if len(places) != 4:
        return False
    from_centre = places - places.mean(axis=0)
    return bool(np.linalg.norm(from_centre[0] + from_centre[1:], axis=1).min() < 1)


def _in_line(places: Floats) -> bool:
    """Whether these N x 2 places, in spot widths, are all near one line through the origin."""
    x, y = places.T
    xx, xy, yy = (float(np.einsum("n,n", a, b)) for a, b in ((x, x), (x, y), (y, y)))
    least_moment = (xx + yy) / 2 - math.hypot((xx - yy) / 2, xy)
    return len(x) >= _FEWEST_IN_LINE and least_moment < len(x) * _IN_LINE**2
