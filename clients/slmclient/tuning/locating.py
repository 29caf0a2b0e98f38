"""Where the camera looks, from fringes across the whole focal plane.

Thousands of spots are lit, each as bright as 1 + cos(2 pi (n x - k / 4)), for k = 0 to 3. In the
four images each pixel then reads the phase of its own x, however blurred the spots are. One fringe
across the field tells roughly where the camera is, and finer ones tell it ever more exactly.
"""

import math
from collections.abc import Iterator

import numpy as np
from scipy import fft
from scipy.ndimage import uniform_filter

from slmclient.errors import TuningError
from slmclient.tuning.bench import Bench, phase_waves
from slmclient.tuning.camera import Array, CameraMap, black_level

_MOST_SPOTS = 16_000
_FINEST_CELLS = 24  # a finer fringe would be washed out by the blur of a poor wavefront
_LARGEST_RATIO = 7  # from one fringe to the next, so that no whole fringe is miscounted
_LEAST_CONTRAST, _GOOD_CONTRAST = 0.2, 0.55
_LARGEST_SIDE = 400  # images are binned to this


def locate(bench: Bench, guesses: list[Array]) -> CameraMap:
    """`guesses` are phases for each grey level. The bench is left with the best."""
    fringes, other = _Fringes(bench), _Fringes(bench)
    bench.assume(guesses[0])
    bench.check_follows([next(other.masks(0, 0)), next(fringes.masks(0, 0))], _brightest)
    tried = []
    for grey_waves in guesses:
        bench.assume(grey_waves)
        tried.append((*fringes.plane(0, 1, None), grey_waves))
        if tried[-1][1] >= _GOOD_CONTRAST:
            break
    across, contrast, grey_waves = max(tried, key=lambda attempt: attempt[1])
    bench.assume(grey_waves)
    if contrast < _LEAST_CONTRAST:
        raise TuningError(
            "the camera's images do not show the test pattern. Is it near the focal plane, the "
            "light polarised along the panel's axis, and the panel's size right in the config?"
        )
    planes = [across, fringes.plane(1, 1, None)[0]]
    for axis, finest in enumerate(bench.size / _FINEST_CELLS):
        levels = max(math.ceil(math.log(finest, _LARGEST_RATIO)), 1)
        for count in np.rint(np.geomspace(1, max(finest, 2), levels + 1)[1:]):
            finer, contrast = fringes.plane(axis, count, planes[axis])
            if contrast < _LEAST_CONTRAST / 2:
                break
            planes[axis] = finer
    slopes, centre = np.array(planes)[:, 1:], np.array(planes)[:, 0]
    if np.linalg.cond(slopes) > 2:
        raise TuningError("the camera sees too little of the focal plane to tell where it looks")
    matrix = np.linalg.inv(slopes)
    return CameraMap(matrix, fringes.centre_px - matrix @ ((centre + 0.5) % 1 - 0.5))


def _brightest(image: Array) -> float:
    """Not the zeroth order, which may saturate."""
    return float(np.percentile(image, 99.7))


class _Fringes:
    def __init__(self, bench: Bench) -> None:
        self._bench, (height, width) = bench, bench.shape
        count = min(height * width // 12, _MOST_SPOTS)
        self._spots = np.divmod(bench.random.choice(height * width, count, replace=False), width)
        self._phasors = np.exp(2j * np.pi * bench.random.random(count))

    @property
    def centre_px(self) -> Array:
        return (np.array(self._bench.camera.shape[::-1]) - 1) / 2

    def masks(self, axis: int, count: float) -> Iterator[Array]:
        bench = self._bench
        slopes = self._spots[1 - axis] / bench.size[axis]
        for k in range(4):
            spectrum = np.zeros(bench.shape, np.complex64)
            spectrum[self._spots] = self._phasors * np.abs(np.cos(np.pi * (count * slopes - k / 4)))
            yield bench.greys(phase_waves(fft.ifft2(spectrum)), bench.added_waves)

    def plane(self, axis: int, count: float, coarse: Array | None) -> tuple[Array, float]:
        """The slope at the image's centre and its change per column and row; and the contrast."""
        camera = self._bench.camera
        images = np.array(self._bench.images(self.masks(axis, count)))
        images[:, (images >= camera.clipped_counts).any(axis=0)] = black = black_level(images[0])
        side = math.ceil(max(camera.shape) / _LARGEST_SIDE)
        kept = np.s_[side // 2 :: side]
        images = uniform_filter(images - black, (1, side, side))[:, kept, kept].clip(0)
        # No pixel counts for much more than a spot does, however bright stray light makes it.
        total = images.sum(axis=0)
        limit = total + np.percentile(total, 98) + 1e-9
        signal = (images[0] - images[2] + 1j * (images[1] - images[3])) / limit
        # uniform_filter centres an even window half a pixel low.
        row, column = (np.arange(n)[kept] - (side % 2 == 0) / 2 - (n - 1) / 2 for n in camera.shape)
        terms = np.stack(np.broadcast_arrays(1.0, column, row[:, None]), axis=-1)

        plane = np.zeros(3) if coarse is None else count * coarse
        left = signal * np.exp(-2j * np.pi * (terms @ plane))
        spectrum = np.abs(fft.fft2(left, [fft.next_fast_len(3 * n) for n in left.shape]))
        down, across = (fft.fftfreq(n, side) for n in spectrum.shape)
        if coarse is not None:  # which is right to a fringe across the image
            spectrum *= np.outer(abs(down) * np.ptp(row) < 1.5, abs(across) * np.ptp(column) < 1.5)
        best = np.unravel_index(spectrum.argmax(), spectrum.shape)
        plane[1:] += across[best[1]], down[best[0]]
        terms, signal, weights = terms.reshape(-1, 3), signal.ravel(), (total / limit).ravel()
        for _ in range(6):  # Newton's steps towards the largest sum
            left = signal * np.exp(-2j * np.pi * (terms @ plane))
            turn = np.angle(left.sum())
            contrast = 2 * abs(left.sum()) / (weights.sum() + 1e-9)
            curvature = (terms.T * np.abs(left)) @ terms
            step = np.linalg.lstsq(curvature, (left * np.exp(-1j * turn)).imag @ terms)[0]
            plane += (step + [turn, 0, 0]) / (2 * np.pi)
        return plane / count, float(contrast)
