"""slmctl, the operator's command."""

from pathlib import Path
from typing import Annotated

import typer

from slmclient._text import print_any_character
from slmclient.cli import (
    atoms,
    calibration,
    grid,
    saved_patterns,
    sequences,
    traps,
    tuning,
    upkeep,
    viewing,
)
from slmclient.cli.parsing import Commands
from slmclient.cli.session import Json, Session
from slmclient.client import DEFAULT_ENDPOINT

_TASKS = {  # the headings of --help, and the modules whose commands stand under each
    "Show traps": (grid, traps, saved_patterns),
    "Move and sort atoms": (sequences, atoms),
    "See what is happening": (viewing,),
    "Calibrate the panel": (tuning, calibration),
    "Look after the daemon": (upkeep,),
}

app = typer.Typer(
    cls=Commands, no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False
)
for task, modules in _TASKS.items():
    for module in modules:
        for command in (*module.app.registered_commands, *module.app.registered_groups):
            command.rich_help_panel = task
        app.add_typer(module.app)


@app.callback()
def main(
    context: typer.Context,
    connect: Annotated[
        str, typer.Option(metavar="ENDPOINT", help="Where the daemon listens.")
    ] = DEFAULT_ENDPOINT,
    timeout_s: Annotated[
        float, typer.Option("--timeout", min=0.001, max=1e6, help="Seconds to wait for a reply.")
    ] = 10.0,
    keys: Annotated[
        Path | None, typer.Option(metavar="DIR", help="This client's folder from keygen.")
    ] = None,
    holder: Annotated[
        str | None, typer.Option(metavar="NAME", help="Act as the holder of the lease.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Control a running slmserver. These options may also follow the command."""
    print_any_character()
    context.obj = Session(connect, timeout_s, as_json, keys, holder)
