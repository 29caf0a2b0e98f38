"""From a stack of images to a Detector."""

import cmath
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import reduce
from itertools import compress
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from slmclient.errors import ImageError
from slmclient.imaging.detector import Detector
from slmclient.imaging.files import size_of
from slmclient.imaging.filters import (
    Background,
    Windows,
    atom_image,
    nearest_sites,
    site_weights,
    window_size,
)
from slmclient.imaging.matching import Hint, Match, as_complex, as_xy, best_matches, choose, tree_of
from slmclient.imaging.spots import (
    Images,
    Scene,
    Spots,
    atom_width_px,
    blinking_spots,
    bright_spots,
    like_atoms,
    usual_shots,
)
from slmclient.imaging.thresholds import fit_peaks

Array = NDArray[Any]

_LEAST_SHOTS, _LEAST_SIDE = 20, 5
_LEAST_DISTANCE_UM = 0.05
_ONE_PIXEL = 0.45  # the rms width of an atom that fills little more
_NOISY = 6.0  # times the usual variance: a hot pixel
_POOR_FIDELITY = 0.99


def fit_detector(
    images: ArrayLike,
    positions_um: ArrayLike,
    ids: ArrayLike | None = None,
    *,
    angle_deg: float | None = None,
    mirrored: bool | None = None,
    known_px: Mapping[int, Sequence[float]] | None = None,
) -> Detector:
    """Calibrate on (shots, rows, columns) counts of these traps, loaded afresh for each shot.

    A symmetric array raises OrientationError, until the last three arguments settle it: roughly
    where +x points, whether the image is mirrored, or the column and row of traps by id.
    All other trouble raises ImageError.
    """
    stack, (positions, names) = list(_checked_stack(images)), _checked_traps(positions_um, ids)
    hint = Hint(angle_deg, mirrored, _known_rows(known_px or {}, names))
    if angle_deg is not None and not math.isfinite(angle_deg):
        raise ImageError(f"the angle must be a number of degrees, not {angle_deg}")
    usual = usual_shots(stack)
    stack = list(compress(stack, usual))
    scene = Scene.of(stack)
    if not scene.variance.any():
        raise ImageError("the images are all the same; is the camera frozen, dark or saturated?")
    width_px, spots, match = _locate(stack, scene, positions, names, hint)

    seen = match.spots >= 0
    found_px = spots.places_px[match.spots]
    # Traps stray a little from any smooth map. A hot pixel can pull a spot further.
    trusted = seen & (np.abs(found_px - match.places_px) < 3 * match.residual_px + 0.2)
    sites_px = np.where(trusted, found_px, match.places_px)
    view: dict[str, Any] = {"ids": names, "positions_um": positions, "sites_px": as_xy(sites_px)}
    view |= {"angle_deg": match.angle_deg, "mirrored": match.mirrored}
    detector = _fit_sites(stack, scene, sites_px, seen, width_px, view)
    detector = replace(detector, is_mirror_known=mirrored is not None or _shows_mirror(detector))
    strays_px = _strays_px(spots, match, width_px)
    strays_px = strays_px[like_atoms(stack, scene, width_px, strays_px, sites_px[seen])]
    return replace(detector, warnings=_warnings(detector, strays_px, usual))


def _locate(
    stack: Images, scene: Scene, positions_um: Array, ids: Array, hint: Hint
) -> tuple[float, Spots, Match]:
    """By the way of finding spots that finds nearly all traps, or else the most."""
    traps_um = as_complex(positions_um)
    width_px = atom_width_px(stack, scene, len(ids))
    ways = [(blinking_spots, width_px), (bright_spots, width_px), (bright_spots, _ONE_PIXEL)]
    results, errors = [], []
    for find, width_px in ways:
        spots = find(stack, scene, width_px, len(ids))
        try:
            results.append((width_px, spots, best_matches(traps_um, spots)))
        except ImageError as error:
            errors.append(error)
            continue
        if np.mean(results[-1][2][0].spots >= 0) > 0.85:
            break
    if not results:
        raise errors[0]
    width_px, spots, matches = max(results, key=lambda result: result[2][0].score)
    return width_px, spots, choose(matches, traps_um, ids, hint)


