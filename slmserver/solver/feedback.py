"""Depths corrected by measurement. A trap's gain multiplies the amplitude that was asked for."""

from typing import Any

import numpy as np

from slmserver.arrays import Floats, Integers
from slmserver.solver import spacing
from slmserver.solver.frame import Frame
from slmserver.solver.matching import Match
from slmserver.solver.traps import TrapError, Traps, one_each, refuse

MOST_PATTERNS = 16
# In amplitude. A wrong measurement, such as that of an empty trap, must not cost the others theirs.
_LARGEST_STEP, _LARGEST_GAIN = 1.25, 2.0


def corrected_gains(frame: Frame, intensities: Any, strength: float) -> tuple[Floats, float, int]:
    """The new gains, the spread that was measured, and how many traps hit a limit.

    The spread is (max - min) / (max + min) of the intensities, each over the one asked for.
    """
    measured = one_each("intensities", intensities, len(frame.ids)).astype(float)
    known = ~np.isnan(measured) & (frame.handover.spots.amplitudes[: len(measured)] > 0)
    refuse("intensities", measured, known & ~(measured > 0), "is not positive; send NaN to skip it")
    refuse("intensities", measured, np.isinf(measured), "is not a finite number")
    if np.count_nonzero(known) < 2:
        raise TrapError("intensities", "must have a value for at least two lit traps")
    errors = np.log(measured[known]) / 2 - np.log(frame.amplitudes[known])
    steps = -strength * (errors - errors.mean())
    logs = (
        np.log(frame.handover.gains)
        if frame.handover.gains is not None
        else np.zeros(len(measured))
    )
    wanted = logs[known] + steps
    logs[known] += steps.clip(-np.log(_LARGEST_STEP), np.log(_LARGEST_STEP))
    logs = logs.clip(-np.log(_LARGEST_GAIN), np.log(_LARGEST_GAIN))
    limited = np.count_nonzero(~np.isclose(logs[known], wanted))
    return np.exp(logs), float(np.tanh(np.ptp(errors))), int(limited)


def carried_gains(last: Frame | None, traps: Traps, match: Match) -> Floats | None:
    """A trap takes its gain along, unless its id has only been reused in another pattern."""
    if last is None or last.handover.gains is None:
        return None
    same = (match.steps <= spacing.JUMP) | (len(match.now) == len(traps.ids) == len(last.ids))
    gains = np.ones(len(traps.ids))
    gains[match.now[same]] = last.handover.gains[match.before[same]]
    return gains if same.any() else None


def gains_by_id(ids: Integers, known_ids: Integers, gains: Floats, otherwise: Floats) -> Floats:
    _, here, there = np.intersect1d(ids, known_ids, assume_unique=True, return_indices=True)
    result = otherwise.copy()
    result[here] = gains[there]
    return result


class MeasuredPatterns:
    """The gains that were found for whole patterns, for whichever traps are next at those sites.

    It is never changed in place, so any thread may read it.
    """

    def __init__(self, tables: tuple[Floats, ...] = ()) -> None:
        self.tables = tables  # each with rows of x, y, z and the gain; oldest first
        self._sites = [dict(zip(_keys(t[:, :3]), t[:, 3].tolist(), strict=True)) for t in tables]

    def adding(self, positions_um: Floats, gains: Floats) -> "MeasuredPatterns":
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


def _keys(positions_um: Floats) -> list[tuple[int, ...]]:
    """Whole nanometres, rounded at a fraction that no lattice falls on."""
    return list(map(tuple, np.floor(1e3 * positions_um + 0.4321).astype(int).tolist()))
