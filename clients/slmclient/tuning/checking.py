"""The test array, which the daemon solves as it would any other."""

from typing import NamedTuple

import numpy as np

from slmclient.errors import CameraError
from slmclient.tuning import speckle
from slmclient.tuning.bench import Bench
from slmclient.tuning.camera import Array, black_level
from slmclient.tuning.measuring import Findings
from slmclient.tuning.spots import Spots, spread
from slmclient.tuning.window import window_pixels

_SIDE, _LEAST_SPACING_WIDTHS = 6, 3.5
_FRAMES = 6
_DIMMINGS = (1, 5, 25)  # for a camera that the array saturates at its shortest exposure
_SPARE_TRAPS, _SPARE_SLOPE = 150, 0.3  # they take the rest of the light, within these waves a pixel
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

    def show(self, dimming: float = 1) -> None:
        """Show it, with all but one part in `dimming` of the light sent to spare traps."""
        client, positions_um, amplitudes = self._bench.client, self._positions_um, None
        if dimming > 1:
            spare_um, count = self._spare_um(), len(positions_um)
            spare = np.sqrt((dimming - 1) * count / len(spare_um))
            positions_um = np.vstack([positions_um, spare_um])
            amplitudes = np.append(np.ones(count), np.full(len(spare_um), spare))
        client.set_traps(positions_um, amplitudes, timeout_s=max(client.timeout_s, _COMPILING_S))

    def look(self) -> Look:
        """Solve it from cold, with the layers in force."""
        camera, spots = self._bench.camera, Spots(self._pixels, self._width_px)
        first, share = self._expose(spots)
        image = np.mean([first, *(camera.take() for _ in range(_FRAMES - 1))], axis=0)
        spots.find(image, self._reach_px)
        peaks = spots.peaks(image) / (share * camera.exposure_s)
        error_px = np.linalg.norm(spots.pixels - self._pixels, axis=1).max()
        picture = (image[self._around] - black_level(image)) / (share * camera.exposure_s)
        return Look(
            picture, float(peaks.mean()), 1 - spread(peaks), float(error_px / self._width_px)
        )

    def _expose(self, spots: Spots) -> tuple[Array, float]:
        """Give a first image, and the share of the array's depth that dimming has left in it."""
        bench, depths = self._bench, []
        for dimming in _DIMMINGS:
            bench.client.show_mask(bench.greys(speckle.make_probe(bench, self._window)[0]))
            self.show(dimming)
            depths.append(bench.client.get_traps().intensities[: len(self._pixels)].mean())
            bench.camera.settle()
            try:
                image = bench.camera.expose(spots.brightest(self._reach_px))
                break
            except CameraError:
                if not bench.camera.is_saturated or dimming == _DIMMINGS[-1]:
                    raise
        return image, float(depths[-1] / depths[0])

    def _spare_um(self) -> Array:
        """Places that are clear of one another, of the array and of the zeroth order."""
        bench, window, random = self._bench, self._window, np.random.default_rng(0)
        step = min(2 * _LEAST_SPACING_WIDTHS / bench.size.min(), _SPARE_SLOPE / 4)
        line = np.arange(-_SPARE_SLOPE, _SPARE_SLOPE, step)
        slopes = np.stack(np.meshgrid(line, line), axis=-1).reshape(-1, 2)
        slopes += random.uniform(-step / 4, step / 4, slopes.shape)  # a lattice would make ghosts
        clear = (np.abs(slopes - window.centre) > window.half_cells / bench.size + step).any(axis=1)
        clear &= np.linalg.norm(slopes, axis=1) > step
        return bench.to_um(random.permutation(slopes[clear])[:_SPARE_TRAPS])
