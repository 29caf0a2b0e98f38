"""A lab's camera, with its exposure found and its faults named."""

import math
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from slmclient.errors import CameraError
from slmclient.tuning.grabbing import SHORTEST_S, Array, Grabber

__all__ = ["Array", "Camera", "CameraMap", "black_level"]

_FIRST_S = 1e-3
_AIM, _WELL_EXPOSED = 0.6, (0.35, 0.85)  # of the counts between black and full scale
_DIMMEST = 0.02  # that is still of use, at the longest exposure
_CLIPPED, _LINEAR = 0.98, 0.85  # of full scale
_MOST_TRIES = 16
_LONGEST_LAG = 8  # images
_LAG_TRIALS = 4
_MOST_PAIRS, _SIGMAS = 8, 4  # of images that measure an exposure, and of their mean's error
_LEAST_PIXELS = 32
_LASER_NOISE = 0.05  # an image that is this near to the expected brightness had its exposure
_SURE_CHANGE = 0.3  # in the log of the brightness; a laser seldom wavers so much
_FULL_SCALE_ADVICE = (
    "give the count at which it saturates with --full-scale, or full_scale in Python"
)


class CameraMap(NamedTuple):
    """A grating of (x, y) waves per panel pixel puts its spot at a (column, row) of the camera."""

    matrix: Array
    origin_px: Array

    def to_pixels(self, slopes: Array) -> Array:
        return slopes @ self.matrix.T + self.origin_px

    def to_slopes(self, pixels: Array) -> Array:
        return (pixels - self.origin_px) @ np.linalg.inv(self.matrix).T

    def cell_px(self, panel_shape: tuple[int, int]) -> float:
        """How far one more wave across the panel's longer side moves a spot: the finest detail."""
        return math.sqrt(abs(np.linalg.det(self.matrix))) / max(panel_shape)


