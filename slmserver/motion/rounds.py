"""What is remembered of a `rearrange`, for the round that may follow it."""

from collections import deque
from typing import NamedTuple

from slmserver.arrays import Floats, Integers
from slmserver.solver.matching import same_sites
from slmserver.solver.traps import Traps

_MOST_ROUNDS = 64

#: The species of the atom in each trap, and of each target; or None for both.
Species = list[Integers | None]


class Round(NamedTuple):
    """A round is a `rearrange` that kept spare atoms or had species."""

    targets_um: Floats
    kept_spare: bool
    species: Species  # of the traps that it ended with

    def rows_of(self, targets_um: Floats) -> Integers | None:
        """Return each target's place among this round's, or None if the sites are not the same."""
        return same_sites(targets_um, self.targets_um)


class Rounds:
    """Rounds remembers the recent ones by the traps that they ended with."""

    def __init__(self) -> None:
        self._recent: deque[tuple[int, Round]] = deque(maxlen=_MOST_ROUNDS)

    def add(self, end: Traps, newest: Round) -> None:
        """Remember a round, and forget the oldest if there are too many."""
        self._recent.appendleft((_key(end), newest))

    def ended_in(self, traps: Traps) -> Round | None:
        """Return the latest round that ended with these traps, if one did."""
        key = self._recent and _key(traps)
        return next((found for known, found in self._recent if known == key), None)


def _key(traps: Traps) -> int:
    return hash((traps.positions_um.tobytes(), traps.ids.tobytes()))
