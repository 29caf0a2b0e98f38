"""Which pixels tell of a site or of the background, and how much each of them counts."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from slmclient.imaging.matching import as_complex, as_xy, tree_of
from slmclient.imaging.spots import Scene

Array = NDArray[Any]

_CLEAR_WIDTHS = 3.2  # from every site, for a pixel of the background
_BACKGROUND_PIXELS = 2048
_MOST_ADDED_VARIANCE = 0.15  # that fitting the background may add to a signal's


class Windows(NamedTuple):
    """The pixels nearest to each site. Those off the image are moved onto it, and not `inside`."""

    pixels: Array
    places_px: Array
    inside: Array

    @classmethod
    def around(cls, sites_px: Array, size: int, shape: tuple[int, ...]) -> "Windows":
        reach = math.ceil(math.sqrt(size / math.pi)) + 1
        steps = np.arange(-reach, reach + 1)
        square = np.round(sites_px)[:, None] + (steps + 1j * steps[:, None]).ravel()
        nearest = np.argsort(np.abs(square - sites_px[:, None]))[:, :size]
        places_px = np.take_along_axis(square, np.sort(nearest), axis=1)
        rows, columns = places_px.imag.astype(int), places_px.real.astype(int)
        inside = (rows >= 0) & (rows < shape[0]) & (columns >= 0) & (columns < shape[1])
        return cls(np.ravel_multi_index((rows, columns), shape, mode="clip"), places_px, inside)


def window_size(width_px: float) -> int:
    return int(math.pi * (2 * width_px + 1.2) ** 2)


def nearest_sites(sites_px: Array, most: int) -> Array:
    """List each site's neighbours, the nearest first."""
    ranks = list(range(1, min(len(sites_px), most + 1) + 1))
    return tree_of(sites_px).query(as_xy(sites_px), ranks)[1][:, 1:]


def atom_image(offsets_px: Array, width_px: float) -> Array:
    """The share of an atom's light in pixels at these offsets."""
    return np.exp(-(np.abs(offsets_px) ** 2) / (2 * width_px**2)) / (2 * math.pi * width_px**2)


def site_weights(own: Array, others: Array, variances: Array) -> Array:
    """The least noisy linear estimate of each site's light: C⁻¹ own, scaled to give 1 for `own`.

    The pixels' covariance is C = diag(variances) + othersᵀ others, where a row of `others` is the
    rms of a neighbour's blinking. It is inverted by Woodbury's identity.
    """
    scaled = others / variances[:, None]
    inner = np.eye(others.shape[1]) + scaled @ others.transpose(0, 2, 1)
    shared = np.linalg.solve(inner, scaled @ own[..., None])
    weights = own / variances - (scaled * shared).sum(axis=1)
    return weights / np.maximum((weights * own).sum(axis=1, keepdims=True), 1e-300)


class Background(NamedTuple):
    """A polynomial through pixels that see no atom, for light that changes from shot to shot."""

    pixels: Array
    fit: Array  # from those pixels to the coefficients
    terms: Array  # from those to each site

    @classmethod
    def between(cls, sites_px: Array, width_px: float, scene: Scene) -> "Background":
        """Choose quiet pixels between and around the sites, and fit those."""
        clear_px = _clear_px(width_px)
        margin_px = clear_px + 12 * width_px + 8
        corners = as_xy(sites_px).min(axis=0) - margin_px, as_xy(sites_px).max(axis=0) + margin_px
        low, high = (corner.astype(int).clip(0, scene.mean.shape[::-1]) for corner in corners)
        rows, columns = (each.ravel() for each in np.mgrid[low[1] : high[1], low[0] : high[0]])
        tried = np.random.default_rng(0).permutation(len(rows))[: 20 * _BACKGROUND_PIXELS]
        rows, columns = rows[tried], columns[tried]
        distances_px = tree_of(sites_px).query(np.column_stack([columns, rows]))[0]
        free = (distances_px > clear_px) & (distances_px < margin_px)
        variances = scene.variance[rows, columns]
        if free.any():
            free &= (variances <= 4 * np.median(variances[free])) & ~scene.hot[rows, columns]
        pixels = np.sort((rows * scene.mean.shape[1] + columns)[free][:_BACKGROUND_PIXELS])
        return cls.through(pixels, sites_px, width_px, scene.mean.shape)

    @staticmethod
    def clear_of(sites_px: Array, width_px: float, pixels: Array, shape: tuple[int, ...]) -> Array:
        rows, columns = np.divmod(pixels, shape[1])
        distances_px = tree_of(sites_px).query(np.column_stack([columns, rows]))[0]
        return pixels[distances_px > _clear_px(width_px)]

    @classmethod
    def through(
        cls, pixels: Array, sites_px: Array, width_px: float, shape: tuple[int, ...]
    ) -> "Background":
        """Take the highest order, up to two, that these pixels fix well. It may be none."""
        rows, columns = np.divmod(pixels, shape[1])
        in_view_px = as_complex(as_xy(sites_px).clip(0, shape[::-1]))
        there, here = (
            _powers((places_px - in_view_px.mean()) / (in_view_px.std() + 20 * width_px))
            for places_px in (columns + 1j * rows, in_view_px)
        )
        for count in (6, 3, 1) if len(pixels) > 30 else ():
            basis = there[:, :count]
            covariance = np.linalg.inv(basis.T @ basis + 1e-9 * np.eye(count))
            leverage = ((here[:, :count] @ covariance) * here[:, :count]).sum(axis=1).max()
            if leverage * 4 * math.pi * width_px**2 < _MOST_ADDED_VARIANCE:
                return cls(pixels, covariance @ basis.T, here[:, :count])
        return cls(np.zeros(1, int), np.zeros((1, 1)), np.zeros((len(sites_px), 1)))


def _clear_px(width_px: float) -> float:
    return _CLEAR_WIDTHS * width_px + 0.5


def _powers(places: Array) -> Array:
    x, y = places.real, places.imag
    return np.column_stack([np.ones(len(x)), x, y, x * x, x * y, y * y])
