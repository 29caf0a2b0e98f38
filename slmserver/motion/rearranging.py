"""Where a `rearrange` request leaves each atom."""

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
from slmserver.motion.requests import Rearrange
from slmserver.motion.sorting import in_layers, sort_atoms
from slmserver.motion.spares import resting_places
from slmserver.optics import Optics
from slmserver.solver.traps import TrapError, Traps, refuse


class Rounds:
    """The patterns in which recent plans with `keep_spare` ended, each with its targets."""

    def __init__(self) -> None:
        self._keys: deque[int] = deque(maxlen=256)

    def add(self, end: Traps, targets_um: Floats) -> None:
        self._keys.append(_key(end, targets_um))

    def ended_in(self, pattern: Traps, targets_um: Floats) -> bool:
        return bool(self._keys) and _key(pattern, targets_um) in self._keys


def _key(pattern: Traps, targets_um: Floats) -> int:
    return hash((pattern.positions_um.tobytes(), pattern.ids.tobytes(), targets_um.tobytes()))


class Rearrangement:
    """Construction checks all that does not depend on the traps that are showing."""

    def __init__(self, request: Rearrange, goal: Traps, rounds: Rounds) -> None:
        self._request, self._goal, self._rounds = request, goal, rounds
        self._occupied = _check_occupied(request.occupied)
        self._species: list[Integers | None] = [None, None]  # of the atoms, and of the targets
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
        apart_um: Floats | None = None,
    ) -> tuple[Integers, Plan]:
        """The targets that get filled, and the plan. `apart_um` is as for `sort_atoms`."""
        request, targets_um, loaded = self._request, self._goal.positions_um, self._loaded(start)
        sites, targets = in_layers(
            [start.positions_um, targets_um],
            self._species,
            float(optics.spot_width_um[2]) if request.within_layers else None,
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
                amplitudes[: len(filled)] = self._goal.amplitudes[filled]
            plan = plan_to(Traps(ends_um, amplitudes, start.ids[rows]))
            if request.keep_spare:
                self._rounds.add(plan.end, targets_um)
            return filled, plan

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

    def _loaded(self, start: Traps) -> Integers:
        if len(self._occupied) != len(start.ids):
            counts = f"{len(start.ids)} traps that are showing, not {len(self._occupied)}"
            raise TrapError("occupied", f"must have one value for each of the {counts}")
        if (dark := self._occupied & (start.amplitudes == 0)).any():
            raise TrapError("occupied", "is dark, so it holds no atom", int(dark.argmax()))
        return np.flatnonzero(self._occupied)

    def _is_later_round(self, start: Traps) -> bool:
        targets_um = self._goal.positions_um
        return self._rounds.ended_in(start, targets_um) or (
            self._request.keep_spare
            and np.array_equal(start.positions_um[: len(targets_um)], targets_um)
        )


def _picture(field: str, value: Any, wanted: str, kinds: str) -> Any:
    """A picture of the array is read row by row, as a grid's traps are numbered."""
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
    """Where it is not `counted` there may be any number, or nil."""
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
