"""Square pixels whose phase spills into their neighbours'."""

from functools import cached_property

import numpy as np
from scipy.special import ndtr

from slmserver.arrays import Complexes, Floats
from slmserver.optics.phasors import phasors
from slmserver.optics.speckle import mirrored_part_way, part_way

_TILTS = np.linspace(-0.5, 0.5, 129)  # turns a pixel, over the field of view
_SLOPES = np.exp(2j * np.pi * _TILTS)


class Pixels:
    def __init__(self, fill_factor: float, crosstalk_px: float) -> None:
        self.crosstalk_px, self._side = crosstalk_px, np.sqrt(fill_factor)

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
        own, next_one = part_way(_correlation(tilts, weights), self._across[0])
        return self._along_axes(own - 0.5, next_one, tilts).prod(axis=0).astype(complex)

    def image(self, tilts: Floats, weights: Floats) -> Complexes:
        """The same for what each spot gets of the conjugate of the field opposite to it."""
        correlation, towards = _correlation(tilts, weights), self._across[0]
        own, next_one = part_way(correlation, towards)
        plain = self._along_axes(own - 0.5, next_one, tilts)
        mirrored = self._along_axes(*mirrored_part_way(correlation, towards), tilts)
        return (mirrored * plain[::-1]).sum(axis=0).astype(complex)

    def _along_axes(self, own: Complexes, next_one: Complexes, tilts: Floats) -> Floats:
        turned = self._across[1]
        both = np.einsum("ap,pt->at", own, turned)
        both += np.einsum("ap,pt->at", next_one, turned) * _SLOPES
        # The far side's neighbour does the same in a mirror, which doubles the real part.
        return np.array([np.interp(tilts[k], _TILTS, 2 * both[k].real) for k in range(2)])

    @cached_property
    def _across(self) -> tuple[Floats, Complexes]:
        """At each point: the next pixel's share of the phase, and its weight for every tilt."""
        offsets, weights = self.points(5)
        turned = weights[:, None] * phasors(-2 * np.pi * np.outer(offsets, _TILTS))
        return ndtr((offsets - 0.5) / self.crosstalk_px), turned


def _correlation(tilts: Floats, weights: Floats) -> Complexes:
    """Of the light on neighbouring pixels, along x and along y."""
    return (phasors(2 * np.pi * tilts) * weights).sum(axis=1, keepdims=True) / weights.sum()
