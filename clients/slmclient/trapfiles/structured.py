"""Trap tables in JSON."""

import json
import reprlib
from typing import Any

from slmclient._text_grid import Row
from slmclient.trapfiles.columns import Cells, build_table


def json_cells(text: str) -> Cells:
    """Rows, one object a trap, one list a column, or the arguments of a `set_traps` request."""
    try:
        content = json.loads(text, object_pairs_hook=_without_repeats)
    except json.JSONDecodeError as error:
        raise ValueError(f"line {error.lineno}: this is not valid JSON: {error.msg}") from None
    except RecursionError:
        raise ValueError("the JSON is nested too deeply") from None
    if isinstance(content, dict) and list(content) == ["traps"]:
        content = content["traps"]
    if isinstance(content, dict):
        content = _records(content)
    if not isinstance(content, list):
        raise ValueError("the JSON must be a list of traps or an object of columns")
    if not content or not isinstance(content[0], dict):
        return row_cells(content)
    keys = list(content[0])
    for trap, record in enumerate(content):
        if not isinstance(record, dict) or record.keys() != set(keys):
            raise ValueError(f"trap {trap} does not have the keys of trap 0: {', '.join(keys)}")
    return row_cells([[record[key] for key in keys] for record in content], keys)


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    content: dict[str, Any] = {}
    for key, value in pairs:
        if key in content:
            raise ValueError(f"the key {key!r} is there twice")
        content[key] = value
    return content


def _records(content: dict[str, Any]) -> list[dict[str, Any]]:
    # MATLAB writes a list of one as a bare value, and an empty value as an empty list.
    given = {key: value for key, value in content.items() if value not in (None, [])}
    columns = {key: value if isinstance(value, list) else [value] for key, value in given.items()}
    if "positions_um" in columns:
        positions = build_table(row_cells(columns.pop("positions_um")))
        if positions.amplitudes is not None:
            raise ValueError("positions_um must be N x 2 or N x 3")
        for key in columns.keys() & {"frame", "phases_rad", "uniformity", "floor"}:
            del columns[key]
        if "frame" in content:  # saved from get_traps, whose intensities are results
            columns.pop("intensities", None)
        columns |= zip(("x_um", "y_um", "z_um"), positions.positions_um.T.tolist(), strict=True)
    if len({len(values) for values in columns.values()}) > 1:
        lengths = ", ".join(f"{key} has {len(values)}" for key, values in columns.items())
        raise ValueError(f"the columns differ in length: {lengths}")
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def row_cells(rows: list[Any], names: list[str] | None = None) -> Cells:
    if rows and not any(isinstance(row, list | tuple) for row in rows):
        rows = [rows]  # a flat list is a single trap
    cells = [row if isinstance(row, list | tuple) else [row] for row in rows]
    return Cells(names, [Row(f"trap {k}", row) for k, row in enumerate(cells)], _number)


def _number(cell: Any) -> float:
    if isinstance(cell, bool) or not isinstance(cell, int | float):
        raise ValueError(f"{reprlib.repr(cell)} is not a number")
    return float(cell)
