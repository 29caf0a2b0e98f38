"""The order of the measurements, from an unknown camera to a corrected panel."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from slmclient.errors import TuningError
from slmclient.tuning import speckle, wavefront
from slmclient.tuning.bench import Bench
from slmclient.tuning.camera import Array, CameraMap
from slmclient.tuning.locating import locate
from slmclient.tuning.response import Response, measure_response
from slmclient.tuning.window import Window, brightest_inside, choose_window

Progress = Callable[[float, str], None]

_PROBES = 20
_MOST_ROUNDS = 3
_SETTLED_STREHL = 0.9  # a round that had less to correct than this leaves next to nothing
_LEAST_EXPLAINED = 0.35
_USUAL_WAVES_GREY = (205, 115)  # between them they serve a wave at any grey from 80 to 400


@dataclass
class Findings:
    """Phases and slopes rise with the grey level. The maps are on the fit's grid."""

    panel_shape: tuple[int, int]
    camera_map: CameraMap
    window: Window
    correction_waves: Array  # to add to what the layers add now
    beam: Array
    strehl_before: float
    response: Response | None
    fit: speckle.Fit


def quietly(share: float, stage: str) -> None:
    """Report no progress."""


def measure(bench: Bench, progress: Progress) -> Findings:
    progress(0.0, "Finding where the camera looks")
    guesses = [np.arange(256) / grey for grey in _USUAL_WAVES_GREY]
    if not np.array_equal(bench.grey_waves, np.arange(256) / 256):
        guesses.insert(0, bench.grey_waves)
    camera_map = locate(bench, guesses)
    window = choose_window(bench, camera_map)
    correction_waves = np.zeros((window.samples,) * 2)
    beam, response, strehl_before = None, None, 0.0
    for number in range(_MOST_ROUNDS):
        progress((0.2, 0.6, 0.75)[number], "Measuring the beam and the wavefront")
        known = bench.added_waves + wavefront.resampled(correction_waves, bench.shape)
        fit = probe(bench, window, camera_map, beam, _PROBES, partial(bench.greys, added=known))
        beam, waves = np.abs(fit.pupil), wavefront.unwrapped_waves(fit.pupil)
        # The tilt is left in, so that the traps stay where they were.
        plane, tilt_cells = wavefront.best_plane(waves, beam)
        correction_waves -= waves - plane
        camera_map = CameraMap(
            fit.camera_map.matrix, fit.camera_map.to_pixels(tilt_cells / bench.size)
        )
        strehl = wavefront.strehl_ratio(fit.pupil)
        if number == 0:
            strehl_before = strehl
            progress(0.45, "Measuring the grey scale")
            flaws = bench.added_waves + wavefront.resampled(correction_waves, bench.shape)
            pupil = wavefront.resampled(beam, bench.shape) * np.exp(-2j * np.pi * flaws)
            response = measure_response(bench, window, camera_map, pupil)
            if response:
                bench.assume(response.grey_waves)
        elif strehl > _SETTLED_STREHL:
            break
    assert beam is not None
    return Findings(
        bench.shape, camera_map, window, correction_waves, beam, strehl_before, response, fit
    )


def probe(
    bench: Bench,
    window: Window,
    camera_map: CameraMap,
    beam: Array | None,
    count: int,
    to_mask: Callable[[Array], Array],
    calibrate: bool = False,
) -> speckle.Fit:
    """Show `count` new probes, and fit the pupil to their images."""
    fields = []

    def mask() -> Array:
        waves, field = speckle.make_probe(bench, window)
        fields.append(field)
        return to_mask(waves)

    masks = (mask() for _ in range(count))
    images = bench.images(masks, brightest_inside(bench, window, camera_map), calibrate)
    fit = speckle.fit_pupil(bench, window, camera_map, fields, images, beam)
    if not fit.explained >= _LEAST_EXPLAINED:
        raise TuningError(
            f"no beam and wavefront explain the images (the best fit explains "
            f"{max(fit.explained, 0):.0%}). Bring the camera nearer to focus, load the maker's "
            "flatness map, and see that nothing shakes and that a spot is two pixels or more wide"
        )
    return fit
