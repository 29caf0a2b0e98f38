"""Which known trap each new one is, by its id or by its site."""

from typing import NamedTuple

import numpy as np

from slmserver.arrays import Bools, Floats, Integers
from slmserver.compiling import POINTS, REALS, WHOLES, taking
from slmserver.optics import Optics
from slmserver.solver.traps import DARK, Traps, rows_of

_SAME_UM = _SAME_RATIO = 1e-9


class Match(NamedTuple):
    """How a frame's traps follow from those of the frame before."""

    origin: Integers  # each trap's place in the last frame, or -1
    steps: Floats  # how far it goes, in spot widths; infinite if it is new
    carried: Bools  # whether it is lit in both frames, and so may carry an atom
    rigid: bool  # the same traps and depths, at most shifted as a whole


def match_traps(optics: Optics, last: Traps, traps: Traps) -> Match:
    """Match the traps by id. `last` may be empty."""
    return Match(*_match(*last, *traps, optics.spot_width_um))


@taking(POINTS, REALS, WHOLES, POINTS, REALS, WHOLES, REALS)
def _match(
    old_um: Floats,
    old_amplitudes: Floats,
    old_ids: Integers,
    new_um: Floats,
    amplitudes: Floats,
    ids: Integers,
    widths_um: Floats,
) -> tuple[Integers, Floats, Bools, bool]:
    origin, steps, carried = rows_of(ids, old_ids), np.empty(len(ids)), np.zeros(len(ids), np.bool_)
    old_most, most = old_amplitudes.max() if len(old_ids) else 0.0, amplitudes.max()
    rigid = len(ids) == len(old_ids) and origin[0] >= 0
    for trap in range(len(ids)):
        before, squared = origin[trap], 0.0
        if before < 0:
            steps[trap], rigid = np.inf, False
            continue
        for axis in range(3):
            step_um = new_um[trap, axis] - old_um[before, axis]
            squared += (step_um / widths_um[axis]) ** 2
            rigid = rigid and abs(step_um - new_um[0, axis] + old_um[origin[0], axis]) < _SAME_UM
        was, now = old_amplitudes[before] / old_most, amplitudes[trap] / most
        steps[trap], carried[trap] = np.sqrt(squared), min(was, now) >= DARK
        rigid = rigid and abs(now - was) <= _SAME_RATIO * was
    return origin, steps, carried, rigid


def rows_at(positions_um: Floats, known_um: Floats) -> Integers:
    """Where each of N x 3 sites first comes among the known ones, to a nanometre, or -1."""
    return _rows_at(*(np.ascontiguousarray(at_um, float) for at_um in (positions_um, known_um)))


def same_sites(positions_um: Floats, known_um: Floats) -> Integers | None:
    """Their `rows_at`, if these distinct sites are just the known ones in some order."""
    if len(positions_um) != len(known_um):
        return None
    rows = rows_at(positions_um, known_um)
    return None if np.count_nonzero(rows < 0) else rows


@taking(POINTS)
def _hashes(positions_um: Floats) -> Integers:
    """64 bits for each site, from whole nanometres rounded at a fraction that no lattice is on."""
    hashes = np.empty(len(positions_um), np.int64)
    for site in range(len(hashes)):
        bits = np.uint64(1)
        for axis in range(3):
            whole_nm = np.int64(np.floor(1e3 * positions_um[site, axis] + 0.4321))
            bits = (bits + np.uint64(whole_nm)) * np.uint64(0x9E3779B97F4A7C15)
            bits ^= bits >> np.uint64(29)
        hashes[site] = bits
    return hashes


@taking(POINTS, POINTS)
def _rows_at(positions_um: Floats, known_um: Floats) -> Integers:
    return rows_of(_hashes(positions_um), _hashes(known_um))
