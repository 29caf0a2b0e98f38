"""The commands for the daemon itself: its status, the lease and faults."""

from dataclasses import asdict
from typing import Annotated

import typer

from slmclient.cli.session import All, Json, open_session, pick, report

app = typer.Typer()

Force = Annotated[bool, typer.Option("--force", help="Even if somebody else holds it.")]

_FOR_PROGRAMS = ("protocol", "boot_id", "telemetry")


@app.command()
def status(context: typer.Context, show_all: All = False, as_json: Json = False) -> None:
    """Show what the daemon is doing."""
    with open_session(context, as_json, show_all) as session, session.client() as client:
        reply = asdict(client.status())
        summary = pick(reply, "state", "sequence", "faults", "lease", "traps", "frame")
        summary |= {key: value for key, value in reply.items() if key not in _FOR_PROGRAMS}
        summary["faults"] = reply["faults"] or "none"
        summary["shape"] = "{} rows, {} columns".format(*reply["shape"])
        report(session, reply, summary)


@app.command()
def lease(
    context: typer.Context,
    duration_s: Annotated[float, typer.Option(help="How long it outlasts its last use.")] = 60.0,
    force: Force = False,
    as_json: Json = False,
) -> None:
    """Let nobody but --holder change anything."""
    with open_session(context, as_json) as session, session.client() as client:
        client.lease(duration_s, force=force)
        report(session, {"lease": client.status().lease})


@app.command()
def release(context: typer.Context, force: Force = False, as_json: Json = False) -> None:
    """End the lease."""
    with open_session(context, as_json) as session, session.client() as client:
        client.release(force=force)
        report(session, {"lease": None}, {"lease": "none"})


@app.command()
def recover(
    context: typer.Context,
    restart: Annotated[
        bool, typer.Option("--restart", help="Start the daemon anew, from its saved state.")
    ] = False,
    as_json: Json = False,
) -> None:
    """Mend the fault that `status` names."""
    with open_session(context, as_json) as session, session.client() as client:
        report(session, {"restarting": client.recover(restart=restart)})
