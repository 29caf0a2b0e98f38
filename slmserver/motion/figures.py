"""A move's figures and warnings, as they stand if it ends on the latest frame."""

from typing import NamedTuple

import numpy as np

from slmserver.motion.floor import Carried, Floor
from slmserver.motion.plan import Plan
from slmserver.solver import Frame, Solver, figures, review
from slmserver.solver.coarse import CoarsePanel
from slmserver.solver.effort import EVEN
from slmserver.solver.traps import rows_of

LARGE_CHANGE = 1.25  # of the depth, either way
_LARGE_PHASE_STEP_RAD = 0.45
_SLACK = 0.02  # of a floor, and of a depth that was to be held


class MoveFigures(NamedTuple):
    """The figures of a move up to one of its frames. docs/reference/protocol.md defines them."""

    floor: float = 1.0
    depth_change: float = 1.0
    q_min: float = 1.0
    max_phase_step_rad: float = 0.0
    uniformity: float = 1.0
    end_uniformity: float = 1.0
    efficiency: float = 1.0
    depth_given_up: float = 0.0
    stored_end: bool = False


class Step(NamedTuple):
    """A frame of a move, and what to tell of the move if it ends there."""

    frame: Frame
    figures: MoveFigures
    warnings: list[str]
    latest: dict[str, float]  # q_min and uniformity of this frame alone, for the carried traps


class Judge:
    """Follows the traps that carry atoms from frame to frame; those that fade are left out.

    A trap's q is its intensity over the one it began with, allowing for a ramp of its amplitude.
    """

    def __init__(
        self, solver: Solver, start: Frame, plan: Plan, stored_end: bool, coarse: CoarsePanel | None
    ) -> None:
        self._stored_end = stored_end
        self._start, self._plan, self._frames = start, plan, 0
        self._has_crosstalk = bool(solver.optics.calibration.crosstalk_px)
        self._first = self._last = Carried(start, rows_of(plan.carried_ids, start.ids), start)
        self._floor = Floor(solver, len(plan.carried_ids), coarse)
        self._worst = MoveFigures(efficiency=start.efficiency)
        self._least_held = 1.0  # the traps' light over what they needed, where none was to spare

    def add(self, frame: Frame) -> Step:
        """Judge the plan's next frame."""
        before, worst, boosts = self._last, self._worst, frame.aim.boosts
        same_ids = frame.ids is before.frame.ids
        rows = before.rows if same_ids else rows_of(self._plan.carried_ids, frame.ids)
        self._last = after = Carried(frame, rows, self._start)
        self._frames += 1
        is_last = self._frames == len(self._plan)

        aimed = after.amplitudes if boosts is None else after.amplitudes * boosts[rows]
        reference = self._first.depths * np.minimum(before.amplitudes, after.amplitudes) ** 2
        uniformity, q_min, step_rad = figures.compare(after.field, aimed, before.field, reference)
        self._worst = worst = MoveFigures(
            floor=min(worst.floor, self._floor.dip(before, after, step_rad, is_last)),
            depth_change=after.mean_depth / self._first.mean_depth,
            q_min=min(worst.q_min, q_min),
            max_phase_step_rad=max(worst.max_phase_step_rad, step_rad),
            uniformity=min(worst.uniformity, uniformity),
            end_uniformity=frame.uniformity,
            efficiency=min(worst.efficiency, frame.efficiency),
            depth_given_up=_given_up(frame),
            stored_end=self._stored_end and is_last,
        )
        warnings = self._depth_warnings(frame) + self._warnings(worst, is_last)
        # A frame that stays up counts against the request, whatever its boosts.
        if_it_ends = worst._replace(uniformity=min(worst.uniformity, frame.uniformity))
        return Step(frame, if_it_ends, warnings, {"q_min": q_min, "uniformity": uniformity})

    def _depth_warnings(self, frame: Frame) -> list[str]:
        if not frame.parks:
            if 1 / LARGE_CHANGE < (change := self._worst.depth_change) < LARGE_CHANGE:
                return []
            return [
                f"the traps' depth changes by a factor of {change:.2f}, as they share the light; "
                "solver.hold_efficiency keeps it constant"
            ]
        held = frame.efficiency / frame.aim.boosted()[1]
        if not frame.has_surplus:
            self._least_held = min(self._least_held, held)
        if self._least_held < review.HELD:
            return [
                f"there is too little light to hold the depth, which falls to "
                f"{self._least_held:.2f} of its value; lower hold_efficiency"
            ]
        if abs(held - 1) > _SLACK:
            return [f"the traps end at {held:.2f} of the depth that was to be held"]
        return []

    def _warnings(self, worst: MoveFigures, is_last: bool) -> list[str]:
        warnings, asked = [], self._plan.style.floor
        if worst.uniformity < review.POOR_UNIFORMITY:
            warnings.append(
                f"the traps stray from their depths: uniformity falls to {worst.uniformity:.2f}"
            )
        if self._stored_end and worst.max_phase_step_rad > _LARGE_PHASE_STEP_RAD:
            step_rad = worst.max_phase_step_rad
            warnings.append(
                f"a trap's phase jumped by {step_rad:.2f} rad on the way to the stored end"
            )
        uneven = f"the traps end with a uniformity of only {worst.end_uniformity:.3f}"
        stopped = "the move stopped early, and a move to where they are now evens them out"
        if worst.end_uniformity < EVEN:
            advice = "a move to the same places again may even them out, and if not, make the "
            advice += "pattern less regular"
            warnings.append(f"{uneven}; {advice if is_last else stopped}")
        elif self._has_crosstalk and not is_last:
            warnings.append(f"crosstalk makes the traps less even than the figures say; {stopped}")
        return warnings + floor_warnings(worst.floor, asked)


def floor_warnings(floor: float, asked: float) -> list[str]:
    """What to tell of a move that has dipped to this floor."""
    if floor >= asked - _SLACK:
        return []
    return [
        f"the floor fell to {floor:.2f}, under the {asked:g} that was asked for; prepare the move, "
        "and it slows down where it must"
    ]


def _given_up(frame: Frame) -> float:
    """The parking spots' part of the light that reaches any spot."""
    if not frame.parks:
        return 0.0
    parked = figures.efficiency(frame.aim.real(frame.spots.field)[len(frame.ids) :])
    return parked / (parked + frame.efficiency)
