"""Constant depth through a move: how much light the traps get, and how well each kept its own."""

from slmserver.arrays import Floats
from slmserver.compiling import REALS, taking
from slmserver.motion.carried import Carried
from slmserver.motion.floor import Floor
from slmserver.motion.plan import Plan
from slmserver.solver import Solver, figures, review
from slmserver.solver.frame import Frame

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
    return min(max(share * _growth(start.aimed, amplitudes), 1e-9), 1.0)


@taking(REALS, REALS)
def _growth(first: Floats, amplitudes: Floats) -> float:
    """The light that these amplitudes need, over what the `first` ones did."""
    scale, had, needed = 0.0, 0.0, 0.0
    for amplitude in first:
        scale = max(scale, amplitude)
    for amplitude in first:
        had += (amplitude / scale) ** 2
    for amplitude in amplitudes:
        needed += (amplitude / scale) ** 2
    return min(max(needed / had, 1e-300), 1e300)


class MoveFigures:
    """The worst figures so far of the traps that carry atoms; fading ones are left out.

    A trap's q is its intensity over the one it began with, allowing for a ramp of its amplitude.
    """

    def __init__(self, solver: Solver, start: Frame, plan: Plan) -> None:
        self._start, self._asked, self._parks = start, plan.style.floor, len(solver.parking_um) > 0
        self._traps = Carried(start, plan.carried_ids, self._parks, solver.optics.spot_width_um)
        self._floor = Floor(self._traps, solver.measure_midway)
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
        change, old = self._traps.advance(frame), self.values
        self.latest = {"q_min": change.q_min, "uniformity": change.uniformity}
        self.values = {
            "floor": min(old["floor"], self._floor.dip(change, is_last)),
            "depth_change": change.depth_change,
            "q_min": min(old["q_min"], change.q_min),
            "max_phase_step_rad": max(old["max_phase_step_rad"], change.phase_step_rad),
            "uniformity": min(old["uniformity"], change.uniformity),
            "efficiency": min(old["efficiency"], frame.efficiency),
            "depth_given_up": _given_up(frame),
        }
        if self._parks:
            needed = self._start.handover.share * _growth(self._start.aimed, frame.aimed)
            self._least_held = min(self._least_held, frame.efficiency / needed)
        self._end_uniformity = frame.uniformity if is_last else 1.0


def _given_up(frame: Frame) -> float:
    """The parking spots' part of the light that reaches any spot."""
    if len(frame.handover.spots.field) == len(frame.ids):
        return 0.0
    parked = figures.efficiency(frame.handover.field[len(frame.ids) :])
    return parked / (parked + frame.efficiency)
