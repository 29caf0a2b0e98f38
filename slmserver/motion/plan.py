"""A whole move, frame by frame: fade out what goes, move what stays, fade in what is new."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from slmserver.arrays import Floats, Integers
from slmserver.motion.approach import closest_approach
from slmserver.optics import Optics

FADE_FRAMES = 10
MAX_FRAMES = 100_000
# In spot widths. Closer than this, two spots that happen to be in phase are one well.
MERGING = 1.5
# The way gone against time, both from 0 to 1, and its steepest slope.
PROFILES = {
    "linear": (np.polynomial.Polynomial([0, 1]), 1.0),
    "minimum_jerk": (np.polynomial.Polynomial([0, 0, 0, 10, -15, 6]), 1.875),
}


class PlanError(ValueError):
    """The move cannot be made. `code` is the protocol's name for the reason."""

    def __init__(self, code: str, message: str) -> None:
        super().__init__(message)
        self.code = code


class Pattern(NamedTuple):
    positions_um: Floats  # N x 3
    amplitudes: Floats
    ids: Integers


@dataclass(frozen=True, kw_only=True)
class Style:
    step_um: float | None = None  # the longest step of any trap; None for about half a spot width
    profile: str = "linear"
    fade_frames: int = FADE_FRAMES
    min_distance_um: float = 0.0  # between moving traps, beyond what keeps them from merging


def usual_step_um(optics: Optics) -> float:
    return float(f"{0.53 * optics.spot_width_um.min():.2g}")


class Plan:
    """The patterns after `start`, of which the last is `end`. Traps are told apart by id.

    Raises PlanError if no lit trap stays, or if two would meet, parking spots included.
    """

    def __init__(
        self, optics: Optics, start: Pattern, end: Pattern, style: Style, parking_um: Floats
    ) -> None:
        self.start, self.end, self._style = start, end, style
        self._kept = np.flatnonzero(np.isin(end.ids, start.ids))
        ids, order = end.ids[self._kept], np.argsort(start.ids)
        self._origin = order[np.searchsorted(start.ids, ids, sorter=order)]
        self._first = Pattern(*(values[self._origin] for values in start))  # type: ignore[arg-type]
        self._last = Pattern(*(values[self._kept] for values in end))  # type: ignore[arg-type]
        #: The traps that are lit from start to end, and so may carry atoms.
        self.carried_ids: Integers = ids[(self._first.amplitudes > 0) & (self._last.amplitudes > 0)]
        if not len(self.carried_ids):
            raise PlanError("bad_traps", "ids: no lit trap keeps its id; use set_traps for that")

        moves_um = self._last.positions_um - self._first.positions_um
        self.longest_move_um = float(np.linalg.norm(moves_um, axis=1).max())
        self.step_um = style.step_um or usual_step_um(optics)
        steps = PROFILES[style.profile][1] * self.longest_move_um / self.step_um
        self._fading_out = style.fade_frames * (len(ids) < len(start.ids))
        self._fading_in = style.fade_frames * (len(ids) < len(end.ids))
        ramp = style.fade_frames * (self._first.amplitudes != self._last.amplitudes).any()
        if max(steps, ramp) + self._fading_out + self._fading_in > MAX_FRAMES:
            raise PlanError("too_large", f"the move needs over {MAX_FRAMES} frames; raise step_um")
        least = not (self._fading_out or self._fading_in)
        self._moving = int(max(math.ceil(steps - 1e-9), ramp, least))
        self.closest_approach_um = self._check_distances(optics, parking_um)

    def __len__(self) -> int:
        return self._fading_out + self._moving + self._fading_in

    def __iter__(self) -> Iterator[Pattern]:
        start, first, last, end = self.start, self._first, self._last, self.end
        for frame in range(1, self._fading_out):
            yield _dimmed(start, self._origin, 1 - frame / self._fading_out)
        if self._fading_out:
            yield first if self._moving else last
        for frame in range(1, self._moving):
            gone = PROFILES[self._style.profile][0](frame / self._moving)
            yield Pattern(
                first.positions_um + gone * (last.positions_um - first.positions_um),
                first.amplitudes + gone * (last.amplitudes - first.amplitudes),
                last.ids,
            )
        if self._moving:
            yield last
        for frame in range(1, self._fading_in + 1):
            yield _dimmed(end, self._kept, frame / self._fading_in)

    def _check_distances(self, optics: Optics, parking_um: Floats) -> float | None:
        """The closest that two traps come while they move; None for a lone trap."""
        start_um, end_um = (
            np.concatenate([pattern.positions_um, parking_um])
            for pattern in (self._first, self._last)
        )
        ids, widths_um = self._last.ids, optics.spot_width_um
        closest = closest_approach(start_um, end_um)
        checks = [
            (widths_um, MERGING, f"would merge, within {MERGING} spot widths"),
            (np.ones(3), self._style.min_distance_um, "would come within min_distance_um"),
        ]
        for unit_um, limit, problem in checks:
            if closest.distance >= limit * unit_um.max():
                continue
            found = closest_approach(start_um / unit_um, end_um / unit_um, moving_only=True)
            if found.distance < limit:
                pair = [found.first, found.second]
                at_um = start_um[pair] + found.progress * (end_um - start_um)[pair]
                first, second = (
                    f"id {ids[k]}" if k < len(ids) else f"parking spot {k - len(ids)}" for k in pair
                )
                raise PlanError(
                    "paths_collide",
                    f"{first} and {second} {problem}: they are {math.dist(*at_um):.2f} um apart "
                    f"near ({', '.join(f'{value:.1f}' for value in at_um[0])}) um",
                )
        if closest.second >= len(ids):
            closest = closest_approach(self._first.positions_um, self._last.positions_um)
        return closest.distance if math.isfinite(closest.distance) else None


def _dimmed(pattern: Pattern, spared: Integers, factor: float) -> Pattern:
    amplitudes = pattern.amplitudes * factor
    amplitudes[spared] = pattern.amplitudes[spared]
    return pattern._replace(amplitudes=amplitudes)
