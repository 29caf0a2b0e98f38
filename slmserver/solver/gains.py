"""Which of feedback's gains each trap has. A gain multiplies the amplitude that was asked for."""

import numpy as np

from slmserver.arrays import Floats, Integers
from slmserver.optics import Optics
from slmserver.solver import spacing
from slmserver.solver.aim import Aim
from slmserver.solver.matching import match_traps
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
        self._sites = [dict(zip(_keys(t[:, :3]), t[:, 3].tolist(), strict=True)) for t in tables]

    def adding(self, positions_um: Floats, gains: Floats) -> "MeasuredPatterns":
        """A copy that has these gains too, in place of any for the very same sites."""
        new = set(_keys(positions_um))
        others = [
            t for t, sites in zip(self.tables, self._sites, strict=True) if sites.keys() != new
        ]
        return MeasuredPatterns((*others, np.column_stack([positions_um, gains]))[-MOST_PATTERNS:])

    def find(self, positions_um: Floats) -> Floats | None:
        """The gains from the smallest, and then newest, pattern that has all of these sites."""
        for sites in sorted(self._sites, key=len, reverse=True)[::-1]:
            if _keys(positions_um[:1])[0] in sites:
                gains = [sites.get(key) for key in _keys(positions_um)]
                if None not in gains:
                    return np.array(gains)
        return None

    def find_exactly(self, positions_um: Floats) -> Floats | None:
        """The gains from a pattern that has these sites and no others."""
        keys = _keys(positions_um) if self._sites else []
        for sites in reversed(self._sites):
            if len(sites) == len(keys) and all(key in sites for key in keys):
                return np.array([sites[key] for key in keys])
        return None

    def find_among(self, traps: Traps) -> tuple[Integers, Floats] | None:
        """Ids and their gains: as by `find`, or else of the largest pattern among the traps."""
        if (gains := self.find(traps.positions_um)) is not None:
            return traps.ids, gains
        keys = _keys(traps.positions_um) if self._sites else []
        for sites in sorted(self._sites, key=len)[::-1]:
            if len(rows := [row for row, key in enumerate(keys) if key in sites]) == len(sites):
                return traps.ids[rows], np.array([sites[keys[row]] for row in rows])
        return None


def whole_nm(positions_um: Floats) -> Integers:
    """Whole nanometres, rounded at a fraction that no lattice falls on."""
    return np.floor(1e3 * positions_um + 0.4321).astype(np.int64)


def site_order(positions_um: Floats) -> Integers:
    """An order of the sites that does not depend on how they were listed."""
    return np.lexsort(whole_nm(positions_um).T)


def _keys(positions_um: Floats) -> list[tuple[int, ...]]:
    return list(map(tuple, whole_nm(positions_um).tolist()))
