"""A picture of the light in one plane."""

import numpy as np
import scipy.fft

from slmserver.arrays import Complexes, Floats, Mask
from slmserver.optics.calibrated_optics import CalibratedOptics
from slmserver.optics.phasors import phasors

_SIDE = 1024


def focal_plane(
    optics: CalibratedOptics, mask: Mask, z_um: float, window_um: list[float] | None = None
) -> tuple[Floats, list[float]]:
    """The intensity in a window or the whole field, and its left, right, top and bottom edges.

    The light is sampled at least twice a spot width, and each pixel is its brightest sample, so
    that no spot falls between pixels.
    """
    light, (x, y) = optics.light(mask), optics.axes
    curvature = optics.gratings(np.array([[0.0, 0.0, z_um]])).curvature[0]
    light *= np.exp(-2j * np.pi * curvature * x.pixels**2).astype(np.complex64)
    light *= np.exp(-2j * np.pi * curvature * y.pixels[:, None] ** 2).astype(np.complex64)
    if window_um is not None:
        return _close_up(optics, light, window_um), window_um
    pooled = -(-2 * max(optics.shape) // _SIDE)
    samples = pooled * _SIDE
    intensity = scipy.fft.fftshift(np.abs(scipy.fft.fft2(light, (samples, samples))) ** 2)
    image = intensity.reshape(_SIDE, pooled, _SIDE, pooled).max(axis=(1, 3))
    edges_um = (np.array([-0.5, 0.5]) - 0.5 / samples) * optics.field_of_view_um
    return image, (edges_um - optics.offset_um[:2, None]).ravel().tolist()


def _close_up(optics: CalibratedOptics, light: Complexes, window_um: list[float]) -> Floats:
    """The same Fourier sum as two matrix products, which can sample it anywhere."""
    edges = (np.reshape(window_um, (2, 2)) + optics.offset_um[:2, None]) / optics.field_of_view_um
    side = _SIDE // 2
    pooled = int(np.ceil(2 * max(optics.shape) * np.diff(edges).max() / side))
    centres = (np.arange(pooled * side) + 0.5) / (pooled * side)
    along_x, along_y = (
        phasors(-2 * np.pi * (np.outer(low + (high - low) * centres, axis.pixels) % 1))
        for (low, high), axis in zip(edges, optics.axes, strict=True)
    )
    intensity = np.abs(along_y @ light @ along_x.T) ** 2
    return intensity.reshape(side, pooled, side, pooled).max(axis=(1, 3))
