"""The traps that carry atoms, from each frame of a move to the next, in one compiled call."""

from typing import NamedTuple

import numpy as np
from numba import types

from slmserver.arrays import Complexes, Floats, Integers, Mask
from slmserver.compiling import COMPLEXES, POINTS, REAL, REALS, WHOLES, taking
from slmserver.solver.frame import Frame
from slmserver.solver.traps import rows_of

# The columns of one frame's table, which has a row for each trap. An amplitude is as asked for,
# with feedback's gains; a depth is the intensity over the amplitude's square.
_RE, _IM, _AMPLITUDE, _DEPTH, _X = range(5)
# Those of the table that lasts: the inverse of the first depth; and at the last measurement
# half-way through a refresh, the part of its light that the trap kept, and its step.
_PER_FIRST, _KEPT, _STEP_X = range(3)
_TABLE = types.Array(REAL, 2, "C")
_NO_BOOSTS = np.empty(0)


class Change(NamedTuple):
    """From one frame to the next. `solver.figures` and `floor` have the definitions."""

    q_min: float
    phase_step_rad: float
    uniformity: float
    depth_change: float  # since the start
    dip: float  # if each trap keeps the part of its light that was last measured
    other_step: float  # the most that a step differs from the one then, in spot widths


class Carried:
    """With nothing parked, amplitudes mean something only next to each other."""

    def __init__(self, start: Frame, ids: Integers, parks: bool, widths_um: Floats) -> None:
        self.ids, self._parks, self._per_um = ids, parks, 1 / widths_um
        self._scale = 1 / start.amplitudes.max()
        self._before, self._after = np.ones((2, len(ids), _X + 3))
        self._lasting = np.zeros((len(ids), _STEP_X + 3))
        self._frame = self._last_frame = start
        self._rows = self._last_rows = rows_of(ids, start.ids)
        self._norm = self._first_total = 1.0
        self.advance(start)
        depths = np.maximum(self._after[:, _DEPTH] * self._norm**2, 1e-300)
        self._lasting[:, _PER_FIRST], self._first_total = 1 / depths, float(depths.sum())

    def advance(self, frame: Frame) -> Change:
        self._last_frame, self._last_rows, self._frame = self._frame, self._rows, frame
        if frame.ids is not self._last_frame.ids:
            self._rows = rows_of(self.ids, frame.ids)
        self._before, self._after, boosts = self._after, self._before, frame.handover.boosts
        self._norm, q_min, step_rad, uniformity, total, dip, other_step = _advance(
            self._before, self._after, self._lasting, self._rows,
            frame.field, frame.positions_um, frame.aimed, _NO_BOOSTS if boosts is None else boosts,
            self._scale, self._norm, self._parks, self._per_um,
        )  # fmt: skip
        return Change(q_min, step_rad, uniformity, total / self._first_total, dip, other_step)

    def midway(self) -> tuple[Mask, Mask, Floats]:
        """The last two masks, and the positions half-way between them."""
        places_um = _midway(self._before, self._after, self._lasting)
        return self._last_frame.mask, self._frame.mask, places_um

    def dip_through(self, field: Complexes) -> float:
        """`field` is the one at `midway`, on point pixels. Later dips go by it too."""
        old, new = self._last_frame.handover.factors, self._frame.handover.factors
        if old is not None or new is not None:
            field *= (
                (1 if old is None else old[self._last_rows])
                + (1 if new is None else new[self._rows])
            ) / 2
        return _dip_through(self._before, self._after, self._lasting, field)


@taking(_TABLE, _TABLE, _TABLE)
def _dip(before: Floats, after: Floats, lasting: Floats) -> float:
    lowest, old_total, total = np.inf, 0.0, 0.0
    for trap in range(len(before)):
        old, new = before[trap, _DEPTH], after[trap, _DEPTH]
        lowest = min(lowest, new, lasting[trap, _KEPT] * ((old + new) / 2 + 1e-300))
        old_total, total = old_total + old, total + new
    return float(lowest / max(min(old_total, total) / len(before), 1e-300))


