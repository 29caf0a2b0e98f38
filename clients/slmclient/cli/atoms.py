"""The commands for fluorescence images."""

import json
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, NoReturn

import typer

from slmclient.cli.calibration import Force, write_new
from slmclient.cli.session import REFUSED, Json, Session, open_session, report
from slmclient.cli.trap_options import Center, Spacing, load_traps
from slmclient.cli.traps import showing_ids
from slmclient.client import Client
from slmclient.errors import FileWarning, ImageError, OrientationError, TrapFileError

if TYPE_CHECKING:
    from slmclient.imaging import Detector

app = typer.Typer()
atoms = typer.Typer(no_args_is_help=True, help="Find the atoms in fluorescence images.")
app.add_typer(atoms, name="atoms")

DetectorFile = Annotated[
    Path | None,
    typer.Option(metavar="FILE", help="From `atoms calibrate`. OCCUPIED is then an image."),
]
Frame = Annotated[
    int | None, typer.Option(help="Which of each image file's exposures to read, from 0.")
]

_DEFAULT_FILE = Path("detector.npz")
_MOST_CHOICES = 24


@atoms.command()
def calibrate(
    context: typer.Context,
    images: Annotated[
        list[Path], typer.Argument(help="About 100 shots: files, folders, or patterns with *.")
    ],
    out: Annotated[Path, typer.Option(metavar="FILE")] = _DEFAULT_FILE,
    traps: Annotated[
        Path | None, typer.Option(metavar="FILE", help="A trap file; by default, those showing.")
    ] = None,
    spacing_um: Spacing = None,
    center_um: Center = None,
    frame: Frame = None,
    angle_deg: Annotated[
        float | None, typer.Option(help="Where +x points: 0 is along a row, 90 down a column.")
    ] = None,
    mirrored: Annotated[
        bool | None,
        typer.Option("--mirrored/--not-mirrored", help="Mirrored: +y is at 90 degrees less."),
    ] = None,
    known_px: Annotated[
        list[str] | None, typer.Option(metavar="ID,COLUMN,ROW", help="Where a trap is. Repeatable.")
    ] = None,
    picture: Annotated[
        Path | None, typer.Option(metavar="FILE", help="A PNG of the sites and the histogram.")
    ] = None,
    force: Force = False,
    as_json: Json = False,
) -> None:
    """Find each trap's site and threshold, from images of the array loaded afresh each time."""
    import numpy as np

    from slmclient.imaging import fit_detector, read_images

    known = _known(known_px or [])
    with open_session(context, as_json) as session:
        for file in filter(None, (out, picture)):
            if file.exists() and not force:
                raise TrapFileError(f"{file} is there already; pass --force to replace it")
        pattern = _pattern(session, traps, context)
        stack = read_images(*images, frame=frame)
        hints: dict[str, Any] = {"angle_deg": angle_deg, "mirrored": mirrored, "known_px": known}
        try:
            detector = fit_detector(stack, pattern["positions_um"], pattern["ids"], **hints)
        except OrientationError as error:
            _ask(error, session.as_json)
        write_new(out, detector.to_bytes(), force)
        if picture:
            from slmclient.cli.atoms_picture import draw

            write_new(picture, draw(detector, stack), force)
        figures = {
            "file": str(out),
            "shots": len(stack),
            "sites": len(detector.ids),
            "loading": float(detector.loading.mean()),
            "fidelity": round(detector.fidelity, 6),
            "worst_fidelity": round(float(np.nanmin(detector.fidelities)), 6),
            "atom_counts": float(np.median(detector.atom_counts)),
            "atom_width_px": detector.atom_width_px,
            "angle_deg": detector.angle_deg,
            "mirrored": detector.mirrored,
        }
        report(session, figures | {"warnings": list(detector.warnings)})


