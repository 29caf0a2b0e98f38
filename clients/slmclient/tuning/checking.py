"""The test array, which the daemon solves as it would any other."""

from typing import NamedTuple

import numpy as np

from slmclient.tuning import speckle
from slmclient.tuning.bench import Bench
from slmclient.tuning.camera import Array, black_level
from slmclient.tuning.measuring import Findings
from slmclient.tuning.spots import Spots, spread
from slmclient.tuning.window import window_pixels

_SIDE, _LEAST_SPACING_WIDTHS = 6, 3.5
_FRAMES = 6
_COMPILING_S = 300.0  # new kinds of layer may need kernels that the daemon has never used


class Look(NamedTuple):
    picture: Array  # around the array, in counts a second
    depth: float  # the spots' mean peak, likewise
    uniformity: float
    error_spot_widths: float  # of the spot that is furthest from its place


class CheckArray:
    """It fills the window in which the wavefront was measured."""

    def __init__(self, bench: Bench, found: Findings) -> None:
        camera_map, window = found.camera_map, found.window
        self._bench, self._window = bench, window
        corners = window_pixels(bench, window, camera_map)[[0, 0, -1, -1], [0, -1, 0, -1]]
        corners = np.rint(corners)
        self.camera_points = np.hstack(
            [corners, bench.to_um(camera_map.to_slopes(corners)).round(4)]
        )

        places, widths = np.linspace(0, 1, len(found.beam)), []
        for profile in (found.beam.sum(axis=0), found.beam.sum(axis=1)):
            widths.append(1 / np.sqrt(12 * np.cov(places, aweights=profile, ddof=0)))
        self._width_px = float(np.max(widths / bench.size)) * camera_map.cell_px((1, 1))
        across = 2 * window.half_cells / max(widths)
        side = int(np.clip(across / _LEAST_SPACING_WIDTHS, 2, _SIDE))
        cells = window.half_cells * ((2 * np.arange(side) + 1) / side - 1)
        cells = np.stack(np.meshgrid(cells, cells), axis=-1).reshape(-1, 2)
        self._pixels = camera_map.to_pixels(window.centre + cells / bench.size)
        self._positions_um = bench.to_um(camera_map.to_slopes(self._pixels))
        self._reach_px = window.half_cells / side * camera_map.cell_px(bench.shape)
        (left, top), (right, bottom) = corners.min(axis=0).clip(0), corners.max(axis=0)
        self._around = np.s_[int(top) : int(bottom), int(left) : int(right)]

    def show(self) -> None:
        client = self._bench.client
        client.set_traps(self._positions_um, timeout_s=max(client.timeout_s, _COMPILING_S))

    def look(self) -> Look:
        """Solve it from cold, with the layers in force."""
        bench, camera = self._bench, self._bench.camera
        bench.client.show_mask(bench.greys(speckle.make_probe(bench, self._window)[0]))
        self.show()
        camera.settle()
        spots = Spots(self._pixels, self._width_px)
        first = camera.expose(spots.brightest(self._reach_px))
        image = np.mean([first, *(camera.take() for _ in range(_FRAMES - 1))], axis=0)
        spots.find(image, self._reach_px)
        peaks = spots.peaks(image) / camera.exposure_s
        error_px = np.linalg.norm(spots.pixels - self._pixels, axis=1).max()
        picture = (image[self._around] - black_level(image)) / camera.exposure_s
        return Look(
            picture, float(peaks.mean()), 1 - spread(peaks), float(error_px / self._width_px)
        )
