"""A pattern drawn as a grid of 0 and 1, which picks sites of a rectangular lattice."""

import re
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from slmclient._files import Source
from slmclient._pixel_text import read_pixels
from slmclient.trapfiles.columns import TrapTable


def site_grid(source: Source) -> NDArray[np.bool_]:
    """Read which sites are chosen, by row and column."""
    if (arrays := source.arrays()) is None:
        text = source.text()
        if text.lstrip().startswith("["):  # nested lists, as JSON, NumPy and MATLAB print them
            text = re.sub(r"[][]", "", re.sub(r"\] ?,?|;", "\n", " ".join(text.split())))
        grid = read_pixels(re.sub(r"(?m)^ *[01]+ *$", lambda bits: " ".join(bits[0]), text))
    else:
        likely = [name for name, a in arrays.items() if a.size > 1 and np.isin(a, (0, 1)).all()]
        grid = np.atleast_2d(arrays[source.choose(likely, arrays, "a grid of 0 and 1")[0]])
    rule = "with a spacing, the file must be a grid of 0 and 1"
    if grid.ndim != 2 or grid.dtype.kind not in "biuf" or not grid.size:
        raise ValueError(rule)
    if len(others := np.argwhere(~np.isin(grid, (0, 1)))):
        row, column = others[0]
        found = "nothing" if np.isnan(grid[row, column]) else f"{grid[row, column]:g}"
        raise ValueError(f"{rule}, and row {row + 1}, column {column + 1} has {found}")
    if not grid.any():
        raise ValueError("there are no traps in this file: its grid has no 1")
    return grid.astype(bool)


def traps_on(
    sites: NDArray[np.bool_], spacing_um: float | Sequence[float], center_um: Sequence[float] | None
) -> TrapTable:
    """Put a trap on each chosen site, row by row. x grows along a row, and y from row to row."""
    steps_um = np.ravel(spacing_um).astype(float)
    middle_um = np.zeros(2) if center_um is None else np.asarray(center_um, float)
    if len(steps_um) not in (1, 2) or not (np.isfinite(steps_um) & (steps_um > 0)).all():
        raise ValueError(f"the spacing must be one or two positive numbers, not {spacing_um}")
    if middle_um.shape != (2,) or not np.isfinite(middle_um).all():
        raise ValueError(f"the centre must be an x and a y, not {center_um}")
    offsets = (np.argwhere(sites) - (np.array(sites.shape) - 1) / 2)[:, ::-1]
    return TrapTable(np.pad(middle_um + offsets * steps_um, [(0, 0), (0, 1)]), None, None)
