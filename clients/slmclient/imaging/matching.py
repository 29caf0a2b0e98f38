"""Which spot of the image is which trap. Points are complex: x + iy, and column + i row.

A spot and its neighbour, taken to be some trap and its neighbour, fix a turn, a scale and a shift.
Each such guess grows outwards, refitting a cubic map as it goes. The most spots explained wins.
"""

import cmath
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from slmclient.errors import ImageError, OrientationError
from slmclient.imaging.spots import Spots

Array = NDArray[Any]

_TOLERANCE = 0.3  # of the distance to the nearest trap
_LEAST_SHARE = 0.6  # of the traps, that must be seen
_MOST_STRETCH = 0.08  # half the difference of the scales along two axes
_ANCHORS, _NEIGHBOURS, _NEARBY = 8, 8, 12
_MOST_TURN_DEG = 50.0  # from the angle that was given
# How large each term of the map may be, over the array's radius: 1, z, conj z, and the higher ones.
_PRIOR = np.array([1e4, 1e4, 0.05, *7 * [0.01]])
_MOST_REACH = 5.0  # in radii of the array, over which the prior may be stretched
_SPOT_ERROR_WIDTHS = 0.1  # how well a spot's place is found


class Match(NamedTuple):
    spots: Array  # the spot of each trap, or -1
    places_px: Array  # where the map puts each trap
    score: float
    residual_px: float  # the median
    angle_deg: float  # of +x, from along a row towards down a column
    mirrored: bool
    scale_px_per_um: float


class Hint(NamedTuple):
    angle_deg: float | None
    mirrored: bool | None
    known_px: dict[int, complex]  # by a trap's row


def best_matches(positions_um: Array, spots: Spots) -> list[Match]:
    """All that fit alike. Raises ImageError if none does."""
    count, found = len(positions_um), len(spots.places_px)
    if count == 1 and found:
        return [Match(np.zeros(1, int), spots.places_px[:1], 1, 0, 0, False, 1)]
    needed = max(2, math.ceil(_LEAST_SHARE * count))
    if found < needed:
        raise ImageError(
            f"the images show only {found} sites, and there are {count} traps. Are these "
            "single shots of these traps, loaded afresh, with the whole array in view?"
        )
    matches = _Search(positions_um, spots).run()
    best = max((match.score for match in matches), default=0.0)
    matches = [match for match in matches if match.score > best - 0.5]
    if (seen := max(((match.spots >= 0).sum() for match in matches), default=0)) < needed:
        raise ImageError(
            f"the {found} spots in the images are not the pattern of these {count} traps: at "
            f"best {seen} agree. Were the images taken of other traps?"
        )
    if seen >= 10:  # too many for the map to bend to
        least_px = min(match.residual_px for match in matches)
        matches = [match for match in matches if match.residual_px < 2 * least_px + 0.1]
    return matches


def choose(matches: list[Match], positions_um: Array, ids: Array, hint: Hint) -> Match:
    """Raises OrientationError unless the hint leaves just one."""
    if len(positions_um) == 1:
        return matches[0]
    spacings_um = tree_of(positions_um).query(as_xy(positions_um), 2)[0][:, 1]
    reach_px = spacings_um * matches[0].scale_px_per_um / 2
    chosen = _distinct(_agreeing(matches, hint, reach_px))
    if len(chosen) == 1:
        return chosen[0]
    corner = int(np.abs(positions_um - positions_um.mean()).argmax())
    choices = [
        {
            "angle_deg": round(match.angle_deg),
            "mirrored": match.mirrored,
            "known_px": {int(ids[corner]): tuple(map(round, as_xy(match.places_px[corner])))},
        }
        for match in sorted(chosen or _distinct(matches), key=lambda m: (m.mirrored, m.angle_deg))
    ]
    if chosen:
        problem = f"the traps fit the images in {len(chosen)} ways, so say which is right"
    else:
        problem = "the images contradict the orientation that was given; they allow"
    raise OrientationError(problem, choices)


