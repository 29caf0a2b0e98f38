"""The simulated SLM's optics: a plain double-precision sum that shares no code with the solver."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from slmdrivers.base import Setup

_POINTS_AT_ONCE = 512
_STRIPS = 5  # along each side of a pixel with crosstalk
_REACH_PX = 3  # of crosstalk

Reals = NDArray[np.floating[Any]]
Complexes = NDArray[np.complex128]


@dataclass(frozen=True, kw_only=True, eq=False)
class Truth(Setup):
    """The set-up as it is, which need not be as the config has it."""

    unmodulated_share: float = 0.0


class Strip(NamedTuple):
    """A part of every pixel, along one side, over which the phase is taken as even."""

    offset_px: float
    weight: float
    width_px: float

    def factor(self, tilts: Reals) -> Complexes:
        """Its field over that of a point at the pixel's centre, for tilts in turns a pixel."""
        turn: Complexes = np.exp(-2j * np.pi * self.offset_px * tilts)
        return self.weight * np.sinc(self.width_px * tilts) * turn


def field_at(
    setup: Truth, greys: NDArray[np.float64], points_um: ArrayLike
) -> NDArray[np.complex128]:
    """The field at N x 2 or N x 3 points, from pixels at these (fractional) grey levels."""
    points = np.atleast_2d(np.asarray(points_um, float))
    if points.ndim != 2 or points.shape[1] not in (2, 3) or not points.size:
        raise ValueError(f"points_um must be N x 2 or N x 3, not {points.shape}")
    points = np.pad(points, [(0, 0), (0, 3 - points.shape[1])])

    (u_um, v_um), beam = _coordinates_um(setup), beam_of(setup)
    fields = np.zeros(len(points), complex)
    for first in range(0, len(points), _POINTS_AT_ONCE):
        x, y, z = points[first : first + _POINTS_AT_ONCE].T
        across = _transfers(setup, u_um, beam.sum(axis=0), x, z)
        down = _transfers(setup, v_um, beam.sum(axis=1), y, z)
        for row, parts in pixel_fields(setup, greys):
            for column, light in parts:
                fields[first : first + len(x)] += ((down[row] @ light) * across[column]).sum(axis=1)
    return fields


def pixel_fields(
    setup: Truth, greys: NDArray[np.float64]
) -> Iterator[tuple[Strip, Iterator[tuple[Strip, Complexes]]]]:
    """For each strip down a pixel, and each across it, the light that leaves all pixels there."""
    waves = greys / setup.two_pi_grey
    if setup.grey_waves is not None:
        # The short way round leaves the range of the levels.
        within = np.where((greys < 0) | (greys > 255), greys % setup.two_pi_grey, greys)
        waves = np.interp(within, np.arange(256), setup.grey_waves)
    beam: NDArray[Any] = beam_of(setup)
    if setup.correction_waves is not None:  # the unevenness that the correction is there for
        beam = beam * np.exp(-2j * np.pi * setup.correction_waves.astype(float))
    share, strips = setup.unmodulated_share, _strips(setup)

    def along(rows: Reals) -> Iterator[tuple[Strip, Complexes]]:
        for strip in strips:
            light = np.exp(2j * np.pi * _blurred(setup, rows, strip, axis=1))
            if share:
                light = math.sqrt(1 - share) * light + math.sqrt(share)
            yield strip, beam * light

    for strip in strips:
        yield strip, along(_blurred(setup, waves, strip, axis=0))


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
    nominal: Setup,
    zernike_waves: list[tuple[int, int, float]],
    beam_radius_mm: float | None,
    beam_center_mm: tuple[float, float] | None,
    **pixels: float | None,
) -> Truth:
    """The set-up with aberrations added, and with another beam or other pixels if given."""
    given: dict[str, Any] = {key: value for key, value in pixels.items() if value is not None}
    setup = Truth(**vars(nominal) | given)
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


def _strips(setup: Setup) -> list[Strip]:
    side = math.sqrt(setup.fill_factor or 1.0)
    if not setup.crosstalk_px:
        return [Strip(0.0, side, side if setup.fill_factor else 0.0)]
    nodes = np.column_stack(np.polynomial.legendre.leggauss(_STRIPS)) * side / 2
    return [Strip(offset, weight, 0.0) for offset, weight in nodes.tolist()]


def _blurred(setup: Setup, waves: Reals, strip: Strip, axis: int) -> Reals:
    """The pixels' steps of phase under a Gaussian, at the strip."""
    if not setup.crosstalk_px:
        return waves
    from scipy.ndimage import correlate1d

    edges = np.arange(-_REACH_PX, _REACH_PX + 2) - 0.5 - strip.offset_px
    shares = np.diff([math.erf(edge / setup.crosstalk_px / math.sqrt(2)) for edge in edges])
    blurred: Reals = correlate1d(waves, shares / shares.sum(), axis, mode="nearest")
    return blurred


def _transfers(
    setup: Setup, u_um: Reals, weights: Reals, lateral_um: Reals, z_um: Reals
) -> dict[Strip, Complexes]:
    """exp(i Delta) along one side of the panel, less its mean; one row a point (Fresnel)."""
    wavelength_um, focal_um = setup.wavelength_nm / 1e3, setup.focal_length_mm * 1e3
    linear = lateral_um[:, None] / (wavelength_um * focal_um)
    square = z_um[:, None] / (2 * wavelength_um * focal_um**2)
    delta = -2 * np.pi * (linear * u_um + square * u_um**2)
    transfer = np.exp(1j * (delta - (delta @ weights)[:, None]))
    tilts = setup.pitch_um * (linear + 2 * square * u_um if z_um.any() else linear)
    return {strip: transfer * strip.factor(tilts) for strip in _strips(setup)}
