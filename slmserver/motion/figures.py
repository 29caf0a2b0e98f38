"""Constant depth through a move: how much light the traps get, and how well each kept its own."""

import numpy as np

from slmserver.arrays import Floats
from slmserver.motion.floor import Carried, Floor
from slmserver.motion.plan import Plan
from slmserver.solver import Solver, figures, review
from slmserver.solver.frame import Frame
from slmserver.solver.traps import rows_of

_LARGE_CHANGE = 1.25  # of the depth, either way
_SETTLED, _SETTLED_WITH_CROSSTALK = 0.99, 0.98
_FLOOR_SLACK = 0.02


def held_share(start: Frame, amplitudes: Floats) -> float | None:
    """The `efficiency` at which an amplitude gives the depth that it gave in `start`.

    None if nothing is parked, since the traps then always get all the light.
    """
    if len(start.handover.spots.field) == len(start.ids):
        return None
    share = (
        start.handover.share
        if start.efficiency > review.HELD * start.handover.share
        else start.efficiency
    )
    return float(np.clip(share * _growth(start, amplitudes), 1e-9, 1.0))


def _growth(start: Frame, amplitudes: Floats) -> float:
    """The light that these amplitudes need, over that of `start`."""
    scale = start.aimed.max()
    with np.errstate(over="ignore"):
        needed = np.sum((amplitudes / scale) ** 2) / np.sum((start.aimed / scale) ** 2)
    return float(np.clip(needed, 1e-300, 1e300))


class MoveFigures:
    """The worst figures so far of the traps that carry atoms; fading ones are left out.

    A trap's q is its intensity over the one it began with, allowing for a ramp of its amplitude.
    """

    def __init__(self, solver: Solver, start: Frame, plan: Plan) -> None:
        self._start, self._ids, self._asked = start, plan.carried_ids, plan.style.floor
        self._parks, self._order, self._rows = len(solver.parking_um) > 0, start.ids[:0], self._ids
        first = self._carried(start)
        self._floor = Floor(first, solver.measure, solver.optics.spot_width_um)
        self._field, self._wanted = first.field, self._relative(first.amplitudes)
        self._depths = np.maximum(np.abs(self._field / self._wanted) ** 2, 1e-300)
        self.values = {
            "floor": 1.0,
            "depth_change": 1.0,
            "q_min": 1.0,
            "max_phase_step_rad": 0.0,
            "uniformity": 1.0,
            "efficiency": start.efficiency,
            "depth_given_up": _given_up(start),
        }
        self.latest: dict[str, float] = {}  # of the last frame alone
        self._least_held = 1.0  # the traps' share over the one that keeps their depths
        self._end_uniformity = 1.0

    @property
    def warnings(self) -> list[str]:
        warnings = []
        if (worst := self.values["uniformity"]) < review.POOR_UNIFORMITY:
            warnings.append(f"the traps stray from their depths: uniformity falls to {worst:.2f}")
        if self._least_held < review.HELD:
            warnings.append(
                f"there is too little light to hold the depth, which falls to "
                f"{self._least_held:.2f} of its value; lower hold_efficiency"
            )
        elif not 1 / _LARGE_CHANGE < (change := self.values["depth_change"]) < _LARGE_CHANGE:
            warnings.append(
                f"the traps' depth changes by a factor of {change:.2f}, as they share the light; "
                "solver.hold_efficiency keeps it constant"
            )
        if self._end_uniformity < (
            _SETTLED_WITH_CROSSTALK if self._start.handover.exact else _SETTLED
        ):
            warnings.append(
                f"the traps end with a uniformity of only {self._end_uniformity:.3f}; a move to "
                "the same places again may even them out, and if not, make the pattern less regular"
            )
        if (floor := self.values["floor"]) < self._asked - _FLOOR_SLACK:
            warnings.append(
                f"the floor fell to {floor:.2f}, under the {self._asked:g} that was asked for; ask "
                "for a higher one"
            )
        return warnings

    def add(self, frame: Frame, is_last: bool) -> None:
        carried, old, boosts = self._carried(frame), self.values, frame.handover.boosts
        field, wanted = carried.field, self._relative(carried.amplitudes)
        lowest = figures.lowest_intensities(self._field, field)
        q = lowest / (self._depths * np.minimum(self._wanted, wanted) ** 2)
        step_rad = float(np.abs(figures.phase_steps_rad(self._field, field)).max())
        aimed = wanted if boosts is None else wanted * boosts[self._rows]
        self.latest = {"q_min": float(q.min()), "uniformity": figures.uniformity(field, aimed)}
        self.values = {
            "floor": min(old["floor"], self._floor.dip_to(carried, step_rad, is_last)),
            "depth_change": float(np.sum(np.abs(field / wanted) ** 2) / self._depths.sum()),
            "q_min": min(old["q_min"], self.latest["q_min"]),
            "max_phase_step_rad": max(old["max_phase_step_rad"], step_rad),
            "uniformity": min(old["uniformity"], self.latest["uniformity"]),
            "efficiency": min(old["efficiency"], frame.efficiency),
            "depth_given_up": _given_up(frame),
        }
        if self._parks:
            needed = self._start.handover.share * _growth(self._start, frame.aimed)
            self._least_held = min(self._least_held, frame.efficiency / needed)
        self._field, self._wanted = field, wanted
        self._end_uniformity = frame.uniformity if is_last else 1.0

    def _carried(self, frame: Frame) -> Carried:
        if frame.ids is not self._order:
            self._order, self._rows = frame.ids, rows_of(self._ids, frame.ids)
        rows, factors = self._rows, frame.handover.factors
        amplitudes = frame.aimed[rows]
        return Carried(
            frame.mask,
            frame.positions_um.take(rows, axis=0),
            amplitudes / self._start.amplitudes.max(),
            frame.field[rows],
            1.0 if factors is None else factors[rows],
        )

    def _relative(self, amplitudes: Floats) -> Floats:
        """With nothing parked, amplitudes mean something only next to each other."""
        if self._parks:
            return amplitudes
        amplitudes = amplitudes / amplitudes.max()
        return amplitudes / np.sqrt(np.sum(amplitudes**2))


def _given_up(frame: Frame) -> float:
    """The parking spots' part of the light that reaches any spot."""
    parked = figures.efficiency(frame.handover.field[len(frame.ids) :])
    return parked / (parked + frame.efficiency)
