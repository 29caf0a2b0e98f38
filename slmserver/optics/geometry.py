"""A phase-only panel in the front focal plane of a lens, in the Fresnel approximation."""

import math
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from slmserver.arrays import Floats

MIN_PIXELS = 8
MAX_PIXELS = 8192


class Axis(NamedTuple):
    """One direction across the panel. The beam is the product of its two axes' profiles."""

    pixels: Floats  # coordinates in pixels, from the panel's centre
    beam: Floats  # field amplitude, summing to one

    def mean(self, power: int) -> float:
        """The mean of coordinate**power, weighted by the beam."""
        return float(self.beam @ self.pixels**power)

    def variance(self, power: int) -> float:
        return float(self.beam @ (self.pixels**power - self.mean(power)) ** 2)


class Gratings(NamedTuple):
    """The phase, in turns, that sends all the light to each trap.

    At column coordinate u and row coordinate v it is
    `tilt_x * u + tilt_y * v + curvature * (u**2 + v**2) + piston`.
    """

    tilt_x: Floats
    tilt_y: Floats
    curvature: Floats
    piston: Floats


@dataclass(frozen=True, kw_only=True)
class Optics:
    """Panel, lens and beam. The defaults are those of Huang et al., arXiv:2604.04600.

    `beam_radius_mm` is the 1/e radius of a Gaussian field; None is a uniform beam.
    """

    width: int = 1024
    height: int = 1024
    pitch_um: float = 17.0
    wavelength_nm: float = 820.0
    focal_length_mm: float = 4.0
    beam_radius_mm: float | None = None
    beam_center_mm: tuple[float, float] = (0.0, 0.0)

    def __post_init__(self) -> None:
        for name in ("width", "height"):
            value = getattr(self, name)
            if not isinstance(value, int | np.integer) or not MIN_PIXELS <= value <= MAX_PIXELS:
                raise ValueError(f"{name} must be {MIN_PIXELS} to {MAX_PIXELS} pixels, not {value}")
        for name in ("pitch_um", "wavelength_nm", "focal_length_mm", "beam_radius_mm"):
            value = getattr(self, name)
            if value is not None and not 0 < value < math.inf:
                raise ValueError(f"{name} must be a positive number, not {value}")
        if self.beam_radius_mm is not None and self.beam_radius_mm * 1e3 < 2 * self.pitch_um:
            raise ValueError(f"beam_radius_mm of {self.beam_radius_mm} is under two pixels")
        half_mm = np.array([self.width, self.height]) * self.pitch_um / 2e3
        if len(self.beam_center_mm) != 2 or not np.all(np.abs(self.beam_center_mm) <= half_mm):
            raise ValueError(
                f"beam_center_mm must be an (x, y) on the panel, within +-{half_mm[0]:.4g} and "
                f"+-{half_mm[1]:.4g} mm of its centre, not {self.beam_center_mm}"
            )
        object.__setattr__(self, "beam_center_mm", tuple(self.beam_center_mm))  # to be hashable

    def settings(self) -> dict[str, Any]:
        """The arguments that make these optics."""
        return {field.name: getattr(self, field.name) for field in fields(Optics)}

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of a mask: (height, width)."""
        return self.height, self.width

    @property
    def field_of_view_um(self) -> float:
        """The full width in x and in y beyond which a trap aliases onto another place."""
        return self.wavelength_nm * self.focal_length_mm / self.pitch_um

    @property
    def _curvature_per_um(self) -> float:
        return self.pitch_um**2 / (2e3 * self.wavelength_nm * self.focal_length_mm**2)

    @property
    def z_limit_um(self) -> float:
        """The largest |z|: a focal length, or less if the lens pattern aliases first."""
        return min(1e3 * self.focal_length_mm, 0.25 / self._curvature_per_um)

    @cached_property
    def limits_um(self) -> Floats:
        """The largest |x|, |y| and |z|."""
        return np.array([self.field_of_view_um / 2, self.field_of_view_um / 2, self.z_limit_um])

    @cached_property
    def offset_um(self) -> Floats:
        """From the zeroth order's focus to the origin of positions. A calibration can set it."""
        return np.zeros(3)

    @cached_property
    def spot_width_um(self) -> Floats:
        """A trap's extent in x, y and z.

        This is the shift that spreads the phase over the beam by one turn / sqrt(12), rms.
        For a uniform beam it is the distance from a spot's centre to its first lateral zero.
        """
        x, y = self.axes
        turns_per_um = [
            math.sqrt(x.variance(1)) / self.field_of_view_um,
            math.sqrt(y.variance(1)) / self.field_of_view_um,
            math.sqrt(x.variance(2) + y.variance(2)) * self._curvature_per_um,
        ]
        return 1 / math.sqrt(12) / np.array(turns_per_um)

    @cached_property
    def axes(self) -> tuple[Axis, Axis]:
        """The x axis (along columns) and the y axis (along rows)."""
        return self._nominal_axes()

    def _nominal_axes(self) -> tuple[Axis, Axis]:
        center_x_mm, center_y_mm = self.beam_center_mm
        return self._axis(self.width, center_x_mm), self._axis(self.height, center_y_mm)

    def _axis(self, count: int, center_mm: float) -> Axis:
        pixels = np.arange(count) - (count - 1) / 2
        beam = np.ones(count)
        if self.beam_radius_mm is not None:
            beam = np.exp(
                -(((pixels * self.pitch_um / 1e3 - center_mm) / self.beam_radius_mm) ** 2)
            )
            beam[beam < 1e-9] = 0  # or single precision meets denormals, which are slow
        return Axis(pixels, beam / beam.sum())

    @cached_property
    def _beam_means(self) -> tuple[float, float, float]:
        x, y = self.axes
        return x.mean(1), y.mean(1), x.mean(2) + y.mean(2)

    @cached_property
    def grating_matrix(self) -> Floats:
        """From (x, y, z, 1) to a trap's `gratings`, which are linear in them."""
        matrix = np.array(self.gratings(np.eye(4, 3)))
        matrix[:, :3] -= matrix[:, 3:]
        return matrix

    def gratings(self, positions_um: Floats) -> Gratings:
        """The gratings of N x 3 positions.

        The piston makes each one's mean over the beam zero. With that reference, equal trap
        phases in two frames mean that the old and the new light are in phase between the spots.
        """
        mean_u, mean_v, mean_square = self._beam_means
        tilt_x = positions_um[:, 0] / self.field_of_view_um
        tilt_y = positions_um[:, 1] / self.field_of_view_um
        curvature = positions_um[:, 2] * self._curvature_per_um
        mean = tilt_x * mean_u + tilt_y * mean_v + curvature * mean_square
        return Gratings(tilt_x, tilt_y, curvature, -mean)
