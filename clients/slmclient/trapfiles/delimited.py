"""Trap tables in text, separated by commas, semicolons, tabs, bars or spaces.

`csv.Sniffer` guesses from character counts, which a title line or decimal commas mislead. Here the
separator is the one that finds the most numbers. Nothing that could be a trap is
skipped: below the header, every line is a trap, a comment, empty, or an error.
"""

import csv
import re
import reprlib
from collections.abc import Callable
from typing import NamedTuple

from slmclient.trapfiles.columns import HINT, Cells, Row, identify

_SEPARATORS = (";", "\t", "|", " ", ",")  # the earlier wins a tie
_COMMENT = re.compile(
    r"\s*(#(?!N/A|(VALUE|DIV/0|REF|NUM|NULL)!|NAME\?)|%|//)"
)  # not Excel's errors
_NUMBER = re.compile(r"[+-]?((\d+(\.\d*|,\d+)?|[.,]\d+)(e[+-]?\d+)?|nan|inf)", re.ASCII | re.I)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
_AXIS_LIKE = re.compile(r"[xy](?![a-z])", re.I)
_PLACEHOLDER = re.compile(r"(var|column|col|v)\s?\d+", re.I)  # MATLAB's, Excel's and R's
PLAIN = {0x2212: "-", 0xA0: " ", 0x202F: " ", 0x200B: None}
PLAIN |= {code + 0xFEE0: chr(code) for code in b"0123456789+-.,"}  # full-width, from an IME
_SAMPLE_LINES = 200


class _Line(NamedTuple):
    place: str
    text: str

    @property
    def is_comment(self) -> bool:
        return bool(_COMMENT.match(self.text))

    def error(self, problem: str) -> ValueError:
        return ValueError(f"{self.place}: {reprlib.repr(self.text)} {problem}")


def text_cells(text: str, overridden: bool, separator: str | None = None) -> Cells:
    """If the header is `overridden`, it need not be understood."""
    numbered = enumerate(text.translate(PLAIN).split("\n"), 1)
    lines = [_Line(f"line {k}", line) for k, line in numbered if line.strip(' \t,;|"')]
    sample = [line.text for line in lines if not line.is_comment][:_SAMPLE_LINES]
    separator = separator or max(_SEPARATORS, key=lambda each: _fit(sample, each))

    first = _first_trap(lines, separator)
    rows = [Row(x.place, split_line(x.text, separator)) for x in lines[first:] if not x.is_comment]
    header = _header(lines[:first], separator, len(rows[0].cells), overridden)
    if header is None:
        # A spreadsheet writes the empty columns to the left of a table too.
        indent = min(next((k for k, cell in enumerate(row.cells) if cell), 0) for row in rows)
        rows = [Row(place, cells[indent:]) for place, cells in rows]
        if _has_row_names(lines[:first], separator, len(rows[0].cells)) and not overridden:
            rows = [Row(place, cells[1:]) for place, cells in rows]
        if separator == ",":
            _refuse_split_decimals(rows)
    titles = "\n".join(line.text for line in lines[:first])
    return Cells(header, rows, _number_reader(rows, separator), titles)


def _has_row_names(above: list[_Line], separator: str, width: int) -> bool:
    """R heads a matrix "", "V1", "V2", with its rows' numbers under the gap."""
    cells = split_line(above[-1].text, separator) if above else []
    return len(cells) == width > 2 and not cells[0] and all(map(_PLACEHOLDER.fullmatch, cells[1:]))


def split_line(line: str, separator: str) -> list[str]:
    line = re.sub(r"(?<=\d)\s+#\s.*", "", line)  # a comment after the numbers
    line = " ".join(line.split()) if separator == " " else line
    try:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:
        cells = [line]
    cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _census(cells: list[str]) -> tuple[int, int]:
    """How many cells are numbers, and how many are other text."""
    numbers = sum(bool(_NUMBER.fullmatch(cell)) for cell in cells)
    return numbers, sum(map(bool, cells)) - numbers


def _fit(lines: list[str], separator: str) -> tuple[int, int]:
    counts = [_census(split_line(line, separator)) for line in lines]
    counts = [(numbers, words) for numbers, words in counts if numbers >= 2]
    return sum(numbers for numbers, _ in counts), -sum(words for _, words in counts)


