"""A checked set of traps, from whatever a caller sent."""

import reprlib
from functools import lru_cache
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from slmserver.arrays import Bools, Floats, Integers
from slmserver.compiling import POINTS, REALS, WHOLES, taking
from slmserver.optics import Optics

MAX_TRAPS = 25_000
DARK = 1e-6  # an amplitude this far under the largest is lost in single-precision rounding
_MAX_ID = 2**53  # what MATLAB's doubles and JSON readers hold exactly
_NUMBERS = (int, float, np.integer, np.floating)
_ROWS = (list, tuple, np.ndarray)


class TrapError(ValueError):
    """The traps are unusable. `trap` is the index of the first one at fault, if there is one."""

    def __init__(self, field: str, problem: str, trap: int | None = None) -> None:
        super().__init__(field, problem, trap)
        self.field, self.problem, self.trap = field, problem, trap

    def __str__(self) -> str:
        where = "" if self.trap is None else f" trap {self.trap}"
        return f"{self.field}:{where} {self.problem}"


class Traps(NamedTuple):
    """Traps as they were requested. The amplitudes are relative, and the ids distinct."""

    positions_um: Floats  # N x 3
    amplitudes: Floats
    ids: Integers


def check_traps(optics: Optics, positions_um: Any, amplitudes: Any, ids: Any) -> Traps:
    """Copy the input into read-only arrays, or raise TrapError."""
    positions = _read_only(check_positions(optics, positions_um))
    ones, numbers = _defaults(count := len(positions))
    return Traps(
        positions,
        ones if amplitudes is None else _read_only(_check_amplitudes(amplitudes, count)),
        numbers if ids is None else _read_only(_check_ids(ids, count)),
    )


@taking(WHOLES, WHOLES)
def rows_of(ids: Integers, known: Integers) -> Integers:
    """Where each id first comes in `known`, or -1."""
    bits = 2
    while 1 << bits < 2 * len(known):
        bits += 1
    slots, rows = np.zeros(1 << bits, np.int32), np.empty(len(ids), np.int64)
    for k in range(len(known) + len(ids)):
        key = known[k] if k < len(known) else ids[k - len(known)]
        slot = (key * -7046029254386353131 >> 64 - bits) & len(slots) - 1  # Fibonacci hashing
        while slots[slot] and known[slots[slot] - 1] != key:
            slot = (slot + 1) & len(slots) - 1
        if k >= len(known):
            rows[k - len(known)] = slots[slot] - 1
        elif not slots[slot]:
            slots[slot] = k + 1
    return rows


def _read_only(array: Any) -> Any:
    array.setflags(write=False)
    return array


@lru_cache(maxsize=4)
def _defaults(count: int) -> tuple[Floats, Integers]:
    return _read_only(np.ones(count)), _read_only(np.arange(count))


def check_positions(optics: Optics, value: Any, field: str = "positions_um") -> Floats:
    """N x 3 positions inside the field of view. A flat (x, y) or (x, y, z) is one trap."""
    array = _numbers(field, [] if value is None else value)
    if array.size == 0:
        raise TrapError(field, "there are no traps; at least one is needed")
    if array.ndim == 1 and len(array) in (2, 3):
        array = array[None]
    if array.ndim != 2 or array.shape[1] not in (2, 3):
        raise TrapError(field, f"must be N x 2 or N x 3, one row a trap, not {_shape(array)}")
    array, limits_um = np.ascontiguousarray(array, float), optics.limits_um
    positions, trap, axis = _inside(array, optics.offset_um, limits_um)
    if trap >= 0:
        value_um = positions[trap, axis]
        problem = f"is outside the field of view of +-{limits_um[axis]:.6g} um"
        if offset_um := optics.offset_um[axis]:
            problem += f" once the offset of {offset_um:g} um is added"
        if not np.isfinite(value_um):
            problem = "is not a finite number"
        raise TrapError(field, f"has {'xyz'[axis]} = {value_um:g}, which {problem}", trap)
    return positions


@taking(POINTS, REALS, REALS)
def _inside(given: Floats, offset: Floats, limits: Floats) -> tuple[Floats, int, int]:
    """An N x 3 copy; and the trap and the axis at which it stops, outside the limits, or -1."""
    positions = np.empty((len(given), 3))
    for trap in range(len(given)):
        for axis in range(3):
            positions[trap, axis] = value = given[trap, axis] if axis < given.shape[1] else 0.0
            if not abs(value + offset[axis]) <= limits[axis]:
                return positions, trap, axis
    return positions, -1, -1


