"""Trap tables in text: their header, and the row of units below it.

Nothing that could be a trap is skipped: below the header, every line is a trap, a comment, empty,
or an error.
"""

import re

from slmclient._text_grid import (
    SEPARATORS,
    Line,
    Row,
    TextGrid,
    check_decimal_marks,
    refuse_split_decimals,
    split_line,
    without_indent,
)
from slmclient.trapfiles.columns import HINT, Cells, identify

_AXIS_LIKE = re.compile(r"[xy](?![a-z])", re.I)
_PLACEHOLDER = re.compile(r"(var|column|col|v)\s?\d+", re.I)  # MATLAB's, Excel's and R's


def text_cells(text: str, overridden: bool, separator: str | None = None) -> Cells:
    """If the header is `overridden`, it need not be understood."""
    grid = TextGrid(text, separator, positions=True)
    above, lines = grid.split(lambda line: _names(line, grid.separator))
    if not (rows := grid.rows(lines)):
        raise ValueError(
            "there are no traps in this file: no line has an x and a y number, "
            "and a grid of 0 and 1 would need --spacing-um"
        )
    header = _header(grid, above, len(rows[0].cells), overridden)
    if header is None:
        rows = without_indent(rows)
        if above and _has_row_names(grid.cells(above[-1]), len(rows[0].cells)) and not overridden:
            rows = [Row(place, cells[1:]) for place, cells in rows]
        if grid.separator == "\t" and not any(any(cells[1::2]) for _, cells in rows):
            rows = [Row(place, cells[::2]) for place, cells in rows]  # doubled, to line them up
        if grid.separator == ",":
            refuse_split_decimals(Row(place, cells[:4]) for place, cells in rows)
    check_decimal_marks(rows, grid.separator)
    return Cells(header, rows, grid.value, "\n".join(line.text for line in above))


def _has_row_names(names: list[str], width: int) -> bool:
    """R heads a matrix "", "V1", "V2", with its rows' numbers under the gap."""
    return len(names) == width > 2 and not names[0] and all(map(_PLACEHOLDER.fullmatch, names[1:]))


def _is_name(cell: str) -> bool:
    column = identify(cell)
    return bool(_AXIS_LIKE.match(cell) or (column and column.role and not column.in_pixels))


def _names(line: Line, separator: str) -> list[str] | None:
    """The column names, if this line is a header. numpy.savetxt puts them in a comment."""
    text = re.sub(r"^ *[#%/]+ *(columns?:)? *|(?<=\d)\s+#\s.*", "", line.text, flags=re.I)
    best, most = None, 0
    for each in dict.fromkeys((separator, *SEPARATORS)):
        joined = re.sub(r"\s+(?=[(\[])", "", text) if each == " " else text  # as in X (um)
        cells = split_line(joined, each)
        columns = [identify(cell) for cell in cells]
        roles = [column.role for column in columns if column and column.role]
        # "row" and "column" are names only among names, since titles use these words too.
        in_prose = each == " " or line.is_comment
        only_names = (all(columns) or not in_prose) and {"x", "y"} <= set(roles)
        known = len(roles) if only_names else sum(map(_is_name, cells))
        if known > max(most, 1):
            best, most = cells, known
    return best


def _header(grid: TextGrid, above: list[Line], width: int, overridden: bool) -> list[str] | None:
    """The column names among the lines above the first trap. The rest must be titles."""
    plain = [line for line in above if not line.is_comment]
    for line in (*reversed(plain), *reversed(above)):
        if names := _names(line, grid.separator):
            return _with_units(grid, names, [each for each in plain if each.number > line.number])
    grid.check_titles(plain, width, "is not a trap")
    cells = [cell for line in plain[-1:] for cell in grid.cells(line) if cell]
    named = len(cells) > 1 and grid.separator != " " and not all(map(_PLACEHOLDER.fullmatch, cells))
    if named and not overridden:
        raise plain[-1].error(f"is neither a trap nor a header with x_um and y_um; {HINT}")
    return None


def _with_units(grid: TextGrid, names: list[str], below: list[Line]) -> list[str]:
    """Between the header and the first trap there may be a rule, or a row of units."""
    for line in below:
        units = grid.cells(line)
        if len(units) > len(names) or re.search(r"\d|#\w", line.text):
            raise line.error("is not a trap")
        units += [""] * (len(names) - len(units))
        names = [f"{name} {unit}".strip() for name, unit in zip(names, units, strict=True)]
    return names
