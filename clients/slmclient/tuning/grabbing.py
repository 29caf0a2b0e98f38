"""Getting a frame from a camera that loses some, and that refuses some exposures."""

import math
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from slmclient.errors import CameraError

Array = NDArray[Any]

SHORTEST_S = 1e-6
_ATTEMPTS = 5
_OTHER_FIRST_S = (0.02, 0.2, 1e-4)  # for a camera that refuses the very first exposure
_LIMIT_PRECISION = 0.05


class Grabbed(NamedTuple):
    """A frame, with the exposure that was asked for and any that the camera reported."""

    image: Array
    asked_s: float
    reported_s: float | None


class Grabber:
    """The caller of a lab's camera, which learns the range of exposures that it takes.

    Each library has its own errors, so none is read. An exposure counts as refused if it fails
    every time, while one that has worked before still does.
    """

    def __init__(self, source: Any, longest_s: float, pause_s: float) -> None:
        self._call: Callable[[float], Any] = source
        self.full_scale: float | None = None  # if the camera tells it
        if hasattr(source, "get_image") and hasattr(source, "set_exposure"):
            self._call, self.full_scale = _Slmsuite(source), source.bitresolution - 1
        elif isinstance(source, type) or not callable(source):
            raise CameraError(
                "a camera is a function that takes an exposure in seconds and returns an image, "
                f"or an open slmsuite camera, not {source!r:.60}"
            )
        self.shortest_s, self.longest_s, self._pause_s = SHORTEST_S, longest_s, pause_s
        self.lost = 0
        #: Whether it tells the exposure that it took. Some only repeat the one that was asked for.
        self.reports = False
        self._worked_s: set[float] = set()
        self._error: Exception | None = None

    def narrow(self, exposure_s: float, longest: bool) -> float:
        """Ask for no exposure beyond this one again. Returns the limit, which never widens."""
        exposure_s = self._allowed_s(exposure_s)
        if longest:
            self.longest_s = exposure_s
        else:
            self.shortest_s = exposure_s
        return exposure_s

    def grab(self, wanted_s: float) -> Grabbed:
        """Get a frame at the nearest exposure that the camera takes, or raise CameraError."""
        wanted_s = self._allowed_s(wanted_s)
        if frame := self._attempt(wanted_s):
            return frame
        error = self._error
        if not self._worked_s:
            for other_s in _OTHER_FIRST_S:
                if frame := self._attempt(min(other_s, self.longest_s)):
                    return frame
        else:
            safe_s = min(max(wanted_s, min(self._worked_s)), max(self._worked_s))
            if safe_s != wanted_s and (frame := self._attempt(safe_s)):
                return self._find_limit(frame, wanted_s)
        raise CameraError(
            f"the camera failed {_ATTEMPTS} times at an exposure of {wanted_s:.3g} s: {error!r}"
        ) from error

    def _allowed_s(self, exposure_s: float) -> float:
        return min(max(exposure_s, self.shortest_s), self.longest_s)

    def _find_limit(self, frame: Grabbed, wanted_s: float) -> Grabbed:
        """Bisect between a frame's exposure and one that failed, and give the nearest frame."""
        failed_s = wanted_s
        while abs(math.log(failed_s / frame.asked_s)) > _LIMIT_PRECISION:
            middle_s = math.sqrt(failed_s * frame.asked_s)
            if nearer := self._attempt(middle_s):
                frame = nearer
            else:
                failed_s = middle_s
        if again := self._attempt(failed_s):  # so it was only a run of lost frames
            return again
        self.narrow(frame.asked_s, longest=wanted_s > frame.asked_s)
        return frame

    def _attempt(self, exposure_s: float) -> Grabbed | None:
        for failures in range(_ATTEMPTS):
            if failures:
                time.sleep(self._pause_s)
            try:
                image, reported_s = _image_and_exposure(self._call(exposure_s))
            except Exception as error:
                self._error = error
                continue
            self.lost += failures
            self._worked_s.add(exposure_s)
            self.reports |= reported_s is not None and not math.isclose(reported_s, exposure_s)
            return Grabbed(image, exposure_s, reported_s if self.reports else None)
        return None


def _image_and_exposure(answer: Any) -> tuple[Array, float | None]:
    image, exposure_s = answer if isinstance(answer, tuple) and len(answer) == 2 else (answer, None)
    if image is None or not np.size(image):
        raise ValueError("it returned no image, in place of a 2D array of counts")
    taken_s = float(exposure_s) if exposure_s is not None and 0 < exposure_s < math.inf else None
    return np.array(image), taken_s  # a copy, since cameras reuse their buffers


class _Slmsuite:
    """An slmsuite camera as a function that reports its exposure."""

    def __init__(self, camera: Any) -> None:
        self._camera = camera
        self._asked_s: float | None = None
        self._taken_s: float | None = None

    def __call__(self, exposure_s: float) -> tuple[Any, float | None]:
        if exposure_s != self._asked_s:  # it logs a warning each time that it clips or rounds one
            self._asked_s = None
            self._taken_s, self._asked_s = self._camera.set_exposure(exposure_s), exposure_s
        self._camera.flush()
        return self._camera.get_image(), self._taken_s
