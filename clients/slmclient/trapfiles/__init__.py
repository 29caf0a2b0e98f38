"""Files of traps, and of a value for each. docs/reference/trap-files.md gives the formats."""

from collections.abc import Iterable, Sequence
from contextlib import AbstractContextManager
from os import PathLike
from typing import Any

import numpy as np
from numpy.typing import NDArray

from slmclient._files import Source
from slmclient.errors import TrapFileError
from slmclient.patterns import Lattice
from slmclient.trapfiles.arrays import array_cells
from slmclient.trapfiles.columns import TrapTable, build_table
from slmclient.trapfiles.delimited import text_cells
from slmclient.trapfiles.layout import one_trap_a_row
from slmclient.trapfiles.quantities import INTENSITY, OCCUPANCY, SPECIES
from slmclient.trapfiles.site_grids import site_grid, traps_on
from slmclient.trapfiles.structured import json_cells
from slmclient.trapfiles.values import read_values

__all__ = [
    "TrapTable",
    "read_intensities",
    "read_occupied",
    "read_sites",
    "read_species",
    "read_traps",
]

_MAX_BYTES = 32 * 2**20


def read_traps(
    path: str | PathLike[str],
    columns: str | None = None,
    *,
    transpose: bool = False,
    pixels: bool = False,
    spacing_um: float | Sequence[float] | None = None,
    center_um: Sequence[float] | None = None,
    lattice: str | None = None,
    angle_deg: float | None = None,
    planes_um: float | Sequence[float] | None = None,
) -> TrapTable:
    """Read a trap file of any of the formats, going by its content.

    `columns`, such as "x,y,amplitude", names the columns in order and overrides a header; "-"
    skips one. With `transpose` each column is a trap. With `pixels` the file may say that x and y
    are a camera's; they are returned as they are, for `Client.from_camera`.

    With `spacing_um`, one for both axes or one for each, the file is a grid of 0 and 1 with a trap
    at each 1. It picks sites of a `slmclient.patterns.Lattice`, whose kind is `lattice`, square by
    default, and which is placed by `center_um`, `angle_deg` and `planes_um`.

    Raises TrapFileError if the file is unreadable, and gives a FileWarning if it is in doubt.
    """
    names = None if columns is None else [name.strip() for name in columns.split(",")]
    geometry: dict[str, Any] = {"lattice": lattice, "center_um": center_um}
    geometry |= {"angle_deg": angle_deg, "planes_um": planes_um}
    given = {name: value for name, value in geometry.items() if value is not None}
    with _reading(path) as source:
        if spacing_um is not None:
            if columns is not None or pixels:
                raise ValueError("--columns and --pixels do not apply to a grid of 0 and 1")
            sites = site_grid(source, lattice, transpose)
            return traps_on(sites, spacing_um, **given)
        if given:
            option = next(iter(given)).replace("_", "-")
            raise ValueError(f"--{option} is for a grid of 0 and 1, and so needs --spacing-um")
        if (arrays := source.arrays()) is not None:
            cells = array_cells(source, arrays, names, transpose)
        else:
            text = source.text()
            if source.path.suffix.lower() == ".json" or text.lstrip().startswith(("[", "{")):
                cells = json_cells(text)
            else:
                cells = text_cells(text, names is not None, source.separator(text))
            cells = one_trap_a_row(cells, names, transpose, pixels)
        table = build_table(cells._replace(names=names or cells.names), pixels)
        for doubt in cells.doubts:
            source.warn(doubt)
        return table


def read_sites(path: str | PathLike[str], lattice: Lattice) -> NDArray[np.bool_]:
    """Read a grid of 0 and 1 that picks sites of this lattice. Raises TrapFileError."""
    with _reading(path) as source:
        lattice.positions_um(sites := site_grid(source, lattice.kind))  # so errors name the file
        return sites.astype(bool)


def read_occupied(path: str | PathLike[str], ids: Iterable[int] | None = None) -> list[bool]:
    """Read which traps hold an atom. Raises TrapFileError.

    `ids` are those of `Client.get_traps`. A file that has ids is put in their order.
    """
    with _reading(path) as source:
        return list(map(bool, read_values(source, OCCUPANCY, ids)))


def read_intensities(path: str | PathLike[str], ids: Iterable[int] | None = None) -> list[float]:
    """Read one number for each trap, as `read_occupied` does. An id that is left out gets NaN."""
    with _reading(path) as source:
        return read_values(source, INTENSITY, ids)


def read_species(path: str | PathLike[str], ids: Iterable[int] | None = None) -> list[float]:
    """Read a whole number for each trap, as `read_intensities` does. NaN suits an empty trap."""
    with _reading(path) as source:
        return read_values(source, SPECIES, ids)


def _reading(path: str | PathLike[str]) -> AbstractContextManager[Source]:
    return Source.open(path, _MAX_BYTES, TrapFileError)