def _fit_sites(
    stack: Images, scene: Scene, sites_px: Array, seen: Array, width_px: float, view: dict[str, Any]
) -> Detector:
    """Each round sorts the shots better, and so measures the atoms and the noise better."""
    count = len(sites_px)
    neighbours = nearest_sites(sites_px, 24)
    windows = Windows.around(sites_px, window_size(width_px), scene.mean.shape)
    background = Background.between(sites_px, width_px, scene)
    offsets_px = windows.places_px - sites_px[:, None]
    others_px = windows.places_px[:, None] - sites_px[neighbours[:, :8], None]
    means = scene.mean.take(windows.pixels)
    sound = scene.sound(width_px)
    usable = windows.inside & sound.take(windows.pixels)
    largest = reduce(np.maximum, (np.abs(scene.change(image, windows.pixels)) for image in stack))
    outlier_counts = 4 * float(np.percentile(largest.max(axis=1)[seen], 90))
    variances, atom_counts = np.ones(means.shape), np.zeros(count)
    unknown: Any = dict.fromkeys(
        ("thresholds", "atom_counts", "fidelities", "loading"), atom_counts
    )
    for _ in range(3):
        others = atom_image(others_px, width_px) * atom_counts[neighbours[:, :8], None] / 2
        own = atom_image(offsets_px, width_px)
        weights = site_weights(own * usable, others, np.where(usable, variances, np.inf))
        detector = Detector(
            **view,
            **unknown,
            atom_width_px=width_px,
            shape=np.array(scene.mean.shape),
            pixels=windows.pixels,
            means=means,
            weights=weights.astype(np.float32),
            offsets=(weights * means).sum(axis=1).astype(np.float32),
            outlier_counts=outlier_counts,
            background_pixels=background.pixels,
            background_means=scene.mean.take(background.pixels),
            background_fit=background.fit.astype(np.float32),
            background_terms=(background.terms * weights.sum(axis=1)[:, None]).astype(np.float32),
        )
        # Less the usual level, a site's signal can be held against those of its neighbours.
        levels = weights.sum(axis=1) * np.median(means[seen].min(axis=1))
        signals = np.empty((len(stack), count), np.float32)
        for shot, image in enumerate(stack):
            signals[shot] = detector.measure(image)[0] - levels
        peaks = fit_peaks(signals, seen, neighbours)
        bright, atom_counts = signals > peaks.thresholds, peaks.means[1] - peaks.means[0]

        empty, full, scatter = _sorted_means(stack, scene, windows.pixels, bright)
        good = peaks.has_both & windows.inside.all(axis=1)
        width_px = _best_width_px((full - empty)[good], offsets_px[good], width_px)
        variances = _noise(scatter, others, full - empty, good)
    loading, known, usual = bright.mean(axis=0), seen & peaks.has_both, np.median(variances)
    quiet = ~scene.hot & (scene.variance < _NOISY * usual)  # a photon counter's may never change
    atoms = (loading * atom_counts)[:, None] * own * windows.inside
    light = np.bincount(windows.pixels.ravel(), atoms.ravel(), scene.mean.size)
    return replace(
        detector,
        offsets=(detector.offsets - levels - peaks.means[0]).astype(np.float32),
        thresholds=(peaks.thresholds - peaks.means[0]).astype(np.float32),
        atom_counts=atom_counts.astype(np.float32),
        fidelities=peaks.fidelities,
        loading=loading,
        seen_um=detector.positions_um[known, :2],
        seen_px=detector.sites_px[known],
        seen_counts=atom_counts[known].astype(np.float32),
        dark_image=(scene.mean - light.reshape(scene.mean.shape)).astype(np.float32),
        dark_variances=(usual * (sound | quiet)).astype(np.float32),
    )


def _strays_px(spots: Spots, match: Match, width_px: float) -> Array:
    """List the strong spots with no trap. An unseen trap may be one that the image's edge cuts."""
    seen = match.spots >= 0
    strays_px = np.setdiff1d(
        spots.places_px[spots.weights == 1], spots.places_px[match.spots[seen]]
    )
    return strays_px[tree_of(match.places_px[~seen]).query(as_xy(strays_px))[0] > 4 * width_px]


def _shows_mirror(detector: Detector) -> bool:
    """Tell whether the sites rule out the mirror image, which a line of them does not."""
    seen_um, seen_px = as_complex(detector.seen_um), as_complex(detector.seen_px)
    if len(seen_um) < 3:
        return False
    flipped = seen_um if detector.mirrored else seen_um.conj()
    misses_px = np.polyval(np.polyfit(flipped, seen_px, 1), flipped) - seen_px
    return bool(misses_px.std() > max(detector.atom_width_px, 0.05 * seen_px.std()))


def _sorted_means(
    stack: Images, scene: Scene, pixels: Array, bright: Array
) -> tuple[Array, Array, Array]:
    """Give each site's mean pixels when empty and when full, and their variance when empty."""
    empty, full, squares = np.zeros((3, *pixels.shape))
    for image, is_bright in zip(stack, bright[..., None], strict=True):
        change = scene.change(image, pixels)
        dark = change * ~is_bright
        empty += dark
        full += change - dark
        squares += dark**2
    times_full = bright.sum(axis=0)[:, None]
    times_empty = np.maximum(len(stack) - times_full, 1)
    empty /= times_empty
    return empty, full / np.maximum(times_full, 1), (squares / times_empty - empty**2).clip(0)