def _first_trap(lines: list[_Line], separator: str) -> int:
    """A line of numbers alone is a trap. One with words too is a title if a header follows it."""
    found, below_header = None, False
    for index, line in enumerate(lines):
        if line.is_comment:
            continue
        numbers, words = _census(split_line(line.text, separator))
        if numbers >= 2 and (below_header or not words):
            return index if found is None else found
        if _names(line.text, separator):
            found, below_header = None, True
        elif found is None and numbers >= 2 and words < numbers:  # "Run 3 of 5" is a title
            found = index
    if found is None:
        raise ValueError("there are no traps in this file: no line has an x and a y number")
    return found


def _is_name(cell: str) -> bool:
    column = identify(cell)
    return bool(_AXIS_LIKE.match(cell) or (column and column.role and not column.in_pixels))


def _names(line: str, separator: str) -> list[str] | None:
    """The column names, if this line is a header. numpy.savetxt puts them in a comment."""
    is_comment = _COMMENT.match(line)
    line = re.sub(r"^ *[#%/]+ *(columns?:)? *", "", line, flags=re.I)
    best, most = None, 0
    for each in dict.fromkeys((separator, *_SEPARATORS)):
        cells = split_line(
            re.sub(r"\s+(?=[(\[])", "", line) if each == " " else line, each
        )  # X (um)
        columns = [identify(cell) for cell in cells]
        roles = [column.role for column in columns if column and column.role]
        # "row" and "column" are names only among names, since titles use these words too.
        in_prose = each == " " or is_comment
        only_names = (all(columns) or not in_prose) and {"x", "y"} <= set(roles)
        known = len(roles) if only_names else sum(map(_is_name, cells))
        if known > max(most, 1):
            best, most = cells, known
    return best


def _header(above: list[_Line], separator: str, width: int, overridden: bool) -> list[str] | None:
    """The column names among the lines above the first trap. The rest must be titles."""
    plain = [line for line in above if not line.is_comment]
    for line in (*reversed(plain), *reversed(above)):
        if names := _names(line.text, separator):
            below = above[above.index(line) + 1 :]
            return _with_units(names, [line for line in below if not line.is_comment], separator)
    for line in plain:
        cells = split_line(line.text, separator)
        numbers, words = _census(cells)
        if numbers and (len(cells) == width or not words):
            raise line.error("is not a trap")
    cells = [cell for line in plain[-1:] for cell in split_line(line.text, separator) if cell]
    named = len(cells) > 1 and separator != " " and not all(map(_PLACEHOLDER.fullmatch, cells))
    if named and not overridden:
        raise plain[-1].error(f"is neither a trap nor a header with x_um and y_um; {HINT}")
    return None


def _with_units(names: list[str], below: list[_Line], separator: str) -> list[str]:
    """Between the header and the first trap there may be a rule, or a row of units."""
    for line in below:
        units = split_line(line.text, separator)
        if len(units) > len(names) or re.search(r"\d|#\w", line.text):
            raise line.error("is not a trap")
        units += [""] * (len(names) - len(units))
        names = [f"{name} {unit}".strip() for name, unit in zip(names, units, strict=True)]
    return names


def _refuse_split_decimals(rows: list[Row]) -> None:
    """1,5,2,25 could be (1.5, 2.25). A leading zero, as in 1,05, gives that away."""
    for place, cells in rows:
        if any(re.fullmatch(r"0\d+", cell) for cell in cells[1:4]):
            raise ValueError(f"{place}: commas seem to mark both decimals and columns")


def _number_reader(rows: list[Row], separator: str) -> Callable[[str], float]:
    """Settle what a comma in a number means, from the whole file."""
    numbers = [(place, cell) for place, cells in rows for cell in cells if _NUMBER.fullmatch(cell)]
    commas = [(place, cell) for place, cell in numbers if "," in cell]
    points = [(place, cell) for place, cell in numbers if "." in cell]
    if commas and points:
        raise ValueError(
            f"{commas[0][0]} has {commas[0][1]} but {points[0][0]} has {points[0][1]}; "
            "use one decimal mark and no thousands separators"
        )
    # Spreadsheets separate with semicolons just where the comma is the decimal mark.
    if commas and separator != ";" and all(_GROUPED.fullmatch(cell) for _, cell in commas):
        raise ValueError(
            f"{commas[0][0]}: the comma in {commas[0][1]} could mark decimals or thousands; "
            "use a decimal point and no thousands separators"
        )

    def number(cell: str) -> float:
        if not _NUMBER.fullmatch(cell):
            raise ValueError(f"{reprlib.repr(cell)} is not a number" if cell else "it is empty")
        return float(cell.replace(",", "."))

    return number
