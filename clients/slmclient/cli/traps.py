"""The commands that show a pattern, or tell what is showing."""

import json
from contextlib import suppress
from dataclasses import asdict
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

import typer

from slmclient.cli.session import Json, Session, open_session, report
from slmclient.client import Client
from slmclient.errors import RequestError

app = typer.Typer()


class Kind(StrEnum):
    SQUARE = "square"
    TRIANGULAR = "triangular"
    HONEYCOMB = "honeycomb"
    KAGOME = "kagome"
    CHAIN = "chain"
    RING = "ring"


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
LatticeKind = Annotated[
    Kind | None,
    typer.Option(metavar="KIND", help=f"One of {', '.join(Kind)}; square by default."),
]
Angle = Annotated[
    float | None, typer.Option(help="Turn the lattice about its middle, from +x towards +y.")
]
Planes = Annotated[
    list[float] | None, typer.Option(metavar="Z [Z ...]", help="Repeat the lattice at each z.")
]
_FILE_OPTIONS = (
    "columns",
    "transpose",
    "pixels",
    "spacing_um",
    "center_um",
    "lattice",
    "angle_deg",
    "planes_um",
)


def file_options(context: typer.Context) -> dict[str, Any]:
    """Give the command's options that say how to read a trap file, as far as they were given."""
    return {name: context.params[name] for name in _FILE_OPTIONS if context.params[name]}


def load_traps(session: Session, file: Path, options: dict[str, Any]) -> dict[str, Any]:
    """Read the arguments for `set_traps`, in micrometres. `options` are those of `read_traps`."""
    from slmclient.trapfiles import read_traps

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
    lattice: LatticeKind = None,
    angle_deg: Angle = None,
    planes_um: Planes = None,
    dry_run: DryRun = False,
    as_json: Json = False,
) -> None:
    """Show the traps in a file."""
    with open_session(context, as_json) as session:
        _send(session, load_traps(session, file, file_options(context)), dry_run)


@app.command()
def grid(
    context: typer.Context,
    columns: Annotated[int, typer.Argument(min=1, max=1000, help="Sites in each row, along x.")],
    rows: Annotated[
        int | None,
        typer.Argument(min=1, max=1000, help="As many by default, or one for a chain or a ring."),
    ] = None,
    lattice: LatticeKind = None,
    spacing_um: Annotated[
        tuple[float, float],
        typer.Option(
            metavar="X [Y]",
            show_default=False,
            help="The distance between nearest neighbours; 5 by default. Two stretch the lattice.",
        ),
    ] = (5.0, 5.0),
    angle_deg: Angle = None,
    center_um: Annotated[
        tuple[float, float], typer.Option(metavar="X Y", help="The lattice's middle.")
    ] = (0.0, 0.0),
    z_um: Annotated[float, typer.Option(help="Distance from the focal plane.")] = 0.0,
    planes_um: Planes = None,
    margin: Annotated[
        int, typer.Option(min=0, metavar="N", help="Leave out N rows and columns on every side.")
    ] = 0,
    sites: Annotated[
        Path | None, typer.Option(metavar="FILE", help="A grid of 0 and 1 that picks the sites.")
    ] = None,
    print_sites: Annotated[
        bool, typer.Option("--print-sites", help="Print that grid, to edit, and send nothing.")
    ] = False,
    dry_run: DryRun = False,
    as_json: Json = False,
) -> None:
    """Show a lattice, a chain or a ring of equal traps, numbered row by row."""
    from slmclient.patterns import Lattice

    if planes_um and z_um:
        context.fail("Give either --z-um or --planes-um.")
    if sites and margin:
        context.fail("Give either --sites or --margin.")
    with open_session(context, as_json) as session:
        try:
            whole = Lattice(
                (lattice or Kind.SQUARE).value,
                columns,
                rows,
                spacing_um=spacing_um,
                angle_deg=angle_deg or 0.0,
                center_um=center_um,
                planes_um=planes_um or z_um,
            )
            picked = whole.sites(margin)
        except ValueError as error:
            raise RequestError("bad_traps", str(error)) from None
        if sites:
            from slmclient.trapfiles import read_sites

            picked = read_sites(sites, whole)
        if print_sites:
            _print_sites(session, picked.astype(int).tolist(), lattice)
        else:
            traps = {"positions_um": whole.positions_um(picked), "amplitudes": None, "ids": None}
            _send(session, traps, dry_run)


def _print_sites(session: Session, rows: list[list[int]], lattice: Kind | None) -> None:
    """Indent the rows that the lattice shifts, so that the text looks like it."""
    if session.as_json:
        report(session, {"sites": rows})
        return
    shift = " " if lattice in (Kind.TRIANGULAR, Kind.KAGOME) else ""
    for number, row in enumerate(rows):
        typer.echo(shift * (number % 2) + " ".join(map(str, row)))


@app.command()
def traps(context: typer.Context, as_json: Json = False) -> None:
    """Print the traps that are showing, as a trap file. --json adds their realized light."""
    with open_session(context, as_json) as session, session.client() as client:
        traps = asdict(client.get_traps())
        del traps["floor"]  # only a sequence has one
        _print_traps(session, traps)
