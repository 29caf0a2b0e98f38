"""A lab's camera, with its exposure found and its faults named."""

import math
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from slmclient.errors import CameraError

Array = NDArray[Any]

_SHORTEST_S, _FIRST_S = 1e-6, 1e-3
_AIM, _WELL_EXPOSED = 0.6, (0.35, 0.85)  # of the counts between black and full scale
_DIMMEST = 0.02  # that is still of use, at the longest exposure
_CLIPPED = 0.98
_MOST_TRIES = 10
_LEAST_PIXELS = 32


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
    """`source` takes an exposure in seconds and returns an image, or is an slmsuite camera."""

    def __init__(
        self, source: Any, full_scale: float | None, settle_s: float, max_exposure_s: float
    ) -> None:
        self._take: Callable[[float], Any] = source
        if hasattr(source, "get_image") and hasattr(source, "set_exposure"):
            self._take = lambda exposure_s: _from_slmsuite(source, exposure_s)
            full_scale = source.bitresolution - 1 if full_scale is None else full_scale
        elif isinstance(source, type) or not callable(source):
            raise CameraError(
                "a camera is a function that takes an exposure in seconds and returns an image, "
                f"or an open slmsuite camera, not {source!r:.60}"
            )
        if full_scale is None or not 0 < full_scale < math.inf:
            raise CameraError("give the camera's full scale, such as 4095 counts for 12 bits")
        if not (0 <= settle_s < math.inf and _SHORTEST_S <= max_exposure_s < math.inf):
            raise CameraError("settle_s must be 0 or more, and max_exposure_s 1e-6 or more")
        self.full_scale, self._settle_s, self._longest_s = full_scale, settle_s, max_exposure_s
        self.clipped_counts = _CLIPPED * full_scale
        self.exposure_s = min(_FIRST_S, max_exposure_s)
        self.exposures = 0
        self.shape: tuple[int, ...] = ()

    def settle(self) -> None:
        """Wait for the liquid crystal, after a new mask."""
        time.sleep(self._settle_s)

    def take(self) -> Array:
        self.exposures += 1
        try:
            image = np.array(self._take(self.exposure_s))  # a copy: cameras reuse their buffers
        except Exception as error:
            raise CameraError(
                f"the camera failed at an exposure of {self.exposure_s:.3g} s: {error!r}"
            ) from error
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
                f"{self.full_scale:g}"
            )
        self.shape = image.shape
        return image.astype(np.float32)

    def expose(self, brightest: Callable[[Array], float]) -> Array:
        """An image in which `brightest` is well within the scale. The exposure is kept."""
        factor = 1.0
        for _ in range(_MOST_TRIES):
            self.exposure_s = float(np.clip(factor * self.exposure_s, _SHORTEST_S, self._longest_s))
            image = self.take()
            top, black = brightest(image), black_level(image)
            level = (top - black) / max(self.full_scale - black, 1e-9)
            if top >= self.clipped_counts:
                factor = 0.03 if black >= self.clipped_counts else 0.2
                if self.exposure_s == _SHORTEST_S:
                    break
            elif _WELL_EXPOSED[0] <= level <= _WELL_EXPOSED[1]:
                return image
            elif level < _AIM and self.exposure_s == self._longest_s:
                if level >= _DIMMEST and np.mean(image == image.max()) < 1e-3:
                    return image
                break
            else:
                factor = _AIM / max(level, _AIM / 30)
        raise CameraError(self._why_unexposed(image, top, level))

    def _why_unexposed(self, image: Array, top: float, level: float) -> str:
        at = f"at an exposure of {self.exposure_s:.3g} s"
        if top >= self.clipped_counts:
            return f"the camera is saturated, even {at}; lower the power or add a filter"
        if top == image.max() and top > 0.03 * self.full_scale and image.mean() > top / 10:
            return (
                f"the camera is saturated at {top:g} counts, short of the full scale of "
                f"{self.full_scale:g} that was given"
            )
        if level < _DIMMEST:
            return f"the camera is dark, even {at}; is the laser on, and does the light reach it?"
        return "the camera is frozen, or ignores its exposure: the counts do not follow it"


def black_level(image: Array) -> float:
    return float(np.percentile(image[::2, ::2], 10))


def _from_slmsuite(camera: Any, exposure_s: float) -> Any:
    camera.set_exposure(exposure_s)
    camera.flush()
    return camera.get_image()
