"""The commands that show a pattern, or tell what is showing."""

import json
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Any

import typer

from slmclient.cli.session import All, Json, Session, open_session, pick, report
from slmclient.cli.trap_options import (
    Angle,
    Center,
    Columns,
    LatticeKind,
    Pixels,
    Planes,
    Spacing,
    Transpose,
    file_options,
    load_traps,
)
from slmclient.client import Client
from slmclient.errors import RequestError

app = typer.Typer()


DryRun = Annotated[bool, typer.Option("--dry-run", help="Print the traps and send nothing.")]

UPDATE_SUMMARY = ("uniformity", "efficiency", "q_min", "frame")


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


def send_traps(session: Session, traps: dict[str, Any], dry_run: bool) -> None:
    """Show the arguments for `set_traps`, or only print them."""
    if dry_run:
        _print_traps(session, traps)
        return
    with session.client() as client:
        reply = asdict(client.set_traps(**traps))
        report(session, reply, {"traps": len(traps["positions_um"])} | pick(reply, *UPDATE_SUMMARY))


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
    show_all: All = False,
    as_json: Json = False,
) -> None:
    """Show the traps in a file."""
    with open_session(context, as_json, show_all) as session:
        send_traps(session, load_traps(session, file, file_options(context)), dry_run)


@app.command()
def traps(context: typer.Context, as_json: Json = False) -> None:
    """Print the traps that are showing, as a trap file.

    --json adds the light that each one gets.
    """
    with open_session(context, as_json) as session, session.client() as client:
        traps = asdict(client.get_traps())
        del traps["floor"]  # only a sequence has one
        _print_traps(session, traps)
