"""The exposure that a camera really took, as the brightness of its images shows it."""

import math
from collections.abc import Callable

import numpy as np

from slmclient.errors import CameraError
from slmclient.tuning.grabbing import Array

DIMMEST = 0.02  # of the scale, that is still of use at the longest exposure
LASER_NOISE = 0.05  # an image that is this near to the expected brightness had its exposure
LEAST_PIXELS = 32
_LINEAR = 0.85  # of full scale
_SURE_CHANGE = 0.3  # in the log of the brightness; a laser seldom wavers so much
_LONGEST_LAG = 8  # images
_LAG_TRIALS = 4
_MOST_PAIRS, _SIGMAS = 8, 4  # of images that measure an exposure, and of their mean's error


class Gauge:
    """The judge of a camera that may clip an exposure without a word, or lag behind it.

    `take` gives an image at the exposure that is asked for.
    """

    def __init__(self, take: Callable[[float], Array], full_scale: float) -> None:
        self._take, self._full_scale = take, full_scale
        self._is_prompt = False  # whether it is known to have no buffer of old frames

    def exposure_s(
        self, image: Array, asked_s: float, old: Array, old_asked_s: float, old_s: float
    ) -> float:
        """Find the exposure of `image` from `old`, which has the same light at a known one.

        A ratio to a much darker image is noisy. So unless that confirms the exposure, it is halved
        or doubled towards the old one, until the camera follows.
        """
        ratio = self._ratio(old, image)
        if ratio and abs(old_s * ratio / asked_s - 1) < LASER_NOISE:
            return asked_s
        self._refuse_lag(old, image, old_asked_s, asked_s)
        is_unchanged = ratio and abs(ratio - 1) < LASER_NOISE
        octaves, taken_s = 0 if is_unchanged else math.log2(old_s / asked_s), None
        for step in range(1, math.ceil(abs(octaves))):
            other_s = asked_s * 2 ** math.copysign(step, octaves)
            if not (nearer := self._ratio(self._take(other_s), image)):
                break
            if abs(other_s * nearer / asked_s - 1) < LASER_NOISE:
                nearer = asked_s / other_s
            elif abs(math.log(nearer)) > _SURE_CHANGE:
                nearer = self._mean_ratio(other_s, asked_s, asked_s / other_s)
            if abs(math.log(nearer)) > _SURE_CHANGE:
                taken_s = other_s * nearer
                break
        if ratio and not taken_s:
            taken_s = old_s * self._mean_ratio(old_asked_s, asked_s, asked_s / old_s)
        return taken_s or asked_s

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
                if abs(misfit) < LASER_NOISE:
                    return nearest
        if len(logs) < 2 or abs(misfit) < _SIGMAS * np.std(logs, ddof=1) / math.sqrt(len(logs)):
            return nearest
        return nearest * math.exp(misfit)

    def _refuse_lag(self, old: Array, image: Array, from_s: float, to_s: float) -> None:
        """Old frames from a buffer look like a clipped exposure, until the new ones come.

        A laser that wavers can look the same once. So the exposure is changed back and forth, and
        the camera must be late each time.
        """
        for _ in range(_LAG_TRIALS):
            if self._is_prompt or self._change(old, image):
                return
            for _ in range(_LONGEST_LAG):
                late = self._take(to_s)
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
        least = DIMMEST * self._full_scale
        return (after > 2 * before + least) - (before > 2 * after + least)

    def _ratio(self, old: Array, new: Array) -> float | None:
        return _brightness_ratio(old, new, _LINEAR * self._full_scale)


def black_level(image: Array) -> float:
    return float(np.percentile(image[::2, ::2], 10))


def _brightness_ratio(old: Array, new: Array, linear_counts: float) -> float | None:
    """How much brighter the same light is in `new`, from the pixels that saturate in neither.

    It compares bright pixels with dim ones, so it needs no black level. It is None if the images
    are too dark or too saturated to tell.
    """
    linear = np.maximum(old, new) < linear_counts
    old, new = old[linear], new[linear]
    if len(old) < LEAST_PIXELS:
        return None
    both = old + new
    above = both - np.median(both)
    bright, dim = above > 0.1 * linear_counts, above < 0.05 * linear_counts
    if np.count_nonzero(bright) < 8:
        return None
    before, after = (float(each[bright].mean() - each[dim].mean()) for each in (old, new))
    return after / before if min(before, after) > 0 else None
