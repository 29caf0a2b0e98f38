"""What real pixels do to each spot of a frame, as far as that can be foreseen."""

import numpy as np
from scipy.spatial import KDTree

from slmserver.arrays import Complexes, Floats
from slmserver.backends.base import Setpoint, Spots
from slmserver.optics import CalibratedOptics
from slmserver.solver.steps import unit

_USUAL_EFFICIENCY = 0.8  # of all spots together
_REACH = 1.5  # in spot widths, beyond which two spots share under 3% of their field
_PASSES = 3
_BLURRED = 0.3  # an image with less coherence than this is no worse than other scattered light


def meets_its_image(optics: CalibratedOptics, spots_um: Floats) -> bool:
    """Whether the spots may overlap the mirror image that crosstalk makes in the zeroth order."""
    if not optics.calibration.crosstalk_px:
        return False
    places = ((spots_um + optics.offset_um) / optics.spot_width_um).T
    return bool(all(2 * axis.min() < _REACH and 2 * axis.max() > -_REACH for axis in places))


def image_warnings(optics: CalibratedOptics, spots_um: Floats) -> list[str]:
    """A warning for traps in motion whose figures the mirror image spoils."""
    if not meets_its_image(optics, spots_um) or abs(optics.image_coherence) < _BLURRED:
        return []
    return [
        "the traps surround the zeroth order, so crosstalk makes them less even in a move than the "
        "figures say; put them beside it with calibration.offset_um"
    ]


def foreseen_factors(
    optics: CalibratedOptics, spots_um: Floats, setpoint: Setpoint, last: Spots | None
) -> Complexes:
    """The pixel factors to expect for a setpoint that is not yet corrected for any.

    With the same spots in the `last` frame, whose phases they keep, the mirror image counts too.
    """
    assert optics.pixels is not None
    parked = max(1 - setpoint.share[0] / _USUAL_EFFICIENCY, 0)
    weights = (1 - parked) * setpoint.amplitudes**2 + parked * setpoint.parked**2
    places_um = spots_um + optics.offset_um
    tilts = places_um[:, :2].T / optics.field_of_view_um
    factors = envelope = optics.pixels.envelope(tilts, weights)
    if last is None:
        return factors

    places = places_um / optics.spot_width_um
    distances, twins = KDTree(places).query(-places, distance_upper_bound=_REACH)
    twins, phases = np.minimum(twins, len(places) - 1), unit(last.field)
    # A spot width spreads the phase over the beam by 2 pi / sqrt(12), which sets the overlap.
    image = optics.pixels.image(tilts, weights) * np.exp(-((np.pi * distances) ** 2) / 6)
    image *= optics.image_coherence * np.conj(phases * phases[twins])
    for _ in range(_PASSES):
        sizes = np.sqrt(weights) / np.abs(factors)
        # A weak spot's own drive does little against the image of a strong one.
        factors = envelope + image * np.minimum(sizes[twins] / np.maximum(sizes, 1e-15), 2.0)
    return factors
