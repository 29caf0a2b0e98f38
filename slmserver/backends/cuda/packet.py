"""All that the device is told of a frame, laid out in compiled code as packet.cu reads it.

A graph freezes its kernels' arguments, so every size and address that changes is in the packet.
Kernels do the transfers, because a graph's own copies have fixed sizes and addresses.
"""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numba import types
from numpy.typing import NDArray

from slmserver.arrays import Complexes, Floats, Integers
from slmserver.compiling import POINTS, REAL, REALS, WHOLE, WHOLES, cached

HEADER_BYTES, INPUT_BYTES = 48, 40

# By instruction count, a plane's two FFTs cost about as much as this many loose traps.
_PLANE_TRAPS = 6
_MOST_PLANES = 64
_TRAP_WORDS = 6  # beside the taps: two for the curvature, two tilts, a piston and a first cell

Words = NDArray[np.uint32]


class SpotTables(NamedTuple):
    """These tables are what a path needs to know of one set of positions."""

    tables: Words
    places: Integers  # where each spot is in the sweeps' drive and field
    loose: int = 0  # the first place of a loose trap, which is one that is on no plane
    planes: int = 0  # how many planes have a transform


def most_table_bytes(spots: int, taps: int, length: int) -> int:
    """Return the most bytes that the fused path's tables can take for this many spots."""
    planes = min(_MOST_PLANES, spots // _PLANE_TRAPS)
    return 4 * ((_TRAP_WORDS + taps) * spots + planes * (length + 1))


def _tabulate(
    positions_um: Floats,
    offset_um: Floats,
    per_um: Floats,
    polynomials: Floats,
    length: int,
    corner: float,
    off_centre: float,
) -> tuple[Words, Integers, int, int]:
    """Make the tables of sweep.cu, with the traps sorted by plane and then by first cell.

    `per_um` is 4 x 3: the gratings of a step along each axis. `corner` is the largest squared
    distance from the panel's centre, and the taps count from `off_centre`; both are in pixels.
    """
    count, reach = len(positions_um), polynomials.shape[1]
    gratings = np.empty((4, count))
    for part in range(4):
        by_x, by_y, by_z = per_um[part]
        x_um, y_um, z_um = offset_um
        for trap in range(count):
            gratings[part, trap] = (
                by_x * (positions_um[trap, 0] + x_um)
                + by_y * (positions_um[trap, 1] + y_um)
                + by_z * (positions_um[trap, 2] + z_um)
            )
    tilt_x, tilt_y, curvature, piston = gratings[0], gratings[1], gratings[2], gratings[3]

    # Two defocuses count as one only if they differ by less than single precision can tell.
    # Each is known by its first trap, its leader, which a hash table finds.
    defocuses, leaders = np.empty(count, np.int64), np.empty(count, np.int64)
    wrap = (4 << int(np.log2(count))) - 1
    members, buckets = np.zeros(count, np.int64), np.full(wrap + 1, -1, np.int32)
    for trap in range(count):
        defocuses[trap] = np.rint(curvature[trap] * corner * 1e7)
        if trap and defocuses[trap] == defocuses[trap - 1]:
            leaders[trap] = leaders[trap - 1]
        else:
            at = (defocuses[trap] * 0x2545F4914F6CDD1D >> 32) & wrap
            while buckets[at] >= 0 and defocuses[buckets[at]] != defocuses[trap]:
                at = (at + 1) & wrap
            if buckets[at] < 0:
                buckets[at] = trap
            leaders[trap] = buckets[at]
        members[leaders[trap]] += 1
    plane_of_leader, planes, loose = np.full(count, -1), 0, 0
    full, candidates = np.empty(count, np.int64), 0
    for trap in range(count):
        full[candidates] = trap
        candidates += members[trap] >= _PLANE_TRAPS
    while planes < min(candidates, _MOST_PLANES):
        fullest = full[0]
        for leader in full[:candidates]:
            fullest = leader if members[leader] > members[fullest] else fullest
        plane_of_leader[fullest], planes, loose = planes, planes + 1, loose + members[fullest]
        members[fullest] = 0

    # A counting sort, whose running totals are the table of starts.
    size = (_TRAP_WORDS + reach) * count
    tables = np.zeros(size + planes * (length + 1), np.uint32)
    starts, cells, places = tables[size:], np.empty(count, np.int64), np.empty(count, np.int64)
    for trap in range(count):
        cell = int(np.floor(tilt_x[trap] * length)) - (reach // 2 - 1)
        cell += length * (cell < 0)  # this usually spares the division below
        cells[trap] = cell if 0 <= cell < length else cell % length
        plane = plane_of_leader[leaders[trap]]
        if plane >= 0:
            key = plane * (length + 1) + cells[trap] + 1
            places[trap] = starts[key]
            starts[key] += 1
    total = 0
    for key in range(len(starts)):
        total += starts[key]
        starts[key] = total

    lenses, offsets, spare = tables[: 2 * count].view(np.int64), np.empty(count, np.float32), loose
    for trap in range(count):
        plane = plane_of_leader[leaders[trap]]
        if plane >= 0:
            places[trap] += starts[plane * (length + 1) + cells[trap]]
            piston[trap] += tilt_x[trap] * off_centre
        else:
            places[trap], spare = spare, spare + 1
        place = places[trap]
        lenses[place] = int(curvature[trap] * 2.0**62)
        tables[2 * count + place] = int(np.rint(tilt_x[trap] * 2.0**31))
        tables[3 * count + place] = int(np.rint(tilt_y[trap] * 2.0**31))
        tables[4 * count + place] = int(np.rint(piston[trap] * 2.0**32))
        tables[5 * count + place] = cells[trap]
        offsets[place] = tilt_x[trap] * length - np.floor(tilt_x[trap] * length) - 0.5
    for tap in range(reach):
        first = (_TRAP_WORDS + tap) * count
        taps = tables[first : first + count].view(np.float32)
        for degree in range(len(polynomials)):
            coefficient = np.float32(polynomials[degree, tap])
            for place in range(count):
                taps[place] = taps[place] * offsets[place] + coefficient
    return tables, places, loose, planes


def _pack(
    packet: Words,
    tables: Words,
    places: Integers,
    loose: int,
    planes: int,
    amplitudes: Floats,
    parked: Floats,
    seed: Complexes,
    moving: Floats,
    share: Floats,
    steer: Floats,
    origin: Integers,
    old_slot: int,
    new_slot: int,
    first: int,
    end: int,
    destination: int,
) -> int:
    """Write `SpotTables`, a `Setpoint` and the rest of the header. Returns the bytes written."""
    count, reals = len(places), packet.view(np.float32)
    sizes = len(amplitudes), len(parked), len(seed), len(moving), len(share), len(steer)
    if not min(sizes) == max(sizes) == len(origin) == count:
        raise ValueError("the setpoint is not for the spots that were planned")
    at = HEADER_BYTES // 4
    for spot in range(count):
        reals[at], reals[at + 1] = seed[spot].real, seed[spot].imag
        reals[at + 2], reals[at + 3] = amplitudes[spot], parked[spot]
        reals[at + 4], reals[at + 5] = moving[spot], share[spot]
        reals[at + 6], packet[at + 7] = steer[spot], origin[spot]
        packet[at + 8], packet[at + 9] = places[spot], 0
        at += INPUT_BYTES // 4
    rest = packet[at:]
    for word in range(len(tables)):
        rest[word] = tables[word]
    size = 4 * (at + len(tables))
    header = (count, loose, planes, size, old_slot, new_slot, first, end)
    for word in range(len(header)):
        packet[word] = header[word]
    packet[8], packet[9] = destination, destination >> 32
    return size


# These two compile when first asked for, so that a machine with no GPU never waits for them.


@cache
def compiled_tabulate() -> Callable[..., Any]:
    """Return the compiled function that makes the fields of `SpotTables` for the fused path."""
    return cached(_tabulate, POINTS, REALS, POINTS, POINTS, WHOLE, REAL, REAL)


@cache
def compiled_pack() -> Callable[..., int]:
    """Return the compiled function that writes a frame's packet."""
    words = types.Array(types.uint32, 1, "C")
    real, complex_, whole = (
        types.Array(kind, 1, "A", readonly=True) for kind in (REAL, types.complex128, WHOLE)
    )
    setpoint = real, real, complex_, real, real, real
    return cached(_pack, words, words, WHOLES, WHOLE, WHOLE, *setpoint, whole, *5 * [WHOLE])
