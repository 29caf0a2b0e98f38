"""A picture of the light in one plane."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.fft
from scipy.ndimage import correlate1d

from slmserver.arrays import Complexes, Floats, Mask
from slmserver.optics.calibrated_optics import CalibratedOptics
from slmserver.optics.phasors import phasors

_SIDE = 1024
_POINTS = 4  # along each side of a pixel with crosstalk


def focal_plane(
    optics: CalibratedOptics, mask: Mask, z_um: float, window_um: list[float] | None = None
) -> tuple[Floats, list[float]]:
    """The intensity in a window or the whole field, and its left, right, top and bottom edges.

    The light is sampled at least twice a spot width, and each pixel is its brightest sample, so
    that no spot falls between pixels.
    """
    if window_um is not None:
        return _close_up(optics, mask, z_um, window_um), window_um
    pooled = -(-2 * max(optics.shape) // _SIDE)
    samples = pooled * _SIDE

    def transform(light: Complexes, axis: int) -> Complexes:
        return scipy.fft.fft(light, samples, axis)

    tilts = np.array([scipy.fft.fftfreq(samples)] * 2)
    intensity = scipy.fft.fftshift(_intensity(optics, mask, z_um, transform, tilts))
    image = intensity.reshape(_SIDE, pooled, _SIDE, pooled).max(axis=(1, 3))
    edges_um = (np.array([-0.5, 0.5]) - 0.5 / samples) * optics.field_of_view_um
    return image, (edges_um - optics.offset_um[:2, None]).ravel().tolist()


def _close_up(optics: CalibratedOptics, mask: Mask, z_um: float, window_um: list[float]) -> Floats:
    """The same Fourier sum as two matrix products, which can sample it anywhere."""
    edges = (np.reshape(window_um, (2, 2)) + optics.offset_um[:2, None]) / optics.field_of_view_um
    side = _SIDE // 2
    pooled = int(np.ceil(2 * max(optics.shape) * np.diff(edges).max() / side))
    tilts = edges[:, :1] + np.diff(edges) * (np.arange(pooled * side) + 0.5) / (pooled * side)
    along_x, along_y = (
        phasors(-2 * np.pi * (np.outer(each, axis.pixels) % 1))
        for each, axis in zip(tilts, optics.axes, strict=True)
    )

    def transform(light: Complexes, axis: int) -> Complexes:
        return light @ along_x.T if axis else along_y @ light

    intensity = _intensity(optics, mask, z_um, transform, tilts)
    return intensity.reshape(side, pooled, side, pooled).max(axis=(1, 3))


def _intensity(
    optics: CalibratedOptics, mask: Mask, z_um: float,
    transform: Callable[[Complexes, int], Complexes], tilts: Floats,
) -> Floats:  # fmt: skip
    """`transform` sums along one axis of the panel, for these tilts in x and y (turns a pixel)."""
    (x, y), pixels = optics.axes, optics.pixels
    curvature = optics.gratings(np.array([[0.0, 0.0, z_um]])).curvature[0]
    lens = np.outer(*(phasors(-2 * np.pi * (curvature * a.pixels**2 % 1)) for a in (y, x)))
    if pixels is None or not pixels.crosstalk_px:
        intensity: Floats = np.abs(transform(transform(optics.light(mask) * lens, 1), 0)) ** 2
        if pixels is not None:
            intensity *= np.outer(*pixels.along_a_side(tilts[::-1]) ** 2)
        return intensity

    lens *= optics.beam
    if optics.added_waves is not None:
        lens *= phasors(-2 * np.pi * optics.added_waves)
    points = list(zip(*pixels.points(_POINTS), strict=True))

    def summed(phase_rad: Floats, axis: int) -> Complexes:
        """Over the points of a pixel along this axis, and then along the other."""
        total: Any = 0
        for offset, weight in points:
            blurred = correlate1d(phase_rad, pixels.shares(offset), axis, mode="nearest")
            light = phasors(blurred) * lens if axis else summed(blurred, 1)
            factor = float(weight) * phasors(-2 * np.pi * offset * tilts[1 - axis])
            total += transform(light, axis) * np.expand_dims(factor, 1 - axis)
        return np.asarray(total)

    return np.abs(summed((2 * np.pi * optics.response.waves).astype(np.float32)[mask], 0)) ** 2
