"""The panel and the camera together: show a mask, get its image."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from scipy.ndimage import uniform_filter

from slmclient.client import Client
from slmclient.errors import CameraError
from slmclient.tuning.camera import Array, Camera


class Bench:
    """Phases here are in waves, and rise with the grey level. Masks go up as they are."""

    def __init__(self, client: Client, camera: Camera, layers: dict[str, Any]) -> None:
        """It starts from what the daemon's `layers`, with their maps, say of the panel."""
        self.client, self.camera, status, maps = client, camera, client.status(), layers["maps"]
        self.direction = 1 if maps["grey_waves"][-1] > maps["grey_waves"][0] else -1
        self.added_waves = self.direction * maps["added_waves"]
        self.grey_waves = self.direction * maps["grey_waves"]
        self.top_grey: int = layers["top_grey"] or 255
        self.fill_factor: float = layers["fill_factor"] or 1.0
        self._field_um = self.direction * status.field_of_view_um
        self.offset = np.array((layers["offset_um"] or [0, 0])[:2]) / self._field_um
        height, width = status.shape
        self.shape, self.size = (height, width), np.array([width, height])
        self.columns, self.rows = (np.arange(n) - (n - 1) / 2 for n in (width, height))
        self.random = np.random.default_rng(0)
        self.assume(self.grey_waves)

    def to_um(self, slopes: Array) -> Array:
        """The daemon's positions, for gratings in waves per pixel."""
        return self._field_um * (slopes - self.offset)

    def assume(self, grey_waves: Array) -> None:
        """From now on, make masks for a panel whose 256 levels have these phases."""
        waves = grey_waves[: self.top_grey + 1]
        waves = waves[: np.append(waves - waves[0] >= 1, True).argmax()]
        errors = (waves - np.arange(256)[:, None] / 256 + 0.5) % 1 - 0.5
        self._greys = np.abs(errors).argmin(axis=1).astype(np.uint8)

    def greys(self, waves: Array, added: Array | float = 0.0) -> Array:
        return self._greys[steps(waves + added)]

    def images(
        self,
        masks: Iterable[Array],
        brightest: Callable[[Array], float] | None = None,
        calibrate: bool = False,
    ) -> list[Array]:
        """One for each mask. With `brightest`, the first sets the exposure."""
        images: list[Array] = []
        for mask in masks:
            self.client.show_mask(mask, calibrate=calibrate)
            self.camera.settle()
            first = brightest and not images
            image = self.camera.expose(brightest) if brightest and first else self.camera.take()
            if images and np.array_equal(image, images[-1]):
                raise CameraError("the camera is frozen: two masks gave the very same image")
            images.append(image)
        return images

    def check_follows(self, masks: list[Array], brightest: Callable[[Array], float]) -> None:
        """Raise CameraError unless an image is of the mask that is up, for two unlike masks."""
        old, first = self.images(masks, brightest)
        images = [old, first, self.camera.take(), self.camera.take()]
        alike = np.corrcoef([uniform_filter(image, 3).ravel() for image in images])
        changed, lagged = 1 - alike[0, 3], 1 - alike[1, 3]
        if changed < 2 * (1 - alike[2, 3]) and lagged < 2 * (1 - alike[2, 3]):
            raise CameraError(
                "the image does not change with the mask: the camera is frozen or sees other "
                "light, or the panel is off"
            )
        if lagged > changed / 2:
            raise CameraError(
                "the camera lags: an image showed the mask before. Empty its buffer before each "
                "exposure, or wait longer for the panel with --settle-s"
            )


def steps(waves: Array) -> Array:
    """In 256ths of a wave."""
    return np.rint(256 * waves).astype(np.int32).astype(np.uint8)


def phase_waves(field: Array) -> Array:
    return np.angle(field) / np.float32(2 * np.pi)