@taking(REALS)
def _all_positive(values: Floats) -> bool:
    count = 0
    for value in values:
        count += 0 < value < np.inf
    return count == len(values)


@taking(WHOLES)
def _first_bad_id(ids: Integers) -> tuple[int, int]:
    """A trap whose id is too large or is taken, and the first with that id; or -1."""
    rows = rows_of(ids, ids)
    for trap in range(len(ids)):
        if rows[trap] != trap or not -_MAX_ID <= ids[trap] <= _MAX_ID:
            return trap, rows[trap]
    return -1, -1


def _check_amplitudes(value: Any, count: int) -> Floats:
    amplitudes = one_each("amplitudes", value, count).astype(float)
    if _all_positive(amplitudes):
        return amplitudes
    refuse("amplitudes", amplitudes, ~np.isfinite(amplitudes), "is not a finite number")
    refuse("amplitudes", amplitudes, amplitudes < 0, "is negative")
    if not amplitudes.any():
        raise TrapError("amplitudes", "all are zero; at least one trap needs light")
    return amplitudes


def _check_ids(value: Any, count: int) -> Integers:
    given = one_each("ids", value, count)
    if given.dtype.kind != "i":
        given = given.astype(float) if given.dtype.kind == "f" else given
        refuse("ids", given, ~(np.rint(given) == given), "is not a whole number")
        refuse("ids", given, abs(given) > _MAX_ID, "is beyond +-2**53")
    second, first = _first_bad_id(ids := given.astype(np.int64))
    if second != first:
        raise TrapError("ids", f"has id {ids[first]}, a duplicate of trap {first}'s", second)
    if second >= 0:
        raise TrapError("ids", f"has {ids[second]:g}, which is beyond +-2**53", second)
    return ids


def one_each(field: str, value: Any, count: int) -> Any:
    """A flat array with a number for each trap, or else TrapError."""
    array = _numbers(field, value)
    if array.size != count or array.size != max(array.shape, default=1):
        raise TrapError(
            field, f"must have one value for each of {count} traps, not {_shape(array)}"
        )
    return array.reshape(count)


def refuse(field: str, values: Any, bad: Bools, problem: str) -> None:
    """Raise TrapError for the first of the values that is `bad`, if any is."""
    if bad.any():
        trap = int(bad.argmax())
        raise TrapError(field, f"has {values[trap]:g}, which {problem}", trap)


def _shape(array: Any) -> str:
    return " x ".join(map(str, array.shape)) or "a single number"


def _numbers(field: str, value: Any) -> Any:
    """A real array. NumPy alone would take True for 1 and would not say which row is ragged."""
    if type(value) is np.ndarray and value.dtype.kind in "iuf" and value.size <= MAX_TRAPS:
        return value
    is_list = isinstance(value, list | tuple)
    if (is_list or np.ndim(value) > 0) and len(value) > MAX_TRAPS:
        raise TrapError(field, f"there are {len(value)} traps, more than the limit of {MAX_TRAPS}")
    if is_list and not _is_plain(value):
        _find_bad_entry(field, value)
    array = np.asarray(value)
    if array.dtype.kind not in "iuf":
        raise TrapError(field, f"must hold real numbers, not {reprlib.repr(value)}")
    return array


def _is_plain(items: list[Any] | tuple[Any, ...]) -> bool:
    """The common cases, decided without a Python loop."""
    kinds = set(map(type, items))
    if kinds and kinds <= {list, tuple} and len(set(map(len, items))) == 1:
        kinds = set(map(type, chain.from_iterable(items)))
    return kinds <= {int, float}


def _find_bad_entry(field: str, items: list[Any] | tuple[Any, ...]) -> None:
    def describe(item: Any) -> str:
        return f"{len(item)} values" if isinstance(item, _ROWS) else "a single value"

    for trap, item in enumerate(items):
        for entry in item if isinstance(item, _ROWS) else [item]:
            if not isinstance(entry, _NUMBERS) or isinstance(entry, bool):
                raise TrapError(field, f"has {reprlib.repr(entry)}, which is not a number", trap)
        if describe(item) != describe(items[0]):
            raise TrapError(
                field, f"has {describe(item)} but trap 0 has {describe(items[0])}", trap
            )
