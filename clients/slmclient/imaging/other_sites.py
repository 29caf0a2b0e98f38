"""Sites for traps that the calibration did not see, such as a sorted array's.

The map of the sites that it did see places them. They are read against the image with no atoms,
and an atom there is taken to be as bright as those in the nearest calibrated sites.
"""

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from slmclient.errors import ImageError
from slmclient.imaging.filters import (
    Background,
    Windows,
    atom_image,
    nearest_sites,
    site_weights,
)
from slmclient.imaging.matching import as_complex, as_xy, project, tree_of

if TYPE_CHECKING:
    from slmclient.imaging.detector import Detector

Array = NDArray[Any]

_LEAST_DISTANCE_WIDTHS = 2.0  # two Gaussians that are any closer have one peak
_MOST_SPILL = 0.1  # of an atom, from new neighbours into a site that keeps its calibration
_FARTHEST_PX = 1e6


def with_other_sites(nearest: "Detector", positions_um: Array, is_new: Array) -> dict[str, Any]:
    """Give the fields that change in a detector that has the `nearest` site for each position."""
    width_px, shape = nearest.atom_width_px, nearest.dark_image.shape
    mapped_px, errors_px = _mapped(nearest, positions_um[is_new])
    unsure = is_new.copy()
    unsure[is_new] = errors_px > width_px
    sites_px, counts = as_complex(nearest.sites_px), nearest.atom_counts.copy()
    sites_px[is_new] = mapped_px
    ranks = list(range(1, min(len(nearest.seen_px), 5) + 1))
    seen_nearby = tree_of(as_complex(nearest.seen_px)).query(as_xy(mapped_px), ranks)[1]
    counts[is_new] = np.median(nearest.seen_counts[seen_nearby], axis=1)

    neighbours = nearest_sites(sites_px, 8)
    distances_px = np.abs(sites_px[neighbours] - sites_px[:, None])
    in_view = nearest.in_view(as_xy(sites_px))
    if (
        merged := is_new & in_view & (distances_px < _LEAST_DISTANCE_WIDTHS * width_px).any(1)
    ).any():
        raise ImageError(
            f"the trap at {_place(positions_um[merged])} is too close to another, or behind it, "
            "for an image to tell their atoms apart"
        )
    rows, columns = np.divmod(nearest.pixels, shape[1])
    light = atom_image((columns + 1j * rows)[:, None] - sites_px[neighbours, None], width_px)
    spill = np.einsum("nk,njk->nj", nearest.weights, light) * (counts * is_new)[neighbours]
    redone = is_new | (np.abs(spill).sum(axis=1) > _MOST_SPILL * counts)

    windows = Windows.around(sites_px[redone], nearest.pixels.shape[1], shape)
    own = atom_image(windows.places_px - sites_px[redone, None], width_px)
    others = atom_image(windows.places_px[:, None] - sites_px[neighbours[redone], None], width_px)
    variances = nearest.dark_variances.take(windows.pixels) * windows.inside
    weights = site_weights(
        own * (variances > 0),
        others * counts[neighbours[redone], None] / 2,
        np.where(variances > 0, variances, np.inf),
    )
    weights *= in_view[redone, None]
    half_atom = own * counts[redone, None] / 2  # stands in for a pixel that a cosmic ray spoils
    estimates = {
        "pixels": windows.pixels,
        "means": nearest.dark_image.take(windows.pixels) + half_atom,
        "weights": weights,
        "offsets": (weights * half_atom).sum(axis=1),
        "thresholds": counts[redone] / 2,
        "fidelities": np.nan,
    }
    changes = {name: getattr(nearest, name).copy() for name in estimates}
    for name, values in estimates.items():
        changes[name][redone] = values

    free = Background.clear_of(mapped_px, width_px, nearest.background_pixels, shape)
    background = Background.through(free, sites_px, width_px, shape)
    terms = background.terms * changes["weights"].sum(axis=1)[:, None]
    doubts = {
        "have estimated thresholds, being at or beside places that were not calibrated": redone,
        "are outside the image, and read as empty": is_new & ~in_view,
        "are so far from the calibrated sites that their places are in doubt": unsure & in_view,
    }
    return changes | {
        "positions_um": np.where(is_new[:, None], positions_um, nearest.positions_um),
        "sites_px": as_xy(sites_px),
        "atom_counts": counts,
        "loading": np.where(is_new, 0, nearest.loading),
        "background_pixels": background.pixels,
        "background_means": nearest.dark_image.take(background.pixels),
        "background_fit": background.fit.astype(np.float32),
        "background_terms": terms.astype(np.float32),
        "warnings": tuple(
            f"{chosen.sum()} of the {len(chosen)} traps {what}, such as the one at "
            + _place(positions_um[chosen])
            for what, chosen in doubts.items()
            if chosen.any()
        ),
    }


def _mapped(detector: "Detector", positions_um: Array) -> tuple[Array, Array]:
    """Give each position's place in the image and its standard error, or say why it has none."""

    def refusal(chosen: Array, reason: str) -> ImageError:
        return ImageError(f"the trap at {_place(chosen)} is not at a calibrated site, and {reason}")

    if not detector.dark_image.size:
        raise refusal(
            positions_um,
            "a detector of version 1 reads no others; calibrate again, on the same images or new",
        )
    if len(detector.seen_um) < 2:
        raise refusal(positions_um, "one site gives no scale; calibrate with several")
    seen, width_px = (
        (as_complex(detector.seen_um), as_complex(detector.seen_px)),
        detector.atom_width_px,
    )
    places_px, errors_px = project(*seen, detector.mirrored, as_complex(positions_um), width_px)
    if not detector.is_mirror_known:
        flipped_px = project(*seen, not detector.mirrored, as_complex(positions_um), width_px)[0]
        if (off_line := np.abs(flipped_px - places_px) > width_px).any():
            raise refusal(
                positions_um[off_line],
                "a line of sites does not show on which side it is; calibrate with --mirrored or "
                "--not-mirrored",
            )
    return as_complex(as_xy(places_px).clip(-_FARTHEST_PX, _FARTHEST_PX)), errors_px


def _place(positions_um: Array) -> str:
    return f"{positions_um[0, :2].round(2).tolist()} um"
