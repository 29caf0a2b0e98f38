"""Whether every target can have an atom under a cap on the cost, whatever the sum.

The assignment's own search is slow to find that it cannot. This is a plain breadth-first search for
augmenting paths, in which the atoms near a target are a set of bits.
"""

from typing import NamedTuple

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros

from slmserver.arrays import Bools, Floats, Integers
from slmserver.compiling import in_place, inner
from slmserver.interruption import checkpoint
from slmserver.motion.augmenting import Assignment, Leaves

_WORD = 32  # neighbouring atoms whose bits are kept together
_MOST_WORDS = 5_000_000
_WORDS_A_CHECKPOINT = 5_000_000


class _Matching(NamedTuple):
    """A matching holds pairs of any cost under a cap, and the room to search for more."""

    atoms: Floats  # 3 x atoms, in the order of a k-d tree
    targets: Floats
    boxes: Floats  # round the atoms of each word, as 2 x 3 x words
    near: Integers  # targets x words: the atoms that are under the cap
    known: Bools  # the targets for which that has been worked out
    unreached: Integers  # a bit for each atom
    target_of_atom: Integers
    atom_of_target: Integers
    via: Integers  # the target from which each atom was reached
    queue: Integers


class Feasibility:
    """Feasibility tests caps for an assignment's atoms and targets."""

    def __init__(self, leaves: Leaves) -> None:
        self._atoms, self._targets = leaves.atoms, leaves.targets
        firsts = np.arange(0, leaves.atoms.shape[1], _WORD)
        self._boxes = np.array(
            [f.reduceat(self._atoms, firsts, 1) for f in (np.minimum, np.maximum)]
        )

    def rules_out(self, pairs: Assignment, waiting: Integers, cap: float) -> bool:
        """Say whether the cap is too low, given the targets whose pairs break it.

        A problem that is too large to test is never ruled out.
        """
        targets, words = len(pairs.cost), self._boxes.shape[2]
        if targets * words > _MOST_WORDS:
            return False
        matching = _Matching(
            atoms=self._atoms,
            targets=self._targets,
            boxes=self._boxes,
            near=np.empty((targets, words), np.int64),
            known=np.zeros(targets, bool),
            unreached=np.empty(words, np.int64),
            target_of_atom=pairs.target_of_atom.copy(),
            atom_of_target=pairs.atom_of_target.copy(),
            via=np.empty(len(pairs.duals), np.int64),
            queue=np.empty(targets, np.int64),
        )
        matching.target_of_atom[pairs.atom_of_target[waiting]] = -1
        matching.atom_of_target[waiting] = -1
        turn = 0
        while 0 <= turn < len(waiting):
            checkpoint()
            turn = _match(matching, waiting, turn, cap)
        return turn < 0


@in_place
def _match(matching: _Matching, waiting: Integers, turn: int, cap: float) -> int:
    """Serve some of the targets. Returns the turn to resume from, or -1 if one can get no atom."""
    work = 0
    while turn < len(waiting) and work < _WORDS_A_CHECKPOINT:
        atom, followed = _nearest_free_atom(matching, waiting[turn], cap)
        if atom < 0:
            return -1
        while atom >= 0:
            target = matching.target_of_atom[atom] = matching.via[atom]
            matching.atom_of_target[target], atom = atom, matching.atom_of_target[target]
        turn, work = turn + 1, work + followed * len(matching.unreached)
    return turn


@inner
def _nearest_free_atom(matching: _Matching, source: int, cap: float) -> tuple[int, int]:
    """Return the free atom at the end of the shortest chain, or -1; and the targets followed."""
    unreached, queue, front, back = matching.unreached, matching.queue, 0, 1
    for word in range(len(unreached)):
        unreached[word] = -1
    queue[0] = source
    while front < back:
        target, front = queue[front], front + 1
        if not matching.known[target]:
            _find_near(matching, target, cap)
        near, any_new = matching.near[target], 0
        for word in range(len(unreached)):
            any_new |= near[word] & unreached[word]
        for word in range(len(unreached) if any_new else 0):
            new = near[word] & unreached[word]
            unreached[word] ^= new
            while new:
                atom, new = _WORD * word + trailing_zeros(new), new & (new - 1)
                matching.via[atom] = target
                if matching.target_of_atom[atom] < 0:
                    return atom, front
                queue[back], back = matching.target_of_atom[atom], back + 1
    return -1, front


@inner
def _find_near(matching: _Matching, target: int, cap: float) -> None:
    atoms, boxes, near = matching.atoms, matching.boxes, matching.near[target]
    x, y, z = matching.targets[0, target], matching.targets[1, target], matching.targets[2, target]
    for word in range(len(near)):
        dx = max(boxes[0, 0, word] - x, x - boxes[1, 0, word], 0.0)
        dy = max(boxes[0, 1, word] - y, y - boxes[1, 1, word], 0.0)
        dz = max(boxes[0, 2, word] - z, z - boxes[1, 2, word], 0.0)
        near[word] = dx * dx + dy * dy + dz * dz < cap
    for word in range(len(near)):
        bits = 0
        for bit in range(min(_WORD, atoms.shape[1] - _WORD * word) * near[word]):
            atom = np.uint64(_WORD * word + bit)
            dx, dy, dz = atoms[0, atom] - x, atoms[1, atom] - y, atoms[2, atom] - z
            bits |= (dx * dx + dy * dy + dz * dz < cap) << bit
        near[word] = bits
    matching.known[target] = True
