"""`equalise`: rounds of feedback, with the camera as the measurement."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from slmclient.client import Client
from slmclient.errors import CameraError, RequestError, SlmError, TuningError
from slmclient.replies import Traps
from slmclient.tuning.camera import Array, Camera
from slmclient.tuning.measuring import Progress
from slmclient.tuning.spots import Spots, spread
from slmclient.tuning.undoing import leased

_FRAMES = (4, 64)  # a round averages until its noise is well under the spread
_SAME_PLANE_WIDTHS = 0.5
_STALE_WIDTHS = 1.0
_DIMMEST = 0.1  # of the median: such a trap is hidden from the camera, and feedback would not help


@dataclass(frozen=True, kw_only=True)
class Equalised:
    """A spread is (max - min) / (max + min) of the traps' peaks, each over its request."""

    spread_before: float
    spread: float
    rounds: int
    exposures: int
    warnings: list[str]


def equalise(
    client: Client,
    camera: Callable[[float], Any] | Any,
    full_scale: float | None = None,
    *,
    goal: float = 0.005,
    rounds: int = 12,
    settle_s: float = 0.2,
    max_exposure_s: float = 1.0,
    progress: Progress | None = None,
) -> Equalised:
    """Even out the traps that are showing, until their spread is under `goal`.

    The camera is as for `tune`, whose map it needs. After any exception the old depths are back.
    """
    eye = Camera(camera, full_scale, settle_s, max_exposure_s)
    if not 0 < goal < 1 or rounds < 1:
        raise TuningError("the goal must be between 0 and 1, and the rounds 1 or more")
    with leased(client, "equalise"):
        start = client.get_traps()
        meter = _Meter(client, eye, start)
        try:
            depths = meter.depths(goal)
            spreads = [spread(depths)]
            while spreads[-1] > goal and len(spreads) <= rounds:
                if progress:
                    progress(len(spreads) / (rounds + 1), f"The spread is {spreads[-1]:.1%}")
                measured = np.full(len(start.ids), np.nan)
                measured[meter.seen] = depths * start.amplitudes[meter.seen] ** 2
                # Each new hologram has errors of its own, which a full step would chase.
                client.feedback(measured, strength=1.0 if len(spreads) < 3 else 0.7)
                spreads.append(spread(depths := meter.depths(goal)))
            if spreads[-1] > spreads[0]:
                raise TuningError(
                    f"the spread went from {spreads[0]:.1%} to {spreads[-1]:.1%}, so the old "
                    "depths are back"
                )
        except BaseException:
            with suppress(SlmError):  # a daemon that is away must not hide the first error
                _put_back(client, start)
            raise
    warnings = [f"the spread is still above the goal of {goal:.2%}"] * (spreads[-1] > goal)
    if missed := np.count_nonzero(start.amplitudes) - len(meter.seen):
        warnings.append(
            f"{missed} traps are out of the camera's view or plane, and were left alone"
        )
    return Equalised(
        spread_before=spreads[0],
        spread=spreads[-1],
        rounds=len(spreads) - 1,
        exposures=eye.exposures,
        warnings=warnings,
    )


class _Meter:
    """The depths of the traps that the camera sees, whose rows are `seen`."""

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
        pixels, self._camera = pixels[self.seen], camera
        reach_px = min(3 * width_px, 0.4 * np.min(KDTree(pixels).query(pixels, [2])[0]))
        self._spots, self._asked = Spots(pixels, width_px), traps.amplitudes[self.seen] ** 2
        self._brightest = self._spots.brightest(reach_px)

        image = camera.expose(self._brightest)
        self._spots.find(image, reach_px)
        off_px = np.median(np.linalg.norm(self._spots.pixels - pixels, axis=1))
        depths = self._spots.peaks(image) / self._asked
        if off_px > min(_STALE_WIDTHS * width_px, 0.7 * reach_px):
            raise TuningError("the traps are not where the camera's map puts them; tune again")
        if depths.min() < _DIMMEST * np.median(depths):
            raise TuningError(
                f"trap {traps.ids[self.seen[depths.argmin()]]} is nearly dark on the camera: it is "
                "blocked, or the camera's map is stale"
            )

    def depths(self, goal: float) -> Array:
        camera = self._camera
        camera.settle()
        image, frames = camera.expose(self._brightest), []
        while True:
            depths = self._spots.peaks(image) / self._asked
            frames.append(depths / depths.mean())
            mean = np.mean(frames, axis=0)
            noise = np.sqrt(np.var(frames, axis=0).mean() / max(len(frames) - 1, 1))
            if len(frames) >= _FRAMES[0] and not noise:
                raise CameraError("the camera is frozen: it gives the very same image each time")
            enough = len(frames) >= _FRAMES[0] and 8 * noise < max(goal, spread(mean) / 2)
            if enough or len(frames) == _FRAMES[1]:
                return mean
            image = camera.take()


def _put_back(client: Client, start: Traps) -> None:
    """The daemon's own intensities have the gains in them, so feedback from those undoes it."""
    lit = start.amplitudes > 0
    for _ in range(6):  # a round changes a gain by a quarter at most
        ratios = client.get_traps().intensities[lit] / start.intensities[lit]
        if spread(ratios) < 2e-3:
            break
        measured = np.full(len(lit), np.nan)
        measured[lit] = ratios * start.amplitudes[lit] ** 2
        client.feedback(measured)
