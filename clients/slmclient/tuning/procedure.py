"""`tune`: measure, apply, verify, and keep the result only if it is no worse."""

from collections.abc import Callable
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from slmclient.client import Client
from slmclient.errors import TuningError
from slmclient.tuning import measuring, output, wavefront
from slmclient.tuning.bench import Bench, steps
from slmclient.tuning.camera import Array, Camera
from slmclient.tuning.checking import CheckArray
from slmclient.tuning.measuring import Findings, Progress, quietly
from slmclient.tuning.response import Response
from slmclient.tuning.undoing import Undo, leased

_CHECKING_PROBES = 12
_NO_WORSE = 0.95  # of the old depth: the same, within a laser's drift
_FURTHEST_SPOT_WIDTHS = 0.5
_LINEAR_WAVES = 0.004  # an rms error that sends 0.06% of the light astray
_LEAST_CROSSTALK_PX, _CROSSTALK_ERROR_PX = 0.05, 0.02


@dataclass(frozen=True, kw_only=True)
class Tuned:
    """docs/reference/calibration.md defines each field."""

    exposures: int
    strehl_before: float
    strehl: float
    depth_gain: float
    uniformity: float
    error_spot_widths: float
    two_pi_grey: float | None
    crosstalk_px: float | None
    folder: Path
    warnings: list[str]


def tune(
    client: Client,
    camera: Callable[[float], Any] | Any,
    full_scale: float | None = None,
    *,
    out: str | PathLike[str] | None = None,
    settle_s: float = 0.2,
    max_exposure_s: float = 1.0,
    progress: Progress | None = None,
) -> Tuned:
    """Measure the panel, the beam and the camera, apply the layers, and write them into `out`.

    `camera` takes an exposure in seconds and returns an image, or a tuple of the image and the
    exposure that it really took. It may instead be an slmsuite camera.
    `progress` is called with the share that is done and the stage's name. After any exception,
    such as TuningError, the old layers and traps are back.
    """
    eye, progress = Camera(camera, full_scale, settle_s, max_exposure_s), progress or quietly
    with output.new_folder(out) as folder, leased(client, "tune"), Undo(client) as undo:
        bench = Bench(client, eye, undo.layers)
        found = measuring.measure(bench, progress)

        progress(0.85, "Checking the result")
        array = CheckArray(bench, found)
        before = array.look()
        layers = _layers(bench, found, undo.layers)
        layers["camera_points"] = array.camera_points
        now = undo.calibrate(layers)
        after = array.look()
        check = measuring.probe(
            bench,
            found.window,
            found.camera_map,
            found.beam,
            _CHECKING_PROBES,
            lambda waves: steps(bench.direction * waves),
            calibrate=True,
        )
        if not undo.has_traps:
            array.show()

        progress(0.95, "Writing the files")
        result = Tuned(
            exposures=eye.exposures,
            strehl_before=found.strehl_before,
            strehl=wavefront.strehl_ratio(check.pupil),
            depth_gain=after.depth / before.depth,
            uniformity=after.uniformity,
            error_spot_widths=after.error_spot_widths,
            two_pi_grey=found.response and _two_pi_grey(found.response, bench.top_grey),
            crosstalk_px=layers.get("crosstalk_px"),
            folder=folder,
            warnings=[],
        )
        result.warnings.extend(_warnings(result, found, bench, undo.has_traps))
        refusal = _why_worse(result)
        page = output.write_page(folder, vars(result), refusal, found, before, after)
        if refusal:
            raise TuningError(f"{refusal}, so the old layers are back; see {page}")
        output.write_layers(folder, now | layers)
    progress(1.0, "Done")
    return result


def _layers(bench: Bench, found: Findings, old: dict[str, Any]) -> dict[str, Any]:
    """Those to change. The correction is added to the old one, so the rest keep their meaning."""
    correction = wavefront.resampled(found.correction_waves, bench.shape)
    beam = wavefront.resampled(found.beam, bench.shape).clip(0)
    layers: dict[str, Any] = {
        "correction_waves": correction + old["maps"].get("correction_waves", 0),
        "beam_amplitude": beam / beam.max(),
    }
    if response := found.response:
        greys = np.arange(bench.top_grey + 1)
        waves = response.grey_waves[greys]
        wave = round(_two_pi_grey(response, bench.top_grey))
        bent = np.std((waves - greys / wave)[:wave]) > max(_LINEAR_WAVES, 3 * response.error_waves)
        table: Array | None = np.column_stack([greys, 2 * np.pi * waves])
        if not bent and wave <= len(greys):
            table = None
        layers["phase_table_rad"], layers["two_pi_grey"] = table, wave if table is None else 256
        layers["phase_sign"] = bench.direction
        if response.crosstalk_error_px < _CROSSTALK_ERROR_PX:
            seen = response.crosstalk_px >= _LEAST_CROSSTALK_PX
            layers["crosstalk_px"] = round(response.crosstalk_px, 3) if seen else None
    return layers


def _two_pi_grey(response: Response, top_grey: int) -> float:
    """Beyond the top grey it is extrapolated."""
    waves = response.grey_waves[: top_grey + 1]
    return float(np.interp(1, waves, np.arange(len(waves)), right=top_grey / waves[-1]))


def _why_worse(result: Tuned) -> str:
    if not result.depth_gain >= _NO_WORSE:
        return f"the test array was only {result.depth_gain:.0%} as deep with the new layers"
    if (error := result.error_spot_widths) > _FURTHEST_SPOT_WIDTHS:
        return f"a spot of the test array was {error:.1f} spot widths from its place"
    return ""


def _warnings(result: Tuned, found: Findings, bench: Bench, has_traps: bool) -> list[str]:
    warnings = bench.camera.warnings
    if result.strehl < 0.9:
        warnings.append("the Strehl ratio is still under 0.9; tune again, which goes on from here")
    if result.two_pi_grey is None:
        warnings.append("the images did not tell the grey scale, so it is as it was")
    elif result.two_pi_grey > 1.02 * (bench.top_grey + 1):
        warnings.append("the panel does not reach a whole wave, which costs light")
    if found.camera_map.cell_px(bench.shape) < 1.5:
        warnings.append("the camera's pixels are coarse; magnify until a spot is two or more wide")
    if has_traps:
        warnings.append("any feedback was for the old layers; clear it, or equalise again")
    return warnings