@taking(_TABLE, _TABLE, _TABLE)
def _midway(before: Floats, after: Floats, lasting: Floats) -> Floats:
    places_um = np.empty((len(before), 3))
    for trap in range(len(before)):
        for axis in range(3):
            step_um = after[trap, _X + axis] - before[trap, _X + axis]
            lasting[trap, _STEP_X + axis] = step_um
            places_um[trap, axis] = after[trap, _X + axis] - step_um / 2
    return places_um


@taking(_TABLE, _TABLE, _TABLE, COMPLEXES)
def _dip_through(before: Floats, after: Floats, lasting: Floats, field: Complexes) -> float:
    for trap in range(len(field)):
        amplitude = (before[trap, _AMPLITUDE] + after[trap, _AMPLITUDE]) / 2
        depth = (field[trap].real ** 2 + field[trap].imag ** 2) / amplitude**2
        lasting[trap, _KEPT] = depth / ((before[trap, _DEPTH] + after[trap, _DEPTH]) / 2 + 1e-300)
    return _dip(before, after, lasting)


@taking(
    _TABLE,
    _TABLE,
    _TABLE,
    WHOLES,
    COMPLEXES,
    POINTS,
    REALS,
    REALS,
    REAL,
    REAL,
    types.boolean,
    REALS,
)
def _advance(
    before: Floats, after: Floats, lasting: Floats, rows: Integers,
    field: Complexes, positions_um: Floats, aimed: Floats, boosts: Floats,
    scale: float, old_norm: float, parks: bool, per_um: Floats,
) -> tuple[float, float, float, float, float, float, float]:  # fmt: skip
    """Fill in `after`. Returns what its amplitudes are divided by, and then the figures."""
    squares, total, least, most, other_step = 0.0, 0.0, np.inf, 0.0, 0.0
    for trap in range(len(rows)):
        row = rows[trap]
        light, amplitude = field[row], aimed[row] * scale
        depth = (light.real**2 + light.imag**2) / amplitude**2
        after[trap, _RE], after[trap, _IM] = light.real, light.imag
        after[trap, _AMPLITUDE], after[trap, _DEPTH] = amplitude, depth
        squares, total = squares + amplitude**2, total + depth
        if len(boosts):
            depth /= boosts[row] ** 2
        least, most = min(least, depth), max(most, depth)
        for axis in range(3):
            after[trap, _X + axis] = place_um = positions_um[row, axis]
            change_um = place_um - before[trap, _X + axis] - lasting[trap, _STEP_X + axis]
            other_step = max(other_step, abs(change_um) * per_um[axis])

    norm = 1.0 if parks else np.sqrt(squares)
    q_min, widest, least_order, per_old, per_new = np.inf, 1 + 0j, 1.0, 1 / old_norm, 1 / norm
    for trap in range(len(rows)):
        start = complex(before[trap, _RE], before[trap, _IM])
        end = complex(after[trap, _RE], after[trap, _IM])
        change, turn = end - start, end * start.conjugate()
        along = -(start * change.conjugate()).real / max(change.real**2 + change.imag**2, 1e-300)
        lowest = start + min(max(along, 0.0), 1.0) * change
        wanted = min(before[trap, _AMPLITUDE] * per_old, after[trap, _AMPLITUDE] * per_new)
        intensity = (lowest.real**2 + lowest.imag**2) * lasting[trap, _PER_FIRST]
        if intensity < q_min * wanted**2:
            q_min = intensity / wanted**2
        # Like the cosine, re / (|re| + |im|) falls as the angle grows, and it needs no root.
        size = abs(turn.real) + abs(turn.imag)
        if turn.real < least_order * size:
            widest, least_order = turn, turn.real / size
    step_rad, dip = abs(np.arctan2(widest.imag, widest.real)), _dip(before, after, lasting)
    uniformity = 2 * least / max(most + least, 1e-300)
    return norm, q_min, step_rad, uniformity, total * norm**2, dip, other_step
