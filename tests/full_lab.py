"""A small lab with everything set: an oblong panel, a Gaussian beam off centre, and every layer.

A phase table rules out two_pi_grey, and a beam map the Gaussian, so there are two kinds of it.
A third has real pixels, which `field` leaves out.
"""

import numpy as np

import oracle
from slmserver.optics import Optics

OPTICS = Optics(
    width=120,
    height=88,
    pitch_um=12.5,
    wavelength_nm=813.0,
    focal_length_mm=1.2,
    beam_radius_mm=0.5,
    beam_center_mm=(0.05, -0.02),
)
KINDS = ("gaussian", "measured")
ALL_KINDS = (*KINDS, "real pixels")
OFFSET_UM = [17.0, -3.0, 0.5]
APERTURE_MM = 0.52
ZERNIKE_RADIUS_MM = 0.6
TWO_PI_GREY = 214

_X_MM, _Y_MM = np.meshgrid(0.0125 * (np.arange(120) - 59.5), 0.0125 * (np.arange(88) - 43.5))
_U_MM, _V_MM = _X_MM - 0.05, _Y_MM + 0.02
_CORRECTION_WAVES = 0.8 * np.sin(3 * _X_MM) + 2 * _X_MM * _Y_MM
_GAUSSIAN = np.exp(-(_U_MM**2 + _V_MM**2) / 0.5**2)
_MEASURED = _GAUSSIAN * (1 + 0.3 * np.sin(6 * _U_MM + 2 * _V_MM))
_TABLE_WAVES = 1.1 * (np.arange(256) / 255) ** 1.2

_CONFIG = f"""
[slm]
driver = "simulated"
width = 120
height = 88
pitch_um = 12.5

[optics]
wavelength_nm = 813.0
focal_length_mm = 1.2
beam_radius_mm = 0.5
beam_center_mm = [0.05, -0.02]

[solver]
hold_efficiency = 0.6
parking_um = [[-40.0, 30.0]]

[sequences]
frame_period_ms = 0.2

[driver]
rise_ms = 0.03
fall_ms = 0.05
lut_file = "a dry run ignores this.lut"

[calibration]
correction_file = "correction.npy"
phase_sign = -1
zernike_waves = [[2, 2, 0.2]]
zernike_radius_mm = {ZERNIKE_RADIUS_MM}
offset_um = {OFFSET_UM}
aperture_radius_mm = {APERTURE_MM}
camera_points = [[100, 50, 0, 0], [140, 50, 0, 10], [100, 90, -10, 0]]
"""
_OWN = {
    "gaussian": f"two_pi_grey = {TWO_PI_GREY}",
    "real pixels": f"""
two_pi_grey = {TWO_PI_GREY}
top_grey = 240
fill_factor = 0.97
crosstalk_px = 0.1
""",
    "measured": """
beam_amplitude_file = "beam.npy"
phase_table_file = "table.csv"
phase_table_unit = "waves"
""",
}


def write(folder, kind):
    """The config's path."""
    np.save(folder / "correction.npy", 2 * np.pi * _CORRECTION_WAVES)
    np.save(folder / "beam.npy", _MEASURED)
    np.savetxt(folder / "table.csv", np.column_stack([range(256), _TABLE_WAVES]), delimiter=",")
    (folder / "lab.toml").write_text(_CONFIG + _OWN[kind])
    return folder / "lab.toml"


def field(kind, mask, positions_um):
    """What a panel with just these flaws makes of a mask, by docs/reference/calibration.md."""
    waves = _TABLE_WAVES[mask] if kind == "measured" else mask / TWO_PI_GREY
    astigmatism = 0.2 * np.sqrt(6) * (_U_MM**2 - _V_MM**2) / ZERNIKE_RADIUS_MM**2
    beam = (_MEASURED if kind == "measured" else _GAUSSIAN) * (
        np.hypot(_U_MM, _V_MM) <= APERTURE_MM
    )
    light = oracle.MappedLight(OPTICS, beam, np.add(positions_um, OFFSET_UM))
    return light.field(2 * np.pi * (_CORRECTION_WAVES - waves - astigmatism))
