"""A `move` or `rearrange` request as a plan."""

from contextlib import suppress
from typing import Any

import numpy as np

from slmserver.arrays import Floats, Integers
from slmserver.motion.assignment import ever_shorter
from slmserver.motion.pacing import keep_floor
from slmserver.motion.paths import Clearance
from slmserver.motion.plan import Plan, PlanError, Style
from slmserver.motion.rearranging import Rearrangement
from slmserver.motion.refilling import refills
from slmserver.motion.requests import MotionKeys, MoveKeys, RearrangeKeys
from slmserver.motion.rounds import Rounds
from slmserver.motion.sorting import in_planes
from slmserver.optics import CalibratedOptics, Optics
from slmserver.solver import Frame, Solver, TrapError, review, spacing
from slmserver.solver.matching import rows_at
from slmserver.solver.pixel_factors import image_warnings
from slmserver.solver.traps import Traps, check_positions, check_traps


def compile_planner(optics: Optics) -> None:
    """Run every compiled function once, so that the first shot does not wait for Numba."""
    sites_um = np.mgrid[1:18, 1:18, :1].reshape(3, -1).T * 10 * optics.spot_width_um.max()
    list(ever_shorter(sites_um, sites_um))
    ends_um, ids = np.array([sites_um[:2], sites_um[1::-1]]), np.arange(2)
    clearance = Clearance(optics, 0.0, np.empty((0, 3)), {})
    with suppress(PlanError):  # in a field of view of a few spots
        clearance.detour(ends_um, ids, flat=False)
    atoms, targets = in_planes([sites_um[:2], sites_um[1:3]], [None, None])
    list(refills(atoms, targets, clearance, keep_spare=False, detour=False))


class Planner:
    """A planner checks a request as far as it can at once, and later plans it from a frame.

    With `rounds`, a `rearrange` is known for a later round even if it keeps no spare atoms itself.
    """

    def __init__(
        self, optics: Optics, request: MoveKeys | RearrangeKeys, rounds: Rounds | None = None
    ) -> None:
        self._request, self._rounds = request, rounds or Rounds()
        self._field = "positions_um" if isinstance(request, MoveKeys) else "target_um"
        if request.pattern is None:
            self._check(optics)
            return
        for key in (self._field, "amplitudes"):
            if getattr(request, key) is not None:
                raise TrapError(key, "cannot be given with pattern, which has its own")

    @property
    def request(self) -> MoveKeys | RearrangeKeys:
        """The request's keys."""
        return self._request

    def plan(
        self, start: Frame, solver: Solver, pattern: Traps | None = None
    ) -> tuple[Plan, dict[str, Any]]:
        """Return the plan, and what to tell the client of it. It can stop at a `checkpoint`.

        `pattern` has the traps of the saved pattern, if the request names one.
        """
        if pattern:  # its amplitudes are put on the scale of those that are showing
            amplitudes = pattern.amplitudes / _usual(pattern.amplitudes) * _usual(start.amplitudes)
            keys = {self._field: pattern.positions_um, "amplitudes": amplitudes}
            self._request = self._request.model_copy(update=keys)
            self._check(solver.optics)
        request, goal = self._request, self._goal
        optics, parking_um = solver.optics, solver.parking_um
        try:
            check_positions(optics, goal.positions_um)  # the offset may have changed
            spots_um = np.concatenate([goal.positions_um, parking_um])
            warnings = review.check_spacing(optics, spots_um, len(goal.ids))
        except TrapError as error:
            raise TrapError(self._field, error.problem, error.trap) from None
        first = Traps(start.positions_um, start.amplitudes, start.ids)
        avoid_um = {"the zeroth order": -optics.offset_um}

        def plan_to(end: Traps) -> Plan:
            end = _with_empty_traps(end, goal, start.ids) if pattern else end
            return Plan(
                optics, first, end, _style(request, solver.low_flicker), parking_um, avoid_um
            )

        filled: Integers
        if isinstance(request, MoveKeys):
            filled, plan = np.arange(len(goal.ids)), plan_to(_moved(start, goal, request))
        else:
            clearance = Clearance(optics, request.min_distance_um, parking_um, avoid_um)
            held = solver.hold_efficiency is not None
            filled, plan = self._rearrangement.plan(optics, first, clearance, plan_to, held)
        if request.floor:
            least_fade = request.fade_frames if "fade_frames" in request.model_fields_set else 1
            limits = Style(step_um=request.step_um, fade_frames=least_fade)
            plan = keep_floor(plan, request.floor, solver, limits)

        longest_um = spacing.LONGEST_STEP * min(optics.spot_width_um)
        if not request.floor and min(plan.step_um, plan.longest_move_um) > longest_um:
            warnings.append(f"step_um is too large to carry an atom: the limit is {longest_um:.2g}")
        if request.floor and not solver.holds_phases:
            warnings.append('method "wgs" lets the phases jump, so it may not keep the floor')
        warnings += _zeroth_order_warnings(optics, plan)
        warnings += image_warnings(optics, plan.end.positions_um)
        if len(filled) < len(goal.ids):
            warnings.append(f"only {len(filled)} of {len(goal.ids)} targets are filled")
        if isinstance(request, RearrangeKeys):
            warnings += self._rearrangement.warnings(plan)
        return plan, {
            "frames": len(plan),
            "ids": plan.end.ids.tolist(),
            "filled": filled.tolist(),
            "longest_move_um": plan.longest_move_um,
            "closest_approach_um": plan.closest_approach_um,
            "warnings": warnings,
        }

    def accepted(self, plan: Plan) -> None:
        """Note that the request has succeeded with this plan, so that another round may follow."""
        if isinstance(self._request, RearrangeKeys):
            self._rearrangement.remember(plan)

    def is_goal(self, traps: Traps) -> bool:
        """Whether these are just the request's targets, with none empty and no spare atom."""
        return np.array_equal(traps.positions_um, self._goal.positions_um)

    def _check(self, optics: Optics) -> None:
        request = self._request
        if isinstance(request, MoveKeys):
            self._goal = check_traps(optics, request.positions_um, request.amplitudes, request.ids)
        else:
            targets_um = check_positions(optics, request.target_um, "target_um")
            self._goal = check_traps(optics, targets_um, request.amplitudes, None)
            self._rearrangement = Rearrangement(request, self._goal, self._rounds)


