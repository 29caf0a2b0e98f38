"""The field all round some traps, for the price of two points a trap.

With a trap's own grating taken off, an offset from the trap is a phase that varies slowly over the
panel, and so a polynomial of low degree. The light is therefore condensed onto a few Chebyshev
nodes each way. The field at an offset is the sum over this small pupil of pupil * exp(-i phase).
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from slmserver.arrays import Bools, Complexes, Floats
from slmserver.optics import Optics
from slmserver.optics.phasors import phasors

_DIM = 1e-3  # rows and columns with no field above this part of the peak are left out
_SPARE_NODES = 6
_STRIPS_PER_RAD = 1.5


class _Side(NamedTuple):
    lit: slice
    pixels: Floats
    basis: Floats  # (pixels, nodes): each node's Lagrange polynomial
    rates: Floats  # (2, nodes): radians for a spot width sideways, and for one along z
    bandwidth_rad: float


class Probe:
    """Pupils for N x 3 `centres_um`, good to `reach` spot widths from them in x, y and z.

    `light` is any light of this panel; it only tells where the beam is.
    """

    def __init__(self, optics: Optics, light: Complexes, centres_um: Floats, reach: Floats) -> None:
        size = np.abs(light)
        lit = size > _DIM * size.max()
        self._x = x = _side(optics, 0, lit.any(axis=0), reach)
        self._y = y = _side(optics, 1, lit.any(axis=1), reach)
        self.rates_x, self.rates_y = x.rates, y.rates

        tilt_x, tilt_y, curvature, piston = (g[:, None] for g in optics.gratings(centres_um))
        along_x = _conjugate_phasors((tilt_x + curvature * x.pixels) * x.pixels)
        self._along_y = _conjugate_phasors((tilt_y + curvature * y.pixels) * y.pixels + piston)
        self._basis_y = y.basis.astype(np.complex64)

        # The product along the rows is the cost. It goes strip by strip, and in a strip every
        # node's polynomial is close to a straight line: two products then serve all the nodes.
        count = min(math.ceil(_STRIPS_PER_RAD * x.bandwidth_rad), len(x.pixels) // 2)
        self._strips, fits = [], []
        for columns in np.array_split(np.arange(len(x.pixels)), max(count, 1)):
            strip = slice(columns[0], columns[-1] + 1)
            lines = np.vander(np.linspace(-1, 1, len(columns), dtype=np.float32), 2)
            factors = lines.T[:, None] * along_x[:, strip]
            self._strips.append((strip, factors.reshape(-1, len(columns))))
            fits.append(np.linalg.lstsq(lines, x.basis[strip])[0])
        self._fits = np.concatenate(fits).astype(np.complex64)

    def pupils(self, light: Complexes) -> Complexes:
        """(traps, y nodes, x nodes). A pupil's plain sum is the field at its centre."""
        light, (traps, rows) = light[self._y.lit, self._x.lit], self._along_y.shape
        moments = []
        for strip, factors in self._strips:
            by_row = (factors @ light[:, strip].T).reshape(2, traps, rows)
            by_row *= self._along_y
            moments.append(by_row.reshape(-1, rows) @ self._basis_y)
        by_line = np.reshape(moments, (len(self._fits), -1))
        return (by_line.T @ self._fits).reshape(traps, self._basis_y.shape[1], -1)


def lagrange_basis(nodes: Floats, points: Floats) -> Floats:
    """(points, nodes): the weights that interpolate from the nodes. All lie in [-1, 1]."""
    at_nodes, at_points = (chebyshev.chebvander(x, len(nodes) - 1) for x in (nodes, points))
    return at_points @ np.linalg.inv(at_nodes)


def _side(optics: Optics, axis: int, lit: Bools, reach: Floats) -> _Side:
    first, last = np.flatnonzero(lit)[[0, -1]]
    pixels = optics.axes[axis].pixels[first : last + 1]
    middle, half = pixels.mean(), len(pixels) / 2
    scaled = (pixels - middle) / half
    one_width = optics.gratings(np.diag(optics.spot_width_um) - optics.offset_um)  # a difference
    tilt, curvature = 2 * np.pi * one_width[axis][axis], 2 * np.pi * one_width.curvature[2]
    # The degree needed is the phase's greatest rate in the angle arccos(scaled).
    slopes = tilt * reach[axis] + 2 * curvature * reach[2] * np.abs(pixels)
    bandwidth_rad = float(np.max(slopes * half * np.sqrt(1 - scaled**2)))
    nodes = chebyshev.chebpts1(math.ceil(bandwidth_rad) + _SPARE_NODES)
    at = middle + half * nodes
    rates = np.array([tilt * at, curvature * at**2])
    basis = lagrange_basis(nodes, scaled)
    return _Side(slice(first, last + 1), pixels, basis, rates, bandwidth_rad)


def _conjugate_phasors(turns: Floats) -> Complexes:
    return phasors(2 * np.pi * (np.rint(turns) - turns))
