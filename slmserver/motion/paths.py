"""The way of every trap from one place to another, checked to keep them apart."""

import math
from itertools import pairwise

import numpy as np

from slmserver.arrays import Floats, Integers
from slmserver.motion.approach import Approach, closest_approach, distances_from
from slmserver.motion.detours import detours
from slmserver.optics import Optics

# These are in spot widths.
MERGING = 1.5  # closer than this, two spots that happen to be in phase are one well
ROOMY = 2.0  # what a detour leaves between traps where it can
AVOIDING = 3.0  # from a point to avoid, which may be far brighter than a trap


class PlanError(ValueError):
    """The move cannot be made. `code` is the protocol's name for the reason."""

    def __init__(self, code: str, message: str) -> None:
        super().__init__(message)
        self.code = code


class Clearance:
    """What paths must keep away from: each other, parking spots, and named points to avoid."""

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
        """The low and the high corner of the field of view."""
        return np.outer([-1, 1], self._optics.limits_um * (1 - 1e-9)) - self._optics.offset_um

    def check(self, corners_um: Floats, ids: Integers) -> float | None:
        """The closest that two traps come, or None for a lone one. Raises PlanError if too close.

        `corners_um` is corners x N x 3: the traps go straight from each corner to the next.
        """
        closest_um = min(self._check_leg(*leg, ids) for leg in pairwise(corners_um))
        for name, point_um in self.avoid_um.items():
            corners, point = corners_um / self._widths_um, point_um / self._widths_um
            at_ends = np.linalg.norm(corners[[0, -1]] - point, axis=2).min(axis=0)
            near = distances_from(corners, point) < np.minimum(at_ends, AVOIDING) * (1 - 1e-6)
            if near.any():
                problem = f"would come within {AVOIDING:g} spot widths"
                raise PlanError("paths_collide", f"id {ids[near][0]} and {name} {problem}")
        return closest_um if math.isfinite(closest_um) else None

    def detour(self, ends_um: Floats, ids: Integers, flat: bool) -> tuple[Floats, float | None]:
        """Corners that pass `check`, and what it gives. `flat` keeps them out of z."""
        fixed_um = np.vstack([self.parking_um, *self.avoid_um.values()])
        start_um, end_um = (np.concatenate([at_um, fixed_um]) for at_um in ends_um)
        tight_um = np.tile(1.001 * self.apart_um, (len(start_um), 1))
        roomy_um = np.maximum(tight_um, ROOMY * self._widths_um)
        for clear_um in (tight_um, roomy_um):
            clear_um[len(ids) + len(self.parking_um) :] = AVOIDING * self._widths_um
        for corners_um in detours(start_um, end_um, roomy_um, tight_um, self.box_um, flat):
            try:
                return corners_um[:, : len(ids)], self.check(corners_um[:, : len(ids)], ids)
            except PlanError as error:
                problem = str(error)
        raise PlanError("paths_collide", f"{problem}, and no detour was found")

    def _check_leg(self, first_um: Floats, last_um: Floats, ids: Integers) -> float:
        start_um, end_um = first_um, last_um
        if len(self.parking_um):
            start_um, end_um = (np.concatenate([at, self.parking_um]) for at in (first_um, last_um))
        closest = closest_approach(start_um, end_um)
        checks = [
            (self._widths_um, MERGING, f"would merge, within {MERGING} spot widths"),
            (np.ones(3), self._min_distance_um, "would come within min_distance_um"),
        ]
        for unit_um, limit, problem in checks:
            if closest.distance >= limit * unit_um.max():
                continue
            found = closest_approach(start_um / unit_um, end_um / unit_um, True, limit)
            if found.distance < limit:
                raise _collision(found, start_um, end_um, ids, problem)
        if closest.second >= len(ids):
            closest = closest_approach(first_um, last_um)
        return closest.distance


def _collision(
    found: Approach, start_um: Floats, end_um: Floats, ids: Integers, problem: str
) -> PlanError:
    pair = [found.first, found.second]
    at_um = start_um[pair] + found.progress * (end_um - start_um)[pair]
    first, second = (
        f"id {ids[k]}" if k < len(ids) else f"parking spot {k - len(ids)}" for k in pair
    )
    return PlanError(
        "paths_collide",
        f"{first} and {second} {problem}: they are {math.dist(*at_um):.2f} um apart "
        f"near ({', '.join(f'{value:.1f}' for value in at_um[0])}) um",
    )
