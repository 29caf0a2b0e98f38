"""A whole move, frame by frame: fade out what goes, move what stays, fade in what is new."""

import math
from collections.abc import Iterator
from copy import copy
from dataclasses import dataclass
from itertools import accumulate, islice, pairwise

import numpy as np

from slmserver.arrays import Floats, Integers
from slmserver.motion.approach import distances_from
from slmserver.motion.paths import Clearance
from slmserver.motion.paths import PlanError as PlanError
from slmserver.optics import Optics
from slmserver.solver.traps import Traps, rows_of

FADE_FRAMES = 10
MAX_FRAMES = 100_000
_AT_REST_UM = 1e-6
# The way gone against time, both from 0 to 1, and its steepest slope.
PROFILES = {
    "linear": (np.polynomial.Polynomial([0, 1]), 1.0),
    "minimum_jerk": (np.polynomial.Polynomial([0, 0, 0, 10, -15, 6]), 1.875),
}
# On a lattice, the light that wrapping pixels scatter lands on the traps, so they dip most there.
# A gentle move has frames these many steps from its end; and from its start, if it has no fade.
_GENTLY = (1.25, 0.7, 0.3)


@dataclass(frozen=True, kw_only=True)
class Style:
    """A style says how a plan goes from its start to its end."""

    step_um: float | None = None  # the longest step of any trap; None for about half a spot width
    profile: str = "linear"
    fade_frames: int = FADE_FRAMES
    min_distance_um: float = 0.0  # between moving traps, beyond what keeps them from merging
    detour: bool = False  # bend or delay paths that would meet
    flat: bool = False  # and never through z
    gentle: bool = False  # shorter steps beside a pattern at rest; see `_GENTLY`
    floor: float = 0.0  # the deepest dip that the step and the fades were chosen for
    floor_asked: float = 0.0  # the request's, which may be more than a pace can promise


def usual_step_um(optics: Optics) -> float:
    """Return the step of a move that names none, which is about half a spot width."""
    return float(f"{0.53 * min(optics.spot_width_um):.2g}")


