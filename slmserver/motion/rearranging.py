"""Where a `rearrange` request leaves each atom."""

import math
import reprlib
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from slmserver.arrays import Bools, Floats, Integers
from slmserver.motion.paths import Clearance, PlanError
from slmserver.motion.plan import Plan
from slmserver.motion.refilling import refills
from slmserver.motion.requests import RearrangeKeys
from slmserver.motion.sorting import in_planes, sort_atoms
from slmserver.motion.spares import resting_places
from slmserver.optics import Optics
from slmserver.solver.traps import TrapError, Traps, refuse, rows_of

_APART = 2.5  # spot widths that paths keep between them, where the longest is cut short
_MOST_HOLES = 1 / 3  # of the targets, in a later round that is not remembered

#: The species of the atom in each trap, and of each target; or None for both.
Species = list[Integers | None]


class Rounds:
    """Rounds remembers how recent plans with `keep_spare` ended, and with which species."""

    def __init__(self) -> None:
        self._ends: deque[tuple[int, Species]] = deque(maxlen=256)

    def add(self, end: Traps, targets_um: Floats, species: Species) -> None:
        """Remember a round, and forget the oldest if there are too many."""
        self._ends.appendleft((_key(end, targets_um), species))

    def ended_in(self, pattern: Traps, targets_um: Floats) -> Species | None:
        """Return the species of the round to these targets that ended in a pattern, if one did."""
        key = self._ends and _key(pattern, targets_um)
        return next((species for known, species in self._ends if known == key), None)


def _key(pattern: Traps, targets_um: Floats) -> int:
    return hash((pattern.positions_um.tobytes(), pattern.ids.tobytes(), targets_um.tobytes()))


class Rearrangement:
    """A rearrangement is a `rearrange` request, checked as far as can be without the traps."""

    def __init__(self, request: RearrangeKeys, goal: Traps, rounds: Rounds) -> None:
        self._request, self._goal, self._rounds = request, goal, rounds
        self._occupied = _check_occupied(request.occupied)
        self._species: Species = []
        if request.species is not None or request.target_species is not None:
            self._species = [
                _check_species("species", request.species, self._occupied),
                _check_species("target_species", request.target_species, goal.ids >= 0),
            ]

    def plan(
        self,
        optics: Optics,
        start: Traps,
        clearance: Clearance,
        plan_to: Callable[[Traps], Plan],
        depth_is_held: bool,
    ) -> tuple[Integers, Plan]:
        """Return the targets that get filled, and the plan that `plan_to` makes for the end."""
        request, targets_um, loaded = self._request, self._goal.positions_um, self._loaded(start)
        apart_um = None
        if request.floor:
            apart_um = np.maximum(_APART * optics.spot_width_um, request.min_distance_um)
        gap_um = float(optics.spot_width_um[2]) if request.within_layers else None
        sites, targets = in_planes(
            [start.positions_um, targets_um], self._species_in(start), gap_um
        )
        atoms = sites[loaded]
        filled, chosen = sort_atoms(atoms, targets, request.partial, apart_um)
        ends = targets[filled]

        def spare_after(chosen: Integers) -> Integers:
            return np.delete(np.arange(len(atoms)), chosen) if request.keep_spare else chosen[:0]

        def planned(chosen: Integers, ends_um: Floats) -> tuple[Integers, Plan]:
            rows = loaded[chosen]
            amplitudes = start.amplitudes[rows]
            if request.amplitudes is not None:
                wanted = self._goal.amplitudes[filled]
                if len(rows) > len(filled) and wanted.any() and not depth_is_held:
                    # Amplitudes are only relative, so the spare atoms take on the targets' scale.
                    amplitudes /= math.hypot(*amplitudes[: len(filled)])
                    amplitudes *= math.hypot(*wanted)
                amplitudes[: len(filled)] = wanted
            return filled, plan_to(Traps(ends_um, amplitudes, start.ids[rows]))

        if self._is_later_round(start):
            for refill in refills(atoms, ends, clearance, request.keep_spare, request.detour):
                spare = spare_after(refill)
                with suppress(PlanError):  # the next choice moves more atoms, and meets fewer
                    return planned(np.append(refill, spare), (ends + atoms[spare]).positions_um)
        if len(spare := spare_after(chosen)):
            places = resting_places(atoms[spare], sites, targets_um, clearance)
            ends, chosen = ends + places, np.append(chosen, spare)
            if (places.positions_um != atoms[spare].positions_um).any():
                chosen = sort_atoms(atoms, ends, apart_um=apart_um)[1]  # which keeps paths apart
        return planned(chosen, ends.positions_um)

    def remember(self, plan: Plan) -> None:
        """Note a plan that has been accepted, if another round may follow it."""
        if self._request.keep_spare:
            of_traps, of_targets = self._species_in(plan.start)
            if of_traps is not None:
                of_traps = of_traps[rows_of(plan.end.ids, plan.start.ids)]
            self._rounds.add(plan.end, self._goal.positions_um, [of_traps, of_targets])

    def _species_in(self, start: Traps) -> Species:
        """Return the request's species or, if it has none, those of the round before."""
        return self._species or self._rounds.ended_in(start, self._goal.positions_um) or [None] * 2

    def _loaded(self, start: Traps) -> Integers:
        if len(self._occupied) != len(start.ids):
            counts = f"{len(start.ids)} traps that are showing, not {len(self._occupied)}"
            raise TrapError("occupied", f"must have one value for each of the {counts}")
        if (dark := self._occupied & (start.amplitudes == 0)).any():
            raise TrapError("occupied", "is dark, so it holds no atom", int(dark.argmax()))
        return np.flatnonzero(self._occupied)

    def _is_later_round(self, start: Traps) -> bool:
        """Say whether a round ended in this pattern, or seems to have before a restart.

        A loading pattern may list the targets first too, but its ids run on, or it has many holes.
        """
        targets_um = self._goal.positions_um
        return bool(self._rounds.ended_in(start, targets_um)) or (
            self._request.keep_spare
            and np.array_equal(start.positions_um[: len(targets_um)], targets_um)
            and bool((np.diff(start.ids) != 1).any())
            and bool(np.mean(~self._occupied[: len(targets_um)]) <= _MOST_HOLES)
        )


def _picture(field: str, value: Any, wanted: str, kinds: str) -> Any:
    """Flatten a picture of the array row by row, as a grid's traps are numbered."""
    try:
        array = np.asarray(value)
    except ValueError:
        array = np.array(None)
    if array.dtype.kind not in kinds or array.ndim > 2 or value is None:
        raise TrapError(field, f"must hold {wanted}: {reprlib.repr(value)}")
    return array.ravel()


def _check_occupied(value: Any) -> Bools:
    flat = _picture("occupied", value, "true or false for each trap", "biuf")
    refuse("occupied", flat, (flat != 0) & (flat != 1), "is not true, false, 1 or 0")
    return flat != 0


def _check_species(field: str, value: Any, counted: Bools) -> Integers:
    """Return the species as whole numbers. Where not `counted`, any number or nil is accepted."""
    if value is None:
        raise TrapError(field, "is needed too: give both species and target_species, or neither")
    wanted = f"a whole number for each of {len(counted)} traps"
    given = _picture(field, value, wanted, "biufO").tolist()
    if len(given) != len(counted):
        raise TrapError(field, f"must hold {wanted}, not {len(given)}")
    flat = _picture(field, [np.nan if x is None else x for x in given], wanted, "biuf") * 1.0
    flat[~counted] = 0
    refuse(field, flat, (np.rint(flat) != flat) | (abs(flat) > 2**53), "is not a whole number")
    return flat.astype(np.int64)
