"""The depths of the traps, as a camera sees them."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from slmclient.client import Client
from slmclient.errors import CameraError, RequestError, TuningError
from slmclient.replies import Traps
from slmclient.tuning.camera import Array, Camera
from slmclient.tuning.spots import Spots, spread

_FRAMES = (4, 64)  # a reading averages until its noise is well under the spread
_SAME_PLANE_WIDTHS = 0.5
_STALE_WIDTHS = 1.0
_DARK = 1e-3  # of the mean depth; noise can make a dark spot's peak negative


class Reading(NamedTuple):
    """The depths of the traps in view, each over its request, and scaled to a mean of one."""

    depths: Array
    noise: Array  # the standard error of each
    computed: Array  # the daemon's own figures for them, with the gains

    @property
    def spread(self) -> float:
        """The unevenness of the depths: (max - min) / (max + min)."""
        return spread(self.depths)


class Meter:
    """The reader of the traps that the camera sees, whose rows are `seen`."""

    def __init__(self, client: Client, camera: Camera, traps: Traps) -> None:
        try:
            origin, *ends = client.from_camera([[0, 0], [1, 0], [0, 1]])
        except RequestError:
            raise TuningError("the daemon has no map of the camera; tune it first") from None
        steps_um, status = ends - origin, client.status()
        pixels = (traps.positions_um[:, :2] - origin) @ np.linalg.inv(steps_um)
        width_um = status.field_of_view_um / min(status.shape)
        width_px = width_um / np.sqrt(abs(np.linalg.det(steps_um)))

        camera.settle()
        last_px = np.array(camera.take().shape[::-1]) - 1
        seen = (np.minimum(pixels, last_px - pixels) >= width_px + 2).all(axis=1)
        seen &= np.abs(traps.positions_um[:, 2]) < _SAME_PLANE_WIDTHS * width_um
        self.seen = np.flatnonzero(seen & (traps.amplitudes > 0))
        if len(self.seen) < 2:
            raise TuningError(
                "fewer than two traps are in the camera's view and in its plane, z = 0"
            )
        pixels, self._client, self._camera = pixels[self.seen], client, camera
        reach_px = min(3 * width_px, 0.4 * np.min(KDTree(pixels).query(pixels, [2])[0]))
        self.ids, self._traps = traps.ids[self.seen], len(traps.ids)
        self._spots, self._asked = Spots(pixels, width_px), traps.amplitudes[self.seen] ** 2
        self._brightest = self._spots.brightest(reach_px)

        self._spots.find(camera.expose(self._brightest), reach_px)
        off_px = np.median(np.linalg.norm(self._spots.pixels - pixels, axis=1))
        if off_px > min(_STALE_WIDTHS * width_px, 0.7 * reach_px):
            raise TuningError("the traps are not where the camera's map puts them; tune again")

    def read(self, goal: float) -> Reading:
        """Average images until they can tell a spread of `goal`, or any larger one."""
        camera = self._camera
        camera.settle()
        image, frames = camera.expose(self._brightest), []
        while True:
            depths = self._spots.peaks(image) / self._asked
            if not depths.mean() > 0:
                raise CameraError("the traps have gone dark on the camera; is the laser on?")
            frames.append(depths / depths.mean())
            mean = np.mean(frames, axis=0).clip(_DARK)
            variances = np.var(frames, axis=0) / max(len(frames) - 1, 1)
            noise = np.sqrt(variances.mean())
            if len(frames) >= _FRAMES[0] and not noise:
                raise CameraError("the camera is frozen: it gives the very same image each time")
            enough = len(frames) >= _FRAMES[0] and 8 * noise < max(goal, spread(mean) / 2)
            if enough or len(frames) == _FRAMES[1]:
                return Reading(mean, np.sqrt(variances), self._computed())
            image = camera.take()

    def for_feedback(self, depths: Array) -> Array:
        """Give the intensities that `feedback` takes, from depths like those of a reading."""
        intensities = np.full(self._traps, np.nan)
        intensities[self.seen] = depths * self._asked
        return intensities

    def _computed(self) -> Array:
        depths = self._client.get_traps().intensities[self.seen] / self._asked
        return (depths / depths.mean()).clip(_DARK)
