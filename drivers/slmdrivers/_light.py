"""The simulated SLM's optics: a plain double-precision sum that shares no code with the solver."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from slmdrivers.base import Setup

_POINTS_AT_ONCE = 512


def field_at(
    setup: Setup, greys: NDArray[np.float64], points_um: ArrayLike
) -> NDArray[np.complex128]:
    """The field at N x 2 or N x 3 points, from pixels at these (fractional) grey levels."""
    points = np.atleast_2d(np.asarray(points_um, float))
    if points.ndim != 2 or points.shape[1] not in (2, 3) or not points.size:
        raise ValueError(f"points_um must be N x 2 or N x 3, not {points.shape}")
    points = np.pad(points, [(0, 0), (0, 3 - points.shape[1])])

    waves = greys / setup.two_pi_grey
    if setup.correction_waves is not None:
        waves = waves - setup.correction_waves  # the unevenness that the correction is there for
    pixels = np.exp(2j * np.pi * waves)

    fields = []
    for first in range(0, len(points), _POINTS_AT_ONCE):
        x, y, z = points[first : first + _POINTS_AT_ONCE].T
        across = _transfer(setup, setup.width, setup.beam_center_mm[0], x, z)
        down = _transfer(setup, setup.height, setup.beam_center_mm[1], y, z)
        fields.append(((down @ pixels) * across).sum(axis=1))
    return np.concatenate(fields)


def _transfer(
    setup: Setup,
    count: int,
    center_mm: float,
    lateral_um: NDArray[np.float64],
    z_um: NDArray[np.float64],
) -> NDArray[np.complex128]:
    """Beam times exp(i Delta) along one side of the panel, one row a point (Fresnel)."""
    u_um = (np.arange(count) - (count - 1) / 2) * setup.pitch_um
    beam = np.ones(count)
    if setup.beam_radius_mm is not None:
        beam = np.exp(-(((u_um / 1e3 - center_mm) / setup.beam_radius_mm) ** 2))
    beam /= beam.sum()
    wavelength_um, focal_um = setup.wavelength_nm / 1e3, setup.focal_length_mm * 1e3
    delta = -2 * np.pi / (wavelength_um * focal_um) * np.outer(lateral_um, u_um)
    delta -= np.pi / (wavelength_um * focal_um**2) * np.outer(z_um, u_um**2)
    transfer: NDArray[np.complex128] = beam * np.exp(1j * (delta - (delta @ beam)[:, None]))
    return transfer
