"""From grey levels to light. Nothing else in the analysis knows the beam or the phase response."""

import numpy as np

from slmserver.arrays import Complexes, Floats
from slmserver.optics import Calibration, Optics


def panel_light(optics: Optics, calibration: Calibration, greys: Floats) -> Complexes:
    """The field that leaves each pixel at these fractional grey levels. Its moduli sum to one."""
    waves = greys / np.float32(calibration.two_pi_grey)
    if calibration.correction_waves is not None:
        waves = waves - calibration.correction_waves
    x, y = optics.axes
    light = phasors(2 * np.pi * waves)
    light *= np.outer(y.beam.astype(np.float32), x.beam.astype(np.float32))
    return light


def phasors(angles_rad: Floats) -> Complexes:
    """exp(i angle) in single precision. NumPy vectorises cos and sin, but not the complex exp."""
    angles_rad = angles_rad.astype(np.float32, copy=False)
    result = np.empty(angles_rad.shape, np.complex64)
    result.real, result.imag = np.cos(angles_rad), np.sin(angles_rad)
    return result
