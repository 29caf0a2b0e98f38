"""A value for each trap in text: a plain list, or a table with ids or positions beside them."""

import re
import reprlib
from contextlib import suppress
from itertools import dropwhile

from slmclient._text_grid import (
    THOUSANDS,
    Line,
    Row,
    TextGrid,
    check_decimal_marks,
    refuse_split_decimals,
    split_line,
    without_indent,
)
from slmclient.trapfiles.quantities import OCCUPANCY, Found, Quantity, no_values_among, role_of

_BRACKETS = re.compile(r""""(occupied|intensities|species)"\s*:|\];?|[\[{}']""")
_WORD = re.compile(r'[^\s;|",](?:[^\s;|"]*[^\s;|",])?')
_ID = Quantity("an id", float.is_integer, "")


def read_text(text: str, quantity: Quantity, trap_ids: list[int] | None) -> Found:
    """The `trap_ids`, if they are known, settle what the text alone leaves open."""
    count = None if trap_ids is None else len(trap_ids)
    grid = TextGrid(text)
    above, rows = grid.split(lambda line: _is_keyed(list(map(role_of, _names(line)[0]))))
    for line in grid.lines:
        if found := _from_table(grid, line, quantity, trap_ids):
            return found
        if not line.is_comment and not grid.census(grid.cells(line))[1]:
            break
    for line in above if rows else ():
        roles = list(map(role_of, names := _names(line)[0]))
        is_header = "id" in roles if line.is_comment else _is_keyed(roles)
        if is_header and None not in roles and len(names) == len(grid.cells(rows[0])):
            raise no_values_among(names)
    if text.lstrip().startswith("[") and ", " in text:  # MATLAB's rows, as in [1, 0; 0, 1]
        text = text.replace(";", ",")
    return _from_list(TextGrid(_BRACKETS.sub(" ", text)), quantity, count), None


def _names(line: Line) -> tuple[list[str], str]:
    """Split a header, which may have a separator of its own."""
    separator = next((each for each in ";\t|," if each in line.text), " ")
    return split_line(line.text.lstrip("#% "), separator), separator


def _is_keyed(roles: list[str | None]) -> bool:
    return "id" in roles or {"x", "y"} <= set(roles)


def _from_table(
    grid: TextGrid, header: Line, quantity: Quantity, trap_ids: list[int] | None
) -> Found | None:
    """Read below a header that names ids, positions or remarks, or has a gap for an index."""
    names, separator = _names(header)
    indexed = len(names) == 2 and not names[0]  # an unnamed series is headed ",0", or in R ",x"
    roles = [None if indexed and name in ("0", "x") else role_of(name) for name in names]
    if len(names) < 2 or list(filter(grid.is_value, names)) not in ([], ["0"] * indexed):
        return None
    # A title such as "Counts by site" or "Site counts" is no header.
    is_prose = separator == " " or header.is_comment
    if is_prose and (
        roles.count(None) > 1 or re.search(r"(?i)(site|trap|tweezer|rows?) ", header.text)
    ):
        return None
    body = [line for line in grid.lines if line.number > header.number and not line.is_comment]
    parts = [s for s in (separator, grid.separator) if any(s in x.text.strip(" ") for x in body)]
    if not parts:
        # A sheet leaves off its last gaps, so ids above an empty column look like a plain list.
        listed = [cell for row in grid.rows(body) for cell in row.cells]
        ids_alone = sorted(listed) == sorted(map(str, trap_ids or range(len(listed))))
        if listed and ids_alone and "id" in roles:
            raise no_values_among([names[roles.index("id")]])
        return None
    rows = list(dropwhile(lambda row: _are_units(grid, row), grid.rows(body, parts[0])))

    def column(index: int) -> list[Row]:
        return [Row(place, ["".join(cells[index : index + 1])]) for place, cells in rows]

    for index in (index for index, role in enumerate(roles) if role is None):
        cells = [cell for _, (cell,) in column(index) if cell]
        if cells and all(cell[0].isalpha() and not grid.is_value(cell) for cell in cells):
            roles[index] = "remarks"
    numbered = indexed and all(cell for _, (cell,) in column(0))
    if not rows or None not in roles or not (_is_keyed(roles) or "remarks" in roles or numbered):
        return None
    measured = quantity.likely([names[k] for k, role in enumerate(roles) if role is None])
    if len(measured) > 1:
        raise ValueError(f"each of {', '.join(measured)} could be the values; keep one of them")
    for place, row in rows:
        if len(row) > len(names):
            raise ValueError(f"{place} has {len(row)} values under {len(names)} names")
    check_decimal_marks(values := column(names.index(measured[0])), parts[0])
    ids = _values(grid, column(roles.index("id")), _ID) if "id" in roles else None
    return _values(grid, values, quantity), ids


