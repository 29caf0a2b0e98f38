"""Rows of cells in text, be they traps, a value for each trap, or pixels.

This is the one place that knows separators, comments, titles, blank rows, missing cells and decimal
marks. `csv.Sniffer` guesses from character counts, which a title or decimal commas mislead. Here
the separator is the one that finds the most values.
"""

import csv
import math
import re
import reprlib
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

SEPARATORS = (";", "\t", "|", " ", ",")  # the earlier wins a tie
PLAIN = {0x2212: "-", 0xA0: " ", 0x202F: " ", 0x200B: None}
PLAIN |= {code + 0xFEE0: chr(code) for code in b"0123456789+-.,"}  # full-width, from an IME
THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")

_HASH = r"#(?!N/A|NV\b|[A-Z/0]{3,}[!?](?! +[A-Za-z]))"  # not a spreadsheet's #N/A or #REF!
_COMMENT = re.compile(rf"\s*({_HASH}|%|//)")
_AFTER_VALUES = re.compile(rf"({_HASH}|%(?<!\d%)|//).*")
_AFTER_POSITIONS = re.compile(r"(?<=\d)\s+#\s.*")  # a trap's name may have any of those signs
_NUMBER = re.compile(r"[+-]?((\d+(\.\d*|,\d+)?|[.,]\d+)(e[+-]?\d+)?|nan|inf(inity)?)", re.A | re.I)
_NAMED = {
    word: value
    for value, words in (  # as spreadsheets write them in each language
        (math.nan, "na n/a #n/a #nv none null"),
        (1.0, "true wahr vrai verdadero verdadeiro vero waar"),
        (0.0, "false falsch faux falso onwaar"),
    )
    for word in words.split()
}
_SAMPLE_LINES, _SAMPLE_CHARACTERS = 200, 20_000


class Row(NamedTuple):
    place: str  # "line 7", for messages
    cells: Sequence[Any]


class Line(NamedTuple):
    number: int
    text: str

    @property
    def is_comment(self) -> bool:
        return bool(_COMMENT.match(self.text))

    def error(self, problem: str) -> ValueError:
        return ValueError(f"line {self.number}: {reprlib.repr(self.text)} {problem}")


class TextGrid:
    """A text's lines without the blank rows, and their separator.

    A value is a number, a word for true or false, or a mark for a missing one such as n/a. In a
    grid of `positions` only numbers are values, and a row has two or more.
    """

    def __init__(self, text: str, separator: str | None = None, *, positions: bool = False) -> None:
        self._least, self._named = (2, {}) if positions else (1, _NAMED)
        self._remark = _AFTER_POSITIONS if positions else _AFTER_VALUES
        lines = [Line(*each) for each in enumerate(text.translate(PLAIN).split("\n"), 1)]
        self.lines = [line for line in lines if line.text.strip(' \t,;|"')]
        self.blank_rows = [line for line in lines if re.fullmatch(r' *[\t,;|"][ \t,;|"]*', line[1])]
        self.separator = separator or max(SEPARATORS, key=self._fit)

    def cells(self, line: Line, separator: str | None = None, padded: bool = False) -> list[str]:
        has_remark = any(sign in line.text for sign in "#%/")  # quicker than the pattern
        text = self._remark.sub("", line.text) if has_remark else line.text
        return split_line(text, separator or self.separator, padded)

    def is_value(self, cell: str) -> bool:
        return bool(_NUMBER.fullmatch(cell)) or cell.lower() in self._named

    def census(self, cells: Sequence[str]) -> tuple[int, int]:
        """Count the cells that are values, and those that are other text."""
        is_aperture = len(cells) == 2 and cells[0] == "NA"  # the title "NA 0.65"
        values = sum(map(self.is_value, cells[is_aperture:]))
        return values, sum(map(bool, cells)) - values

    def split(
        self, is_header: Callable[[Line], Any] | None = None
    ) -> tuple[list[Line], list[Line]]:
        """Part the lines into the titles, comments and header on top, and the rows below.

        A line of values alone is a row. One with words too is a title if a header follows it.
        """
        first, below_header = None, False
        for index, line in enumerate(self.lines):
            if line.is_comment:
                continue
            values, words = self.census(self.cells(line))
            if values >= self._least and (below_header or not words):
                first = index if first is None else first
                break
            if is_header and is_header(line):
                first, below_header = None, True
            elif first is None and values >= self._least and words < values:  # not "Run 3 of 5"
                first = index
        above = self.lines[:first]
        return above, [line for line in self.lines[len(above) :] if not line.is_comment]

    def check_titles(self, titles: Iterable[Line], width: int | None, problem: str) -> None:
        """Raise the `problem` of a title that could be a spoilt row, so that none is dropped."""
        for line in (line for line in titles if not line.is_comment):
            values, words = self.census(cells := self.cells(line))
            spoilt = values or (self._least == 1 and re.match(r"[-+.]?\d|#", "".join(cells)))
            if spoilt and (width in (len(cells), None) or not words):
                check_decimal_marks(self.rows([line]), self.separator)  # names the cause better
                raise line.error(problem)

    def rows(self, lines: Iterable[Line], separator: str | None = None) -> list[Row]:
        return [Row(f"line {line.number}", self.cells(line, separator)) for line in lines]

    def value(self, cell: str) -> float:
        """Convert a cell, once `check_decimal_marks` has passed. A missing value is NaN."""
        if _NUMBER.fullmatch(cell):
            return float(cell.replace(",", "."))
        if self._named and (not cell or self.is_value(cell)):
            return self._named.get(cell.lower(), math.nan)
        raise ValueError(f"{reprlib.repr(cell)} is not a number" if cell else "it is empty")

    def _fit(self, separator: str) -> tuple[int, int]:
        values = words = characters = 0
        for line in [line for line in self.lines if not line.is_comment][:_SAMPLE_LINES]:
            counts = self.census(cells := self.cells(line, separator))
            if counts[0] >= self._least and not self._is_outranked(separator, line, cells):
                values, words = values + counts[0], words + counts[1]
            if (characters := characters + len(line.text)) > _SAMPLE_CHARACTERS:
                break
        return values, -words

    def _is_outranked(self, separator: str, line: Line, cells: list[str]) -> bool:
        """Spaces may only pad another separator, and beside ; or a tab a comma marks decimals."""
        if separator == " " and not {";", "|", ","}.isdisjoint(cells):
            return True
        if self._least > 1:  # a trap's remarks may have any of those signs
            return False
        text = self._remark.sub("", line.text)
        if separator == " ":
            return "\t" in text and " " not in text
        return separator == "," and bool(re.search(r";|(?<!,)\t", text))


