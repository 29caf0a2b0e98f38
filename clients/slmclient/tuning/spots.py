"""Where spots are in an image, and how bright."""

import math
from collections.abc import Callable

import numpy as np

from slmclient.tuning.camera import Array, black_level


class Spots:
    """`pixels` are their columns and rows, and `width_px` is about their width."""

    def __init__(self, pixels: Array, width_px: float) -> None:
        self.pixels = pixels
        # A trap's depth is its peak, and spots differ in shape, so a sum over each will not do.
        # This filter passes what detail the optics can make, and undoes the pixels' own blur.
        cutoff = min(0.9 / width_px, 0.47, 0.25 * width_px)  # turns a pixel; less if they alias
        turns, self._gaps_px = np.linspace(0, 1.6 * cutoff, 80), np.linspace(0, 3 / cutoff, 600)
        passed = np.exp(-((turns / cutoff) ** 6)) / np.sinc(turns)
        waves = np.cos(2 * np.pi * np.outer(self._gaps_px, turns))
        self._kernel = 2 * np.trapezoid(waves * passed, turns)

    def find(self, image: Array, reach_px: float) -> None:
        """Move each to the brightest place within reach."""
        for scale_px in (reach_px, reach_px / 8, reach_px / 64):
            offsets = np.linspace(-scale_px, scale_px, 21)
            best = self._smoothed(image, offsets).reshape(len(self.pixels), -1).argmax(axis=1)
            self.pixels = self.pixels + offsets[np.transpose(np.divmod(best, len(offsets))[::-1])]

    def peaks(self, image: Array) -> Array:
        return self._smoothed(image, np.zeros(1))[:, 0, 0] - black_level(image)

    def brightest(self, reach_px: float) -> Callable[[Array], float]:
        """For the exposure: the highest count within reach of any."""
        return lambda image: float(self._patches(image, math.ceil(reach_px))[0].max())

    def _patches(self, image: Array, radius: int) -> tuple[Array, Array]:
        near = np.rint(self.pixels).astype(int)[..., None] + np.arange(-radius, radius + 1)
        columns, rows = (near[:, k].clip(0, image.shape[1 - k] - 1) for k in (0, 1))
        return image[rows[:, :, None], columns[:, None, :]], near - self.pixels[..., None]

    def _smoothed(self, image: Array, offsets_px: Array) -> Array:
        patches, gaps = self._patches(image, math.ceil(offsets_px.max() + self._gaps_px[-1]))
        gaps = np.abs(gaps[:, :, None] - offsets_px[:, None])
        weights = np.interp(gaps, self._gaps_px, self._kernel, right=0)
        return weights[:, 1] @ patches @ weights[:, 0].mT


def spread(values: Array) -> float:
    return float(np.ptp(values) / (values.max() + values.min()))