class Plan:
    """A plan yields the patterns after `start`, the last being `end`. Ids tell the traps apart.

    Raises PlanError if no lit trap stays, or if two would meet, parking spots included. With
    `style.detour`, paths also keep clear of the points in `avoid_um`, whose keys name them.
    """

    def __init__(
        self,
        optics: Optics,
        start: Traps,
        end: Traps,
        style: Style,
        parking_um: Floats,
        avoid_um: dict[str, Floats] | None = None,
    ) -> None:
        self.start, self.end, self.style = start, end, style
        self._spot_width_um = float(min(optics.spot_width_um))
        rows = rows_of(end.ids, start.ids)
        self._kept = (rows >= 0).nonzero()[0]
        self._origin = rows[self._kept]
        first, last = _rows(start, self._origin), _rows(end, self._kept)
        #: The traps that stay, before and after they move, in the same order.
        self.departing, self.arriving, ids = first, last, last.ids
        carried = np.minimum(first.amplitudes, last.amplitudes) > 0
        #: The traps that are lit from start to end, and so may carry atoms.
        self.carried_ids: Integers = ids[carried]
        if not len(self.carried_ids):
            raise PlanError("bad_traps", "ids: no lit trap keeps its id; use set_traps for that")

        avoided_um = avoid_um if avoid_um and style.detour else {}
        clearance = Clearance(optics, style.min_distance_um, parking_um, avoided_um)
        self._corners_um = np.array([first.positions_um, last.positions_um])
        try:
            self.closest_approach_um = clearance.check(self._corners_um, ids)
        except PlanError as error:
            if not style.detour:
                raise PlanError(error.code, f"{error}; detour may find a way") from None
            found = clearance.detour(self._corners_um, ids, style.flat)
            self._corners_um, self.closest_approach_um = found

        #: The straight parts of the way: (legs, traps that stay, 3).
        self.legs_um = self._corners_um[1:] - self._corners_um[:-1]
        lengths_um = np.sqrt(np.einsum("lnk,lnk->ln", self.legs_um, self.legs_um))
        totals_um = sum(lengths_um[1:], lengths_um[0])
        self.longest_move_um = float(totals_um[totals_um.argmax()])
        #: Those of the carried traps that stay where they are.
        self.resting_ids: Integers = ids[carried & (totals_um < _AT_REST_UM)]
        self._ways_um = [0.0, *accumulate(float(leg[leg.argmax()]) for leg in lengths_um)]
        self._ramps = bool(np.count_nonzero(first.amplitudes != last.amplitudes))
        self._pace(optics)

    @property
    def is_local(self) -> bool:
        """Whether at least half of the lit traps stay where they are."""
        lit = max(np.count_nonzero(self.start.amplitudes), np.count_nonzero(self.end.amplitudes))
        return bool(2 * len(self.resting_ids) >= lit)

    @property
    def is_small(self) -> bool:
        """Whether the move leaves most pixels near their greys: it is local, or a mere nudge."""
        return self.is_local or (
            self.longest_move_um <= self._spot_width_um
            and len(self._kept) == len(self.start.ids) == len(self.end.ids)
        )

    def paced(self, optics: Optics, style: Style) -> "Plan":
        """Return a plan with the same paths, and the step and the fades of this style."""
        (plan := copy(self)).style = style
        plan._pace(optics)
        return plan

    def slowed(self, parts: Integers) -> "Plan":
        """The same paths, with each refresh divided into this many equal ones."""
        plan = copy(self)
        plan._moments = _divided([0.0, *self._moments], parts.tolist())
        if self.cross_fade > 1:
            plan.cross_fade = int(parts[-self.cross_fade :].sum())
        return plan

    def with_cross_fade(self, refreshes: int) -> "Plan":
        """The same paths, with the last refresh divided into a `cross_fade` of this many."""
        plan = copy(self)
        plan._moments = self._moments[:-1] + _divided([0.0, *self._moments][-2:], [refreshes])
        plan.cross_fade = refreshes
        return plan

    def _pace(self, optics: Optics) -> None:
        style, start, end, ids = self.style, self.start, self.end, self.arriving.ids
        self.step_um = style.step_um or usual_step_um(optics)
        steps = PROFILES[style.profile][1] * self._ways_um[-1] / self.step_um
        self._fading_out = style.fade_frames * (len(ids) < len(start.ids))
        self._fading_in = style.fade_frames * (len(ids) < len(end.ids))
        ramp = style.fade_frames * self._ramps
        if max(steps, ramp) + self._fading_out + self._fading_in > MAX_FRAMES:
            raise PlanError("too_large", f"the move needs over {MAX_FRAMES} frames; raise step_um")
        least = not (self._fading_out or self._fading_in)
        self._times = self._corner_times()
        duration = max(steps, ramp, least)
        frames = [math.ceil((b - a) * duration - 1e-9) for a, b in pairwise(self._times)]
        # The part of each leg that is behind at each of its frames.
        self._marks = [[k / max(n, 1) for k in range(n + 1)] for n in frames]
        if style.gentle and style.profile == "linear" and min(frames[0], frames[-1], steps):
            self._marks[-1] = _eased(self._marks[-1])
            if not self._fading_out:
                self._marks[0] = _backwards(_eased(_backwards(self._marks[0])))
        self._moving = sum(len(marks) - 1 for marks in self._marks)
        # When each frame comes, counted in the frames of that pace.
        self._moments: list[float] = [
            *range(1, self._fading_out + self._moving + self._fading_in + 1)
        ]
        #: In this many refreshes at the end, the pixels go over to the end's mask a part at a time.
        self.cross_fade = 1

    def __len__(self) -> int:
        return len(self._moments)

    def __iter__(self) -> Iterator[Traps]:
        patterns, before, after, reached = self._undivided(), self.start, self.start, 0
        for moment in self._moments:
            if moment > reached:
                before, after, reached = after, next(patterns), reached + 1
            yield after if moment == reached else _between(before, after, moment + 1 - reached)

    def _undivided(self) -> Iterator[Traps]:
        start, first, last, end = self.start, self.departing, self.arriving, self.end
        for frame in range(1, self._fading_out):
            yield _dimmed(start, self._origin, 1 - frame / self._fading_out)
        if self._fading_out:
            yield first if self._moving else last
        if self._moving:
            yield from islice(self._moved(), self._moving - 1)
            yield last
        for frame in range(1, self._fading_in + 1):
            yield _dimmed(end, self._kept, frame / self._fading_in)

    def nearest_to(self, point_um: Floats) -> tuple[float, int]:
        """Return how near in um any trap that stays comes to a point, at any time, and its id."""
        distances_um = distances_from(self._corners_um, point_um)
        nearest = distances_um.argmin()
        return float(distances_um[nearest]), int(self.arriving.ids[nearest])

    def _corner_times(self) -> list[float]:
        """Return the time of each corner, from 0 to 1, as the profile runs through the way."""
        if len(self._ways_um) == 2:
            return [0.0, 1.0]
        times, profile = np.linspace(0, 1, 4097), PROFILES[self.style.profile][0]
        return [*np.interp(np.divide(self._ways_um, self._ways_um[-1]), profile(times), times)]

    def _moved(self) -> Iterator[Traps]:
        """Yield the moving frames. Each corner is one, so that no step leaves the checked paths."""
        first, last, profile = self.departing, self.arriving, PROFILES[self.style.profile][0]
        ramp = last.amplitudes - first.amplitudes
        for leg, marks in enumerate(self._marks):
            gone = profile(np.interp(marks, (0, 1), self._times[leg : leg + 2])).tolist()
            from_um, leg_um = self._corners_um[leg], self.legs_um[leg]
            for so_far in gone[1:]:
                positions_um = leg_um * ((so_far - gone[0]) / (gone[-1] - gone[0]))
                positions_um += from_um
                amplitudes = first.amplitudes + so_far * ramp if self._ramps else first.amplitudes
                yield Traps(positions_um, amplitudes, last.ids)


