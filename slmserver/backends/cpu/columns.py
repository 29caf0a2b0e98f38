"""A frame's traps as tables: sorted into columns that share an x and a z, and lines at one y."""

from typing import Any, NamedTuple

import numba
import numpy as np

from slmserver.arrays import Floats, Integers
from slmserver.backends import footprints
from slmserver.backends.cpu import trig
from slmserver.backends.cpu.kernels import allocating, compiled
from slmserver.backends.cpu.layouts import EMPHASIS
from slmserver.backends.cpu.records import Bytes, Float64s, Int32s, Int64s, numba_type, write
from slmserver.backends.cpu.simd import LANES
from slmserver.backends.cpu.spreading import set_phasor
from slmserver.backends.cpu.tables import TrapTables
from slmserver.compiling import POINTS, REAL, REALS, WHOLE, WHOLES, cached, taking

# Gratings that differ by less than this across the panel are the same in single precision.
_SAME_TURNS = 1e-7
_POLYNOMIALS = footprints.narrow_polynomials()
_TERMS, _TAPS = _POLYNOMIALS.shape
_COSINE, _SINE = (np.array(terms[::-1], np.float32) for terms in trig.coefficients()[:2])


class Columns(NamedTuple):
    """This describes a frame's columns, each of which is the traps that share an x and a z.

    Columns and defocuses are numbered in the order in which they first come up.
    """

    gratings: Floats  # the rows of `Gratings`, for each trap
    column_of_trap: Int32s  # each trap's column
    first_traps: Int32s  # each column's first trap
    defocus_of_column: Int32s  # each column's place in `defocuses`
    defocuses: Float64s  # the distinct curvatures
    counts: Int64s  # how many columns have each of them
    lowest_tilt: float
    highest_tilt: float


@allocating
def _group(keys: Int64s) -> tuple[Int32s, Int32s]:
    """Number the distinct keys. Returns each key's number, and where each number first comes up."""
    bits = 2
    while 1 << bits < 2 * len(keys):
        bits += 1
    slots, groups = np.zeros(1 << bits, np.int32), np.empty(len(keys), np.int32)
    firsts, count = np.empty(len(keys), np.int32), 0
    for k in range(len(keys)):
        slot = (keys[k] * -7046029254386353131 >> 64 - bits) & len(slots) - 1
        while slots[slot] and keys[firsts[slots[slot] - 1]] != keys[k]:
            slot = (slot + 1) & len(slots) - 1
        if not slots[slot]:
            firsts[count] = k
            slots[slot] = count = count + 1
        groups[k] = slots[slot] - 1
    return groups, firsts[:count]


@allocating
def _sorted_by(keys: Int32s, items: Int32s, kinds: int) -> tuple[Int32s, Int32s]:
    """Sort the items stably by keys[item]. Returns them, and where each key starts."""
    starts, result = np.zeros(kinds + 2, np.int32), np.empty(len(items), np.int32)
    for item in items:
        starts[keys[item] + 2] += 1
    for key in range(kinds):
        starts[key + 2] += starts[key + 1]
    for item in items:
        result[starts[keys[item] + 1]] = item
        starts[keys[item] + 1] += 1
    return result, starts[: kinds + 1]


@allocating
def _numbers(count: int) -> Int32s:
    numbers = np.empty(count, np.int32)
    for k in range(count):
        numbers[k] = k
    return numbers


@taking(POINTS, POINTS, WHOLE, WHOLE)
def find_columns(positions_um: Floats, matrix: Floats, width: int, height: int) -> tuple[Any, ...]:
    """Group the traps into columns, and return the fields of `Columns`."""
    count, finest = len(positions_um), (width**2 + height**2) / 4 / _SAME_TURNS
    gratings, keys = np.empty((4, count)), np.empty(count, np.int64)
    for part in range(4):
        x, y, z, start = matrix[part, 0], matrix[part, 1], matrix[part, 2], matrix[part, 3]
        for trap in range(count):
            place = positions_um[trap]
            gratings[part, trap] = start + x * place[0] + y * place[1] + z * place[2]
    for trap in range(count):
        keys[trap] = np.rint(gratings[2, trap] * finest)
    defocus_of_trap, defocus_firsts = _group(keys)
    for trap in range(count):
        keys[trap] = np.int64(np.rint(gratings[0, trap] * (width / _SAME_TURNS))) * count
        keys[trap] += defocus_of_trap[trap]
    column_of_trap, first_traps = _group(keys)
    defocus_of_column = np.empty(len(first_traps), np.int32)
    defocuses = np.empty(len(defocus_firsts))
    counts, lowest, highest = np.zeros(len(defocus_firsts), np.int64), np.inf, -np.inf
    for column in range(len(first_traps)):
        first_trap = first_traps[column]
        defocus_of_column[column] = defocus = defocus_of_trap[first_trap]
        defocuses[defocus] = gratings[2, defocus_firsts[defocus]]
        counts[defocus] = counts[defocus] + 1
        lowest = min(lowest, gratings[0, first_trap])
        highest = max(highest, gratings[0, first_trap])
    return (
        gratings,
        column_of_trap,
        first_traps,
        defocus_of_column,
        defocuses,
        counts,
        lowest,
        highest,
    )


