"""Tables that do not say what they are: lying on their side, or numbered by a data frame.

Where a table makes sense with each row as a trap it is read so, and the doubt is reported.
"""

import re

from slmclient._text_grid import Row, counts_from
from slmclient.trapfiles.columns import MOST_COLUMNS, Cells, identify

_ROUND_FLOAT = re.compile(r".*[.,]\d*0(e.*)?", re.I)
_STATED_UNIT = re.compile(
    r"(?:\bin|\bunits?\W*|[(\[]) *(?:camera )?(pixel|px|mm|millimet(?:er|re)|nm|met(?:er|re))s?\b",
    re.I,
)


def one_trap_a_row(cells: Cells, names: list[str] | None, transpose: bool, pixels: bool) -> Cells:
    """`names` are those that the caller gave, in place of the file's."""
    if cells.names is not None or not cells.rows:
        if transpose:
            raise ValueError("its columns have names, so --transpose does not apply")
        return cells
    cells = _without_numbering(cells)
    if names is None:
        cells = _doubting_site_grid(cells)
    labels = [str(row.cells[0]) if row.cells else "" for row in cells.rows]
    if {"x", "y"} <= {column.role for column in map(identify, labels[:MOST_COLUMNS]) if column}:
        rows = [Row(place, row[1:]) for place, row in cells.rows]
        return _turned(cells._replace(names=labels, rows=rows))
    height, width = len(cells.rows), len(cells.rows[0].cells)
    too_wide = width > max(MOST_COLUMNS, len(names or ()))
    if transpose or (too_wide and height in ((len(names),) if names else (2, 3))):
        cells = _turned(cells)
    elif names is None:
        cells = _doubting_rows(cells)
    if names is None and not pixels and (unit := _STATED_UNIT.search(cells.titles)):
        cells = cells.doubting(
            f"the text above the traps says {unit[1]!r}, but they were read as micrometres; "
            "name the unit, as in --columns x_mm,y_mm, or pass --pixels"
        )
    return cells


def _turned(cells: Cells) -> Cells:
    first = cells.rows[0]
    for place, row in cells.rows:
        if len(row) != len(first.cells):
            raise ValueError(
                f"{place} has {len(row)} values where {first.place} has {len(first.cells)}"
            )
    columns = zip(*(row.cells for row in cells.rows), strict=True)
    return cells._replace(rows=[Row(f"trap {k}", column) for k, column in enumerate(columns)])


def _without_numbering(cells: Cells) -> Cells:
    """A data frame with no column names heads its columns 0, 1, ..., after a gap for its index."""
    (place, first), *rest = cells.rows
    if not rest or len(first) < 2:
        return cells
    if first[0] == "" and len(first) > 2 and counts_from(0, first[1:]):
        return cells._replace(rows=[Row(place, row[1:]) for place, row in rest])
    if not counts_from(0, first) or (len(first) > MOST_COLUMNS and len(rest) == 1):
        return cells
    # Whatever wrote 20.0 below would have written a trap here as 0.0 and 1.0.
    below = [cell for row in rest for cell in row.cells[:2]]
    floats = not any(cell.lstrip("+-").isdigit() for cell in below)
    if len(first) > MOST_COLUMNS or (floats and any(map(_ROUND_FLOAT.fullmatch, below))):
        return cells._replace(rows=rest).doubting(
            f"{place} only numbers the columns, and was skipped; "
            "if it is a trap, write it as 0.0, 1.0"
        )
    return cells.doubting(
        f"{place} was read as a trap at (0, 1), but may only number the columns; "
        "if so, replace it with x_um,y_um, and if not, write it as 0.0, 1.0"
    )


def _doubting_site_grid(cells: Cells) -> Cells:
    """Refuse a table of 0 and 1, unless it is small enough to be a few traps near the origin."""
    rows = []
    for row in cells.rows:
        try:
            rows.append(tuple(c if isinstance(c, bool) else cells.number(c) for c in row.cells))
        except (ValueError, OverflowError):
            return cells  # building the table will name the cell
        if not set(rows[-1]) <= {0, 1}:
            return cells
    how = "pass --spacing-um to put a trap at each 1, or --columns if these are positions"
    if len(rows[0]) > (2 if len(rows) > 1 else MOST_COLUMNS) or len(set(rows)) < len(rows):
        raise ValueError(f"this is a grid of 0 and 1, which has no spacing; {how}")
    if sum(map(sum, rows)) < 2:
        return cells
    return cells.doubting(f"it has only 0 and 1, which were read as positions; {how}")


def _doubting_rows(cells: Cells) -> Cells:
    height, width = len(cells.rows), len(cells.rows[0].cells)
    if not 3 <= width <= MOST_COLUMNS or any(len(row.cells) != width for row in cells.rows):
        return cells
    usual = ",".join(["x", "y", "z", "amplitude", "id"][:width])
    firsts = [row.cells[0] for row in cells.rows]
    if height > 1 and (counts_from(0, firsts) or counts_from(1, firsts)):
        return cells.doubting(
            "the first column counts the rows, and was read as x; "
            f"pass --columns id,{usual.rpartition(',')[0]} if it is not, or --columns {usual}"
        )
    if height == 2 or (height == 3 and _last_row_is_like_z(cells)):
        return cells.doubting(
            f"{height} rows of {width} numbers were read as {height} traps; pass --transpose if "
            f"each column is a trap, or --columns {usual} if each row is"
        )
    return cells


def _last_row_is_like_z(cells: Cells) -> bool:
    """Patterns are flat, so z is whichever of the third row and the third column varies less."""
    try:
        row = [cells.number(cell) for cell in cells.rows[2].cells]
        column = [cells.number(each.cells[2]) for each in cells.rows]
    except (ValueError, OverflowError):
        return False  # building the table will name the cell
    return max(row) - min(row) < max(column) - min(column)