def project(
    seen_um: Array, seen_px: Array, mirrored: bool, wanted_um: Array, width_px: float
) -> tuple[Array, Array]:
    """Fit the map to sites that were seen, and give others' places and their standard errors."""
    seen, wanted = (z - seen_um.mean() for z in (seen_um, wanted_um))
    seen, wanted = (z.conj() if mirrored else z for z in (seen, wanted))
    # The prior holds out to the furthest place, or noise in the higher terms would grow there.
    reach_um = np.abs(seen).max()
    radius_um = np.clip(np.abs(wanted).max(), reach_um, _MOST_REACH * reach_um)
    noise_px, radius_px = _SPOT_ERROR_WIDTHS * width_px, radius_um * seen_px.std() / seen.std()
    here, there = _terms(seen / radius_um), _terms(wanted / radius_um)
    ridge = np.diag((noise_px / radius_px / _PRIOR) ** 2)
    spread = there @ np.linalg.inv(here.conj().T @ here + ridge)
    errors_px = noise_px * np.sqrt(np.abs((spread * there.conj()).sum(axis=1)))
    return seen_px.mean() + spread @ (here.conj().T @ (seen_px - seen_px.mean())), errors_px


def as_complex(points: Array) -> Array:
    return points[:, 0] + 1j * points[:, 1]


def as_xy(points: Any) -> Array:
    return np.stack([np.real(points), np.imag(points)], axis=-1)


def tree_of(points: Array) -> Any:
    from scipy.spatial import KDTree

    return KDTree(as_xy(points))


def _agreeing(matches: list[Match], hint: Hint, reach_px: Array) -> list[Match]:
    for row, place_px in hint.known_px.items():
        matches = [m for m in matches if abs(m.places_px[row] - place_px) < reach_px[row]]
    matches = [match for match in matches if hint.mirrored in (None, match.mirrored)]
    if hint.angle_deg is None or not matches:
        return matches
    turns_deg = np.abs(
        (np.array([m.angle_deg for m in matches]) - hint.angle_deg + 180) % 360 - 180
    )
    # Half way between two of them is no answer.
    most_deg = min(1.5 * turns_deg.min() + 1, _MOST_TURN_DEG)
    return [match for match, turn in zip(matches, turns_deg, strict=True) if turn <= most_deg]


def _distinct(matches: list[Match]) -> list[Match]:
    """Without those that give the traps the same spots, as a line's mirror image does."""
    kept: list[Match] = []
    for match in sorted(matches, key=lambda match: (-match.score, match.mirrored)):
        seen = match.spots >= 0
        if all((other.spots != match.spots)[seen & (other.spots >= 0)].any() for other in kept):
            kept.append(match)
    return kept


class _Guess(NamedTuple):
    trap: int
    spot: int
    factor: complex  # pixels for a micrometre, turned
    mirrored: bool


