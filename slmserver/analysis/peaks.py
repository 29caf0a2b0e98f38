"""Following intensity maxima through a refresh. Lengths are in spot widths from a probe."""

import math

import numpy as np

from slmserver.arrays import Complexes, Floats
from slmserver.compiling import cached

RESOLVED = 0.5  # maxima this far apart are two wells

_LONGEST_STRIDE = 0.15  # short enough not to step over the valley between two wells
_ARRIVED = 0.01  # Newton's next stride would be about the square of this
_MOST_STRIDES = 40

Triple = tuple[float, float, float]
Symmetric = tuple[float, float, float, float, float, float]  # xx, yy, zz, xy, xz, yz


@cached
def follow(
    pupils: Complexes, rates_x: Floats, rates_y: Floats, reach: Floats, peaks: Floats
) -> None:
    """Fill `peaks`, (2, samples, traps, 4), with x, y, z and intensity.

    peaks[0] follows the old trap forward in time from the guess in its first sample, and peaks[1]
    the new trap backward from the guess in its last. They differ while the trap is split.
    """
    samples, traps = pupils.shape[:2]
    factors = np.empty(rates_x.shape[1], np.complex128)
    for trap in range(traps):
        forward, backward = peaks[0, :, trap], peaks[1, :, trap]
        for k in range(samples):
            _copy(forward[max(k - 1, 0)], forward[k])
            _climb(pupils[k, trap], rates_x, rates_y, reach, factors, forward[k])
        for k in range(samples - 1, -1, -1):
            _copy(backward[min(k + 1, samples - 1)], backward[k])
            if _distance(backward[k], forward[k]) < _LONGEST_STRIDE:
                _copy(forward[k], backward[k])
            else:
                _climb(pupils[k, trap], rates_x, rates_y, reach, factors, backward[k])


@cached
def _copy(source: Floats, target: Floats) -> None:
    for i in range(4):  # a slice assignment takes Numba seconds to compile
        target[i] = source[i]


@cached
def _distance(a: Floats, b: Floats) -> float:
    return math.sqrt((a[0] - b[0]) ** 2 + (a[1] - b[1]) ** 2 + (a[2] - b[2]) ** 2)


@cached
def _climb(
    pupil: Complexes,
    rates_x: Floats,
    rates_y: Floats,
    reach: Floats,
    factors: Complexes,
    peak: Floats,
) -> None:
    """Newton's method on the logarithm of the intensity, which is nearly a parabola."""
    for _ in range(_MOST_STRIDES):
        peak[3], slope, curvature = _shape(pupil, rates_x, rates_y, factors, peak)
        stride = _uphill(slope, curvature)
        length = math.sqrt(stride[0] ** 2 + stride[1] ** 2 + stride[2] ** 2)
        if not length < math.inf:  # no light at all
            return
        scale, gain = min(1.0, _LONGEST_STRIDE / length), 0.0
        for i in range(3):
            peak[i] = min(max(peak[i] + scale * stride[i], -reach[i]), reach[i])
            gain += slope[i] * stride[i] / 2
        if length < _ARRIVED:
            peak[3] *= 1 + gain
            return


@cached
def _shape(
    pupil: Complexes, rates_x: Floats, rates_y: Floats, factors: Complexes, at: Floats
) -> tuple[float, Triple, Symmetric]:
    """The intensity, with the gradient and minus the Hessian of its logarithm.

    For E = sum of w exp(-i r.k) they are 2 Im <k> and 2 Re cov(k), with the terms as weights.
    """
    for p in range(len(factors)):
        angle = at[0] * rates_x[0, p] + at[2] * rates_x[1, p]
        factors[p] = complex(math.cos(angle), -math.sin(angle))
    e = x = y = z = xx = yy = zz = xy = xz = yz = 0j
    for q in range(pupil.shape[0]):
        row = row_x = row_z = row_xx = row_xz = row_zz = 0j
        for p in range(len(factors)):
            term = pupil[q, p] * factors[p]
            term_x, term_z = term * rates_x[0, p], term * rates_x[1, p]
            row, row_x, row_z = row + term, row_x + term_x, row_z + term_z
            row_xx += term_x * rates_x[0, p]
            row_xz += term_x * rates_x[1, p]
            row_zz += term_z * rates_x[1, p]
        k_y, k_z = rates_y[0, q], rates_y[1, q]
        angle = at[1] * k_y + at[2] * k_z
        factor = complex(math.cos(angle), -math.sin(angle))
        row_zz += k_z * (2 * row_z + k_z * row)
        row_xz += k_z * row_x
        row_z += k_z * row
        e, x, y, z = (
            e + factor * row,
            x + factor * row_x,
            y + factor * k_y * row,
            z + factor * row_z,
        )
        xx, yy, zz = xx + factor * row_xx, yy + factor * k_y * k_y * row, zz + factor * row_zz
        xy, xz, yz = xy + factor * k_y * row_x, xz + factor * row_xz, yz + factor * k_y * row_z
    intensity = e.real**2 + e.imag**2
    over_e = e.conjugate() * (1 / intensity)
    x, y, z = x * over_e, y * over_e, z * over_e
    curvature = (
        2 * (xx * over_e - x * x).real,
        2 * (yy * over_e - y * y).real,
        2 * (zz * over_e - z * z).real,
        2 * (xy * over_e - x * y).real,
        2 * (xz * over_e - x * z).real,
        2 * (yz * over_e - y * z).real,
    )
    return intensity, (2 * x.imag, 2 * y.imag, 2 * z.imag), curvature


@cached
def _uphill(slope: Triple, curvature: Symmetric) -> Triple:
    """Solve curvature * stride = slope, with the diagonal raised until it is positive definite."""
    xx, yy, zz, xy, xz, yz = curvature
    lift = 0.5  # a clean spot's curvature is 2 pi**2 / 3
    while lift < 1e30:
        c_xx, c_yy, c_zz = yy * zz - yz * yz, xx * zz - xz * xz, xx * yy - xy * xy
        c_xy, c_xz, c_yz = xz * yz - xy * zz, xy * yz - xz * yy, xy * xz - xx * yz
        determinant = xx * c_xx + xy * c_xy + xz * c_xz
        if xx > 0 and c_zz > 0 and determinant > 0:
            return (
                (c_xx * slope[0] + c_xy * slope[1] + c_xz * slope[2]) / determinant,
                (c_xy * slope[0] + c_yy * slope[1] + c_yz * slope[2]) / determinant,
                (c_xz * slope[0] + c_yz * slope[1] + c_zz * slope[2]) / determinant,
            )
        xx, yy, zz, lift = xx + lift, yy + lift, zz + lift, 2 * lift
    return math.nan, math.nan, math.nan
