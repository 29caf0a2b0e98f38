"""Where a `rearrange` request leaves each atom."""

import math
import reprlib
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from slmserver.arrays import Bools, Floats, Integers
from slmserver.motion.paths import Clearance, PlanError
from slmserver.motion.plan import Plan
from slmserver.motion.refilling import refills
from slmserver.motion.requests import RearrangeKeys
from slmserver.motion.rounds import Round, Rounds, Species
from slmserver.motion.sorting import in_planes, sort_atoms, targets_to_fill
from slmserver.motion.spares import resting_places
from slmserver.optics import Optics
from slmserver.solver.traps import TrapError, Traps, refuse, rows_of

_APART = 2.5  # spot widths that paths keep between them, where the longest is cut short
_SPARE_DEPTH_RATIO = 2.0  # of spare atoms to targets, either way, beyond which there is a warning
_MOST_HOLES = 1 / 3  # of the targets, in a later round that is not remembered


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
        chosen: Integers | None = None
        if later := self._is_later_round(start):
            filled = targets_to_fill(atoms, targets, request.partial)
        else:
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

        if later:
            for refill in refills(atoms, ends, clearance, request.keep_spare, request.detour):
                spare = spare_after(refill)
                with suppress(PlanError):  # the next choice moves more atoms, and meets fewer
                    return planned(np.append(refill, spare), (ends + atoms[spare]).positions_um)
        if chosen is None:
            chosen = sort_atoms(atoms, ends, apart_um=apart_um)[1]
        if len(spare := spare_after(chosen)):
            places = resting_places(atoms[spare], sites, targets_um, clearance)
            ends, chosen = ends + places, np.append(chosen, spare)
            if (places.positions_um != atoms[spare].positions_um).any():
                chosen = sort_atoms(atoms, ends, apart_um=apart_um)[1]  # which keeps paths apart
        return planned(chosen, ends.positions_um)

    def remember(self, plan: Plan) -> None:
        """Note a plan that has been accepted, if another round may follow it."""
        of_traps, of_targets = self._species_in(plan.start)
        if of_traps is not None:  # an empty trap that is new has no row, and any species will do
            of_traps = of_traps[rows_of(plan.end.ids, plan.start.ids)]
        if (keeps := self._request.keep_spare) or of_traps is not None:
            self._rounds.add(
                plan.end, Round(self._goal.positions_um, keeps, [of_traps, of_targets])
            )

    def warnings(self, plan: Plan) -> list[str]:
        """Return what the client may not have meant by a request that has this plan."""
        found, before = [], self._rounds.ended_in(plan.start)
        if before and before.species[0] is not None and self._species_in(plan.start)[0] is None:
            found.append(
                "the round before had species and other targets, and this one takes any atom for "
                "any target; give species and target_species"
            )
        depths, targets = plan.end.amplitudes**2, len(self._goal.ids)
        if (
            self._request.amplitudes is not None
            and len(depths) > targets
            and depths[:targets].any()
        ):
            ratio = depths[targets:].mean() / depths[:targets].mean()
            if not 1 / _SPARE_DEPTH_RATIO < ratio < _SPARE_DEPTH_RATIO:
                found.append(
                    f"the spare atoms end {ratio:.3g} times as deep as the targets; with "
                    "hold_efficiency, amplitudes are on the scale of those that are showing"
                )
        return found

    def _species_in(self, start: Traps) -> Species:
        """Return the request's species or, if it has none, those of a round to the same targets."""
        if not self._species and (before := self._rounds.ended_in(start)):
            (of_traps, of_targets), rows = before.species, before.rows_of(self._goal.positions_um)
            if of_targets is not None and rows is not None:
                return [of_traps, of_targets[rows]]
        return self._species or [None, None]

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
        targets_um, before = self._goal.positions_um, self._rounds.ended_in(start)
        return bool(before and before.kept_spare and before.rows_of(targets_um) is not None) or (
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
