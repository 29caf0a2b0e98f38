"""Where atoms appear in a stack of images.

An atom is there in some shots and not in others, so neighbouring pixels rise and fall together.
That is the mark of a site. Stray light and hot pixels lack it, however bright they are.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Images = Sequence[Array]  # views of a stack, so that leaving out a shot copies nothing

_WIDTHS_PX = np.geomspace(0.4, 8, 60)
_LEAST_SIGNIFICANCE = 5.0  # in standard deviations
_NOISE_SHOTS = 500  # are enough to measure the noise of a dark pixel
_FAINTEST, _FULL = 0.04, 0.25  # of a typical site's variance


class Scene(NamedTuple):
    """Each pixel's statistics, with its few highest values lowered to `cap`: cosmic rays."""

    cap: Array
    mean: Array
    variance: Array
    hot: Array  # pixels that never go as dark as those around them; they are left out

    @classmethod
    def of(cls, images: Images) -> "Scene":
        from scipy.ndimage import median_filter, rank_filter

        floor, cap, mean, variance = np.empty((4, *images[0].shape), np.float32)
        rank = len(images) - 3 - len(images) // 100
        for row in range(len(mean)):
            values = np.sort(np.array([image[row] for image in images]).T.astype(np.float32, "C"))
            floor[row], cap[row] = values[:, 1 + len(images) // 30], values[:, rank]
            values[:, rank:] = cap[row, :, None]
            mean[row], variance[row] = values.mean(axis=1), values.var(axis=1)
        around = rank_filter(floor, -3, 3, mode="mirror")  # allows for two side by side
        noise = math.sqrt(np.percentile(variance, 25))
        hot = floor - around > np.maximum(3 * noise, 1.5 * (around - np.median(floor)))
        mean[hot], variance[hot] = median_filter(mean, 3, mode="mirror")[hot], 0
        return cls(cap, mean, variance, hot)

    def sound(self, width_px: float) -> Array:
        """Pixels that are not hot or stuck, and do not blink more than an atom could make them."""
        from scipy.ndimage import rank_filter

        around = rank_filter(self.variance, -3, 3, mode="mirror")
        most = 2 * math.exp(1 / width_px**2) * around if width_px > 0.7 else np.inf
        return (self.variance > 0) & (self.variance <= most)

    def change(self, image: Array, pixels: Array | None = None) -> Array:
        """From the mean, of the whole image or of these pixels of the flattened one."""
        maps = image, self.cap, self.mean, self.hot
        counts, cap, mean, hot = maps if pixels is None else (each.take(pixels) for each in maps)
        return (np.minimum(counts, cap, dtype=np.float32) - mean) * ~hot


class Spots(NamedTuple):
    places_px: Array  # column + i row
    weights: Array  # 1, or less for a faint one, which may be a ghost


def usual_shots(images: Images) -> Array:
    """False for a frame that was dropped or flooded: its dark level is far from the others'."""
    rows, columns = (1 + side // 64 for side in images[0].shape)
    samples = [image[::rows, ::columns] for image in images]
    levels = np.array([np.percentile(sample, 25) for sample in samples])
    deviations = np.abs(levels - np.median(levels))
    spread = np.array(samples[:: 1 + len(samples) // _NOISE_SHOTS], np.float32)
    noise = np.median(np.abs(np.diff(spread, axis=0)))
    return deviations <= 10 * max(np.median(deviations), noise) + 2


def atom_width_px(images: Images, scene: Scene, count: int) -> float:
    """The rms width of an atom's image, from how pixels follow the liveliest ones near them."""
    from scipy.ndimage import gaussian_filter, maximum_filter

    lively = gaussian_filter(scene.variance, 1) - gaussian_filter(scene.variance, 8)
    peaks = np.flatnonzero(lively == maximum_filter(lively, 5))
    peaks = peaks[np.argsort(-lively.take(peaks))[: min((count + 1) // 2, 200)]]
    rows, columns = np.unravel_index(peaks[:, None, None], lively.shape)
    lags = np.arange(1, 25)
    down, across = np.array([[1, -1, 0, 0], [0, 0, 1, -1]])[..., None] * lags
    around = np.ravel_multi_index((rows + down, columns + across), lively.shape, mode="wrap")
    covariances: Any = sum(
        np.einsum("p,pdl->l", scene.change(image, peaks), scene.change(image, around))
        for image in images
    )
    falls = -np.diff(covariances, prepend=np.inf)
    reach = max(3, int(np.append(falls <= 0.03 * falls[1:].max(), True).argmax()))
    shapes = np.exp(-(lags[:reach] ** 2) / (2 * _WIDTHS_PX[:, None] ** 2))
    shapes -= shapes.mean(axis=1, keepdims=True)  # for what the whole image shares
    fits = shapes @ covariances[:reach] / np.linalg.norm(shapes, axis=1)
    return float(_WIDTHS_PX[fits.argmax()])


def blinking_spots(images: Images, scene: Scene, width_px: float, count: int) -> Spots:
    """Up to about twice `count` of them, the strongest first."""
    total = sum(_band_pass(scene.change(image), width_px) ** 2 for image in images) / len(images)
    alone = _filtered(scene.variance, width_px, 2)  # the variance, were the pixels independent
    pairs = (alone**2 - _filtered(scene.variance.astype(float) ** 2, width_px, 4)).clip(0)
    noise = np.sqrt(2 * pairs / len(images)) + 1e-4 * alone + 1e-9 * alone.max()
    # The filter's dark ring around a site blinks too. A fixed pattern is in the mean, but not here.
    is_core = _band_pass(np.sqrt(scene.variance), width_px) > 0
    clear = (total - alone > _LEAST_SIGNIFICANCE * noise) & is_core
    return _peaks(total - alone, clear, width_px, count)


def bright_spots(images: Images, scene: Scene, width_px: float, count: int) -> Spots:
    """From the mean image, for atoms that fill one pixel, or that are nearly always there."""
    mean = _band_pass(scene.mean, width_px).clip(0).astype(float)
    noise = _filtered(scene.variance, width_px, 2) / len(images)
    return _peaks(mean**2, mean**2 > 9 * noise + 1e-6 * mean.max() ** 2, width_px, count)


def like_atoms(
    images: Images, scene: Scene, width_px: float, places_px: Array, sites_px: Array
) -> Array:
    """Tell the places that blink as the sites do, in a spot that is small both ways.

    Bands, and a glow along an edge, are the same along a row or a column. The filter here sums to
    zero along each of those, so it sees none of them.
    """
    if not len(places_px):
        return np.zeros(0, bool)
    every_px = np.append(places_px, sites_px[:: 1 + len(sites_px) // 100])
    reach = min(math.ceil(2 * width_px) + 1, (min(scene.mean.shape) - 1) // 2)
    indices, profiles = [], []
    for centres_px, side in zip((every_px.imag, every_px.real), scene.mean.shape, strict=True):
        middles = np.rint(centres_px).astype(int).clip(reach, side - 1 - reach)
        indices.append(middles[:, None] + np.arange(-reach, reach + 1))
        profile = np.exp(-((indices[-1] - centres_px[:, None]) ** 2) / (2 * width_px**2))
        profile -= profile.mean(axis=1, keepdims=True)
        profiles.append(profile / (np.linalg.norm(profile, axis=1, keepdims=True) + 1e-12))
    pixels = indices[0][:, :, None] * scene.mean.shape[1] + indices[1][:, None]
    total: Any = 0.0
    noise: Any = 0.0
    for image in images:
        change = scene.change(image, pixels)
        total += np.einsum("prc,pr,pc->p", change, *profiles) ** 2
        noise += np.diff(np.diff(change, axis=1), axis=2) ** 2 / 4  # as blind to bands
    blinking = total - np.median(noise, axis=(1, 2))
    return blinking[: len(places_px)] > _FULL * np.median(blinking[len(places_px) :])


def _band_pass(image: Array, width_px: float) -> Array:
    from scipy.ndimage import gaussian_filter

    narrow, wide = (gaussian_filter(image, k * max(width_px, 0.6), truncate=3) for k in (0.8, 1.6))
    return narrow - wide


def _filtered(values: Array, width_px: float, power: int) -> Array:
    """With a power of the band pass's kernel."""
    from scipy.signal import fftconvolve

    reach = math.ceil(5 * max(width_px, 0.6))
    kernel = _band_pass(np.pad([[1.0]], reach), width_px) ** power
    return fftconvolve(np.pad(values.astype(float), reach, "symmetric"), kernel, "valid")


def _peaks(heights: Array, clear: Array, width_px: float, count: int) -> Spots:
    from scipy.ndimage import maximum_filter

    is_peak = heights == maximum_filter(heights, 2 * max(1, round(0.8 * width_px)) + 1)
    rows, columns = np.nonzero(is_peak & clear)
    order = np.argsort(-heights[rows, columns])[: 2 * count + 2]
    if not len(order):
        return Spots(np.empty(0, complex), np.empty(0))
    strengths = heights[rows[order], columns[order]]
    strengths /= np.median(strengths[: (count + 1) // 2])
    order, strengths = order[strengths > _FAINTEST], strengths[strengths > _FAINTEST]
    rows, columns, steps = rows[order], columns[order], np.arange(3)[:, None]
    roots = np.pad(heights.clip(0) ** 0.25, 1, "reflect")  # nearly a parabola at a peak
    across, down = roots[rows + 1, columns + steps], roots[rows + steps, columns + 1]
    places_px = columns + _vertex(across) + 1j * (rows + _vertex(down))
    return Spots(places_px, np.minimum(strengths / _FULL, 1))


def _vertex(values: Array) -> Array:
    before, at, after = values
    return ((after - before) / 2 / np.maximum(2 * at - before - after, 1e-9)).clip(-0.7, 0.7)
