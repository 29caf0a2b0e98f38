"""The phase of each grey level, and the crosstalk between pixels.

A mask that repeats a small tile makes a lattice of spots. Their fields are the tile's Fourier
series, and each has the shape that the known pupil gives it. So only one tile has to be followed
between its pixels' centres, and unmodulated light is in no spot but the zeroth.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre
from scipy import fft
from scipy.optimize import least_squares
from scipy.special import ndtr

from slmclient.tuning.bench import Bench, phase_waves
from slmclient.tuning.camera import Array, CameraMap
from slmclient.tuning.window import Patches, Window, brightest_inside

_IMAGES = 24
_DEGREE = 7  # of the polynomial in grey
_SPOTS_ACROSS, _LARGEST_TILE_PX = 6, 64
_WAVES_IN_RANGE = np.arange(0.6, 3.3, 0.05)  # the starts that are tried
_SMOOTHING_CELLS = 1.3  # beside which the camera's own blur is nothing
_SAMPLES_A_SPOT = 10  # whose errors go together
_LEAST_EXPLAINED, _LARGEST_ERROR_WAVES = 0.7, 0.02
_FLOOR = 0.05  # of the mean intensity, under the roots that even out the noise


class Response(NamedTuple):
    grey_waves: Array  # for each of the 256 levels
    error_waves: float  # their standard error, rms
    crosstalk_px: float
    crosstalk_error_px: float


def measure_response(
    bench: Bench, window: Window, camera_map: CameraMap, pupil: Array
) -> Response | None:
    """`pupil` is the uncorrected light on each pixel. None if the images do not tell."""
    side = min(round(_SPOTS_ACROSS * min(bench.shape) / (2 * window.half_cells)), _LARGEST_TILE_PX)
    nearest = side * np.max(np.abs(window.centre) + window.half_cells / bench.size)
    # From gentle holograms, which tell the grey scale, to rough ones, which tell the crosstalk.
    reaches = np.resize(np.linspace(nearest + 1, side / 2, 4), _IMAGES)
    tiles = np.array([_tile(bench, side, reach) for reach in reaches])
    (height, width), repeats = bench.shape, (max(bench.shape) // side + 1,) * 2
    masks = (np.tile(tile, repeats)[:height, :width] for tile in tiles)
    images = bench.images(masks, brightest_inside(bench, window, camera_map))

    patches = Patches(bench, window, camera_map, images)
    measured, valid = patches.sample(camera_map, np.zeros((_IMAGES, 2)))
    smooth = _smoothing(window, window.cells)
    lattice = _Lattice(bench, window, pupil, tiles)
    valid = smooth @ ~valid @ smooth.T < 1e-3
    return _fit(lattice, smooth @ measured @ smooth.T, valid, bench.top_grey)


def _tile(bench: Bench, side: int, reach: float) -> Array:
    """A hologram of the orders up to `reach`, stretched over all the greys."""
    near = np.abs(fft.fftfreq(side, 1 / side)) <= reach
    spectrum = np.outer(near, near) * np.exp(2j * np.pi * bench.random.random((side, side)))
    return (phase_waves(fft.ifft2(spectrum)) % 1 * (bench.top_grey + 0.999)).astype(np.uint8)


def _smoothing(window: Window, cells: Array) -> Array:
    places = np.arange(3 - window.half_cells, window.half_cells - 2, 2)
    weights = np.exp(-(((places[:, None] - cells) / _SMOOTHING_CELLS) ** 2) / 2)
    return (weights / weights.sum(axis=1, keepdims=True)).astype(np.float32)


class _Lattice:
    """The smoothed images of the tiles, by Gauss's rule over the lit part of each pixel."""

    def __init__(self, bench: Bench, window: Window, pupil: Array, tiles: Array) -> None:
        self._tiles, side, cells = tiles, tiles.shape[-1], window.cells[::2]
        self._offsets, weights = legendre.leggauss(5)
        self._offsets *= math.sqrt(bench.fill_factor) / 2
        places = (np.arange(side)[:, None] + self._offsets).ravel()
        self._smooth, self._series, lenses = _smoothing(window, cells), [], []
        for axis, count in enumerate(bench.size):
            # The orders whose light, shifted and blurred by the pupil, falls in the window.
            power = np.sum(np.abs(fft.fft(pupil, axis=1 - axis)) ** 2, axis=axis)
            bends = np.quantile(
                fft.fftfreq(count), [0.005, 0.995], weights=power, method="inverted_cdf"
            )
            slopes = window.centre[axis] + cells / count
            first, last = side * (slopes[[0, -1]] - bends[::-1])
            orders = np.arange(math.floor(first) - 1, math.ceil(last) + 2)[:side]
            series = np.exp(-2j * np.pi * np.outer(orders, places) / side) * np.tile(weights, side)
            self._series.append(series.astype(np.complex64))
            turns = np.outer(orders[:, None] / side - slopes, np.arange(count))
            lenses.append(np.exp(2j * np.pi * turns).astype(np.complex64))
        spots = lenses[1] @ (pupil / np.abs(pupil).sum()).astype(np.complex64) @ lenses[0].T
        spots = spots.reshape(len(self._series[1]), len(cells), -1, len(cells))
        self._spots = spots.transpose(0, 2, 1, 3).reshape(-1, len(cells) ** 2)

    def images(self, grey_waves: Array, crosstalk_px: float) -> Array:
        count, side, _ = self._tiles.shape
        phase_rad = (2 * np.pi * grey_waves).astype(np.float32)[self._tiles]
        across, down = self._series
        if crosstalk_px:
            gaps = (np.arange(side) - np.arange(side)[:, None, None] + side // 2) % side - side // 2
            gaps = gaps - self._offsets[:, None]
            shares = ndtr((gaps + 0.5) / crosstalk_px) - ndtr((gaps - 0.5) / crosstalk_px)
            blur = np.where(shares > 1e-9, shares, 0).reshape(-1, side).astype(np.float32)
            phase_rad = blur @ phase_rad @ blur.T
        else:
            across, down = (s.reshape(len(s), side, -1).sum(axis=2) for s in self._series)
        light = np.empty(phase_rad.shape, np.complex64)
        light.real, light.imag = np.cos(phase_rad), np.sin(phase_rad)
        fields = (down @ light @ across.T).reshape(count, -1) @ self._spots
        smooth = self._smooth
        images = smooth @ (np.abs(fields) ** 2).reshape(count, smooth.shape[1], -1) @ smooth.T
        return images.astype(float) / images.mean()


def _fit(lattice: _Lattice, images: Array, valid: Array, top_grey: int) -> Response | None:
    """The unknowns are the polynomial's coefficients, the crosstalk and a background."""
    terms = legendre.legvander(np.arange(256).clip(max=top_grey) / top_grey * 2 - 1, _DEGREE)
    terms = (terms - terms[0])[:, 1:] / 2
    measured = np.sqrt(images.clip(0) + _FLOOR) * valid

    def errors(values: Array) -> Array:
        light = lattice.images(terms @ values[:_DEGREE], values[-2])
        model = np.sqrt(light + _FLOOR + values[-1]) * valid
        for axes in (0, (1, 2), 0, (1, 2)):  # each place has a gain, and each image a laser power
            model *= np.expand_dims(
                (model * measured).sum(axes) / ((model**2).sum(axes) + 1e-12), axes
            )
        return (model - measured)[valid]

    def slopes(values: Array) -> Array:
        """With a step that is wide enough for single precision."""
        stepped = [errors(values + step) for step in 1e-3 * np.eye(len(values))]
        return (stepped - errors(values)).T / 1e-3

    if valid.mean() < 0.5:
        return None
    starts = [np.array([waves, *np.zeros(_DEGREE - 1), 0.0, 0.01]) for waves in _WAVES_IN_RANGE]
    start = min(starts, key=lambda values: float(np.sum(errors(values) ** 2)))
    start[-2] = 0.2
    bounds = [-np.inf] * _DEGREE + [0.01, -_FLOOR / 2], [np.inf] * _DEGREE + [1.0, 5.0]
    found = least_squares(
        errors, start, slopes, bounds, loss="soft_l1", f_scale=0.1, ftol=1e-3, max_nfev=25
    )
    variance = float(np.mean(found.fun**2))
    jacobian = np.asarray(found.jac)
    covariance = np.linalg.inv(jacobian.T @ jacobian + 1e-9 * np.eye(len(start)))
    covariance *= _SAMPLES_A_SPOT * variance
    centred = terms - terms.mean(axis=0)
    error = math.sqrt(np.mean(np.sum(centred @ covariance[:_DEGREE, :_DEGREE] * centred, axis=1)))
    varying = (measured - measured.sum(axis=0) / valid.sum(axis=0).clip(1))[valid]
    if variance > (1 - _LEAST_EXPLAINED) * np.mean(varying**2) or error > _LARGEST_ERROR_WAVES:
        return None
    grey_waves = np.maximum.accumulate(terms @ found.x[:_DEGREE])
    return Response(grey_waves, error, float(found.x[-2]), math.sqrt(covariance[-2, -2]))
