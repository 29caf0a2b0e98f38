"""Optics with a calibration worked in: all that a back end needs to know."""

from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from slmserver.arrays import Bools, Complexes, Floats, Mask
from slmserver.optics.calibration import MAPS, Calibration
from slmserver.optics.geometry import Axis, Gratings, Optics
from slmserver.optics.phasors import phasors
from slmserver.optics.pixels import Pixels
from slmserver.optics.response import Ramp, Response, make_ramp, make_response
from slmserver.optics.zernike import zernike_sum

_LEAST_PIXELS = 2.0  # the rms width of a beam that still makes spots
_MOST_UNCORRECTED = 0.05  # of the light, on pixels where the correction is NaN


@dataclass(frozen=True, kw_only=True)
class CalibratedOptics(Optics):
    """Light leaves a pixel with the phase response.waves[grey] - added_waves, in waves."""

    calibration: Calibration = field(default_factory=Calibration)

    @cached_property
    def response(self) -> Response:
        layers = self.calibration
        return make_response(
            layers.two_pi_grey, layers.phase_table_rad, layers.phase_sign, layers.top_grey
        )

    @cached_property
    def ramp(self) -> Ramp:
        layers = self.calibration
        return make_ramp(self.response, layers.phase_table_rad, layers.top_grey)

    @cached_property
    def pixels(self) -> Pixels | None:
        """None for point pixels."""
        fill_factor, crosstalk_px = self.calibration.fill_factor, self.calibration.crosstalk_px
        return (
            Pixels(fill_factor or 1.0, crosstalk_px or 0.0) if fill_factor or crosstalk_px else None
        )

    @cached_property
    def offset_um(self) -> Floats:
        given = self.calibration.offset_um
        return np.zeros(3) if given is None else np.append(given, 0.0)[:3]

    @cached_property
    def outside(self) -> Bools | None:
        """The pixels that the aperture leaves out."""
        if (radius_mm := self.calibration.aperture_radius_mm) is None:
            return None
        x_mm, y_mm = self._from_beam_mm()
        return np.hypot(x_mm, y_mm[:, None]) > radius_mm

    @cached_property
    def beam_map(self) -> Floats | None:
        """The beam's amplitude, summing to one, unless it is the product of the two `axes`."""
        beam = self.calibration.beam_amplitude
        if beam is None and self.outside is None:
            return None
        if beam is None:
            x, y = self._nominal_axes()
            beam = np.outer(y.beam, x.beam)
        beam = beam / float(beam.max())
        beam[beam < 1e-9] = 0  # or single precision meets denormals, which are slow
        if self.outside is not None:
            beam[self.outside] = 0
        return (beam / max(beam.sum(dtype=float), 1e-30)).astype(np.float32)

    @cached_property
    def beam(self) -> Floats:
        """(height, width), summing to one."""
        x, y = self.axes
        return (
            np.outer(y.beam, x.beam).astype(np.float32) if self.beam_map is None else self.beam_map
        )

    @cached_property
    def axes(self) -> tuple[Axis, Axis]:
        """With a map, its sums along columns and rows, which have the same moments."""
        x, y = self._nominal_axes()
        if self.beam_map is None:
            return x, y
        across, down = (self.beam_map.sum(axis=k, dtype=float) for k in (0, 1))
        return x._replace(beam=across), y._replace(beam=down)

    @cached_property
    def added_waves(self) -> Floats | None:
        """What is added to every hologram, from 0 to 1."""
        layers, total = self.calibration, None
        if layers.correction_waves is not None:
            total = self.response.direction * np.nan_to_num(layers.correction_waves)
        if layers.zernike_waves is not None and layers.zernike_waves.size:
            radius_mm = layers.zernike_radius_mm or min(self.shape) * self.pitch_um / 2e3
            x_mm, y_mm = self._from_beam_mm()
            waves = zernike_sum(layers.zernike_waves, x_mm / radius_mm, y_mm / radius_mm)
            waves -= np.sum(waves * self.beam)  # so that a change leaves the traps' phases alone
            total = waves if total is None else total + waves
        return None if total is None else (total % 1).astype(np.float32)

    @cached_property
    def image_coherence(self) -> complex:
        """Of the mirror image that wrapping pixels make, which twice the correction blurs."""
        waves = self.ramp.origin_waves - (0.0 if self.added_waves is None else self.added_waves)
        return complex(np.sum(self.beam * phasors(np.atleast_1d(4 * np.pi * waves))))

    @property
    def numerical_aperture(self) -> float:
        """Of the largest circle that the panel and the aperture hold: its radius over f."""
        radius_mm = min(self.shape) * self.pitch_um / 2e3
        return min(radius_mm, self.calibration.aperture_radius_mm or np.inf) / self.focal_length_mm

    def figures(self) -> dict[str, Any]:
        """What a user can hold against the lab's own optics."""
        return {
            "numerical_aperture": self.numerical_aperture,
            "spot_width_um": self.spot_width_um.tolist(),
            "field_of_view_um": self.field_of_view_um,
        }

    def gratings(self, positions_um: Floats) -> Gratings:
        return super().gratings(positions_um + self.offset_um)

    def maps(self) -> dict[str, Floats]:
        """The layers that are maps, and the sum of all layers. See docs/reference/protocol.md."""
        x, y = self.axes
        waves = self.offset_um[2] * self._curvature_per_um * (x.pixels**2 + y.pixels[:, None] ** 2)
        if self.added_waves is not None:
            waves += self.added_waves
        maps = {name: getattr(self.calibration, name) for name in MAPS}
        maps |= {"added_waves": waves, "grey_waves": self.response.waves}
        return {name: values for name, values in maps.items() if values is not None}

    def tilt_um(self, before: "CalibratedOptics") -> Floats:
        """How far the change of wavefront since `before` shifts a spot, in x, y and z.

        It is the slope of the best plane through the change. Summed by parts, that is a weighted
        mean of the steps between pixels, which need no unwrapping.
        """
        new, old = (0 if o.added_waves is None else o.added_waves for o in (self, before))
        change, (x, y), slopes = np.asarray(new - old), self.axes, np.zeros(3)
        if change.ndim:
            for k, (waves, along, across) in enumerate([(change, x, y), (change.T, y, x)]):
                steps = np.diff(waves)
                weights = np.cumsum((along.mean(1) - along.pixels) * along.beam)[:-1]
                slopes[k] = across.beam @ (steps - np.rint(steps)) @ weights / weights.sum()
        return slopes * self.field_of_view_um

    def encode(self, waves: Floats) -> Mask:
        """The mask that gives the light this phase."""
        levels, added = self.response.levels, self.added_waves
        steps = np.rint((waves if added is None else waves + added) * levels).astype(int) % levels
        return self.stop_down(self.response.greys[steps])

    def stop_down(self, mask: Mask) -> Mask:
        """Fill the pixels outside the aperture, in place."""
        if self.outside is not None:
            kept, chequers = self._stop
            np.bitwise_or(np.bitwise_and(mask, kept, out=mask), chequers, out=mask)
        return mask

    def light(self, greys: Floats | Mask) -> Complexes:
        """The field that leaves pixels at these grey levels, which may be fractional."""
        response = self.response
        if self.calibration.phase_table_rad is None:
            waves = greys * np.float32(response.direction / response.levels)
        else:
            waves = np.interp(greys, np.arange(256), response.waves).astype(np.float32)
        if self.added_waves is not None:
            waves = waves - self.added_waves
        light = phasors(2 * np.pi * waves)
        light *= self.beam
        return light

    @cached_property
    def _stop(self) -> tuple[Mask, Mask]:
        """Bits to keep and to set. Chequers send light to the corners of the field of view."""
        rows, columns = np.indices(self.shape, sparse=True)
        outside = np.asarray(self.outside)
        chequers = self.response.greys[(rows + columns) % 2 * (self.response.levels // 2)]
        return np.uint8(255) * ~outside, chequers * outside

    def _from_beam_mm(self) -> tuple[Floats, Floats]:
        (x, y), (x_mm, y_mm) = self._nominal_axes(), self.beam_center_mm
        return x.pixels * self.pitch_um / 1e3 - x_mm, y.pixels * self.pitch_um / 1e3 - y_mm


@lru_cache(maxsize=2)
def calibrated(optics: Optics, calibration: Calibration) -> CalibratedOptics:
    """Raises ValueError if the two do not fit."""
    if isinstance(optics, CalibratedOptics) and optics.calibration is calibration:
        return optics
    calibration.check_shape(optics.shape)
    result = CalibratedOptics(**optics.settings(), calibration=calibration)
    if result.beam_map is not None and min(a.variance(1) for a in result.axes) < _LEAST_PIXELS**2:
        raise ValueError("the beam and the aperture leave only a few pixels lit")
    if (waves := calibration.correction_waves) is not None and (gaps := np.isnan(waves)).any():
        power = result.beam**2
        if (share := power[gaps].sum() / power.sum()) > _MOST_UNCORRECTED:
            raise ValueError(
                f"the correction is NaN where {share:.0%} of the light falls, and the limit is "
                f"{_MOST_UNCORRECTED:.0%}; describe the beam with beam_radius_mm, leave those "
                "pixels out with aperture_radius_mm, or fill them in"
            )
    if (np.abs(result.offset_um) > result.limits_um).any():
        raise ValueError(
            f"offset_um is outside the field of view of +-{result.limits_um[0]:.6g} um"
        )
    return result
