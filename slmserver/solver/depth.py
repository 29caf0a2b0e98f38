"""Constant depth through a move: how much light the traps get, and how well each kept its own."""

import numpy as np

from slmserver.arrays import Complexes, Floats, Integers
from slmserver.solver import figures, review
from slmserver.solver.frame import Frame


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

    def __init__(self, start: Frame, carried_ids: Integers) -> None:
        self._ids, self._parks = carried_ids, len(start.handover.spots.field) > len(start.ids)
        self._order, self._rows = start.ids[:0], carried_ids
        self._field, self._wanted = self._carried(start)
        self._depths = np.maximum(np.abs(self._field / self._wanted) ** 2, 1e-300)
        self.values = {
            "q_min": 1.0,
            "max_phase_step_rad": 0.0,
            "uniformity": 1.0,
            "efficiency": start.efficiency,
            "depth_given_up": _given_up(start),
        }
        self.latest: dict[str, float] = {}  # of the last frame alone
        self._least_held = 1.0  # the traps' share over the one that keeps their depths
        self._start = start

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
        return warnings

    def add(self, frame: Frame) -> None:
        field, wanted = self._carried(frame)
        lowest = figures.lowest_intensities(self._field, field)
        q = lowest / (self._depths * np.minimum(self._wanted, wanted) ** 2)
        step_rad = np.abs(figures.phase_steps_rad(self._field, field)).max()
        self.latest = {"q_min": float(q.min()), "uniformity": figures.uniformity(field, wanted)}
        old = self.values
        self.values = {
            "q_min": min(old["q_min"], self.latest["q_min"]),
            "max_phase_step_rad": max(old["max_phase_step_rad"], float(step_rad)),
            "uniformity": min(old["uniformity"], self.latest["uniformity"]),
            "efficiency": min(old["efficiency"], frame.efficiency),
            "depth_given_up": _given_up(frame),
        }
        if self._parks:
            needed = self._start.handover.share * _growth(self._start, frame.aimed)
            self._least_held = min(self._least_held, frame.efficiency / needed)
        self._field, self._wanted = field, wanted

    def _carried(self, frame: Frame) -> tuple[Complexes, Floats]:
        if not np.array_equal(frame.ids, self._order):
            by_id, self._order = np.argsort(frame.ids), frame.ids
            self._rows = by_id[np.searchsorted(frame.ids, self._ids, sorter=by_id)]
        wanted = frame.aimed[self._rows]
        if not self._parks:  # then amplitudes mean something only next to each other
            wanted = wanted / wanted.max()
            wanted /= np.sqrt(np.sum(wanted**2))
        return frame.field[self._rows], wanted


def _given_up(frame: Frame) -> float:
    """The parking spots' part of the light that reaches any spot."""
    parked = figures.efficiency(frame.handover.spots.field[len(frame.ids) :])
    return parked / (parked + frame.efficiency)
