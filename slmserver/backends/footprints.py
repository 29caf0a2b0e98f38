"""What each trap puts on its plane's frequency grid.

A trap's taps are chosen so that their transform across a row is the trap's grating times a fixed
window, which the pixel stage divides out again. A trap on its plane needs NARROW_TAPS real taps.
One off its plane carries the remaining defocus in complex taps, the more the farther off it is.
"""

from functools import cache

import numpy as np
import scipy.fft
import scipy.special

from slmserver.arrays import Complexes, Floats, Integers
from slmserver.optics.phasors import phasors as _phasors

NARROW_TAPS = 6
TAP_GROUP = 8  # wide footprints are a whole number of these

# A Kaiser window, tuned for six taps and a panel that fills four fifths of the grid.
_WINDOW_REACH = 0.58
_WINDOW_BETA = 0.97 * np.pi * NARROW_TAPS * _WINDOW_REACH
_DEGREE = 6


def phasors(turns: Floats) -> Complexes:
    """exp(2 pi i turns) in single precision."""
    return _phasors(2 * np.pi * (turns - np.rint(turns)))


def window(u: Floats) -> Floats:
    """The window at u = sample number / grid length."""
    root = np.sqrt(1 - (u / _WINDOW_REACH) ** 2)
    values: Floats = scipy.special.i0(_WINDOW_BETA * root) / scipy.special.i0(_WINDOW_BETA)
    return values


@cache
def narrow_polynomials() -> Floats:
    """Each tap as a polynomial in the trap's offset, by least squares over the panel."""
    u = np.linspace(-0.4, 0.4, 257)
    offsets = np.polynomial.chebyshev.chebpts1(_DEGREE + 1) / 2
    cells = np.arange(NARROW_TAPS) - (NARROW_TAPS - 1) / 2
    have = np.exp(2j * np.pi * np.outer(u, cells)) / window(u)[:, None]
    want = np.exp(2j * np.pi * np.outer(u, offsets))
    taps = np.linalg.lstsq(have, want)[0].real  # real by symmetry
    return np.linalg.solve(np.vander(offsets), taps.T).astype(np.float32)


def narrow_taps(tilt: Floats, length: int) -> tuple[Integers, Floats]:
    """The first cell and the taps of traps on their plane."""
    below = np.floor(tilt * length)
    offset = (tilt * length - below - 0.5).astype(np.float32)
    taps = np.zeros((NARROW_TAPS, len(tilt)), np.float32)
    for coefficients in narrow_polynomials():
        taps *= offset
        taps += coefficients[:, None]
    return (below.astype(np.int64) - (NARROW_TAPS // 2 - 1)) % length, np.ascontiguousarray(taps.T)


def wide_extent(curvature: Floats, length: int) -> Floats:
    """How many cells a trap covers that is `curvature` off its plane. At most a whole row."""
    sweep = 4 * _WINDOW_REACH * length**2 * np.abs(curvature)
    extent: Floats = np.minimum(sweep + NARROW_TAPS + 2, length)
    return extent


@cache
def _allowed_sizes(length: int) -> Integers:
    """A few sizes with fast transforms, so that traps can be done in batches."""
    groups = {factor << shift for factor in (4, 5, 6, 7) for shift in range(10)} | {2, 3}
    return np.array(sorted({min(TAP_GROUP * count, length) for count in groups}))


def wide_sizes(curvature: Floats, length: int) -> Integers:
    allowed = _allowed_sizes(length)
    return allowed[np.searchsorted(allowed, wide_extent(curvature, length))]


@cache
def _window_nodes(size: int) -> tuple[Floats, Floats]:
    reach = int(_WINDOW_REACH * size - 1e-9)
    u = np.arange(-reach, reach + 1) / size
    return u, (window(u) / size).astype(np.float32)


def wide_taps(
    tilt: Floats, curvature: Floats, piston: Floats, length: int
) -> tuple[Integers, Integers, Complexes]:
    """First cells, tap offsets (N + 1) and taps for piston + tilt * n + curvature * n**2.

    The windowed grating holds no more frequencies than the footprint has cells, so the transform
    of that many samples of it gives the taps.
    """
    sizes = wide_sizes(curvature, length)
    first = np.ceil(tilt * length - sizes / 2).astype(np.int64)
    offsets = np.concatenate([[0], np.cumsum(sizes)])
    taps = np.empty(offsets[-1], np.complex64)
    for size in np.unique(sizes).tolist():
        u, weights = _window_nodes(size)
        reach = len(u) // 2
        alike = np.flatnonzero(sizes == size)
        for traps in np.array_split(alike, 1 + len(alike) * size // 2**16):
            turns = np.outer(tilt[traps] * length - first[traps], u)
            turns += np.outer(curvature[traps], (u * length) ** 2)
            samples = phasors(turns + piston[traps, None]) * weights
            periodic = np.zeros((len(traps), size), np.complex64)
            periodic[:, : reach + 1] = samples[:, reach:]
            periodic[:, -reach:] += samples[:, :reach]
            taps[offsets[traps, None] + np.arange(size)] = scipy.fft.fft(periodic)
    return first % length, offsets, taps
