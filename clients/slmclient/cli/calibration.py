"""The commands for bringing up a panel: masks, calibration and feedback."""

import io
import math
from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Any

import typer

from slmclient.cli.session import All, Json, file_errors, open_session, pick, report
from slmclient.cli.traps import UPDATE_SUMMARY, showing_ids

app = typer.Typer()

Force = Annotated[bool, typer.Option("--force", help="Replace the file if there is one.")]
Layers = Annotated[list[str] | None, typer.Option(metavar="LAYER", help="May be repeated.")]
File = Annotated[Path | None, typer.Option(metavar="FILE")]

_FORMATS = {".png": "PNG", ".bmp": "BMP", ".npy": None}


@app.command()
def grating(
    context: typer.Context,
    period_px: Annotated[float, typer.Option(min=2, max=256, help="Pixels for a wave.")] = 16.0,
    angle_deg: Annotated[
        float, typer.Option(min=-360, max=360, help="0 sends the light to +x, and 90 to +y.")
    ] = 0.0,
    raw: Annotated[bool, typer.Option("--raw", help="Grey 0 to 255, uncalibrated.")] = False,
    as_json: Json = False,
) -> None:
    """Show a blazed grating."""
    import numpy as np

    with open_session(context, as_json) as session, session.client() as client:
        status, angle = client.status(), math.radians(angle_deg)
        rows, columns = np.indices(status.shape, sparse=True)
        waves = (columns * math.cos(angle) + rows * math.sin(angle)) / period_px
        frame = client.show_mask((np.rint(256 * waves) % 256).astype(np.uint8), calibrate=not raw)
        report(session, {"frame": frame, "deflection_um": status.field_of_view_um / period_px})


@app.command()
def show(
    context: typer.Context,
    file: Annotated[Path, typer.Argument(help="An 8-bit image or array of the panel's size.")],
    calibrate: Annotated[
        bool, typer.Option("--calibrate", help="Take 256 levels as a wave, and calibrate them.")
    ] = False,
    as_json: Json = False,
) -> None:
    """Show a mask from a file, byte for byte."""
    from slmclient.calibration_files import read_mask

    with open_session(context, as_json) as session, session.client() as client:
        with file_errors():
            mask = read_mask(file)
        report(session, {"frame": client.show_mask(mask, calibrate=calibrate)})


@app.command()
def save(
    context: typer.Context,
    file: Annotated[Path, typer.Argument(help="Ends in .png, .bmp or .npy.")],
    force: Force = False,
    as_json: Json = False,
) -> None:
    """Save the mask that is showing."""
    import numpy as np
    from PIL import Image

    if file.suffix.lower() not in _FORMATS:
        raise typer.BadParameter("only .png, .bmp and .npy keep every level", param_hint="FILE")
    with open_session(context, as_json) as session, session.client() as client:
        mask, content = client.get_mask(), io.BytesIO()
        if kind := _FORMATS[file.suffix.lower()]:
            Image.fromarray(mask).save(content, kind)
        else:
            np.save(content, mask)
        write_new(file, content.getvalue(), force)
        report(session, {"file": str(file)})


@app.command("calibrate")
def calibrate_(
    context: typer.Context,
    correction_file: File = None,
    two_pi_grey: int | None = None,
    phase_table_file: File = None,
    phase_table_unit: Annotated[
        str | None, typer.Option(metavar="UNIT", help="rad, waves, pi, deg or grating_power.")
    ] = None,
    phase_sign: int | None = None,
    zernike: Annotated[
        list[str] | None, typer.Option(metavar="N,M,WAVES", help="Once for each term.")
    ] = None,
    zernike_radius_mm: float | None = None,
    offset_um: Annotated[tuple[float, float, float] | None, typer.Option(metavar="X Y [Z]")] = None,
    beam_amplitude_file: File = None,
    aperture_radius_mm: float | None = None,
    fill_factor: Annotated[float | None, typer.Option(help="The lit part of a pixel.")] = None,
    crosstalk_px: Annotated[float | None, typer.Option(help="The blur of the phase.")] = None,
    top_grey: Annotated[int | None, typer.Option(help="The highest grey to use.")] = None,
    camera_point: Annotated[
        list[str] | None, typer.Option(metavar="COLUMN,ROW,X,Y", help="Three times or more.")
    ] = None,
    off: Layers = None,
    revert: Layers = None,
    as_json: Json = False,
) -> None:
    """Print the calibration, or change its layers.

    A layer can also be switched off, or reverted to the config's.
    """
    from slmclient import calibration_files as files

    if phase_table_unit and not phase_table_file:
        raise typer.BadParameter("it needs --phase-table-file", param_hint="--phase-table-unit")
    with open_session(context, as_json) as session, session.client() as client:
        with file_errors():
            layers: dict[str, Any] = {
                "correction_waves": correction_file
                and files.read_correction_waves(correction_file),
                "two_pi_grey": two_pi_grey,
                "phase_table_rad": phase_table_file
                and files.read_phase_table_rad(phase_table_file, phase_table_unit),
                "phase_sign": phase_sign,
                "zernike_waves": _rows(zernike, "--zernike"),
                "zernike_radius_mm": zernike_radius_mm,
                "offset_um": offset_um,
                "beam_amplitude": beam_amplitude_file
                and files.read_beam_amplitude(beam_amplitude_file),
                "aperture_radius_mm": aperture_radius_mm,
                "fill_factor": fill_factor,
                "crosstalk_px": crosstalk_px,
                "top_grey": top_grey,
                "camera_points": _rows(camera_point, "--camera-point"),
                "off": off or None,
                "revert": revert or None,
            }
        given = {name: value for name, value in layers.items() if value is not None}
        report(session, client.calibrate(**given) if given else client.get_calibration())


@app.command()
def feedback(
    context: typer.Context,
    file: Annotated[
        Path | None,
        typer.Argument(help="An intensity or light shift for each trap, in order or by id."),
    ] = None,
    strength: Annotated[float | None, typer.Option(help="1 corrects the whole error.")] = None,
    clear: Annotated[bool, typer.Option("--clear", help="Forget all feedback.")] = False,
    best: Annotated[bool, typer.Option("--best", help="Go back to the best gains.")] = False,
    show_all: All = False,
    as_json: Json = False,
) -> None:
    """Correct the depths by a measurement."""
    from slmclient.trapfiles import read_intensities

    with open_session(context, as_json, show_all) as session, session.client() as client:
        measured = read_intensities(file, showing_ids(client)) if file else None
        reply = asdict(client.feedback(measured, strength=strength, clear=clear, best=best))
        report(session, reply, pick(reply, "spread", *UPDATE_SUMMARY))


def write_new(path: Path, content: bytes, force: bool) -> None:
    with file_errors(path):
        if path.exists() and not force:
            raise ValueError(f"{path} is there already; pass --force to replace it")
        partial = path.with_name(path.name + ".partial")
        partial.write_bytes(content)
        partial.replace(path)


def _rows(texts: list[str] | None, option: str) -> list[list[float]] | None:
    try:
        return [[float(cell) for cell in text.split(",")] for text in texts] if texts else None
    except ValueError:
        raise typer.BadParameter("give numbers with commas between", param_hint=option) from None
