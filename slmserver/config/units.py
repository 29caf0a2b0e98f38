"""Values that no tweezer set-up has, but that a slip of the unit gives."""

import math

from slmserver.config.tables import Config, ConfigError

_METRES = {"m": 1.0, "mm": 1e-3, "um": 1e-6, "nm": 1e-9}
_NAMES = {"m": "metres", "mm": "millimetres", "um": "micrometres", "nm": "nanometres"}
_IMPOSSIBLE_APERTURE = 3.0  # the beam's radius over the focal length; the defaults have 2.2


def check_units(config: Config) -> None:
    """Raise ConfigError with the value that was probably meant. The ranges are wide on purpose."""
    slm, optics, layers = config.slm, config.optics, config.calibration
    _check("slm.pitch_um", slm.pitch_um, 0.1, 1000)
    _check("optics.wavelength_nm", optics.wavelength_nm, 100, 1e5)
    pitch_mm = slm.pitch_um / 1e3
    radii_mm = {
        "optics.beam_radius_mm": optics.beam_radius_mm,
        "calibration.aperture_radius_mm": layers.aperture_radius_mm,
        "calibration.zernike_radius_mm": layers.zernike_radius_mm,
    }
    for key, radius_mm in radii_mm.items():
        # A radius far beyond these is a way to write "no limit".
        if radius_mm is not None and radius_mm < 5e4:
            _check(key, radius_mm, 2 * pitch_mm, 250)
    half_mm = min(slm.width, slm.height) * pitch_mm / 2
    lit_mm = min(half_mm, optics.beam_radius_mm or half_mm, layers.aperture_radius_mm or half_mm)
    _check(
        "optics.focal_length_mm", optics.focal_length_mm, min(lit_mm / _IMPOSSIBLE_APERTURE, 1), 1e4
    )


def _check(key: str, value: float, least: float, most: float) -> None:
    if value <= 0 or least <= value <= most:  # the optics name a value that is not positive
        return
    own = key.rpartition("_")[2]
    problem = f"{key} = {value:g} is too {'small' if value < least else 'large'} for {_NAMES[own]}"
    for unit in sorted(_METRES, key=lambda unit: abs(math.log(_METRES[unit] / _METRES[own]))):
        if least <= (meant := value * _METRES[unit] / _METRES[own]) <= most:
            raise ConfigError(f"{problem}; if it is in {_NAMES[unit]}, write {meant:g}")
    raise ConfigError(problem)
