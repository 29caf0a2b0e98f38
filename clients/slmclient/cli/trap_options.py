"""The options that say how to read a trap file, which several commands share."""

from dataclasses import asdict
from enum import StrEnum
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer

from slmclient.cli.session import Session

layout_option = partial(typer.Option, rich_help_panel="Layout of the traps")


class Kind(StrEnum):
    SQUARE = "square"
    TRIANGULAR = "triangular"
    HONEYCOMB = "honeycomb"
    KAGOME = "kagome"
    CHAIN = "chain"
    RING = "ring"


Columns = Annotated[
    str | None,
    layout_option(help='What the columns are, such as "x,y,intensity"; "-" skips one.'),
]
Transpose = Annotated[
    bool, layout_option("--transpose", help="Each column of the file is a trap, as in 2 x N.")
]
Pixels = Annotated[bool, layout_option("--pixels", help="x and y are the camera's column and row.")]
Spacing = Annotated[
    tuple[float, float] | None,
    layout_option(
        metavar="X [Y]", help="The file is a grid of 0 and 1, with sites this far apart."
    ),
]
Center = Annotated[
    tuple[float, float] | None,
    layout_option(metavar="X Y", help="The middle of that grid; 0 0 by default."),
]
LatticeKind = Annotated[
    Kind | None,
    layout_option(metavar="KIND", help=f"One of {', '.join(Kind)}; square by default."),
]
Angle = Annotated[
    float | None, layout_option(help="Turn the lattice about its middle, from +x towards +y.")
]
Planes = Annotated[
    list[float] | None, layout_option(metavar="Z [Z ...]", help="Repeat the lattice at each z.")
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
