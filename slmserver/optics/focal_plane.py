"""A picture of the light in one plane."""

import numpy as np
import scipy.fft

from slmserver.arrays import Floats, Mask
from slmserver.optics.calibrated_optics import CalibratedOptics

_SIDE = 1024


def focal_plane(optics: CalibratedOptics, mask: Mask, z_um: float) -> tuple[Floats, list[float]]:
    """The intensity over the field of view, and the left, right, top and bottom edges in um.

    The light is sampled at least twice a spot width, and each pixel is its brightest sample, so
    that no spot falls between pixels.
    """
    light, (x, y) = optics.light(mask), optics.axes
    curvature = optics.gratings(np.array([[0.0, 0.0, z_um]])).curvature[0]
    light *= np.exp(-2j * np.pi * curvature * x.pixels**2).astype(np.complex64)
    light *= np.exp(-2j * np.pi * curvature * y.pixels[:, None] ** 2).astype(np.complex64)
    pooled = -(-2 * max(optics.shape) // _SIDE)
    samples = pooled * _SIDE
    intensity = scipy.fft.fftshift(np.abs(scipy.fft.fft2(light, (samples, samples))) ** 2)
    image = intensity.reshape(_SIDE, pooled, _SIDE, pooled).max(axis=(1, 3))
    edges_um = (np.array([-0.5, 0.5]) - 0.5 / samples) * optics.field_of_view_um
    return image, (edges_um - optics.offset_um[:2, None]).ravel().tolist()
