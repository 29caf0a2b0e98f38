"""How far each trap will dip in a refresh, and the light that makes up for it.

Half-way through, every pixel is half-way to its new grey. A fast trap then loses twice: its old and
new gratings disagree towards the beam's edge, and that is where it makes pixels wrap.
"""

from copy import copy
from functools import lru_cache

import numpy as np

from slmserver.arrays import Floats
from slmserver.optics import CalibratedOptics
from slmserver.optics.phasors import phasors
from slmserver.optics.speckle import part_way

_PATCHES = 6  # of the beam, along each side
# The part of the wraps that low_flicker leaves on a range of one wave, and how quickly spare range
# removes those. Both are fitted to rearrangements of 100 atoms.
_WRAPS_LEFT, _SAVED_BY_A_WAVE = 0.42, 1.7
_BOOST_EXPONENT = 1.4  # fast traps also scatter most about their mean dip
_LARGEST_BOOST = 1.6


class Flicker:
    """A model of each spot's mean dip in a refresh, on these optics."""

    def __init__(self, optics: CalibratedOptics, low_flicker: bool) -> None:
        self.low_flicker = low_flicker
        spare_waves = optics.ramp.spare_waves
        self._wrapping = _WRAPS_LEFT / (1 + _SAVED_BY_A_WAVE * spare_waves) if low_flicker else 1.0
        (u, along_x), (v, along_y) = (_patches(axis.pixels, axis.beam) for axis in optics.axes)
        self._weights, self._across = np.outer(along_x, along_y), len(u)
        # A grating is a factor along x times one along y. These are their phases, side by side.
        tilt_x, tilt_y, curvature, piston = optics.grating_matrix[:, :3, None]
        turns = np.hstack([tilt_x * u + curvature * u**2 + piston, tilt_y * v + curvature * v**2])
        self._half_rad_per_um = np.pi * turns

    def with_wraps_back(self, part: float) -> "Flicker":
        """The model for a move that has this part of the wraps that low_flicker usually saves."""
        (other := copy(self))._wrapping += part * (1 - self._wrapping)
        return other

    def midway(self, steps_um: Floats, before: Floats, after: Floats) -> Floats:
        """Each spot's amplitude half-way, given its step and its amplitudes in the two frames.

        All amplitudes are in units in which a frame's squares sum to one.
        """
        half = phasors(steps_um @ self._half_rad_per_um)
        x, y = half[:, : self._across], half[:, self._across :]
        alike = (x * x * (before * after)[:, None]).T @ (y * y)
        old, new = (part * self._weights for part in part_way(alike, 0.5, self._wrapping))
        from_old, from_new = (((x @ part) * y).sum(axis=1) for part in (old.conj(), new))
        return np.abs(before * from_old.conj() + after * from_new)

    def boosts(self, steps_um: Floats, amplitudes: Floats) -> Floats:
        """What to multiply the amplitudes by, so that all dip alike. The least is 1."""
        amplitudes = amplitudes / amplitudes.max() + 1e-9
        boosts = np.ones(len(amplitudes))
        for _ in range(2):
            aimed = amplitudes * boosts
            aimed /= np.sqrt(np.sum(aimed**2))
            kept = self.midway(steps_um, aimed, aimed) / aimed
            boosts = np.minimum(
                (kept.max() / np.maximum(kept, 1e-3)) ** _BOOST_EXPONENT, _LARGEST_BOOST
            )
        return boosts


@lru_cache(maxsize=2)
def flicker_model(optics: CalibratedOptics, low_flicker: bool) -> Flicker:
    """The model for a solver's optics, which is kept from move to move."""
    return Flicker(optics, low_flicker)


def _patches(pixels: Floats, beam: Floats) -> tuple[Floats, Floats]:
    """Gaussian quadrature for this beam, from the recurrence of its orthogonal polynomials."""
    scale, count = np.abs(pixels).max(), min(_PATCHES, int(np.count_nonzero(beam)))
    basis = np.linalg.qr(np.sqrt(beam)[:, None] * np.vander(pixels / scale, count, True))[0]
    places, vectors = np.linalg.eigh(np.einsum("pi,p,pj->ij", basis, pixels, basis))
    return places, vectors[0] ** 2
