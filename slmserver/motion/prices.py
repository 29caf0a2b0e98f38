"""A first guess at the atoms' prices, so that the exact assignment has only local work left.

It is the transport between the blurred densities of atoms and targets, by Sinkhorn's iteration
(M. Cuturi, NeurIPS 26 (2013)). On a grid the blur is a small matrix product along each axis.
"""

import math

import numpy as np

from slmserver.arrays import Floats, Integers
from slmserver.compiling import in_place, inner

_CELL = 2.8  # in spacings
_LONGEST = 256  # cells along an axis
_SHARPEST = 5.0  # the last blur, in squared spacings
_SHARPENING = 4.0
_ROUNDS = 6  # at each blur
_RANGE = 150.0  # of an exponent, so that products stay within a double's range


def guess_prices(atoms: Floats, targets: Floats, spacings: tuple[float, float]) -> Floats:
    """For 3 x N atoms and targets, which have these usual distances between neighbours."""
    spare, sharpest = atoms.shape[1] - targets.shape[1], _SHARPEST * spacings[0] * spacings[1]
    shapes, axes = np.empty((2, 3), np.int64), np.zeros((2, 3, _LONGEST + 1))
    masses = np.zeros(atoms.size), np.zeros(targets.size)
    for k, points in enumerate((atoms, targets)):
        _lay_grid(points, _CELL * spacings[k], shapes[k], axes[k])
        _share(points, shapes[k], axes[k], np.ones(points.shape[1]), masses[k], True)
    have, want = shapes.tolist()
    costs = (axes[0, :, : max(have), None] - axes[1, :, None, : max(want)]) ** 2
    stages = int(math.log(max(costs.max() / 8 / sharpest, 1), _SHARPENING)) + 1
    prices, absorbed = np.zeros(have), np.zeros(have)
    room, kernels = np.empty((5, math.prod(map(max, have, want)))), np.empty((2, costs.size))
    for stage in reversed(range(stages)):
        blur = sharpest * _SHARPENING**stage
        if prices.max() > _RANGE * blur:
            absorbed += _absorb(prices, costs)
            if prices.max() > 2 * _RANGE * blur:
                break
        flat = prices.ravel(), absorbed.ravel()
        _balance(*masses, float(spare), shapes, costs, blur, *flat, kernels, room)
    guess = np.zeros(atoms.shape[1])
    _share(atoms, shapes[0], axes[0], guess, (prices + absorbed).ravel(), False)
    return guess


def _absorb(prices: Floats, costs: Floats) -> Floats:
    """Move to the costs, and return, the part of the prices that is a sum over the axes.

    A shift or a stretch of the whole array is of that form, and would overflow an exponential.
    """
    before = prices.copy()
    for k, length in enumerate(prices.shape):
        part = prices.mean(axis=tuple({0, 1, 2} - {k}), keepdims=True)
        prices -= part
        costs[k, :length] += part.reshape(-1, 1)
        costs[k] -= costs[k, :length].min(axis=0)
    prices -= prices.min()
    return before - prices


@in_place
def _lay_grid(points: Floats, cell: float, shape: Integers, axes: Floats) -> None:
    """Over the points' box, with at most three cells a point. `axes` ends with each one's step."""
    for k in range(3):
        low = high = points[k, 0]
        for i in range(points.shape[1]):
            low, high = min(low, points[k, i]), max(high, points[k, i])
        axes[k, 0], axes[k, -1] = low, high - low + 1e-9
    while True:
        for k in range(3):
            shape[k] = min(int(axes[k, -1] / cell + 1.5), _LONGEST)
        if shape[0] * shape[1] * shape[2] <= points.size:
            break
        cell *= 1.3
    for k in range(3):
        axes[k, -1] /= max(shape[k] - 1, 1e-9)
        for i in range(_LONGEST):
            axes[k, i] = axes[k, 0] + min(i, shape[k] - 1) * axes[k, -1]


@in_place
def _share(
    points: Floats, shape: Integers, axes: Floats, at_points: Floats, on_grid: Floats, spread: bool
) -> None:
    """Linear interpolation from the grid or, with `spread`, its transpose."""
    for point in range(len(at_points)):
        x = (points[0, point] - axes[0, 0]) / axes[0, -1]
        y = (points[1, point] - axes[1, 0]) / axes[1, -1]
        z = (points[2, point] - axes[2, 0]) / axes[2, -1]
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
def _balance(
    supply: Floats, demand: Floats, spare: float, shapes: Integers, costs: Floats, blur: float,
    prices: Floats, absorbed: Floats, kernels: Floats, room: Floats,
) -> None:  # fmt: skip
    """Change each cell's price until all its atoms are wanted once.

    The spare atoms are wanted by a target that is equally near to all. Each change goes half as
    far again, which takes about a third of the rounds.
    """
    appeal, eagerness, given, blurred, idle = room[0], room[1], room[2], room[3], room[4]
    at, least = 0, np.inf
    for axis in range(3):
        have, want = shapes[0, axis], shapes[1, axis]
        for i in range(have):
            for j in range(want):
                kernel = math.exp(max(-costs[axis, i, j] / blur, -3 * _RANGE))
                kernels[0, at + i * want + j] = kernels[1, at + j * have + i] = kernel
        at += have * want
    for k in range(len(prices)):
        least = min(least, absorbed[k])
    for k in range(len(prices)):
        appeal[k], idle[k] = math.exp(-prices[k] / blur), math.exp((least - absorbed[k]) / blur)
    for turn in range(_ROUNDS):
        offered = most = 0.0
        for k in range(len(prices)):
            given[k] = supply[k] * appeal[k]
            offered += given[k] * idle[k]
        for k in range(_blur(given, blurred, kernels[0], shapes[0], shapes[1])):
            new = 1 / blurred[k]
            eagerness[k] = new * math.sqrt(new / eagerness[k]) if turn else new
            blurred[k] = demand[k] * eagerness[k]
        for k in range(_blur(blurred, given, kernels[1], shapes[1], shapes[0])):
            new = 1 / (given[k] + idle[k] * spare / offered)
            appeal[k] = new * math.sqrt(new / appeal[k]) if 0 < turn < _ROUNDS - 1 else new
            most = max(most, appeal[k])
    for k in range(len(prices)):
        prices[k] = blur * math.log(most / appeal[k])


@inner
def _blur(given: Floats, blurred: Floats, kernels: Floats, old: Integers, new: Integers) -> int:
    """Returns the new size, and spoils `given`. Each pass takes the first axis to the end."""
    size, at = old[0] * old[1] * old[2], np.uint64(0)
    for axis in range(3):
        rest, length = size // old[axis], np.uint64(new[axis])
        size, flat = rest * new[axis], old[axis] == new[axis] == 1
        for k in range(size):
            blurred[k] = given[k] if flat else 0.0
        for i in range(old[axis]):
            for r in range(0 if flat else rest):
                value, first = given[i * rest + r], np.uint64(r) * length
                for j in range(length):
                    blurred[first + j] += value * kernels[at + j]
            at += length
        given, blurred = blurred, given
    return size
