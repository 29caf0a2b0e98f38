"""What `tune` leaves in its folder: the layers, a piece of config, and a page."""

import base64
import html
import io
import json
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from os import PathLike
from pathlib import Path
from tempfile import TemporaryFile
from typing import Any

import numpy as np

from slmclient.errors import TuningError
from slmclient.tuning.checking import Look
from slmclient.tuning.measuring import Findings

_NOT_LAYERS = ("changed", "camera_residual_um", "frame", "warnings")
_FIGURES = {
    "strehl_before": "Strehl ratio before: a spot's peak over that with a perfect wavefront",
    "strehl": "Strehl ratio after, from fresh images",
    "depth_gain": "Depth of the test array, after over before",
    "uniformity": "Its uniformity, with no feedback",
    "error_spot_widths": "Its largest error of position, in spot widths",
    "two_pi_grey": "Grey level of one wave",
    "crosstalk_px": "Crosstalk, in pixels",
    "exposures": "Exposures",
}
_MARGINS = {"left": 0.06, "right": 0.96, "wspace": 0.2}
_PAGE = """<!doctype html>
<html lang="en"><meta charset="utf-8"><title>Panel tuning, {date}</title>
<style>
body {{ font: 16px/1.5 system-ui, sans-serif; max-width: 64em; margin: 2em auto; padding: 0 1em }}
img {{ width: 100% }} td {{ padding: 0.1em 2em 0.1em 0 }} li {{ color: #a40 }}
</style>
<h1>Panel tuning, {date}</h1>
<p>{verdict}</p>
<ul>{warnings}</ul>
<table>{rows}</table>
<img src="data:image/png;base64,{picture}" alt="The test array, and what was found">
</html>
"""


@contextmanager
def new_folder(out: str | PathLike[str] | None) -> Iterator[Path]:
    """It is tried before anything is measured. An earlier result is never replaced."""
    folder = Path(time.strftime("tune-%Y%m%d-%H%M%S") if out is None else out).absolute()
    made = not folder.exists()
    try:
        folder.mkdir(parents=True, exist_ok=True)
        if any(folder.iterdir()):
            raise TuningError(f"{folder} is not empty; name a new folder")
        TemporaryFile(dir=folder).close()
        yield folder
    except OSError as error:
        if isinstance(error, TimeoutError):  # that is the daemon's doing
            raise
        raise TuningError(f"cannot write into {folder}: {error.strerror or error}") from None
    finally:
        if made:
            with suppress(OSError):  # unless there is something in it
                folder.rmdir()


def write_layers(folder: Path, layers: dict[str, Any]) -> None:
    """`layers` has all that are in force."""
    values = {k: v for k, v in layers.items() if v is not None and k not in _NOT_LAYERS}
    files = {"correction_file": "correction_rad.npy", "beam_amplitude_file": "beam_amplitude.npy"}
    np.save(folder / files["correction_file"], 2 * np.pi * values.pop("correction_waves"))
    np.save(folder / files["beam_amplitude_file"], values.pop("beam_amplitude"))
    if (table := values.pop("phase_table_rad", None)) is not None:
        files["phase_table_file"] = "phase_table.csv"
        path = folder / files["phase_table_file"]
        np.savetxt(path, table, ["%d", "%.5f"], ",", header="grey,phase_rad", comments="")
        del values["two_pi_grey"]
    keys = {key: (folder / name).as_posix() for key, name in files.items()}
    keys |= {key: np.round(value, 6).tolist() for key, value in values.items()}
    lines = [f"{key} = {json.dumps(value, ensure_ascii=False)}" for key, value in keys.items()]
    heading = [
        "# From slmctl tune. It replaces the [calibration] table of the config.",
        "[calibration]",
    ]
    (folder / "calibration.toml").write_text("\n".join([*heading, *lines, ""]), "utf-8")


def write_page(
    folder: Path, result: dict[str, Any], refusal: str, found: Findings, before: Look, after: Look
) -> Path:
    verdict = "The new layers are in force. To keep them in the config, see calibration.toml."
    shown = {title: result[key] for key, title in _FIGURES.items() if result[key] is not None}
    text = _PAGE.format(
        date=time.strftime("%Y-%m-%d %H:%M"),
        verdict=html.escape(f"The result was not kept: {refusal}." if refusal else verdict),
        warnings="".join(f"<li>{html.escape(w[0].upper() + w[1:])}." for w in result["warnings"]),
        rows="".join(f"<tr><td>{title}<td>{value:.3g}" for title, value in shown.items()),
        picture=base64.b64encode(_picture(found, before, after)).decode(),
    )
    (page := folder / "index.html").write_text(text, "utf-8")
    return page


def _picture(found: Findings, before: Look, after: Look) -> bytes:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(12, 12.5), dpi=100)
    arrays, maps, fits = (
        figure.subplots(1, count, gridspec_kw={"top": top, "bottom": bottom, **_MARGINS})
        for count, top, bottom in ((2, 0.97, 0.62), (2, 0.56, 0.33), (3, 0.26, 0.05))
    )
    brightest = max(before.picture.max(), after.picture.max())
    for axes, look, title in zip(arrays, (before, after), ("before", "after"), strict=True):
        root = np.sqrt(look.picture.clip(0) / brightest)
        shown = axes.imshow(root, "inferno", vmin=0, vmax=1, origin="upper")
        axes.set(title=f"Test array {title}", xlabel="camera pixels")
        figure.colorbar(shown, label="root of the intensity")

    beam = found.beam / found.beam.max()
    lit_waves = np.where(beam > 0.1, found.correction_waves, np.nan)
    height, width = found.panel_shape
    limit, extent = np.nanpercentile(np.abs(lit_waves), 98), (0, width, height, 0)
    shown = maps[0].imshow(
        lit_waves, "coolwarm", vmin=-limit, vmax=limit, origin="upper", extent=extent
    )
    figure.colorbar(shown, label="waves", extend="both")
    figure.colorbar(maps[1].imshow(beam, vmin=0, origin="upper", extent=extent), label="amplitude")
    maps[0].set(title="Correction added, where there is light", xlabel="panel pixels")
    maps[1].set(title="Beam", xlabel="panel pixels")

    fits[0].set(title="Grey scale", xlabel="grey level", ylabel="waves")
    if found.response:
        fits[0].plot(found.response.grey_waves)
        fits[0].axhline(1, color="grey", linewidth=0.5)
    else:
        fits[0].text(0.5, 0.5, "not measured", ha="center")
    fit = found.fit
    titles = "A probe's image", f"The fit, which explains {fit.explained:.2%}"
    for axes, image, title in zip(fits[1:], (fit.measured, fit.modelled), titles, strict=True):
        axes.imshow(
            image, "inferno", vmin=0, vmax=np.percentile(fit.measured, 99.5), origin="upper"
        )
        axes.set(title=title, xticks=[], yticks=[])
    figure.savefig(content := io.BytesIO(), format="png")
    return content.getvalue()
