"""Four models of the light between two masks. The first three are those of arXiv:2604.04600.

With s = 1 - a the progress of the refresh:

leading       (1 - s) E_old + s E_new
second_order  the same, with each term scaled for the pixels' mean square phase change
short_way     every pixel turns the short way round the phase circle
grey_range    every pixel runs through the grey levels between its old and its new one
"""

from collections.abc import Callable

import numpy as np
from numpy.polynomial import chebyshev

from slmserver.analysis.probe import Probe, lagrange_basis
from slmserver.analysis.response import PROGRESS, Response
from slmserver.arrays import Complexes, Floats, Mask
from slmserver.optics import Calibration, Optics, calibrated
from slmserver.optics.phasors import phasors

MODELS = ("leading", "second_order", "short_way", "grey_range")

# A pixel's light is smooth in s, so it is propagated at a few Chebyshev nodes and interpolated.
# These counts keep the error under 1% for a pixel that turns by pi and by 2 pi, as few do.
_SHORT_WAY_NODES, _GREY_RANGE_NODES = 5, 7


class Refresh:
    """The change from one mask to the next, seen round `centres_um`; see `Probe`."""

    def __init__(
        self,
        optics: Optics,
        calibration: Calibration,
        masks: tuple[Mask, Mask],
        centres_um: Floats,
        reach: Floats,
    ) -> None:
        optics = self._optics = calibrated(optics, calibration)
        self._greys = [mask.astype(np.float32) for mask in masks]
        self._lights = [optics.light(greys) for greys in self._greys]
        self.probe = Probe(optics, self._lights[0], centres_um, reach)
        self._old, self._new = map(self.probe.pupils, self._lights)
        self._turn_rad = np.angle(self._lights[1] * self._lights[0].conj())

    def pupils(self, model: str, response: Response) -> Complexes:
        """(samples, traps, y nodes, x nodes), at each value of `PROGRESS`."""
        if model == "grey_range":
            return self._grey_range(response)
        if model == "short_way":
            return self._interpolated(self._short_way, self._new, _SHORT_WAY_NODES, PROGRESS)
        a = 1 - PROGRESS
        weights = np.array([a, 1 - a])
        if model == "second_order":
            mean_square = np.average(self._turn_rad**2, weights=np.abs(self._lights[0]))
            weights *= 1 + np.array([1 - a**2, a * (2 - a)]) * mean_square / 6
        return _mixed(weights.T, [self._old, self._new])

    def _short_way(self, progress: float) -> Complexes:
        return self.probe.pupils(self._lights[0] * phasors(progress * self._turn_rad))

    def _grey_range(self, response: Response) -> Complexes:
        old, new = self._greys

        def moving(change: Floats, end: Complexes, progress: Floats) -> Complexes:
            return self._interpolated(
                lambda s: self._at_greys(old + s * change), end, _GREY_RANGE_NODES, progress
            )

        if response.rise_ms == response.fall_ms:
            return moving(new - old, self._new, PROGRESS)
        # The field is a sum over pixels, so the changes that the two sets make add up.
        rising, falling = response.sampled_progress
        risen = self._at_greys(np.maximum(old, new))
        return (
            moving(np.maximum(new - old, 0), risen, rising)
            + moving(np.minimum(new - old, 0), self._old + self._new - risen, falling)
            - self._old
        )

    def _at_greys(self, greys: Floats) -> Complexes:
        return self.probe.pupils(self._optics.light(greys))

    def _interpolated(
        self, at: Callable[[float], Complexes], end: Complexes, count: int, progress: Floats
    ) -> Complexes:
        nodes = chebyshev.chebpts2(count)
        inner = [at((node + 1) / 2) for node in nodes[1:-1].tolist()]
        return _mixed(lagrange_basis(nodes, 2 * progress - 1), [self._old, *inner, end])


def _mixed(weights: Floats, pupils: list[Complexes]) -> Complexes:
    return np.tensordot(weights.astype(np.complex64), np.array(pupils), 1)
