"""The small square of the focal plane in which the light is measured.

It lies beside the zeroth order, and is counted in cells: a cell is how far a spot moves for one
more wave across the panel, along that axis.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter, map_coordinates, maximum_filter

from slmclient.errors import TuningError
from slmclient.tuning.bench import Bench
from slmclient.tuning.camera import Array, CameraMap

_HALF_CELLS = range(26, 5, -1)


class Window(NamedTuple):
    centre: Array  # in waves per panel pixel
    half_cells: int

    @property
    def modes(self) -> int:
        """Of the pupil, along each axis. They can bend light by half as many cells."""
        return self.half_cells * 3 // 2 + 4

    @property
    def samples(self) -> int:
        return 2 * self.half_cells + self.modes

    @property
    def cells(self) -> Array:
        """Two samples a cell hold all that there is in an intensity."""
        return np.arange(-2 * self.half_cells, 2 * self.half_cells + 1) / 2


def choose_window(bench: Bench, camera_map: CameraMap) -> Window:
    """The largest that the camera sees whole; then the nearest to any offset, or to its centre."""
    last_px = np.array(bench.camera.shape[::-1]) - 1
    pixels = np.stack(np.meshgrid(*np.linspace(0, last_px, 81).T), axis=-1).reshape(-1, 2)
    wanted_px = camera_map.to_pixels(bench.offset) if bench.offset.any() else last_px / 2
    pixels = pixels[np.linalg.norm(pixels - wanted_px, axis=1).argsort()]
    slopes = camera_map.to_slopes(pixels)
    away = np.abs(slopes * bench.size).max(axis=1)
    for half in _HALF_CELLS:
        margin_px = np.abs(camera_map.matrix) @ (half / bench.size) + 2
        good = (np.minimum(pixels, last_px - pixels) >= margin_px).all(axis=1)
        good &= (away >= 2 * half) & (np.abs(slopes) + half / bench.size < 0.45).all(axis=1)
        if good.any() and Window(slopes[0], half).samples <= min(bench.shape):
            return Window(slopes[good.argmax()], half)
    raise TuningError(
        "the camera sees too little of the focal plane: it needs a square of 12 spot widths, "
        "6 or more from the zeroth order"
    )


def window_pixels(bench: Bench, window: Window, camera_map: CameraMap) -> Array:
    """The camera's column and row at each sample of the window."""
    cells = np.stack(np.meshgrid(window.cells, window.cells), axis=-1)
    return camera_map.to_pixels(window.centre + cells / bench.size)


def brightest_inside(
    bench: Bench, window: Window, camera_map: CameraMap
) -> Callable[[Array], float]:
    """For the exposure. A hot pixel may saturate."""
    pixels = np.rint(window_pixels(bench, window, camera_map)).astype(int).reshape(-1, 2)
    inside = np.ravel_multi_index(tuple(pixels.T[::-1]), bench.camera.shape, "clip")
    return lambda image: float(np.percentile(image.take(inside), 99.9))


class Patches:
    """The window's part of each image, ready to be sampled."""

    def __init__(
        self, bench: Bench, window: Window, camera_map: CameraMap, images: list[Array]
    ) -> None:
        self._bench, self._window = bench, window
        pixels, cell_px = window_pixels(bench, window, camera_map), camera_map.cell_px(bench.shape)
        self._first = np.maximum(pixels.min(axis=(0, 1)) - 4 * cell_px, 0).astype(int)
        (left, top), (right, bottom) = self._first, (pixels.max(axis=(0, 1)) + 4 * cell_px)
        patches = np.array([image[top : int(bottom), left : int(right)] for image in images])
        self._clipped = maximum_filter(patches >= bench.camera.clipped_counts, (1, 3, 3))
        patches = gaussian_filter(patches, 0.15 * cell_px, axes=(1, 2))  # so no pixel goes unused
        self._patches = patches - np.percentile(patches, 1)

    def sample(self, camera_map: CameraMap, shifts_cells: Array) -> tuple[Array, Array]:
        """Intensities with a mean of one, and where they are not saturated."""
        pixels = window_pixels(self._bench, self._window, camera_map) - self._first
        values, clipped = [], []
        for k, shift in enumerate(shifts_cells / self._bench.size @ camera_map.matrix.T):
            places = np.moveaxis((pixels + shift)[..., ::-1], -1, 0)
            values.append(map_coordinates(self._patches[k], places, mode="nearest"))
            clipped.append(map_coordinates(self._clipped[k], places, order=0, cval=1))
        return np.array(values) / (np.mean(values) + np.float32(1e-9)), ~np.array(clipped)
