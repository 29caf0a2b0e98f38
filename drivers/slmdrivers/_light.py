"""The simulated SLM's optics: a plain double-precision sum that shares no code with the solver."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from slmdrivers.base import Setup

_POINTS_AT_ONCE = 512

Reals = NDArray[np.floating[Any]]


def field_at(
    setup: Setup, greys: NDArray[np.float64], points_um: ArrayLike
) -> NDArray[np.complex128]:
    """The field at N x 2 or N x 3 points, from pixels at these (fractional) grey levels."""
    points = np.atleast_2d(np.asarray(points_um, float))
    if points.ndim != 2 or points.shape[1] not in (2, 3) or not points.size:
        raise ValueError(f"points_um must be N x 2 or N x 3, not {points.shape}")
    points = np.pad(points, [(0, 0), (0, 3 - points.shape[1])])

    (u_um, v_um), beam = _coordinates_um(setup), beam_of(setup)
    pixels = pixel_fields(setup, greys)

    fields = []
    for first in range(0, len(points), _POINTS_AT_ONCE):
        x, y, z = points[first : first + _POINTS_AT_ONCE].T
        across = _transfer(setup, u_um, beam.sum(axis=0), x, z)
        down = _transfer(setup, v_um, beam.sum(axis=1), y, z)
        fields.append(((down @ pixels) * across).sum(axis=1))
    return np.concatenate(fields)


def pixel_fields(setup: Setup, greys: NDArray[np.float64]) -> NDArray[np.complex128]:
    waves = greys / setup.two_pi_grey
    if setup.grey_waves is not None:
        # The short way round leaves the range of the levels.
        within = np.where((greys < 0) | (greys > 255), greys % setup.two_pi_grey, greys)
        waves = np.interp(within, np.arange(256), setup.grey_waves)
    if setup.correction_waves is not None:
        waves = waves - setup.correction_waves  # the unevenness that the correction is there for
    return beam_of(setup) * np.exp(2j * np.pi * waves)


def beam_of(setup: Setup) -> Reals:
    """The amplitude at each pixel, summing to one."""
    u_um, v_um = _coordinates_um(setup)
    if setup.beam_amplitude is None:
        (x_mm, y_mm), radius_mm = setup.beam_center_mm, setup.beam_radius_mm or np.inf
        beam = np.outer(
            np.exp(-(((v_um / 1e3 - y_mm) / radius_mm) ** 2)),
            np.exp(-(((u_um / 1e3 - x_mm) / radius_mm) ** 2)),
        )
    else:
        beam = setup.beam_amplitude.astype(float)
    return beam / beam.sum()


def flawed(
    setup: Setup,
    zernike_waves: list[tuple[int, int, float]],
    beam_radius_mm: float | None,
    beam_center_mm: tuple[float, float] | None,
) -> Setup:
    """The set-up with aberrations added, and with another beam if either of its keys is given."""
    if zernike_waves:
        from scipy.special import eval_jacobi

        (u_um, v_um), (x_mm, y_mm) = _coordinates_um(setup), setup.beam_center_mm
        point = (u_um - 1e3 * x_mm) + 1j * (v_um[:, None] - 1e3 * y_mm)
        r = np.abs(point) / (min(setup.width, setup.height) * setup.pitch_um / 2)
        correction = 0.0 if setup.correction_waves is None else setup.correction_waves
        for n, m, rms in zernike_waves:
            k, angle = (n - abs(m)) // 2, abs(m) * np.angle(point)
            radial = (-1) ** k * r ** abs(m) * eval_jacobi(k, abs(m), 0, 1 - 2 * r**2)
            around = np.sqrt(2) * (np.cos(angle) if m > 0 else np.sin(angle)) if m else 1.0
            correction = correction - rms * np.sqrt(n + 1) * radial * around
        setup = replace(setup, correction_waves=np.asarray(correction))
    if beam_radius_mm or beam_center_mm:
        setup = replace(
            setup,
            beam_radius_mm=beam_radius_mm or setup.beam_radius_mm,
            beam_center_mm=beam_center_mm or setup.beam_center_mm,
            beam_amplitude=None,
        )
    return setup


def _coordinates_um(setup: Setup) -> tuple[Reals, Reals]:
    u, v = (np.arange(count) - (count - 1) / 2 for count in (setup.width, setup.height))
    return u * setup.pitch_um, v * setup.pitch_um


def _transfer(
    setup: Setup, u_um: Reals, weights: Reals, lateral_um: Reals, z_um: Reals
) -> NDArray[np.complex128]:
    """exp(i Delta) along one side of the panel, less its mean; one row a point (Fresnel)."""
    wavelength_um, focal_um = setup.wavelength_nm / 1e3, setup.focal_length_mm * 1e3
    delta = -2 * np.pi / (wavelength_um * focal_um) * np.outer(lateral_um, u_um)
    delta -= np.pi / (wavelength_um * focal_um**2) * np.outer(z_um, u_um**2)
    transfer: NDArray[np.complex128] = np.exp(1j * (delta - (delta @ weights)[:, None]))
    return transfer
