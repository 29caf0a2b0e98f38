"""The commands that show a pattern, or tell what is showing."""

import json
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Any

import typer

from slmclient.cli.session import Json, Session, open_session, report
from slmclient.client import Client
from slmclient.errors import RequestError

app = typer.Typer()

DryRun = Annotated[bool, typer.Option("--dry-run", help="Print the traps and send nothing.")]
Columns = Annotated[
    str | None,
    typer.Option(help='What the columns are, such as "x,y,intensity"; "-" skips one.'),
]
Transpose = Annotated[
    bool, typer.Option("--transpose", help="Each column of the file is a trap, as in 2 x N.")
]
Pixels = Annotated[bool, typer.Option("--pixels", help="x and y are the camera's column and row.")]
Spacing = Annotated[
    tuple[float, float] | None,
    typer.Option(metavar="X [Y]", help="The file is a grid of 0 and 1, with sites this far apart."),
]
Center = Annotated[
    tuple[float, float] | None,
    typer.Option(metavar="X Y", help="The middle of that grid; 0 0 by default."),
]
FILE_OPTIONS = ("columns", "transpose", "pixels", "spacing_um", "center_um")


def load_traps(session: Session, file: Path, context: typer.Context) -> dict[str, Any]:
    """Read the arguments for `set_traps`, in micrometres, by the command's `FILE_OPTIONS`."""
    from slmclient.trapfiles import read_traps

    options = {name: context.params[name] for name in FILE_OPTIONS if context.params.get(name)}
    traps = asdict(read_traps(file, **options))
    if "pixels" in options:
        with session.client() as client:
            traps["positions_um"][:, :2] = client.from_camera(traps["positions_um"][:, :2])
    return traps


def showing_ids(client: Client) -> list[int] | None:
    """For a file of values by id. With no traps, the request that follows gives the reason."""
    with suppress(RequestError):
        return client.get_traps().ids.tolist()
    return None


def _print_traps(session: Session, traps: dict[str, Any]) -> None:
    """As JSON or as CSV; `slmctl set` reads both back."""
    plain = {
        key: value.tolist() if hasattr(value, "tolist") else value for key, value in traps.items()
    }
    if session.as_json:
        typer.echo(json.dumps(plain))
        return
    count = len(plain["positions_um"])
    rows = zip(
        plain["positions_um"],
        plain["amplitudes"] or [1.0] * count,
        plain["ids"] or range(count),
        strict=True,
    )
    lines = [",".join(map(str, [*position, amplitude, id_])) for position, amplitude, id_ in rows]
    typer.echo("\n".join(["x_um,y_um,z_um,amplitude,id", *lines]))


def _send(session: Session, traps: dict[str, Any], dry_run: bool) -> None:
    if dry_run:
        _print_traps(session, traps)
        return
    with session.client() as client:
        report(session, asdict(client.set_traps(**traps)))


@app.command()
def status(context: typer.Context, as_json: Json = False) -> None:
    """Show what the daemon is doing."""
    with open_session(context, as_json) as session, session.client() as client:
        report(session, asdict(client.status()))


@app.command("set")
def set_(
    context: typer.Context,
    file: Annotated[
        Path,
        typer.Argument(
            help="Text, JSON, .npy, .npz, .mat or .xlsx. FILE:NAME picks an array or a sheet."
        ),
    ],
    columns: Columns = None,
    transpose: Transpose = False,
    pixels: Pixels = False,
    spacing_um: Spacing = None,
    center_um: Center = None,
    dry_run: DryRun = False,
    as_json: Json = False,
) -> None:
    """Show the traps in a file."""
    with open_session(context, as_json) as session:
        _send(session, load_traps(session, file, context), dry_run)


@app.command()
def grid(
    context: typer.Context,
    columns: Annotated[int, typer.Argument(min=1, max=1000, help="Traps along x.")],
    rows: Annotated[
        int | None, typer.Argument(min=1, max=1000, help="Traps along y; as many by default.")
    ] = None,
    spacing_um: Annotated[float, typer.Option(help="Distance between neighbours.")] = 5.0,
    center_um: Annotated[
        tuple[float, float], typer.Option(metavar="X Y", help="The grid's middle.")
    ] = (0.0, 0.0),
    z_um: Annotated[float, typer.Option(help="Distance from the focal plane.")] = 0.0,
    dry_run: DryRun = False,
    as_json: Json = False,
) -> None:
    """Show a rectangular grid of equal traps, numbered row by row."""
    xs, ys = (
        [middle + (k - (count - 1) / 2) * spacing_um for k in range(count)]
        for middle, count in zip(center_um, (columns, rows or columns), strict=True)
    )
    positions_um = [[x, y, z_um] for y in ys for x in xs]
    with open_session(context, as_json) as session:
        _send(session, {"positions_um": positions_um, "amplitudes": None, "ids": None}, dry_run)


@app.command()
def traps(context: typer.Context, as_json: Json = False) -> None:
    """Print the traps that are showing, as a trap file. --json adds their realized light."""
    with open_session(context, as_json) as session, session.client() as client:
        traps = asdict(client.get_traps())
        del traps["floor"]  # only a sequence has one
        _print_traps(session, traps)
