"""Which of feedback's gains each trap has. A gain multiplies the amplitude that was asked for."""

import numpy as np

from slmserver.arrays import Floats, Integers
from slmserver.optics import Optics
from slmserver.solver import spacing
from slmserver.solver.aim import Aim
from slmserver.solver.matching import match_traps, rows_at, same_sites
from slmserver.solver.traps import Traps, rows_of

MOST_PATTERNS = 16


def carried_gains(optics: Optics, last: Aim, traps: Traps) -> Floats | None:
    """The gains that traps take along, unless an id has only been reused in another pattern."""
    if last.gains is None:
        return None
    match = match_traps(optics, last.traps, traps)
    same_ids = len(traps.ids) == len(last.gains) and match.origin.min() >= 0
    same = (match.steps <= spacing.JUMP) | same_ids
    return np.where(same, last.gains[match.origin], 1.0) if same.any() else None


def gains_by_id(ids: Integers, known_ids: Integers, gains: Floats, otherwise: Floats) -> Floats:
    """The gain that is known for each id, or else its entry in `otherwise`."""
    rows = rows_of(ids, known_ids)
    return np.where(rows >= 0, gains[rows], otherwise)


class MeasuredPatterns:
    """The gains that were found for whole patterns, for whichever traps are next at those sites.

    It is never changed in place, so any thread may read it.
    """

    def __init__(self, tables: tuple[Floats, ...] = ()) -> None:
        self.tables = tables  # each with rows of x, y, z and the gain; oldest first

    def adding(self, positions_um: Floats, gains: Floats) -> "MeasuredPatterns":
        """A copy that has these gains too, in place of any for the very same sites."""
        others = [table for table in self.tables if same_sites(positions_um, table[:, :3]) is None]
        return MeasuredPatterns((*others, np.column_stack([positions_um, gains]))[-MOST_PATTERNS:])

    def find(self, positions_um: Floats) -> Floats | None:
        """The gains from the smallest, and then newest, pattern that has all of these sites."""
        for table in sorted(self.tables, key=len, reverse=True)[::-1]:
            if (rows := rows_at(positions_um, table[:, :3])).min() >= 0:
                return table[rows, 3]
        return None

    def find_exactly(self, positions_um: Floats) -> Floats | None:
        """The gains from a pattern that has these sites and no others."""
        for table in reversed(self.tables):
            if (rows := same_sites(positions_um, table[:, :3])) is not None:
                return table[rows, 3]
        return None

    def find_among(self, traps: Traps) -> tuple[Integers, Floats] | None:
        """Ids and their gains: as by `find`, or else of the largest pattern among the traps."""
        if (gains := self.find(traps.positions_um)) is not None:
            return traps.ids, gains
        for table in sorted(self.tables, key=len)[::-1]:
            rows = rows_at(traps.positions_um, table[:, :3])
            if np.count_nonzero(found := rows >= 0) == len(table):
                return traps.ids[found], table[rows[found], 3]
        return None