def _usual(amplitudes: Floats) -> float:
    return float(np.median(amplitudes[amplitudes > 0]))


def _with_empty_traps(end: Traps, goal: Traps, taken_ids: Integers) -> Traps:
    """Every target in its order, with a new trap if it gets no atom, and then any spare atoms."""
    if np.array_equal(end.positions_um[: len(goal.ids)], goal.positions_um):
        return end
    targets = rows_at(end.positions_um, goal.positions_um)
    placed = targets >= 0
    ids = np.setdiff1d(np.arange(len(taken_ids) + len(goal.ids)), taken_ids)[: len(goal.ids)]
    ids[targets[placed]] = end.ids[placed]
    return Traps(
        np.concatenate([goal.positions_um, end.positions_um[~placed]]),
        np.concatenate([goal.amplitudes, end.amplitudes[~placed]]),
        np.concatenate([ids, end.ids[~placed]]),
    )


def _zeroth_order_warnings(optics: CalibratedOptics, plan: Plan) -> list[str]:
    if optics.calibration.fill_factor is None:
        return []
    if at_the_end := review.check_zeroth_order(optics, plan.end):
        return at_the_end
    distance_um, trap_id = plan.nearest_to(-optics.offset_um)
    if distance_um >= review.ZEROTH_ORDER_REACH * min(optics.spot_width_um):
        return []
    return [
        f"the trap with id {trap_id} passes {distance_um:.2g} um from the zeroth order, which on a "
        "real panel can take its atom; use detour, or move the pattern with calibration.offset_um"
    ]


def _style(request: MotionKeys, low_flicker: bool) -> Style:
    return Style(
        step_um=request.step_um,
        profile=request.profile,
        fade_frames=request.fade_frames,
        min_distance_um=request.min_distance_um,
        detour=request.detour,
        flat=request.within_layers,
        gentle=low_flicker or bool(request.floor),
    )


def _moved(start: Frame, goal: Traps, request: MoveKeys) -> Traps:
    ids, amplitudes = goal.ids, goal.amplitudes
    if request.ids is None and len(ids) == len(start.ids):
        ids = start.ids
    elif request.ids is None and not np.array_equal(start.ids, np.arange(len(start.ids))):
        counts = f"{len(start.ids)} traps with ids of their own into {len(ids)}"
        raise TrapError("ids", f"are needed to say which traps stay, in turning {counts}")
    if request.amplitudes is None:
        amplitudes = np.full(len(ids), _usual(start.amplitudes))
        _, now, before = np.intersect1d(ids, start.ids, assume_unique=True, return_indices=True)
        amplitudes[now] = start.amplitudes[before]
    return Traps(goal.positions_um, amplitudes, ids)
