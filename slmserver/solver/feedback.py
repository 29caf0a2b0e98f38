"""Depths corrected by measurement. A trap's gain multiplies the amplitude that was asked for."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from slmserver.arrays import Floats, Integers
from slmserver.solver import spacing
from slmserver.solver.divergence import Measurement, divergence_warnings
from slmserver.solver.frame import Frame
from slmserver.solver.matching import Match
from slmserver.solver.traps import TrapError, Traps, one_each, refuse, rows_of

MOST_PATTERNS = 16
# In amplitude. A wrong measurement, such as that of an empty trap, must not cost the others theirs.
_LARGEST_STEP, _LARGEST_GAIN = 1.25, 2.0


@dataclass(frozen=True, eq=False)
class Round:
    """A round of feedback: its result, and what the next one on the same traps compares with."""

    gains: Floats
    warnings: list[str]
    last: Measurement
    best: Measurement
    traps: tuple[bytes, ...]


def next_round(previous: Round | None, frame: Frame, intensities: Any, strength: float) -> Round:
    """New gains, from an intensity or a light shift for each trap."""
    now = _measurement(frame, intensities)
    known, logs = ~np.isnan(now.errors), np.log(now.gains)
    steps = -strength * (now.errors[known] - now.errors[known].mean())
    wanted = logs[known] + steps
    logs[known] += steps.clip(-np.log(_LARGEST_STEP), np.log(_LARGEST_STEP))
    logs = logs.clip(-np.log(_LARGEST_GAIN), np.log(_LARGEST_GAIN))
    limited = np.count_nonzero(~np.isclose(logs[known], wanted))
    warnings, best = [f"the correction of {limited} traps was limited"] * bool(limited), now
    if previous and previous.traps == _identity(frame):
        warnings += divergence_warnings(frame.positions_um, previous.best, previous.last, now)
        best = min(now, previous.best, key=lambda measurement: measurement.spread)
    return Round(np.exp(logs), warnings, now, best, _identity(frame))


def best_round(previous: Round | None, frame: Frame) -> Round:
    """Back to the gains that gave the least spread."""
    if previous is None or previous.traps != _identity(frame):
        raise TrapError("best", "these are not the traps of the latest feedback; use clear instead")
    return Round(previous.best.gains, [], previous.best, previous.best, previous.traps)


def _measurement(frame: Frame, intensities: Any) -> Measurement:
    measured = one_each("intensities", intensities, len(frame.ids)).astype(float)
    known = ~np.isnan(measured) & (frame.handover.spots.amplitudes[: len(measured)] > 0)
    refuse("intensities", measured, np.isinf(measured), "is not a finite number")
    # A light shift is in proportion to the depth, with the sign of the detuning.
    sign = -1 if 2 * np.count_nonzero(measured[known] < 0) > np.count_nonzero(known) else 1
    problem = f"is not {'positive' if sign > 0 else 'negative like the others'}"
    refuse(
        "intensities", measured, known & ~(sign * measured > 0), f"{problem}; send NaN to skip it"
    )
    if np.count_nonzero(known) < 2:
        raise TrapError("intensities", "must have a value for at least two lit traps")
    errors, gains = np.full(len(measured), np.nan), frame.handover.gains
    errors[known] = np.log(sign * measured[known]) / 2 - np.log(frame.amplitudes[known])
    return Measurement(np.ones(len(measured)) if gains is None else gains, errors)


def _identity(frame: Frame) -> tuple[bytes, ...]:
    return tuple(array.tobytes() for array in (frame.ids, frame.positions_um, frame.amplitudes))


def carried_gains(gains: Floats, traps: Traps, match: Match) -> Floats | None:
    """A trap takes its gain along, unless its id has only been reused in another pattern."""
    same = (match.steps <= spacing.JUMP) | (
        len(traps.ids) == len(gains) and match.origin.min() >= 0
    )
    return np.where(same, gains[match.origin], 1.0) if same.any() else None


def gains_by_id(ids: Integers, known_ids: Integers, gains: Floats, otherwise: Floats) -> Floats:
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