def _eased(marks: list[float]) -> list[float]:
    """Return the marks with shorter steps at the end."""
    near, first = (1 - steps * (1 - marks[-2]) for steps in _GENTLY), max(len(marks) - 2, 1)
    return [*marks[:first], *(mark for mark in near if mark > marks[first - 1]), 1.0]


def _backwards(marks: list[float]) -> list[float]:
    return [1 - mark for mark in reversed(marks)]


def _divided(moments: list[float], parts: list[int]) -> list[float]:
    """Return the moments after the first, with each interval divided into so many parts."""
    return [
        after - (after - before) * left / count
        for (before, after), count in zip(pairwise(moments), parts, strict=True)
        for left in reversed(range(count))
    ]


def _rows(pattern: Traps, rows: Integers) -> Traps:
    positions_um, amplitudes, ids = pattern
    return Traps(positions_um.take(rows, axis=0), amplitudes[rows], ids[rows])


def _between(before: Traps, after: Traps, part: float) -> Traps:
    """The pattern this part of the way. A trap that one of the two lacks is dark there."""
    if len(before.ids) < len(after.ids):
        return _between(after, before, 1 - part)
    rows, positions_um = rows_of(after.ids, before.ids), before.positions_um.copy()
    amplitudes = before.amplitudes * (1 - part)
    positions_um[rows] += part * (after.positions_um - positions_um[rows])
    amplitudes[rows] = before.amplitudes[rows] + part * (after.amplitudes - before.amplitudes[rows])
    return Traps(positions_um, amplitudes, before.ids)


def _dimmed(pattern: Traps, spared: Integers, factor: float) -> Traps:
    amplitudes = pattern.amplitudes * factor
    amplitudes[spared] = pattern.amplitudes[spared]
    return pattern._replace(amplitudes=amplitudes)
