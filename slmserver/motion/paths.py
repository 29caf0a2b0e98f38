"""The way of every trap from one place to another, checked to keep them apart."""

import math
from itertools import pairwise

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from slmserver.arrays import Floats, Integers
from slmserver.motion.approach import closest_approach, distances_from, meeting_pairs, near_moving
from slmserver.motion.detours import SearchTooLong, detours
from slmserver.optics import Optics

# These are in spot widths.
MERGING = 1.5  # closer than this, two spots that happen to be in phase are one well
ROOMY = 2.0  # what a detour leaves between traps where it can
AVOIDING = 3.0  # from a point to avoid, which may be far brighter than a trap

# Detours are sought for up to so many pairs of straight paths that meet. A pair takes more work
# where such pairs link many traps into one cluster, as each push then disturbs more paths.
_MAX_PAIRS, _MAX_PAIRS_IF_LINKED, _MAX_CLUSTER = 50_000, 7_500, 512
_ADVICE = "move fewer traps at a time, or let rearrange choose which atom goes where"


class PlanError(ValueError):
    """The move cannot be made. `code` is the protocol's name for the reason."""

    def __init__(self, code: str, message: str) -> None:
        super().__init__(message)
        self.code = code


class Clearance:
    """A clearance keeps paths away from each other, parking spots, and named points to avoid."""

    def __init__(
        self,
        optics: Optics,
        min_distance_um: float,
        parking_um: Floats,
        avoid_um: dict[str, Floats],
    ) -> None:
        self._widths_um, self._min_distance_um = optics.spot_width_um, min_distance_um
        self._optics, self.parking_um, self.avoid_um = optics, parking_um, avoid_um
        #: The half axes of an ellipsoid that is enough between two traps.
        self.apart_um: Floats = np.maximum(MERGING * self._widths_um, min_distance_um)

    @property
    def box_um(self) -> Floats:
        """Return the low and the high corner of the field of view."""
        return np.outer([-1, 1], self._optics.limits_um * (1 - 1e-9)) - self._optics.offset_um

    def check(self, corners_um: Floats, ids: Integers) -> float | None:
        """Return the closest that two traps come, or None for a lone one; or raise PlanError.

        `corners_um` is corners x N x 3: the traps go straight from each corner to the next.
        """
        closest_um = self._check_leg(corners_um[0], corners_um[1], ids)
        for first_um, last_um in pairwise(corners_um[1:]):
            # Two traps that rest in this leg are as far apart as they were when the last one ended.
            rows = near_moving(first_um, last_um, np.maximum(self.apart_um, closest_um))
            if len(rows):
                found_um = self._check_leg(first_um[rows], last_um[rows], ids[rows])
                closest_um = min(closest_um, found_um)
        for name, point_um in self.avoid_um.items():
            moving = np.flatnonzero((corners_um != corners_um[0]).any(axis=0).any(axis=1))
            corners, point = (
                corners_um.take(moving, axis=1) / self._widths_um,
                point_um / self._widths_um,
            )
            at_ends = np.linalg.norm(corners[[0, -1]] - point, axis=2).min(axis=0)
            near = distances_from(corners, point) < np.minimum(at_ends, AVOIDING) * (1 - 1e-6)
            if near.any():
                problem = f"would come within {AVOIDING:g} spot widths"
                raise PlanError("paths_collide", f"id {ids[moving[near][0]]} and {name} {problem}")
        return closest_um if math.isfinite(closest_um) else None

    def detour(self, ends_um: Floats, ids: Integers, flat: bool) -> tuple[Floats, float | None]:
        """Return corners that pass `check`, and its result. `flat` keeps them out of z."""
        starts, ends = ends_um / self.apart_um
        pairs, most = meeting_pairs(starts, ends, _MAX_PAIRS + 1), _MAX_PAIRS
        if _MAX_PAIRS_IF_LINKED < len(pairs) <= most:
            links = coo_array((np.ones(len(pairs)), pairs.T), (len(ids), len(ids)))
            if np.bincount(connected_components(links)[1]).max() > _MAX_CLUSTER:
                most = _MAX_PAIRS_IF_LINKED
        if len(pairs) > most:
            problem = f"over {most} pairs of straight paths meet, too many for detour"
            raise PlanError("too_large", f"{problem}; {_ADVICE}")
        fixed_um = np.vstack([self.parking_um, *self.avoid_um.values()])
        start_um, end_um = (np.concatenate([at_um, fixed_um]) for at_um in ends_um)
        tight_um = np.tile(1.001 * self.apart_um, (len(start_um), 1))
        roomy_um = np.maximum(tight_um, ROOMY * self._widths_um)
        for clear_um in (tight_um, roomy_um):
            clear_um[len(ids) + len(self.parking_um) :] = AVOIDING * self._widths_um
        try:
            for corners_um in detours(start_um, end_um, roomy_um, tight_um, self.box_um, flat):
                try:
                    return corners_um[:, : len(ids)], self.check(corners_um[:, : len(ids)], ids)
                except PlanError as error:
                    problem = str(error)
        except SearchTooLong:
            raise PlanError("too_large", f"the search for detours is too long; {_ADVICE}") from None
        raise PlanError("paths_collide", f"{problem}, and no detour was found")

    def _check_leg(self, first_um: Floats, last_um: Floats, ids: Integers) -> float:
        start_um, end_um = first_um, last_um
        if len(self.parking_um):
            start_um, end_um = (np.concatenate([at, self.parking_um]) for at in (first_um, last_um))
        merged_um = MERGING * min(self._widths_um)
        closest = closest_approach(start_um, end_um, enough=merged_um)
        # A spot is far longer than it is wide, which matters only to traps in different planes.
        deep = np.count_nonzero(np.append(start_um[:, 2], end_um[:, 2]) != start_um[0, 2])
        checks = [
            (self._widths_um, MERGING, f"would merge, within {MERGING} spot widths"),
            (np.ones(3), self._min_distance_um, "would come within min_distance_um"),
        ]
        for unit_um, limit, problem in checks:
            if closest.distance < max(limit * max(unit_um if deep else unit_um[:2]), merged_um):
                for pair in meeting_pairs(start_um / unit_um, end_um / unit_um, 1, limit):
                    raise _collision(np.sort(pair), start_um, end_um, ids, problem)
        if closest.second >= len(ids) or closest.distance < merged_um:
            closest = closest_approach(first_um, last_um)
        return closest.distance


def _collision(
    pair: Integers, start_um: Floats, end_um: Floats, ids: Integers, problem: str
) -> PlanError:
    found = closest_approach(start_um[pair], end_um[pair])
    at_um = start_um[pair[0]] + found.progress * (end_um - start_um)[pair[0]]
    first, second = (
        f"id {ids[k]}" if k < len(ids) else f"parking spot {k - len(ids)}" for k in pair
    )
    near = f"near ({', '.join(f'{value:.1f}' for value in at_um)}) um"
    apart = f"they are {found.distance:.2f} um apart {near}"
    return PlanError("paths_collide", f"{first} and {second} {problem}: {apart}")