@atoms.command()
def read(
    context: typer.Context,
    image: Annotated[Path, typer.Argument(help="A file of one image.")],
    detector: Annotated[Path, typer.Option(metavar="FILE")] = _DEFAULT_FILE,
    showing: Annotated[
        bool, typer.Option("--showing", help="Read the traps that are showing, as after a sort.")
    ] = False,
    traps: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Read the traps in this file.")
    ] = None,
    spacing_um: Spacing = None,
    center_um: Center = None,
    frame: Frame = None,
    as_json: Json = False,
) -> None:
    """Print which traps hold an atom, as an occupancy file; by default the calibrated ones."""
    from slmclient.imaging import Detector, read_image

    if showing and traps:
        context.fail("Give either --showing or --traps.")
    with open_session(context, as_json) as session:
        sites = Detector.load(detector)
        if showing or traps or spacing_um or center_um:
            sites = _selected(sites, _pattern(session, traps, context))
        signals = sites.signals(read_image(image, frame=frame))
        ids, occupied = sites.ids.tolist(), (signals > sites.thresholds).tolist()
        if session.as_json:
            found = {"ids": ids, "occupied": occupied, "signals": signals.tolist()}
            found["estimated"] = sites.estimated.tolist()
            report(session, {"atoms": sum(occupied), **found})
        else:
            lines = [f"{id_},{held:d}" for id_, held in zip(ids, occupied, strict=True)]
            typer.echo("\n".join(["id,occupied", *lines]))


def load_occupied(client: Client, file: Path, detector: Path | None, frame: int | None) -> Any:
    """For the traps that are showing, from an occupancy file, or from an image and a detector."""
    if detector is None:
        from slmclient.trapfiles import read_occupied

        if frame is not None or file.suffix.lower() in (".tif", ".tiff", ".png", ".bmp", ".pgm"):
            raise ImageError(f"{file} is an image, and so needs --detector")
        return read_occupied(file, showing_ids(client))
    from slmclient.imaging import Detector, read_image

    sites = _selected(Detector.load(detector), vars(client.get_traps()))
    return sites.occupied(read_image(file, frame=frame))


def _pattern(session: Session, file: Path | None, context: typer.Context) -> dict[str, Any]:
    """Give the traps in a file, or else those that are showing."""
    options = {name: context.params[name] or None for name in ("spacing_um", "center_um")}
    if file:
        return load_traps(session, file, options)
    if any(options.values()):
        context.fail("--spacing-um and --center-um are for the file of --traps.")
    with session.client() as client:
        return vars(client.get_traps())


def _selected(detector: "Detector", pattern: dict[str, Any]) -> "Detector":
    positions_um, ids = pattern["positions_um"], pattern["ids"]
    sites = detector.select(positions_um, range(len(positions_um)) if ids is None else ids)
    for text in sites.warnings:
        warnings.warn(text, FileWarning, 2)
    return sites


def _ask(error: OrientationError, as_json: bool) -> NoReturn:
    """List the choices as the options that pick them."""
    if as_json:
        problem = {"code": "orientation", "message": error.problem, "choices": error.choices}
        typer.echo(json.dumps({"ok": False, "error": problem}))
    lines = [f"error: {error.problem}:"]
    for choice in error.choices[:_MOST_CHOICES]:
        ((id_, (column, row)),) = choice["known_px"].items()
        mirror = "--mirrored" if choice["mirrored"] else "--not-mirrored"
        place = f"--known-px {id_},{column},{row}"
        lines.append(f"  --angle-deg {choice['angle_deg']:<4} {mirror:<14} {place}")
    lines += ["  ..."] * (len(error.choices) > _MOST_CHOICES)
    lines.append(
        "The angle is that of +x in the image: 0 is along a row, and 90 down a column. To find "
        "out, calibrate once with a trap left out, one off every axis of symmetry."
    )
    typer.echo("\n".join(lines), err=True)
    raise typer.Exit(REFUSED)


def _known(texts: list[str]) -> dict[int, tuple[float, float]]:
    try:
        return {int(i): (float(x), float(y)) for i, x, y in (text.split(",") for text in texts)}
    except ValueError:
        raise typer.BadParameter("give ID,COLUMN,ROW", param_hint="--known-px") from None