def split_line(line: str, separator: str, padded: bool = False) -> list[str]:
    """Split a line into cells. The empty ones at its end are kept only if it is to be `padded`."""
    line = " ".join(line.split()) if separator == " " else line
    try:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:
        cells = [line]
    cells = list(map(str.strip, cells))
    while cells and not (cells[-1] or padded):
        cells.pop()
    return cells


def without_indent(rows: list[Row]) -> list[Row]:
    """Drop the empty columns that a spreadsheet writes to the left of a table."""
    indent = min(next((k for k, cell in enumerate(row.cells) if cell), 0) for row in rows)
    return [Row(place, cells[indent:]) for place, cells in rows]


def counts_from(start: int, cells: Sequence[Any]) -> bool:
    return list(cells) == [str(start + k) for k in range(len(cells))]


def check_decimal_marks(rows: Iterable[Row], separator: str, relative: bool = False) -> None:
    """Raise unless a comma in any of these numbers can only be a decimal mark.

    LabVIEW gives every number three decimals. That is no doubt if the values are only `relative`.
    """
    marked: dict[str, tuple[str, str]] = {}  # the first number with a comma, a point, or neither
    could_be_thousands = separator != ";"  # spreadsheets use that just where commas mark decimals
    for place, cell in ((place, cell) for place, cells in rows for cell in cells):
        if re.fullmatch(r"[+-]?\d+(,\d{3})+[.,]\d+", cell):
            raise ValueError(f"{place}: {cell} has a comma inside a number")
        if _NUMBER.fullmatch(cell) and not cell[-1].isalpha():
            marked.setdefault("," if "," in cell else "." if "." in cell else "", (place, cell))
            could_be_thousands &= "," not in cell or bool(THOUSANDS.fullmatch(cell))
    if "," in marked and "." in marked:
        raise ValueError(
            "{} has {} but {} has {}; ".format(*marked[","], *marked["."])
            + "use one decimal mark and no thousands separators"
        )
    if "," in marked and could_be_thousands and ("" in marked or not relative):
        raise ValueError(
            "{}: the comma in {} could mark decimals or thousands; ".format(*marked[","])
            + "use a decimal point and no thousands separators"
        )


def refuse_points_for_thousands(lines: Iterable[Line]) -> None:
    """A German sheet may write counts as 870;1.204, and there the point marks thousands."""
    first, has_hundreds = None, False
    for line in lines:
        for index, cell in enumerate(re.findall(r"[\d.]+", line.text)):
            if "." not in cell:
                has_hundreds |= len(cell) == 3 and index > 0  # the first may be a row's number
            elif re.fullmatch(r"[1-9]\d{0,2}\.\d{3}", cell):
                first = first or f"line {line.number}: the point in {cell}"
            else:
                return
    if first and has_hundreds:
        raise ValueError(f"{first} could mark decimals or thousands; use no thousands separators")


def refuse_split_decimals(rows: Iterable[Row]) -> None:
    """Between commas, 1,5,2,25 could be 1.5 and 2.25. A leading zero, as in 1,05, gives it away."""
    for place, cells in rows:
        if any(re.fullmatch(r"0\d+(e.*)?", cell) for cell in cells[1:]):
            raise ValueError(f"{place}: commas seem to mark both decimals and columns")
