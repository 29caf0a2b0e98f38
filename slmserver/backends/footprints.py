"""A trap's footprint is the few weights, or taps, that it puts on its plane's frequency grid.

A trap's taps are chosen so that their transform across a row is the trap's grating times a fixed
window, which the pixel stage divides out again. A trap on its plane needs NARROW_TAPS real taps.
One off its plane carries the remaining defocus in complex taps, and needs more the farther off it
is.
"""

from functools import cache

import numpy as np
import scipy.fft
import scipy.special

from slmserver.arrays import Complexes, Floats, Integers
from slmserver.compiling import REALS, WHOLE, taking
from slmserver.optics.phasors import phasors as _phasors

NARROW_TAPS = 6
TAP_GROUP = 8  # wide footprints are a whole number of these

# A Kaiser window, tuned for six taps and a panel that fills four fifths of the grid.
_WINDOW_REACH = 0.58
_WINDOW_BETA = 0.97 * np.pi * NARROW_TAPS * _WINDOW_REACH
_DEGREE = 6


def phasors(turns: Floats) -> Complexes:
    """Return exp(2 pi i turns) in single precision."""
    return _phasors(2 * np.pi * (turns - np.rint(turns)))


def window(u: Floats) -> Floats:
    """Return the window at u = sample number / grid length."""
    root = np.sqrt(1 - (u / _WINDOW_REACH) ** 2)
    values: Floats = scipy.special.i0(_WINDOW_BETA * root) / scipy.special.i0(_WINDOW_BETA)
    return values


@cache
def narrow_polynomials() -> Floats:
    """Fit each tap as a polynomial in the trap's offset from its cell, by least squares."""
    u = np.linspace(-0.4, 0.4, 257)
    offsets = np.polynomial.chebyshev.chebpts1(_DEGREE + 1) / 2
    cells = np.arange(NARROW_TAPS) - (NARROW_TAPS - 1) / 2
    have = np.exp(2j * np.pi * np.outer(u, cells)) / window(u)[:, None]
    want = np.exp(2j * np.pi * np.outer(u, offsets))
    taps = np.linalg.lstsq(have, want)[0].real  # real by symmetry
    return np.linalg.solve(np.vander(offsets), taps.T).astype(np.float32)


def wide_extent(curvature: Floats, length: int) -> Floats:
    """Return how many cells a trap covers if it is `curvature` off its plane, at most `length`."""
    bandwidth = 4 * _WINDOW_REACH * length**2 * np.abs(curvature)
    extent: Floats = np.minimum(bandwidth + NARROW_TAPS + 2, length)
    return extent


@cache
def _allowed_sizes(length: int) -> Integers:
    """List a few sizes with fast transforms, so that traps can be done in batches."""
    groups = {factor << shift for factor in (4, 5, 6, 7) for shift in range(10)} | {2, 3}
    return np.array(sorted({min(TAP_GROUP * count, length) for count in groups}))


def wide_sizes(curvature: Floats, length: int) -> Integers:
    """Return `wide_extent`, rounded up to a size that a footprint may have."""
    allowed = _allowed_sizes(length)
    return allowed[np.searchsorted(allowed, wide_extent(curvature, length))]


@cache
def _window_samples(size: int) -> Floats:
    """Sample the window at u = k / size, for k either side of zero as far as it reaches."""
    reach = int(_WINDOW_REACH * size - 1e-9)
    return window(np.arange(-reach, reach + 1) / size) / size


@taking(REALS, REALS, REALS, REALS, WHOLE)
def _periodic_samples(
    pistons: Floats, slopes: Floats, curvatures: Floats, weights: Floats, size: int
) -> Complexes:
    """Sum weights[k] * exp(2 pi i (piston + slope * k + curvature * k**2)) into k mod `size`."""
    samples, reach = np.zeros((len(slopes), size), np.complex64), len(weights) // 2
    for row in range(len(slopes)):
        slope, curvature = slopes[row], curvatures[row]
        value = np.exp(2j * np.pi * (pistons[row] + (curvature * reach - slope) * reach))
        step = np.exp(2j * np.pi * (slope + curvature * (1 - 2 * reach)))
        bend = np.exp(4j * np.pi * curvature)
        for k in range(-reach, reach + 1):
            samples[row, k] += value * weights[k + reach]
            value, step = value * step, step * bend
    return samples


def wide_taps(
    tilt: Floats, curvature: Floats, piston: Floats, length: int
) -> tuple[Integers, Integers, Complexes]:
    """Make the footprints of gratings with the phase piston + tilt * n + curvature * n**2.

    Returns their first cells, the N + 1 offsets of their taps, and the taps. The windowed grating
    holds no more frequencies than the footprint has cells, so the transform of that many samples of
    it gives the taps.
    """
    sizes = wide_sizes(curvature, length)
    first = np.ceil(tilt * length - sizes / 2).astype(np.int64)
    offsets = np.zeros(len(sizes) + 1, np.int64)
    sizes.cumsum(out=offsets[1:])
    slopes, curvatures = (tilt * length - first) / sizes, curvature * (length / sizes) ** 2

    def transformed(size: int, traps: Integers | slice) -> Complexes:
        gratings = piston[traps], slopes[traps], curvatures[traps]
        return scipy.fft.fft(_periodic_samples(*gratings, _window_samples(size), size))

    if (sizes == sizes[0]).all():
        return first % length, offsets, transformed(int(sizes[0]), slice(None)).ravel()
    taps = np.empty(offsets[-1], np.complex64)
    for size in np.unique(sizes).tolist():
        alike = np.flatnonzero(sizes == size)
        for traps in np.array_split(alike, 1 + len(alike) * size // 2**16):
            taps[offsets[traps, None] + np.arange(size)] = transformed(size, traps)
    return first % length, offsets, taps
