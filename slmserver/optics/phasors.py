"""Complex exponentials, quickly."""

import numpy as np

from slmserver.arrays import Complexes, Floats


def phasors(angles_rad: Floats) -> Complexes:
    """exp(i angle) in single precision. NumPy vectorises cos and sin, but not the complex exp."""
    angles_rad = angles_rad.astype(np.float32, copy=False)
    result = np.empty(angles_rad.shape, np.complex64)
    np.cos(angles_rad, out=result.real)
    np.sin(angles_rad, out=result.imag)
    return result