def _best_width_px(atoms: Array, offsets_px: Array, near_px: float) -> float:
    def misfit(width_px: float) -> tuple[float, float]:
        shapes = atom_image(offsets_px, width_px)
        explained = ((shapes * atoms).sum(axis=1) ** 2 / (shapes**2).sum(axis=1)).sum()
        return -explained, abs(width_px - near_px)

    return float(min(near_px * np.geomspace(1 / 1.4, 1.4, 15), key=misfit))


def _noise(measured: Array, others: Array, atoms: Array, good: Array) -> Array:
    """One variance for all pixels, since each one's own is too rough, but for the hot ones."""
    usual = max(
        float(np.median(measured[measured > 0])) if measured.any() else 0.0,
        1e-4 * np.max(atoms) ** 2,
    )
    return np.where(measured > _NOISY * (usual + (others**2).sum(axis=1)), 4 * measured, usual)


def _warnings(detector: Detector, strays_px: Array, usual: Array) -> tuple[str, ...]:
    unsure, outside = detector.estimated, ~detector.in_view(detector.sites_px)
    borrowed = "and have their neighbours' threshold"
    groups = {
        "are outside the image": outside,
        f"showed no clear atom, {borrowed}": unsure & ~outside & (detector.loading < 0.5),
        f"were hardly ever empty, {borrowed}": unsure & ~outside & (detector.loading >= 0.5),
        f"have a fidelity under {_POOR_FIDELITY}": detector.fidelities < _POOR_FIDELITY,
    }
    texts = [
        f"{chosen.sum()} of the traps {what}: id {_listed(detector.ids[chosen].tolist())}"
        for what, chosen in groups.items()
        if chosen.any()
    ]
    if len(strays_px):
        places = _listed([f"({place.real:.0f}, {place.imag:.0f})" for place in strays_px])
        texts.append(f"atoms also appear where there is no trap, at column and row {places}")
    if not usual.all():
        shots = _listed(np.flatnonzero(~usual).tolist())
        texts.append(f"left out for a dark level unlike the others': image {shots}, from 0")
    return tuple(texts)


def _listed(items: list[Any]) -> str:
    return ", ".join(map(str, items[:10])) + ", ..." * (len(items) > 10)


def _checked_stack(images: ArrayLike) -> Array:
    try:
        stack = np.asarray(images)
    except ValueError:
        raise ImageError("the images are not all of one size") from None
    if stack.ndim != 3 or stack.dtype.kind not in "iuf" or min(stack.shape[1:]) < _LEAST_SIDE:
        raise ImageError(
            f"the images must be counts by shot, row and column, and {_LEAST_SIDE} pixels or more "
            f"each way, not {stack.dtype} {stack.shape}"
        )
    if len(stack) < _LEAST_SHOTS:
        raise ImageError(
            f"there are {len(stack)} images of {size_of(stack)} pixels; it takes {_LEAST_SHOTS} "
            "or more, and 100 is a good number"
        )
    for shot, image in enumerate(stack if stack.dtype.kind == "f" else ()):
        if not np.isfinite(image).all():
            raise ImageError(f"image {shot}, counting from 0, has values that are not finite")
    return stack


def _checked_traps(positions_um: ArrayLike, ids: ArrayLike | None) -> tuple[Array, Array]:
    positions = np.atleast_2d(np.asarray(positions_um, float))
    if positions.shape[1:] not in ((2,), (3,)) or not (
        positions.size and np.isfinite(positions).all()
    ):
        raise ImageError(f"positions_um must be N x 2 or N x 3 numbers, not {positions.shape}")
    names = np.arange(len(positions)) if ids is None else np.asarray(ids, np.int64).ravel()
    if len(np.unique(names)) != len(positions) or len(names) != len(positions):
        raise ImageError(f"the {len(positions)} traps need one id each, all different")
    if pairs := tree_of(as_complex(positions)).query_pairs(_LEAST_DISTANCE_UM):
        first, second = names[list(min(pairs))]
        raise ImageError(
            f"traps {first} and {second} are behind one another, so one image cannot tell them "
            "apart; fit a detector for each plane"
        )
    return np.pad(positions, [(0, 0), (0, 3 - positions.shape[1])]), names


def _known_rows(known_px: Mapping[int, Sequence[float]], ids: Array) -> dict[int, complex]:
    rows = {}
    for id_, place_px in known_px.items():
        if id_ not in ids:
            raise ImageError(f"no trap has id {id_}")
        if len(place_px) != 2 or not cmath.isfinite(place := complex(*place_px)):
            raise ImageError(f"trap {id_} needs a column and a row, not {place_px}")
        rows[ids.tolist().index(id_)] = place
    return rows
