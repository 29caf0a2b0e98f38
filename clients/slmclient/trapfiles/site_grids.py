"""A pattern drawn as a grid of 0 and 1, which picks sites of a lattice."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from slmclient._files import Source
from slmclient._pixel_text import read_pixels
from slmclient.patterns import ONE_ROW, SHIFTED_ROWS, Lattice
from slmclient.trapfiles.columns import TrapTable

_ONE_GRID = "the file must be one grid of 0 and 1, rows by columns, which serves every plane"


def site_grid(source: Source, kind: str | None, transpose: bool = False) -> NDArray[Any]:
    """Read the numbers by row and column, for a lattice of this kind to check.

    The one row of a chain or a ring may be a column, as `numpy.savetxt` writes it.
    """
    if (arrays := source.arrays()) is None:
        text = source.text()
        if text.lstrip().startswith(("[", "{")):
            text = _lines_of_lists(text)
        elif kind not in SHIFTED_ROWS and _has_shifted_rows(text):
            source.warn(
                f"every other row is indented, and it is read as a {kind or 'square'} lattice; "
                f"pass --lattice {' or '.join(SHIFTED_ROWS)}, or remove the indents"
            )
        text = re.sub(r"(?m)^ *[01]+ *$", lambda bits: " ".join(bits[0]), text)
        grid = read_pixels(text, thin=True)
    else:
        likely = [name for name, a in arrays.items() if a.size > 1 and np.isin(a, (0, 1)).all()]
        grid = np.atleast_2d(arrays[source.choose(likely, arrays, "a grid of 0 and 1")[0]])
    if not grid.size:
        raise ValueError("there are no traps in this file: it has no row of 0 and 1")
    if grid.ndim != 2 or grid.dtype.kind not in "biuf":
        raise ValueError(_ONE_GRID)
    grid = grid.T if transpose else grid
    return grid.T if kind in ONE_ROW and grid.shape[1] == 1 else grid


def _lines_of_lists(text: str) -> str:
    """Give a line to each row of nested lists, as JSON, NumPy and MATLAB print them."""
    text = " ".join(text.split())
    if text.startswith("{"):
        if not (sites := re.search(r'"sites" ?: ?(\[[^"}]*\])', text)):
            raise ValueError('a JSON object must have its grid of 0 and 1 under "sites"')
        text = sites[1]
    if re.match(r"\[ ?\[ ?\[", text):
        raise ValueError(_ONE_GRID)
    return re.sub(r"[][]", "", re.sub(r"\] ?,?|;", "\n", text))


def _has_shifted_rows(text: str) -> bool:
    """Tell whether the second, fourth, ... rows are indented, as `grid --print-sites` does it."""
    indents = [len(spaces) for spaces in re.findall(r"(?m)^( *)[01][01 ]*$", text)]
    return len(indents) > 1 and min(indents[1::2]) > max(indents[::2])


def traps_on(
    sites: NDArray[Any],
    spacing_um: float | Sequence[float],
    lattice: str = "square",
    **geometry: Any,
) -> TrapTable:
    """Put a trap on each chosen site of a lattice that has the grid's rows and columns."""
    rows, columns = sites.shape
    if not (np.asarray(spacing_um, float) > 0).all():
        raise ValueError(f"the spacing must be one or two positive numbers, not {spacing_um}")
    whole = Lattice(lattice, columns, rows, spacing_um=spacing_um, **geometry)
    return TrapTable(whole.positions_um(sites), None, None)
