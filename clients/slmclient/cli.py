"""slmctl, the operator's command."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Annotated, Any

import typer

from slmclient.client import DEFAULT_ENDPOINT, Client
from slmclient.errors import NoReplyError, RequestError, SlmError, TrapFileError

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)

Json = Annotated[bool, typer.Option("--json", help="Print one JSON object, for scripts.")]
DryRun = Annotated[bool, typer.Option("--dry-run", help="Print the traps and send nothing.")]

_REFUSED, _NO_REPLY = 1, 3  # exit codes; 2 is a usage error


@dataclass(frozen=True)
class _Session:
    endpoint: str
    timeout_s: float
    as_json: bool

    def client(self) -> Client:
        return Client(self.endpoint, self.timeout_s)


@app.callback()
def main(
    context: typer.Context,
    connect: Annotated[
        str, typer.Option(metavar="ENDPOINT", help="Where the daemon listens.")
    ] = DEFAULT_ENDPOINT,
    timeout_s: Annotated[
        float, typer.Option("--timeout", min=0.001, max=1e6, help="Seconds to wait for a reply.")
    ] = 10.0,
    as_json: Json = False,
) -> None:
    """Control a running slmserver."""
    context.obj = _Session(connect, timeout_s, as_json)


@contextmanager
def _session(context: typer.Context, as_json: bool) -> Iterator[_Session]:
    """The options, with errors turned into one line and an exit code."""
    session = replace(context.obj, as_json=as_json or context.obj.as_json)
    try:
        yield session
    except SlmError as error:
        codes = {NoReplyError: "no_reply", TrapFileError: "bad_file"}
        code, message = codes.get(type(error), "bad_endpoint"), str(error)
        if isinstance(error, RequestError):
            code, message = error.code, error.message
        if session.as_json:
            typer.echo(json.dumps({"ok": False, "error": {"code": code, "message": message}}))
        typer.echo(f"error: {message}", err=True)
        raise typer.Exit(_NO_REPLY if isinstance(error, NoReplyError) else _REFUSED) from None


def _report(session: _Session, reply: dict[str, Any]) -> None:
    if session.as_json:
        typer.echo(json.dumps({"ok": True, **reply}))
        return
    warnings = reply.pop("warnings", [])
    for key, value in reply.items():
        typer.echo(f"{key:<20}{_format(value)}")
    for warning in warnings:
        typer.secho(f"warning: {warning}", err=True, fg="yellow")


def _format(value: Any) -> str:
    if isinstance(value, dict):
        return ", ".join(f"{key} {number:.2f}" for key, number in value.items())
    return f"{value:.4g}" if isinstance(value, float) else str(value)


def _print_traps(session: _Session, traps: dict[str, Any]) -> None:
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


def _send(session: _Session, traps: dict[str, Any], dry_run: bool) -> None:
    if dry_run:
        _print_traps(session, traps)
        return
    with session.client() as client:
        _report(session, asdict(client.set_traps(**traps)))


@app.command()
def status(context: typer.Context, as_json: Json = False) -> None:
    """Show what the daemon is doing."""
    with _session(context, as_json) as session, session.client() as client:
        _report(session, asdict(client.status()))


@app.command("set")
def set_(
    context: typer.Context,
    file: Annotated[Path, typer.Argument(help="CSV, TSV or other text, JSON, or .npy.")],
    columns: Annotated[
        str | None,
        typer.Option(help='What the columns are, such as "x,y,intensity"; "-" skips one.'),
    ] = None,
    dry_run: DryRun = False,
    as_json: Json = False,
) -> None:
    """Show the traps in a file."""
    from slmclient.trapfiles import read_traps

    with _session(context, as_json) as session:
        _send(session, asdict(read_traps(file, columns)), dry_run)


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
    with _session(context, as_json) as session:
        _send(session, {"positions_um": positions_um, "amplitudes": None, "ids": None}, dry_run)


@app.command()
def traps(context: typer.Context, as_json: Json = False) -> None:
    """Print the traps that are showing, as a trap file. --json adds their realized light."""
    with _session(context, as_json) as session, session.client() as client:
        _print_traps(session, asdict(client.get_traps()))
