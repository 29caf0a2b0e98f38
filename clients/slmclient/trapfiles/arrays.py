"""Trap tables in .npy, .npz and .mat files."""

import re
from typing import Any

from numpy.typing import NDArray

from slmclient._files import Arrays, Source, is_vector, last_name
from slmclient._text_grid import Row
from slmclient.trapfiles.columns import MOST_COLUMNS, Cells, identify
from slmclient.trapfiles.layout import one_trap_a_row
from slmclient.trapfiles.structured import row_cells

_UNIT = re.compile(r"(?:^|_)(nm|mm|m|px|pixels?)$", re.I)


def array_cells(source: Source, arrays: Arrays, names: list[str] | None, transpose: bool) -> Cells:
    """One table, or an x and a y array, joined by the arrays that are named as columns are."""
    chosen = _positions(source, arrays)
    main, *others = chosen
    if others and (is_vector(arrays[main]) or _role(main) in ("x", "y")):
        grid = arrays[main].shape  # x and y may come from meshgrid
        arrays = {name: a.ravel() if a.shape == grid else a for name, a in arrays.items()}
        cells = row_cells([[value] for value in arrays[main].ravel().tolist()], [last_name(main)])
    else:
        cells = _table(main, arrays[main], names, transpose, beside=len(others))
    count = len(cells.rows)
    if source.part is None or not others:
        for name in _siblings(arrays, chosen):
            size, is_column = arrays[name].size, _role(name) not in ("", "x", "y")
            if is_column and (size == count or (size > 1 and source.part is None)):
                others.append(name)
            elif _role(name) == "z" and size == 1:
                cells = cells.doubting(f"{name} is one number, and was not used")
            elif size == count > 1 and source.part is None:
                example = f"{source.path.name}:{','.join([*chosen, name])}"
                cells = cells.doubting(
                    f"{name} has a value for each trap, and was not used; name it amplitude or "
                    f'intensity, or read "{example}" with --columns to say what it is'
                )
    for name in others:
        if not is_vector(arrays[name]) or arrays[name].size != count:
            raise ValueError(f"{name} has shape {arrays[name].shape}, but there are {count} traps")
        pairs = zip(cells.rows, arrays[name].ravel().tolist(), strict=True)
        cells = cells._replace(
            names=[*_names(cells), last_name(name)],
            rows=[Row(place, [*row, value]) for (place, row), value in pairs],
        )
    return cells


def _positions(source: Source, arrays: Arrays) -> list[str]:
    """The name of the table, or those of x and y."""
    likely = [name for name, array in arrays.items() if _could_be_table(array) and not _role(name)]
    for x in (name for name in arrays if _role(name) == "x"):
        struct = x.rpartition(".")[0]
        likely += [f"{x},{y}" for y in arrays if _role(y) == "y" and y.rpartition(".")[0] == struct]
    chosen = source.choose(likely, arrays, "a table of traps")
    return chosen if chosen[0] in arrays else chosen[0].split(",")


def _siblings(arrays: Arrays, chosen: list[str]) -> list[str]:
    """The other lists of numbers in the same struct, or in the file itself."""
    struct = chosen[0].rpartition(".")[0]
    return [
        name
        for name, array in arrays.items()
        if name not in chosen and name.rpartition(".")[0] == struct and is_vector(array)
    ]


def _table(
    name: str, array: NDArray[Any], names: list[str] | None, transpose: bool, beside: int
) -> Cells:
    if array.dtype.names:
        return row_cells(array.ravel().tolist(), list(array.dtype.names))
    if array.ndim not in (1, 2):
        raise ValueError(f"the array has shape {array.shape}; each row must be one trap")
    own = names[: len(names) - beside] if names else None
    cells = one_trap_a_row(row_cells(array.tolist()), own, transpose, pixels=False)
    if unit := _UNIT.search(last_name(name)):
        in_pixels = unit[1].lower().startswith("p")
        axes = ("x", "y") if in_pixels else ("x", "y", "z")
        return cells._replace(names=[f"{n}_{unit[1]}" if n in axes else n for n in _names(cells)])
    return cells


def _names(cells: Cells) -> list[str]:
    width = len(cells.rows[0].cells) if cells.rows else 0
    return cells.names or ["x", "y", "z", "amplitude", "id"][:width]


def _role(name: str) -> str:
    column = identify(last_name(name))
    return column.role if column else ""


def _could_be_table(array: NDArray[Any]) -> bool:
    return bool(array.dtype.names) or (array.ndim == 2 and 2 <= min(array.shape) <= MOST_COLUMNS)
