"""The commands for patterns that the daemon keeps by name."""

from typing import Annotated

import typer

from slmclient.cli.session import Json, open_session, printable, report

app = typer.Typer()
pattern = typer.Typer(no_args_is_help=True, help="Save and restore patterns by name.")
app.add_typer(pattern, name="pattern")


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
        report(session, {"name": name}, {"saved": name})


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
        report(session, {"name": name}, {"deleted": name})


@pattern.command("list")
def list_(context: typer.Context, as_json: Json = False) -> None:
    """Print the saved patterns' names."""
    with open_session(context, as_json) as session, session.client() as client:
        names = client.list_patterns()
        if session.as_json:
            report(session, {"names": names})
        else:
            typer.echo("".join(f"{printable(name)}\n" for name in names), nl=False)
