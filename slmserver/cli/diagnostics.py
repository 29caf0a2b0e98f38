"""The options of `slmserver reproduce` and `slmserver report`."""

from collections.abc import Iterator
from contextlib import contextmanager
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

import typer


class Study(StrEnum):
    MINIMAL = "minimal"
    PLANE = "2d"
    LAYERS = "3d"
    INTERLAYER = "interlayer"
    GAUSSIAN = "gaussian"


class Profile(StrEnum):
    LINEAR = "linear"
    MINIMUM_JERK = "minimum_jerk"


def _option(panel: str, text: str, metavar: str | None = None) -> Any:
    return typer.Option(help=text, metavar=metavar, rich_help_panel=panel)


Out = Annotated[
    Path, typer.Option(metavar="DIR", help="The folder for results.json and report.html.")
]
Traps = Annotated[
    int,
    typer.Option(
        min=1, max=1024, help="How many traps to follow through every refresh, with atoms."
    ),
]
Atoms = Annotated[
    int | None,
    typer.Option(min=1, max=100_000, help="Trajectories a trap: 512, or fewer in a slow move."),
]
Seed = Annotated[int, typer.Option(min=0, help="Decides all that is drawn at random.")]

_TRAPS = 64


def reproduce(
    task: Annotated[Study, typer.Argument(help="minimal takes seconds, the others minutes.")],
    out: Out,
    traps: Traps = _TRAPS,
    atoms: Atoms = None,
    seed: Seed = 0,
) -> None:
    """Run a task of the paper with WGS, WPGS and the default method, and compare the figures."""
    from slmserver.cli.reproduce import run_reproduce

    with _refusals():
        run_reproduce(task.value, out, traps, atoms, seed)


def report(
    out: Out,
    files: Annotated[
        list[Path] | None,
        typer.Argument(metavar="START END", help="The trap files before and after the move."),
    ] = None,
    config: Annotated[Path | None, _option("Move", "The daemon's TOML file.", "FILE")] = None,
    columns: Annotated[
        str | None, _option("Move", 'What the files\' columns are, such as "x,y,intensity".')
    ] = None,
    rearrange: Annotated[
        bool,
        typer.Option(
            "--rearrange",
            help="Fill END with the nearest atoms of START, instead of going by id.",
            rich_help_panel="Move",
        ),
    ] = False,
    keep_spare: Annotated[bool, _option("Move", "With --rearrange, keep surplus atoms.")] = False,
    trap_species: Annotated[
        Path | None, _option("Move", "With --rearrange, a whole number for each atom.", "FILE")
    ] = None,
    target_species: Annotated[
        Path | None, _option("Move", "The species that each target is to get.", "FILE")
    ] = None,
    detour: Annotated[bool, _option("Move", "Bend or delay paths that would meet.")] = False,
    within_layers: Annotated[bool, _option("Move", "Keep each atom at its z.")] = False,
    stored_end: Annotated[
        bool, _option("Move", "Judge a later shot, which ends on a mask that is stored already.")
    ] = False,
    step_um: Annotated[
        float | None, _option("Move", "The longest step; about half a spot width by default.")
    ] = None,
    floor: Annotated[
        float | None, _option("Move", "Go as fast as keeps this part of each trap's depth, 0 to 1.")
    ] = None,
    profile: Annotated[Profile, _option("Move", "How the speed varies.")] = Profile.LINEAR,
    sequence: Annotated[
        int | None, _option("Move", "A prepared sequence in a running daemon.", "N")
    ] = None,
    connect: Annotated[
        str | None, _option("Move", "That daemon; tcp://127.0.0.1:5555 by default.", "ENDPOINT")
    ] = None,
    keys: Annotated[
        Path | None, _option("Move", "A client's folder from keygen, for that daemon.", "DIR")
    ] = None,
    species: Annotated[str, _option("Atoms", "Such as Cs133 or Sr88, or a mass in u.")] = "Rb87",
    depth_mk: Annotated[float, _option("Atoms", "The mean depth in the first frame.")] = 1.0,
    waist_um: Annotated[
        float | None, _option("Atoms", "The 1/e^2 radius; by default that of the optics' spot.")
    ] = None,
    temperature_uk: Annotated[float, _option("Atoms", "Before the move.")] = 15.0,
    refresh_ms: Annotated[
        float | None,
        _option("Panel", "The frame period; by default the config's, or three time constants."),
    ] = None,
    rise_ms: Annotated[
        float | None, _option("Panel", "The time constant of rising greys; 0.5 by default.")
    ] = None,
    fall_ms: Annotated[
        float | None, _option("Panel", "That of falling greys; 1.5 by default.")
    ] = None,
    traps: Traps = _TRAPS,
    atoms: Atoms = None,
    seed: Seed = 0,
    sweep: Annotated[bool, typer.Option(help="Also try other step sizes.")] = True,
) -> None:
    """Simulate a move of your own: will the atoms survive, and which step is best?"""
    given: dict[str, Any] = {**locals(), "profile": profile.value}
    from slmserver.cli.report import Options, run_report

    with _refusals():
        run_report(Options(**given))


@contextmanager
def _refusals() -> Iterator[None]:
    """The analysis refuses bad input with ValueError."""
    from slmclient import SlmError
    from slmserver.backends import BackendError

    try:
        yield
    except (BackendError, SlmError, ValueError) as error:
        typer.echo(f"error: {error}", err=True)
        raise typer.Exit(1) from None
