"""A lab's camera, with its exposure found and its faults named."""

import math
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from slmclient.errors import CameraError
from slmclient.tuning.gauging import DIMMEST, LASER_NOISE, LEAST_PIXELS, Gauge, black_level
from slmclient.tuning.grabbing import SHORTEST_S, Array, Grabber

__all__ = ["Array", "Camera", "CameraMap", "black_level"]

_FIRST_S = 1e-3
_AIM, _WELL_EXPOSED = 0.6, (0.35, 0.85)  # of the counts between black and full scale
_CLIPPED = 0.98  # of full scale
_MOST_TRIES = 16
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
        self._gauge = Gauge(self._take, full_scale)
        self.exposures = 0
        self.is_saturated = False  # whether the last `expose` found no exposure short enough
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
        if image.ndim != 2 or image.dtype.kind not in "iuf" or min(image.shape) < LEAST_PIXELS:
            raise CameraError(
                f"the camera must return a 2D array of counts, {LEAST_PIXELS} or more a side, "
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
            asked_s = self._asked_s  # the gauge takes images at other exposures
            self.exposure_s = self._gauge.exposure_s(image, asked_s, old, old_asked_s, old_s)
            self._asked_s = asked_s
        asked, taken = math.log(self._asked_s / old_asked_s), math.log(self.exposure_s / old_s)
        return image, abs(taken) >= min(abs(asked) / 2, 2 * LASER_NOISE)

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
        if top == image.max() > 0.03 * self.full_scale and at_top > near_top + LEAST_PIXELS:
            raise CameraError(
                f"the camera is saturated at {top:g} counts, short of the full scale of "
                f"{self.full_scale:g}; {_FULL_SCALE_ADVICE}"
            )
        if level < DIMMEST:
            raise CameraError(
                f"the camera is dark, even {at}; is the laser on, and does the light reach it?"
            )