def _are_units(grid: TextGrid, row: Row) -> bool:
    return not any(re.search(r"[\d#]", cell) or grid.is_value(cell) for cell in row.cells)


def _from_list(grid: TextGrid, quantity: Quantity, count: int | None) -> list[float]:
    """Read row by row. Separators may be mixed, as in a printed matrix."""
    titles, lines = grid.split()
    grid.check_titles(
        titles, len(grid.cells(lines[0])) if lines else None, f"is not {quantity.description}"
    )
    if not lines:
        return []
    separator = grid.separator
    if separator not in ";\t":
        # Decimal commas look like more columns, and only the number of traps tells them apart.
        words = [word for row in _words(grid, lines, " ", count) for word in row.cells]
        commas = [word for word in words if "," in word]
        are_decimal = len(words) == count and not all(map(THOUSANDS.fullmatch, commas))
        separator = " " if are_decimal and all(map(grid.is_value, commas)) else ","
    rows = _words(grid, lines, separator, count)
    if separator == ",":
        refuse_split_decimals(grid.rows(lines, separator))
    if quantity is OCCUPANCY and _are_bit_strings([w for row in rows for w in row.cells], count):
        rows = [Row(place, "".join(words)) for place, words in rows]
    check_decimal_marks(rows, separator, relative=True)
    return _values(grid, rows, quantity)


def _words(grid: TextGrid, lines: list[Line], separator: str, count: int | None) -> list[Row]:
    """Split the cells further. An empty one is a missing value, unless it only spaces the rest."""
    rows = without_indent(grid.rows(lines, separator))
    width = max(len(row.cells) for row in rows)
    if len(rows) * width == count:
        rows = [Row(place, [*cells, *[""] * (width - len(cells))]) for place, cells in rows]
    used = {k for row in rows for k, cell in enumerate(row.cells) if cell or len(rows) == 1}
    found = [
        Row(place, [w for k, c in enumerate(cells) if k in used for w in _WORD.findall(c) or [""]])
        for place, cells in rows
    ]
    filled = [Row(place, list(filter(None, words))) for place, words in found]
    without_gaps, with_gaps = (sum(len(row.cells) for row in each) for each in (filled, found))
    are_spacing = without_gaps == count or (separator == "\t" and with_gaps != count)
    return filled if are_spacing else found


def _are_bit_strings(words: list[str], count: int | None) -> bool:
    """Such as 101100111, on one line or in rows of one length."""
    if not words or not all(re.fullmatch("[01]+", word) for word in words):
        return False
    *first, last = map(len, words)
    padded = bool(first) and not any("1" in word[:-1] for word in words)  # as in 01 00 01
    even = len(set(first)) <= 1 and last <= len(words[0])
    return sum(first) + last == count or (even and not padded)


def _values(grid: TextGrid, rows: list[Row], quantity: Quantity) -> list[float]:
    values = []
    for place, cell in ((place, cell) for place, cells in rows for cell in cells):
        with suppress(ValueError):
            if quantity.allows(value := grid.value(cell)):
                values.append(value)
                continue
        shown = reprlib.repr(cell) if cell else "an empty cell"
        raise ValueError(f"{place}: {shown} is not {quantity.description}")
    return values
