"""Square pixels whose phase spills into their neighbours'.

Along each axis a square pixel scales a trap's intensity by F sinc^2(sqrt(F) x / L). F is the fill
factor, x the distance from the zeroth order, L the field of view, and sinc(u) = sin(pi u) / (pi u).
The blur is the same along x and y, and for rising and falling edges; a real panel's need not be.
"""

import cmath
import math
from functools import cached_property, lru_cache

import numpy as np
from scipy.special import ndtr

from slmserver.arrays import Complexes, Floats
from slmserver.optics.phasors import phasors
from slmserver.optics.speckle import mirrored_part_way, part_way

_TILTS = np.linspace(-0.5, 0.5, 129)  # turns a pixel, over the field of view
_SLOPES = np.exp(2j * np.pi * _TILTS)
# The frames of a move share a few envelopes, since the steps between pixels are rounded to this.
# That changes all fields alike, by about a thousandth.
_STEP_RAD = 0.01


class Pixels:
    def __init__(self, fill_factor: float, crosstalk_px: float) -> None:
        self.crosstalk_px, self._side = crosstalk_px, np.sqrt(fill_factor)
        self._profile = lru_cache(maxsize=256)(self._envelope_profile)

    def points(self, count: int) -> tuple[Floats, Floats]:
        """Offsets from a pixel's centre along one side, and their weights in a sum over it."""
        offsets, weights = np.polynomial.legendre.leggauss(count)
        return offsets * self._side / 2, weights * self._side / 2

    def shares(self, offset: float) -> Floats:
        """Of the phase at this offset, for the five nearest pixels."""
        edges = np.array([-np.inf, -1.5, -0.5, 0.5, 1.5, np.inf])
        return np.diff(ndtr((edges - offset) / max(self.crosstalk_px, 1e-9)))

    def along_a_side(self, tilts: Floats) -> Floats:
        """The field over that of a point, for each tilt in turns a pixel, with no crosstalk."""
        return np.asarray(self._side * np.sinc(self._side * tilts))

    def envelope(self, tilts: Floats, weights: Floats) -> Complexes:
        """Each spot's field over that of point pixels, from its 2 x N tilts and share of the light.

        With no crosstalk this is exact. Crosstalk also scatters a little light onto the spots,
        which is left out.
        """
        if not self.crosstalk_px:
            return self.along_a_side(tilts).prod(axis=0).astype(complex)
        along_x, along_y = (
            np.interp(axis, _TILTS, self._profile(*_rounded(correlation)))
            for axis, correlation in zip(
                tilts, _correlation(tilts, weights).ravel().tolist(), strict=True
            )
        )
        return (along_x * along_y).astype(complex)

    def image(self, tilts: Floats, weights: Floats) -> Complexes:
        """The same for what each spot gets of the conjugate of the field opposite to it."""
        correlation, towards = _correlation(tilts, weights), self._across[0]
        own, next_one = part_way(correlation, towards)
        plain = self._along_axes(own - 0.5, next_one, tilts)
        mirrored = self._along_axes(*mirrored_part_way(correlation, towards), tilts)
        return (mirrored * plain[::-1]).sum(axis=0).astype(complex)

    def _envelope_profile(self, mean_rad: float, spread_rad: float) -> Floats:
        """The envelope along one axis at `_TILTS`, for such steps in phase from pixel to pixel."""
        correlation = np.array([[cmath.rect(math.cos(spread_rad), mean_rad)]])
        own, next_one = part_way(correlation, self._across[0])
        return self._profiles(own - 0.5, next_one)[0]

    def _along_axes(self, own: Complexes, next_one: Complexes, tilts: Floats) -> Floats:
        profiles = self._profiles(own, next_one)
        return np.array([np.interp(tilts[k], _TILTS, profiles[k]) for k in range(2)])

    def _profiles(self, own: Complexes, next_one: Complexes) -> Floats:
        turned = self._across[1]
        both = np.einsum("ap,pt->at", own, turned)
        both += np.einsum("ap,pt->at", next_one, turned) * _SLOPES
        return 2 * both.real  # the far side's neighbour does the same in a mirror

    @cached_property
    def _across(self) -> tuple[Floats, Complexes]:
        """At each point: the next pixel's share of the phase, and its weight for every tilt."""
        offsets, weights = self.points(5)
        turned = weights[:, None] * phasors(-2 * np.pi * np.outer(offsets, _TILTS))
        return ndtr((offsets - 0.5) / self.crosstalk_px), turned


def _correlation(tilts: Floats, weights: Floats) -> Complexes:
    """Of the light on neighbouring pixels, along x and along y."""
    return (phasors(2 * np.pi * tilts) * weights).sum(axis=1, keepdims=True) / weights.sum()


def _rounded(correlation: complex) -> tuple[float, float]:
    """The mean and the spread of the steps in phase that have this correlation."""
    mean_rad, spread_rad = cmath.phase(correlation), math.acos(min(abs(correlation), 1.0))
    return _STEP_RAD * round(mean_rad / _STEP_RAD), _STEP_RAD * round(spread_rad / _STEP_RAD)