class _Search:
    def __init__(self, positions_um: Array, spots: Spots) -> None:
        self._traps, self._spots = positions_um - positions_um.mean(), spots
        self._trap_tree, self._spot_tree = tree_of(self._traps), tree_of(spots.places_px)
        ranks = range(2, min(_NEIGHBOURS + 2, len(positions_um) + 1))
        distances_um, self._neighbours = self._trap_tree.query(as_xy(self._traps), list(ranks))
        self._spacings_um = np.minimum(distances_um[:, 0], np.median(distances_um[:, 0]))
        self._radius_um = np.abs(self._traps).max()
        self._terms = [_terms(z / self._radius_um) for z in (self._traps, self._traps.conj())]

    def run(self) -> list[Match]:
        places_px, weights = self._spots
        middle_px = np.average(places_px, weights=weights)
        order = np.lexsort((np.abs(places_px - middle_px), weights < 1))
        enough = 0.9 * min(weights.sum(), len(self._traps))
        matches: list[Match] = []
        for tried, anchor in enumerate(order[:_ANCHORS], 1):
            matches += filter(None, map(self._grow, self._guesses(anchor, middle_px)))
            if any(m.score >= enough for m in matches) and (tried > 1 or len(self._traps) > 12):
                break
        return matches

    def _guesses(self, anchor: int, middle_px: complex) -> Iterator[_Guess]:
        """Those that explain the spots around the anchor, the nearest in centre and size first."""
        around_px = self._spots.places_px - self._spots.places_px[anchor]
        faint = self._spots.weights < min(1, np.median(self._spots.weights))
        nearby = np.lexsort((np.abs(around_px), faint))
        nearby = nearby[nearby != anchor][:_NEARBY]
        traps = self._traps[:, None]
        steps_um = self._traps[self._neighbours] - traps
        size_px = np.median(np.abs(self._spots.places_px[~faint] - middle_px))
        size_um, hits, offsets_um = np.median(np.abs(self._traps)), [], []
        seen_px = np.append(around_px[nearby], middle_px - self._spots.places_px[anchor])
        for side_px in (seen_px, seen_px.conj()):
            places_um = traps[..., None] + steps_um[..., None] * (side_px / side_px[0])
            misses_um, nearest = self._trap_tree.query(as_xy(places_um[..., :-1]))
            hits.append((misses_um < _TOLERANCE * self._spacings_um[nearest]).sum(axis=-1))
            sizes_um = np.abs(steps_um / side_px[0]) * size_px
            offsets_um.append(np.abs(places_um[..., -1]) + 2 * np.abs(sizes_um - size_um))
        good = np.argwhere(np.array(hits) >= 0.75 * np.max(hits))
        misfits_um = np.array(offsets_um)[tuple(good.T)]
        # Enough for a lattice's turns with a few shifts each, and for every turn of a ring.
        alike = np.sum(misfits_um < misfits_um.min() + self._spacings_um.max() / 2)
        for mirrored, trap, k in good[np.argsort(misfits_um)[: np.clip(alike, 160, 2000)]]:
            step_um = steps_um[trap, k].conjugate() if mirrored else steps_um[trap, k]
            yield _Guess(trap, anchor, around_px[nearby[0]] / step_um, bool(mirrored))

    def _grow(self, guess: _Guess) -> Match | None:
        terms, spots_px = self._terms[guess.mirrored], self._spots.places_px
        order = np.argsort(np.abs(self._traps - self._traps[guess.trap]))
        factors = np.zeros(len(_PRIOR), complex)
        factors[1] = guess.factor * self._radius_um
        factors[0] = spots_px[guess.spot] - factors[1] * terms[guess.trap, 1]
        # A spot is off the map by about a fiftieth of a spacing.
        ridge = np.diag((0.02 * np.median(self._spacings_um) / self._radius_um / _PRIOR) ** 2)
        counts = [*(6 * 3**k for k in range(9) if 6 * 3**k < len(order)), len(order), len(order)]
        for count in counts:
            rows, scale = order[:count], abs(factors[1]) / self._radius_um
            misses_px, nearest = self._spot_tree.query(as_xy(terms[rows] @ factors))
            close = misses_px < _TOLERANCE * scale * self._spacings_um[rows]
            if close.sum() < max(2, 0.35 * count):
                return None
            rows, nearest = rows[close], nearest[close]
            weighted = terms[rows].conj().T * self._spots.weights[nearest]
            factors = np.linalg.solve(weighted @ terms[rows] + ridge, weighted @ spots_px[nearest])
        if abs(factors[2]) > _MOST_STRETCH * abs(factors[1]):
            return None
        places_px, spots = terms @ factors, np.full(len(order), -1)
        spots[rows] = nearest
        return Match(
            spots,
            places_px,
            float(self._spots.weights[np.unique(nearest)].sum()),
            float(np.median(np.abs(places_px[rows] - spots_px[nearest]))),
            math.degrees(cmath.phase(factors[1] + factors[2])),
            guess.mirrored,
            float(scale),
        )


def _terms(z: Array) -> Array:
    return np.stack([z ** (n - k) * z.conj() ** k for n in range(4) for k in range(n + 1)], axis=1)