@compiled
def _footprint(tilt: float, length: int, gain: float, taps: Floats, at: int) -> int:
    """Write the taps and return the first cell."""
    place = tilt * length - (_TAPS // 2 - 1)
    place -= length * np.floor(place / length)
    cell = min(int(place), length - 1)
    offset = np.float32(place - cell - 0.5)
    for k in range(_TAPS):
        total = np.float32(0)
        for power in range(_TERMS):
            total = total * offset + _POLYNOMIALS[power, k]
        taps[at, k] = total * gain
    return cell


@compiled
def _set_chirp(chirp: Floats, coordinates: Floats, carrier: float, curvature: float) -> None:
    for pixel in range(len(coordinates)):
        turns = (curvature * coordinates[pixel] + carrier) * coordinates[pixel]
        x, cosine, sine = np.float32(turns - np.rint(turns)), np.float32(0), np.float32(0)
        for k in range(len(_SINE)):
            cosine, sine = cosine * (x * x) + _COSINE[k], sine * (x * x) + _SINE[k]
        chirp[2 * pixel], chirp[2 * pixel + 1] = cosine, sine * x


@taking(
    numba_type(Bytes),
    *(POINTS, numba_type(Int32s), numba_type(Int32s), numba_type(Int32s), REALS),  # from `Columns`
    *(WHOLES, WHOLES, REALS),  # the fields of `Planes`
    *(WHOLE, REAL, REAL, REAL, REALS),
)
def tabulate(
    record: Bytes,
    gratings: Floats,
    column_of_trap: Int32s,
    first_traps: Int32s,
    defocus_of_column: Int32s,
    defocuses: Floats,
    plane_of_defocus: Integers,
    own_defocuses: Integers,
    planes: Floats,
    length: int,
    spacing: float,
    centre: float,
    carrier: float,
    coordinates: Floats,
) -> tuple[TrapTables, Int32s]:
    """Write the `TrapTables` to `record`. Returns them, and each sorted column's first trap.

    Each defocus uses the grid of one of the `planes`. Its columns are narrow if it is that plane's
    entry in `own_defocuses`, and otherwise wide. The taps count from the coordinate `centre`.
    """
    count, width = len(column_of_trap), len(first_traps)
    taps, cells = np.empty((width, _TAPS), np.float32), np.empty(width, np.int32)
    kinds = np.empty(width, np.int32)  # the planes' narrow columns, and then their wide ones
    for column in range(width):
        tilt = (gratings[0, first_traps[column]] - carrier) * spacing
        its_plane = plane_of_defocus[defocus_of_column[column]]
        gain = 0.0 if spacing > 1 else 1.0
        for power in range(len(EMPHASIS) if spacing > 1 else 0):
            gain = gain * tilt * tilt + EMPHASIS[power]
        cells[column] = _footprint(tilt, length, gain, taps, column)
        is_wide = own_defocuses[its_plane] != defocus_of_column[column]
        kinds[column] = its_plane + len(planes) * is_wide
    along = _sorted_by(cells, _numbers(width), length)[0]
    columns, bounds = _sorted_by(kinds, along, 2 * len(planes))

    ranks, first_cells = np.empty(width, np.int32), np.empty(width, np.int32)
    narrow_taps, sorted_firsts = np.empty((width, _TAPS), np.float32), np.empty(width, np.int32)
    for rank in range(width):
        column = columns[rank]
        ranks[column] = rank
        first_cells[rank] = cells[column]
        sorted_firsts[rank] = first_traps[column]
        for k in range(_TAPS):
            narrow_taps[rank, k] = taps[column, k]
    rank_of, keys = np.empty(count, np.int32), np.empty(count, np.int64)
    for trap in range(count):
        rank_of[trap] = ranks[column_of_trap[trap]]
        keys[trap] = np.rint(gratings[1, trap] * 2.0**31)
    order, starts = _sorted_by(rank_of, _numbers(count), width)
    line_of, line_firsts = _group(keys)

    padded = (count + LANES - 1) // LANES * LANES
    pistons, slopes = np.zeros(padded, np.int32), np.zeros(padded, np.int32)
    lines, trap_columns = np.zeros(padded, np.int32), np.zeros(padded, np.int32)
    for trap in range(count):
        given = order[trap]
        piston = gratings[3, given] + (gratings[0, given] - carrier) * centre
        pistons[trap] = np.int64(np.rint((piston - np.rint(piston)) * 2.0**32))
        slopes[trap], lines[trap], trap_columns[trap] = keys[given], line_of[given], rank_of[given]
    spare = np.empty(2 * LANES * len(line_firsts) + 16, np.float32)
    line_phasors = spare[-np.int64(spare.ctypes.data) % 64 // 4 :]
    for line in range(len(line_firsts)):
        set_phasor(line_phasors, line, 0.0, gratings[1, line_firsts[line]], 0.0)

    first_wide = bounds[len(planes)]
    narrow, wide_bounds = np.empty((len(planes), 2), np.int64), np.zeros(len(planes) + 1, np.int64)
    chirps = np.empty((len(planes), 2 * len(coordinates)), np.float32)
    curvatures = np.empty(len(planes) + width - first_wide)
    for plane in range(len(planes)):
        narrow[plane, 0], narrow[plane, 1] = bounds[plane], bounds[plane + 1]
        wide_bounds[plane + 1] = bounds[len(planes) + plane + 1] - first_wide
        curvatures[plane] = planes[plane]
        _set_chirp(chirps[plane], coordinates, carrier, planes[plane])
    wide_columns = np.empty(width - first_wide, np.int64)
    for wide in range(width - first_wide):
        wide_columns[wide] = first_wide + wide
        curvatures[len(planes) + wide] = defocuses[defocus_of_column[columns[first_wide + wide]]]

    tables = TrapTables(
        order,
        pistons,
        slopes,
        lines,
        trap_columns,
        line_phasors,
        starts,
        first_cells,
        narrow_taps,
        narrow,
        chirps,
        curvatures,
        wide_columns,
        wide_bounds,
    )
    write(record, tables)
    return tables, sorted_firsts


@cached
def strip_entries(
    column_starts: Integers,
    cells_x: Integers,
    taps_x: Floats,
    slopes: Integers,
    width: int,
    height: int,
) -> tuple[Any, ...]:
    """Return the last five fields of `StripTables`, for grids of this width and height."""
    count, strips = column_starts[-1], width // LANES
    cells_y, taps_y = np.empty(count, np.int32), np.empty((count, _TAPS), np.float32)
    for trap in range(count):
        cells_y[trap] = _footprint(slopes[trap] / 2.0**31, height, 1.0, taps_y, numba.int64(trap))
    starts = np.zeros(strips + 2, np.int64)
    for column in range(len(cells_x)):
        for strip in range(cells_x[column] // LANES, (cells_x[column] + _TAPS - 1) // LANES + 1):
            starts[strip % strips + 2] += column_starts[column + 1] - column_starts[column]
    for strip in range(strips):
        starts[strip + 2] += starts[strip + 1]
    traps, across = np.empty(starts[-1], np.int32), np.zeros((starts[-1], LANES), np.float32)
    for column in range(len(cells_x)):
        for strip in range(cells_x[column] // LANES, (cells_x[column] + _TAPS - 1) // LANES + 1):
            own, shift = strip % strips + 1, cells_x[column] - strip * LANES
            for trap in range(column_starts[column], column_starts[column + 1]):
                traps[starts[own]] = trap
                for k in range(max(0, -shift), min(_TAPS, LANES - shift)):
                    across[starts[own], shift + k] = taps_x[column, k]
                starts[own] += 1
    return starts[:-1], traps, across, cells_y, taps_y
