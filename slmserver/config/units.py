"""Values that no tweezer set-up has, but that a slip of the unit gives.

Only one that cannot give right traps is refused. One that is merely unlikely gets a warning.
"""

import math
from typing import NamedTuple

from slmserver.config.tables import Config, ConfigError
from slmserver.optics import zernike

_METRES = {"m": 1.0, "mm": 1e-3, "um": 1e-6, "nm": 1e-9}
_NAMES = {"m": "metres", "mm": "millimetres", "um": "micrometres", "nm": "nanometres"}
_IMPOSSIBLE_APERTURE = 3.0  # the beam's radius over the focal length; the defaults have 2.2
_LEAST_FIELD = 10  # wavelengths across the field of view, which is focal length over pitch
_WIDEST_PANEL_UM = 1e6
_NO_LIMIT_MM = 5e4  # a radius from here on is no slip of any unit


class _Length(NamedTuple):
    meant: float  # the value itself, unless another unit brings it into range
    doubt: str | None


def check_units(config: Config) -> list[str]:
    """The warnings, or ConfigError. Each names the value that was probably meant."""
    terms = config.calibration.zernike_waves or ()
    return [*_check_scale(config), *_check_radii(config), *zernike.doubts(terms)]


def _check_scale(config: Config) -> list[str]:
    slm, optics, focal_mm = config.slm, config.optics, config.optics.focal_length_mm
    if min(slm.pitch_um, optics.wavelength_nm, focal_mm) <= 0:  # the optics name that one
        return []
    pitch = _length("slm.pitch_um", slm.pitch_um, 0.1, 1000)
    wavelength = _length("optics.wavelength_nm", optics.wavelength_nm, 100, 1e5)
    radii_mm = optics.beam_radius_mm, config.calibration.aperture_radius_mm
    lit_mm = min([min(slm.width, slm.height) * pitch.meant / 2e3, *filter(None, radii_mm)])
    least_mm = min(lit_mm / _IMPOSSIBLE_APERTURE, 1)
    focal = _length("optics.focal_length_mm", focal_mm, least_mm, 1e4)

    # In the focal plane only wavelength x focal length / pitch counts, so two slips can cancel.
    as_if_mm = focal_mm * optics.wavelength_nm / wavelength.meant * pitch.meant / slm.pitch_um
    if not 1 <= as_if_mm <= 500:
        too_wide = max(slm.width, slm.height) * slm.pitch_um > _WIDEST_PANEL_UM
        _refuse_if(slm.pitch_um < 0.1 or too_wide, pitch)
        _refuse_if(optics.wavelength_nm < 100, wavelength)
        _refuse_if(focal_mm < _LEAST_FIELD * pitch.meant / 1e3, focal)
    return [length.doubt for length in (pitch, wavelength, focal) if length.doubt]


def _check_radii(config: Config) -> list[str]:
    """A large one is a way to write "no limit"."""
    slm, layers, doubts = config.slm, config.calibration, []
    radii_mm = {
        "optics.beam_radius_mm": config.optics.beam_radius_mm,
        "calibration.aperture_radius_mm": layers.aperture_radius_mm,
        "calibration.zernike_radius_mm": layers.zernike_radius_mm,
    }
    for key, radius_mm in radii_mm.items():
        if radius_mm is None or not 0 < radius_mm < _NO_LIMIT_MM or slm.pitch_um <= 0:
            continue
        radius = _length(key, radius_mm, 2 * slm.pitch_um / 1e3, 250)
        if (radius_px := 1e3 * radius_mm / slm.pitch_um) < 2:
            _refuse_if("zernike" not in key or _zernike_aliases(config, radius_px), radius)
        doubts += [radius.doubt] if radius.doubt else []
    return doubts


def _zernike_aliases(config: Config, radius_px: float) -> bool:
    """Whether a term, which grows as r**n, gains over a wave a pixel on its way to the edge."""
    half_px = max(1, min(config.slm.width, config.slm.height) / 2)
    return any(
        math.log(abs(term[2]) / half_px) + term[0] * math.log(half_px / radius_px) > 0
        for term in config.calibration.zernike_waves or ()
        if len(term) == 3 and term[2]
    )


def _refuse_if(impossible: bool, length: _Length) -> None:
    if impossible and length.doubt:
        raise ConfigError(length.doubt)


def _length(key: str, value: float, least: float, most: float) -> _Length:
    if least <= value <= most:
        return _Length(value, None)
    own = key.rpartition("_")[2]
    doubt = f"{key} = {value:g} seems too {'small' if value < least else 'large'} for {_NAMES[own]}"
    for unit in sorted(_METRES, key=lambda unit: abs(math.log(_METRES[unit] / _METRES[own]))):
        if least <= (meant := value * _METRES[unit] / _METRES[own]) <= most:
            return _Length(meant, f"{doubt}; if it is in {_NAMES[unit]}, write {meant:g}")
    return _Length(value, doubt)