class Camera:
    """`source` takes an exposure in seconds and returns an image, or is an slmsuite camera.

    `exposure_s` is the one that it really takes: as it reports, or else as its images show.
    """

    def __init__(
        self, source: Any, full_scale: float | None, settle_s: float, max_exposure_s: float
    ) -> None:
        self._grabber = Grabber(source, max_exposure_s, settle_s)
        full_scale = self._grabber.full_scale if full_scale is None else full_scale
        if full_scale is None or not 0 < full_scale < math.inf:
            raise CameraError(
                f"the camera's full scale is needed, such as 4095 for 12 bits; {_FULL_SCALE_ADVICE}"
            )
        if not (0 <= settle_s < math.inf and SHORTEST_S <= max_exposure_s < math.inf):
            raise CameraError("settle_s must be 0 or more, and max_exposure_s 1e-6 or more")
        self.full_scale, self._settle_s = full_scale, settle_s
        self.clipped_counts = _CLIPPED * full_scale
        self.exposure_s = self._asked_s = min(_FIRST_S, max_exposure_s)
        self.exposures = 0
        self.is_saturated = False  # whether the last `expose` found no exposure short enough
        self._is_prompt = False  # whether it is known to have no buffer of old frames
        self.shape: tuple[int, ...] = ()

    @property
    def warnings(self) -> list[str]:
        """What the user should know of the camera, although it served."""
        lost = self._grabber.lost
        return [f"the camera lost {lost} of its frames, which were taken again"] * bool(lost)

    def settle(self) -> None:
        """Wait for the liquid crystal, after a new mask."""
        time.sleep(self._settle_s)

    def take(self) -> Array:
        """Take an image at the exposure that is set."""
        return self._take(self._asked_s)

    def expose(self, brightest: Callable[[Array], float]) -> Array:
        """Take an image in which `brightest` is well within the scale, and keep its exposure.

        At the camera's shortest or longest exposure, any image that is still of use will do.
        """
        grabber, image = self._grabber, self.take()
        alike_s = [self._asked_s]  # the last exposures asked for, which all gave the same image
        for _ in range(_MOST_TRIES):
            top, level = self._top_and_level(image, brightest)
            if top >= self.clipped_counts:
                factor = 0.03 if black_level(image) >= self.clipped_counts else 0.2
            elif _WELL_EXPOSED[0] <= level <= _WELL_EXPOSED[1]:
                break
            else:
                factor = _AIM / max(level, _AIM / 30)
            limit_s = grabber.longest_s if factor > 1 else grabber.shortest_s
            if self._asked_s == limit_s:
                limit_s = alike_s[0] if grabber.reports else self.exposure_s
                self._asked_s = grabber.narrow(limit_s, longest=factor > 1)
                break
            # One step may be lost in the camera's rounding. After two, see if it clips them all.
            image, changed = self._retake(
                limit_s if len(alike_s) > 2 else factor * self._asked_s, image
            )
            alike_s = [self._asked_s] if changed else [*alike_s, self._asked_s]
        self._check_exposed(image, *self._top_and_level(image, brightest))
        return image

    def _take(self, wanted_s: float) -> Array:
        image, asked_s, reported_s = self._grabber.grab(wanted_s)
        if reported_s or asked_s != self._asked_s:
            self.exposure_s = reported_s or asked_s
        self._asked_s = asked_s
        self.exposures += 1
        if image.ndim != 2 or image.dtype.kind not in "iuf" or min(image.shape) < _LEAST_PIXELS:
            raise CameraError(
                f"the camera must return a 2D array of counts, {_LEAST_PIXELS} or more a side, "
                f"not {image.dtype} of shape {image.shape}"
            )
        if image.shape != (self.shape or image.shape):
            raise CameraError(f"the camera's images changed from {self.shape} to {image.shape}")
        if not np.isfinite(image).all():
            raise CameraError("the camera's image has values that are not finite")
        if image.max() > self.full_scale + 1:
            raise CameraError(
                f"the camera gave {image.max():g} counts, above its full scale of "
                f"{self.full_scale:g}; {_FULL_SCALE_ADVICE}"
            )
        self.shape = image.shape
        return image.astype(np.float32)

    def _retake(self, wanted_s: float, old: Array) -> tuple[Array, bool]:
        """Take the light of `old` at another exposure, and tell whether the camera changed it."""
        old_asked_s, old_s = self._asked_s, self.exposure_s
        image = self._take(wanted_s)
        if not self._grabber.reports:
            self._measure_exposure(image, old, old_asked_s, old_s)
        asked, taken = math.log(self._asked_s / old_asked_s), math.log(self.exposure_s / old_s)
        return image, abs(taken) >= min(abs(asked) / 2, 2 * _LASER_NOISE)

    def _measure_exposure(self, image: Array, old: Array, old_asked_s: float, old_s: float) -> None:
        """Find the exposure of a camera that may have clipped it without a word.

        A ratio to a much darker image is noisy. So unless that confirms the exposure, it is halved
        or doubled towards the old one, until the camera follows.
        """
        asked_s, ratio = self._asked_s, self._ratio(old, image)
        if ratio and abs(old_s * ratio / asked_s - 1) < _LASER_NOISE:
            return
        self._refuse_lag(old, image, old_asked_s)
        is_unchanged = ratio and abs(ratio - 1) < _LASER_NOISE
        octaves, taken_s = 0 if is_unchanged else math.log2(old_s / asked_s), None
        for step in range(1, math.ceil(abs(octaves))):
            other_s = asked_s * 2 ** math.copysign(step, octaves)
            if not (nearer := self._ratio(self._take(other_s), image)):
                break
            if abs(other_s * nearer / asked_s - 1) < _LASER_NOISE:
                nearer = asked_s / other_s
            elif abs(math.log(nearer)) > _SURE_CHANGE:
                nearer = self._mean_ratio(other_s, asked_s, asked_s / other_s)
            if abs(math.log(nearer)) > _SURE_CHANGE:
                taken_s = other_s * nearer
                break
        if ratio and not taken_s:
            taken_s = old_s * self._mean_ratio(old_asked_s, asked_s, asked_s / old_s)
        self._asked_s, self.exposure_s = asked_s, taken_s or asked_s

    def _mean_ratio(self, from_s: float, to_s: float, expected: float) -> float:
        """Measure the ratio of two exposures on pairs of images, since the laser wavers.

        It is exactly the expected one, or exactly one, unless the images rule both out.
        """
        logs, nearest, misfit = list[float](), expected, 0.0
        for _ in range(_MOST_PAIRS):
            if ratio := self._ratio(self._take(from_s), self._take(to_s)):
                logs.append(math.log(ratio))
                nearest = min(expected, 1.0, key=lambda each: abs(np.mean(logs) - math.log(each)))
                misfit = float(np.mean(logs)) - math.log(nearest)
                if abs(misfit) < _LASER_NOISE:
                    return nearest
        if len(logs) < 2 or abs(misfit) < _SIGMAS * np.std(logs, ddof=1) / math.sqrt(len(logs)):
            return nearest
        return nearest * math.exp(misfit)

    def _refuse_lag(self, old: Array, image: Array, old_asked_s: float) -> None:
        """Old frames from a buffer look like a clipped exposure, until the new ones come.

        A laser that wavers can look the same once. So the exposure is changed back and forth, and
        the camera must be late each time.
        """
        from_s, to_s = old_asked_s, self._asked_s
        for _ in range(_LAG_TRIALS):
            if self._is_prompt or self._change(old, image):
                return
            for _ in range(_LONGEST_LAG):
                late = self.take()
            if self._change(image, late) * (to_s - from_s) <= 0:
                self._is_prompt = self._ratio(old, image) is not None
                return
            from_s, to_s = to_s, from_s
            old, image = late, self._take(to_s)
        raise CameraError(
            "the camera lags: a new exposure shows only some images later. Empty its buffer "
            "before each exposure"
        )

    def _change(self, old: Array, new: Array) -> int:
        """Give 1 if the new image is clearly brighter, -1 if it is clearly dimmer, and else 0."""
        if ratio := self._ratio(old, new):
            return (math.log(ratio) > _SURE_CHANGE) - (math.log(ratio) < -_SURE_CHANGE)
        before, after = (float(each.max()) - black_level(each) for each in (old, new))
        least = _DIMMEST * self.full_scale
        return (after > 2 * before + least) - (before > 2 * after + least)

    def _ratio(self, old: Array, new: Array) -> float | None:
        return _brightness_ratio(old, new, _LINEAR * self.full_scale)

    def _top_and_level(
        self, image: Array, brightest: Callable[[Array], float]
    ) -> tuple[float, float]:
        top, black = brightest(image), black_level(image)
        return top, (top - black) / max(self.full_scale - black, 1e-9)

    def _check_exposed(self, image: Array, top: float, level: float) -> None:
        at = f"at an exposure of {self.exposure_s:.3g} s"
        self.is_saturated = top >= self.clipped_counts
        if self.is_saturated:
            raise CameraError(
                f"the camera is saturated, even {at}; lower the power or add a filter"
            )
        # Noise spreads the brightest pixels over many counts, unless they have met a ceiling.
        at_top = np.count_nonzero(image == top)
        near_top = np.count_nonzero(image > 0.9 * top) - at_top
        if top == image.max() > 0.03 * self.full_scale and at_top > near_top + _LEAST_PIXELS:
            raise CameraError(
                f"the camera is saturated at {top:g} counts, short of the full scale of "
                f"{self.full_scale:g}; {_FULL_SCALE_ADVICE}"
            )
        if level < _DIMMEST:
            raise CameraError(
                f"the camera is dark, even {at}; is the laser on, and does the light reach it?"
            )


def black_level(image: Array) -> float:
    return float(np.percentile(image[::2, ::2], 10))


def _brightness_ratio(old: Array, new: Array, linear_counts: float) -> float | None:
    """How much brighter the same light is in `new`, from the pixels that saturate in neither.

    It compares bright pixels with dim ones, so it needs no black level. It is None if the images
    are too dark or too saturated to tell.
    """
    linear = np.maximum(old, new) < linear_counts
    old, new = old[linear], new[linear]
    if len(old) < _LEAST_PIXELS:
        return None
    both = old + new
    above = both - np.median(both)
    bright, dim = above > 0.1 * linear_counts, above < 0.05 * linear_counts
    if np.count_nonzero(bright) < 8:
        return None
    before, after = (float(each[bright].mean() - each[dim].mean()) for each in (old, new))
    return after / before if min(before, after) > 0 else None
