"""The commands for named patterns, the lease and faults."""

from typing import Annotated

import typer

from slmclient.cli.session import Json, open_session, printable, report

app = typer.Typer()
pattern = typer.Typer(no_args_is_help=True, help="Save and restore patterns by name.")
app.add_typer(pattern, name="pattern")

Force = Annotated[bool, typer.Option("--force", help="Even if somebody else holds it.")]


@pattern.command()
def save(
    context: typer.Context,
    name: str,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace one so named.")] = False,
    as_json: Json = False,
) -> None:
    """Keep the mask and the traps that are showing."""
    with open_session(context, as_json) as session, session.client() as client:
        client.save_pattern(name, overwrite=overwrite)
        report(session, {"name": name})


@pattern.command()
def load(context: typer.Context, name: str, as_json: Json = False) -> None:
    """Show a saved pattern, in one step."""
    with open_session(context, as_json) as session, session.client() as client:
        report(session, {"frame": client.load_pattern(name)})


@pattern.command()
def delete(context: typer.Context, name: str, as_json: Json = False) -> None:
    """Forget a saved pattern."""
    with open_session(context, as_json) as session, session.client() as client:
        client.delete_pattern(name)
        report(session, {"name": name})


@pattern.command("list")
def list_(context: typer.Context, as_json: Json = False) -> None:
    """Print the saved patterns' names."""
    with open_session(context, as_json) as session, session.client() as client:
        names = client.list_patterns()
        if session.as_json:
            report(session, {"names": names})
        else:
            typer.echo("".join(f"{printable(name)}\n" for name in names), nl=False)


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
        report(session, {"lease": None})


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
