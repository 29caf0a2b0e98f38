"""A `move` or `rearrange` request as a plan."""

import reprlib
from typing import Any

import numpy as np

from slmserver.arrays import Bools, Floats, Integers
from slmserver.motion.plan import Pattern, Plan, Style
from slmserver.motion.requests import Motion, Move, Rearrange
from slmserver.motion.sorting import sort_atoms
from slmserver.optics import Optics
from slmserver.solver import Frame, TrapError, review, spacing
from slmserver.solver.traps import Traps, check_positions, check_traps


def compile_planner(optics: Optics) -> None:
    """So that the first shot does not wait for Numba."""
    points_um = np.eye(3) * 10 * optics.spot_width_um.max()
    sort_atoms(points_um, points_um)
    pattern = Pattern(points_um, np.ones(3), np.arange(3))
    Plan(optics, pattern, pattern, Style(), np.empty((0, 3)))


class Planner:
    """Construction checks all that does not depend on the traps that are showing."""

    def __init__(self, optics: Optics, request: Move | Rearrange) -> None:
        self._request = request
        if isinstance(request, Move):
            self._goal = check_traps(optics, request.positions_um, request.amplitudes, request.ids)
        else:
            targets_um = check_positions(optics, request.target_um, "target_um")
            self._goal = check_traps(optics, targets_um, request.amplitudes, None)
            self._occupied = _check_occupied(request.occupied)

    def plan(self, start: Frame, optics: Optics, parking_um: Floats) -> tuple[Plan, dict[str, Any]]:
        """The plan, and what to tell the client of it."""
        request, goal = self._request, self._goal
        try:
            check_positions(optics, goal.positions_um)  # the offset may have changed
            spots_um = np.concatenate([goal.positions_um, parking_um])
            warnings = review.check_spacing(optics, spots_um, len(goal.ids))
        except TrapError as error:
            field = "positions_um" if isinstance(request, Move) else "target_um"
            raise TrapError(field, error.problem, error.trap) from None
        filled: Integers
        if isinstance(request, Move):
            filled, end = np.arange(len(goal.ids)), _moved(start, goal, request)
        else:
            filled, end = self._rearranged(start, optics, request)
        first = Pattern(start.positions_um, start.amplitudes, start.ids)
        plan = Plan(optics, first, end, _style(request), parking_um)

        longest_um = spacing.LONGEST_STEP * optics.spot_width_um.min()
        if min(plan.step_um, plan.longest_move_um) > longest_um:
            warnings.append(f"step_um is too large to carry an atom: the limit is {longest_um:.2g}")
        if len(filled) < len(goal.ids):
            warnings.append(f"only {len(filled)} of {len(goal.ids)} targets are filled")
        return plan, {
            "frames": len(plan),
            "ids": end.ids.tolist(),
            "filled": filled.tolist(),
            "longest_move_um": plan.longest_move_um,
            "closest_approach_um": plan.closest_approach_um,
            "warnings": warnings,
        }

    def _rearranged(
        self, start: Frame, optics: Optics, request: Rearrange
    ) -> tuple[Integers, Pattern]:
        if len(self._occupied) != len(start.ids):
            counts = f"{len(start.ids)} traps that are showing, not {len(self._occupied)}"
            raise TrapError("occupied", f"must have one value for each of the {counts}")
        if (dark := self._occupied & (start.amplitudes == 0)).any():
            raise TrapError("occupied", "is dark, so it holds no atom", int(dark.argmax()))
        loaded, goal = np.flatnonzero(self._occupied), self._goal
        gap_um = float(optics.spot_width_um[2]) if request.within_layers else None
        filled, atoms = sort_atoms(
            start.positions_um[loaded], goal.positions_um, request.partial, gap_um
        )
        rows = loaded[atoms]
        amplitudes = (
            start.amplitudes[rows] if request.amplitudes is None else goal.amplitudes[filled]
        )
        return filled, Pattern(goal.positions_um[filled], amplitudes, start.ids[rows])


def _style(request: Motion) -> Style:
    return Style(
        step_um=request.step_um,
        profile=request.profile,
        fade_frames=request.fade_frames,
        min_distance_um=request.min_distance_um,
    )


def _moved(start: Frame, goal: Traps, request: Move) -> Pattern:
    ids, amplitudes = goal.ids, goal.amplitudes
    if request.ids is None and len(ids) == len(start.ids):
        ids = start.ids
    elif request.ids is None and not np.array_equal(start.ids, np.arange(len(start.ids))):
        counts = f"{len(start.ids)} traps with ids of their own into {len(ids)}"
        raise TrapError("ids", f"are needed to say which traps stay, in turning {counts}")
    if request.amplitudes is None:
        amplitudes = np.full(len(ids), np.median(start.amplitudes[start.amplitudes > 0]))
        _, now, before = np.intersect1d(ids, start.ids, assume_unique=True, return_indices=True)
        amplitudes[now] = start.amplitudes[before]
    return Pattern(goal.positions_um, amplitudes, ids)


def _check_occupied(value: Any) -> Bools:
    """A picture of the array is read row by row, as a grid's traps are numbered."""
    try:
        array = np.asarray(value)
    except ValueError:
        array = np.array(None)
    if array.dtype.kind not in "biuf" or array.ndim > 2:
        raise TrapError("occupied", f"must hold true or false for each trap: {reprlib.repr(value)}")
    flat = array.ravel()
    if (bad := (flat != 0) & (flat != 1)).any():
        problem = f"has {flat[bad][0]:g}, which is not true, false, 1 or 0"
        raise TrapError("occupied", problem, int(bad.argmax()))
    return flat != 0
