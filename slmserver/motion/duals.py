"""An estimate of the atoms' dual variables, which leaves the exact assignment only local work.

It is the transport between the blurred densities of atoms and targets, by Sinkhorn's iteration
(M. Cuturi, NeurIPS 26 (2013)). On a grid the blur is a small matrix product along each axis.
"""

import math
from typing import NamedTuple

import numpy as np

from slmserver.arrays import Floats, Integers
from slmserver.compiling import in_place, inner
from slmserver.interruption import checkpoint

_CELL = 2.8  # in spacings
_LONGEST = 256  # cells along an axis
_SHARPEST = 5.0  # the last blur, in squared spacings
_SHARPENING = 4.0
_ITERATIONS = 6  # at each blur
_RANGE = 150.0  # of an exponent, so that products stay within a double's range


class _Grid(NamedTuple):
    """A grid holds the density of some points, over their box."""

    shape: Integers
    origin: Floats
    step: Floats
    mass: Floats  # of each cell, flat


def estimate_duals(atoms: Floats, targets: Floats, spacings: tuple[float, float]) -> Floats:
    """Return the estimate for 3 x N atoms and targets, which have these usual spacings."""
    spare, sharpest = atoms.shape[1] - targets.shape[1], _SHARPEST * spacings[0] * spacings[1]
    supply, from_um = _density(atoms, _CELL * spacings[0])
    demand, to_um = _density(targets, _CELL * spacings[1])
    costs = (from_um[:, :, None] - to_um[:, None]) ** 2
    stages = int(math.log(max(costs.max() / 8 / sharpest, 1), _SHARPENING)) + 1
    duals, absorbed = np.zeros(supply.shape), np.zeros(supply.shape)
    room = np.empty((3, np.maximum(supply.shape, demand.shape).prod()))
    for stage in reversed(range(stages)):
        checkpoint()
        blur = sharpest * _SHARPENING**stage
        if duals.max() > _RANGE * blur:
            absorbed += _absorb(duals, costs)
            if duals.max() > 2 * _RANGE * blur:
                break
        kernels = np.exp(np.maximum(costs / -blur, -3 * _RANGE))
        u, to_dummy = np.exp(duals / -blur), np.exp((absorbed.min() - absorbed) / blur)
        both_ways = kernels, kernels.transpose(0, 2, 1).copy()
        _sinkhorn(supply, demand, spare, both_ways, u.ravel(), to_dummy.ravel(), room)
        duals = blur * np.log(u.max() / u)
    estimate = np.zeros(atoms.shape[1])
    _interpolate(atoms, supply, estimate, (duals + absorbed).ravel(), False)
    return estimate


def _density(points: Floats, cell: float) -> tuple[_Grid, Floats]:
    """Return a grid of at most three cells a point, and its coordinates along each axis."""
    origin = points.min(axis=1)
    size = points.max(axis=1) - origin + 1e-9
    while (shape := np.minimum(size / cell + 1.5, _LONGEST).astype(np.int64)).prod() > points.size:
        cell *= 1.3
    grid = _Grid(shape, origin, size / np.maximum(shape - 1, 1e-9), np.zeros(shape.prod()))
    _interpolate(points, grid, np.ones(points.shape[1]), grid.mass, True)
    steps = np.minimum(np.arange(shape.max()), shape[:, None] - 1)
    return grid, origin[:, None] + steps * grid.step[:, None]


def _absorb(duals: Floats, costs: Floats) -> Floats:
    """Move to the costs, and return, the part of the duals that is a sum over the axes.

    A shift or a stretch of the whole array is of that form, and would overflow an exponential.
    """
    before = duals.copy()
    for k, length in enumerate(duals.shape):
        part = duals.mean(axis=tuple({0, 1, 2} - {k}), keepdims=True)
        duals -= part
        costs[k, :length] += part.reshape(-1, 1)
        costs[k] -= costs[k, :length].min(axis=0)
    duals -= duals.min()
    return before - duals


@in_place
def _interpolate(
    points: Floats, grid: _Grid, at_points: Floats, on_grid: Floats, spread: bool
) -> None:
    """Interpolate linearly from the grid or, with `spread`, apply the transpose of that."""
    shape, origin, step, _ = grid
    for point in range(len(at_points)):
        x = (points[0, point] - origin[0]) / step[0]
        y = (points[1, point] - origin[1]) / step[1]
        z = (points[2, point] - origin[2]) / step[2]
        for k in range(int(z), min(int(z) + 2, shape[2])):
            for corner in range(4):
                i, j = int(x) + corner // 2, int(y) + corner % 2
                if i >= shape[0] or j >= shape[1]:
                    continue
                share = (1 - abs(x - i)) * (1 - abs(y - j)) * (1 - abs(z - k))
                cell = np.uint64((i * shape[1] + j) * shape[2] + k)
                if spread:
                    on_grid[cell] += share * at_points[point]
                else:
                    at_points[point] += share * on_grid[cell]


@in_place
def _sinkhorn(
    supply: _Grid,
    demand: _Grid,
    spare: int,
    kernels: tuple[Floats, Floats],
    u: Floats,
    to_dummy: Floats,
    room: Floats,
) -> None:
    """Scale the atoms' cells by u = exp(-dual / blur), and the targets' by v, until they match.

    The spare atoms go to a dummy target that is equally near to all. Each step is over-relaxed
    by a half, which takes about a third of the iterations.
    """
    v, given, blurred, (forth, back) = room[0], room[1], room[2], kernels
    for turn in range(_ITERATIONS):
        offered = 0.0
        for k in range(len(u)):
            given[k] = supply.mass[k] * u[k]
            offered += given[k] * to_dummy[k]
        for k in range(_blur(given, blurred, forth, supply.shape, demand.shape)):
            new = 1 / blurred[k]
            v[k] = new * math.sqrt(new / v[k]) if turn else new
            blurred[k] = demand.mass[k] * v[k]
        for k in range(_blur(blurred, given, back, demand.shape, supply.shape)):
            new = 1 / (given[k] + to_dummy[k] * spare / offered)
            u[k] = new * math.sqrt(new / u[k]) if 0 < turn < _ITERATIONS - 1 else new


@inner
def _blur(given: Floats, blurred: Floats, kernels: Floats, old: Integers, new: Integers) -> int:
    """Apply the kernels, spoil `given`, and return the new size. Each pass rotates the axes."""
    size = old[0] * old[1] * old[2]
    for axis in range(3):
        rest, length = size // old[axis], np.uint64(new[axis])
        size, flat = rest * new[axis], old[axis] == new[axis] == 1
        for k in range(size):
            blurred[k] = given[k] if flat else 0.0
        for i in range(old[axis]):
            for r in range(0 if flat else rest):
                value, first = given[i * rest + r], np.uint64(r) * length
                for j in range(length):
                    blurred[first + j] += value * kernels[axis, i, j]
        given, blurred = blurred, given
    return size
