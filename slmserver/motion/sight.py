"""Which atoms can go straight to a point, past the atoms that stay where they are.

Lengths are in units of the distance that two traps must keep.
"""

from typing import NamedTuple

import numpy as np

from slmserver.arrays import Bools, Floats, Integers
from slmserver.compiling import in_place, inner
from slmserver.interruption import checkpoint

_ATOMS_A_CHECKPOINT = 100_000  # summed over the points
_GROWTH = 1.1  # of the radius round a point, until it holds enough atoms
_BLOCK = 12  # atoms that strike out others before the list is closed up
_SHELLS = 256  # at most; the atoms round a point are put in order by shell, not one by one


class _View(NamedTuple):
    """A view holds the atoms, and room for those round one point."""

    atoms: Floats  # 3 x N, in rising order along the first axis
    placed: Bools
    squares: Floats  # of each atom's distance from the point
    gathered: Integers  # the atoms within some radius
    shells: Integers  # where each shell begins in `nearest`
    nearest: Integers  # the same atoms, from the inner shell outwards
    left: Integers  # those of them that no atom has yet been found to block
    ways: Floats  # 4 x N: the way to each of those, and the square of its distance


class Sight:
    """A sight answers for these N x 3 atoms, of which the `placed` ones block the way."""

    def __init__(self, atoms: Floats, placed: Bools) -> None:
        self._axes = np.argsort([-np.ptp(along) for along in atoms.T])
        self._order, count = atoms[:, self._axes[0]].argsort(), len(atoms)
        gathered, nearest, left = np.empty((3, count + 1), np.uint32)
        self._view = _View(
            atoms=np.ascontiguousarray(atoms[self._order].T[self._axes]),
            placed=placed[self._order],
            squares=np.empty(count),
            gathered=gathered,
            shells=np.empty(_SHELLS + 2, np.uint32),
            nearest=nearest,
            left=left,
            ways=np.empty((4, count + 1)),
        )

    def pairs(self, points: Floats, count: int) -> tuple[Integers, Integers]:
        """Return points and atoms that see each other, of about the `count` nearest to each point.

        An atom that sits on the point blocks nothing, since it will have left.
        """
        points, count = np.ascontiguousarray(points[:, self._axes]), min(count, len(self._order))
        room = np.empty((2, _ATOMS_A_CHECKPOINT + len(self._order)), np.int64)
        found, first = [room[:, :0]], 0
        while first < len(points):
            checkpoint()
            first, listed = _list_pairs(self._view, points, first, count, room)
            found.append(room[:, :listed].copy())
        rows, atoms = np.concatenate(found, axis=1)
        return rows, self._order[atoms]


@in_place
def _list_pairs(
    view: _View, points: Floats, first: int, count: int, pairs: Integers
) -> tuple[int, int]:
    """List the pairs of some points. Returns the point to resume from, and the number listed."""
    point, listed, tried, radius = first, 0, 0, 1.0
    while point < len(points) and tried < _ATOMS_A_CHECKPOINT:
        at = points[point]
        gathered = 0
        while gathered < count:
            radius *= _GROWTH
            gathered = _gather(view, at, radius)
        near = _put_in_order(view, gathered, radius, count)
        thickness = radius**2 / min(gathered, _SHELLS)
        for k in range(_keep_unblocked(view, at, near, thickness)):
            pairs[0, listed], pairs[1, listed], listed = point, view.left[k], listed + 1
        radius = 1 + np.sqrt(view.squares[view.nearest[near - 1]])  # for the next point
        point, tried = point + 1, tried + gathered
    return point, listed


@inner
def _gather(view: _View, at: Floats, radius: float) -> int:
    """Note the atoms within a radius of the point, and return how many there are."""
    x, y, z, squares = view.atoms[0], view.atoms[1], view.atoms[2], view.squares
    first, last = _count_below(x, at[0] - radius), _count_below(x, at[0] + radius)
    x0, y0, z0, gathered = at[0], at[1], at[2], np.uint64(0)
    for atom in range(first, last):
        squares[atom] = (x[atom] - x0) ** 2 + (y[atom] - y0) ** 2 + (z[atom] - z0) ** 2
    for atom in range(first, last):
        view.gathered[gathered] = atom
        gathered += np.uint64(squares[atom] < radius * radius)
    return int(np.int64(gathered))


@inner
def _count_below(rising: Floats, value: float) -> np.uint64:
    """Return how many of the numbers are under the value."""
    low, high = 0, len(rising)
    while low < high:
        middle = (low + high) >> 1
        low, high = (middle + 1, high) if rising[middle] < value else (low, middle)
    return np.uint64(low)


@inner
def _put_in_order(view: _View, gathered: int, radius: float, count: int) -> int:
    """Sort the gathered atoms into shells, and return how many are in the fewest with `count`."""
    shells, used = view.shells, min(gathered, _SHELLS)
    scale, near = used / (radius * radius), gathered
    for shell in range(used + 2):
        shells[shell] = 0
    for atom in view.gathered[:gathered]:
        shells[np.uint32(view.squares[atom] * scale) + np.uint32(1)] += 1
    for shell in range(1, used + 2):
        shells[shell] += shells[shell - 1]
        if count <= shells[shell] < near:
            near = shells[shell]
    for atom in view.gathered[:gathered]:
        own = np.uint32(view.squares[atom] * scale)
        view.nearest[shells[own]] = atom
        shells[own] += 1
    return near


@inner
def _keep_unblocked(view: _View, at: Floats, near: int, thickness: float) -> int:
    """Put in `left` those of the nearest atoms that no placed one hides, and return their number.

    Near atoms hide the most, so each in turn strikes out what it hides, and the list soon is short.
    `thickness` is that of a shell, in squared distance.
    """
    atoms, left, ways = view.atoms, view.left, view.ways
    x, y, z, squares = ways[0], ways[1], ways[2], ways[3]
    for k in range(near):
        atom = left[k] = view.nearest[k]
        x[k], y[k], z[k] = atoms[0, atom] - at[0], atoms[1, atom] - at[1], atoms[2, atom] - at[2]
        squares[k] = view.squares[atom]
    count, offset = near, 0.0
    for first in range(0, near, _BLOCK):
        for other in view.nearest[first : min(first + _BLOCK, near)]:
            offset = view.squares[other]
            if not view.placed[other] or offset < 1:
                continue
            dx, dy, dz = atoms[0, other] - at[0], atoms[1, other] - at[1], atoms[2, other] - at[2]
            for k in range(count):
                along, length = x[k] * dx + y[k] * dy + z[k] * dz, squares[k]
                hidden = (along > 0) & (length > offset) & ((offset - 1) * length < along * along)
                squares[k] = -1.0 if hidden else length
        kept = np.uint64(0)
        for k in range(count):
            length = squares[k]
            x[kept], y[kept], z[kept], squares[kept] = x[k], y[k], z[k], length
            left[kept] = left[k]
            kept += np.uint64(length >= 0)
        count = int(np.int64(kept))
        if not count or squares[count - 1] + 2 * thickness < offset:  # the rest are further out
            break
    return count
