"""Text with a line for each row of pixels: a camera's image, a panel's map, or a drawn pattern."""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from slmclient._text_grid import Line, Row, TextGrid, check_decimal_marks, counts_from

Array = NDArray[Any]

_MOST_PIXELS = 8192**2
_LEAST_NUMBERED = 4  # fewer pixels count up from 0 or 1 by chance
_LEAST_STEPPED = 8  # or from any number, in any step


def read_pixels(text: str, empty_edges: bool = False) -> Array:
    """Read rows by columns, with NaN for a missing value and without any numbering of either.

    Rows and outer columns with nothing in them are pixels only with `empty_edges`. Row numbers
    that start again part the rows into frames. A text with no rows gives an empty array.
    """
    grid = TextGrid(text)
    titles, lines = grid.split()
    width = len(grid.cells(lines[len(lines) // 2])) if lines else 0
    for end in (0, -1):  # a camera's settings stand above the pixels, or below
        while lines and _is_setting(grid, grid.cells(lines[end]), width):
            titles.append(lines.pop(end))
    if not lines:
        return np.empty((0, 0))
    if _numbers_the_columns(*(grid.cells(line) for line in lines[:2])):
        titles.append(lines.pop(0))
    if empty_edges:
        top = max((title.number for title in titles if title < lines[0]), default=0)
        lines = sorted(lines + [line for line in grid.blank_rows if line.number > top])
    if "," in text and (grid.separator != "," or '"' in text):
        cells = (Row(f"line {line.number}", grid.cells(line)) for line in lines)
        check_decimal_marks(cells, grid.separator, relative=True)
    if grid.separator == ";":
        _refuse_points_for_thousands(lines)
    rows = list(_rows(grid, lines))
    width = max(map(len, rows))
    if len(rows) * width > _MOST_PIXELS:
        raise ValueError(f"it has over {_MOST_PIXELS} pixels")
    values = np.full((len(rows), width), np.nan)
    for index, row in enumerate(rows):
        values[index, : len(row)] = row
    used = np.flatnonzero(~np.isnan(values).all(axis=0))
    least = width if empty_edges or not used.size else used[-1] + 1
    for line, row in zip(lines, rows, strict=True):
        if len(row) < least and grid.separator != "\t":  # a sheet leaves off its last gaps
            raise ValueError(f"line {line.number} has {len(row)} of {least} values")
    if used.size and not empty_edges:
        # Tabs may be doubled, to line the columns up.
        step = np.gcd.reduce(np.diff(used)) if grid.separator == "\t" and used.size > 1 else 1
        values = values[:, used[0] : least : step]
    return _without_row_numbers(values)


def _is_setting(grid: TextGrid, cells: list[str], width: int) -> bool:
    """Tell a line that starts with a word from a row of pixels whose first cell is spoilt."""
    first = next(filter(None, cells), "")
    values, words = grid.census(cells)
    is_row = len(cells) == width and values >= words and values > 1
    return first[:1].isalpha() and not grid.is_value(first) and not is_row


def _numbers_the_columns(first: list[str], second: list[str] | None = None) -> bool:
    """A data frame or a spreadsheet heads the columns with 0, 1, 2, after any corner cell."""
    has_corner = not first[0][:1].isdigit()
    if second is None or len(first) < _LEAST_NUMBERED or not first[-1].isdigit():
        return False
    is_ramp = second[-1].isdigit() and counts_from(int(second[-1]) - len(second) + 2, second[1:])
    return not is_ramp and any(counts_from(start, first[has_corner:]) for start in (0, 1))


def _refuse_points_for_thousands(lines: list[Line]) -> None:
    """A German sheet may write counts as 870;1.204, and there the point marks thousands."""
    first, has_hundreds = None, False
    for line in lines:
        for cell in re.findall(r"[\d.]+", line.text):
            if "." not in cell:
                has_hundreds |= len(cell) == 3
            elif re.fullmatch(r"[1-9]\d{0,2}\.\d{3}", cell):
                first = first or f"line {line.number}: the point in {cell}"
            else:
                return
    if first and has_hundreds:
        raise ValueError(f"{first} could mark decimals or thousands; use no thousands separators")


def _rows(grid: TextGrid, lines: list[Line]) -> Iterator[Array]:
    for line in lines:
        cells = grid.cells(line, padded=True)
        try:
            yield np.array([float(cell or "nan") for cell in cells])  # many times quicker
        except ValueError:
            try:
                yield np.array(list(map(grid.value, cells)))
            except ValueError as error:
                raise ValueError(f"line {line.number}: {error}") from None


def _without_row_numbers(values: Array) -> Array:
    """Andor Solis, PyDex and data frames start each row with its number."""
    first = values[:, 0]
    height = next(iter(np.flatnonzero(first[1:] == first[0]) + 1), len(first))
    if values.shape[1] < 2 or height < _LEAST_NUMBERED or len(first) % height:
        return values
    frames = values.reshape(-1, height, values.shape[1])
    step = first[1] - first[0]
    with np.errstate(invalid="ignore"):  # of infinities
        numbered = (frames[..., 0] == first[0] + step * np.arange(height)).all()
        is_ramp = not np.diff(frames[0, :, 1], 2).any()
    plausible = (step == 1 and first[0] in (0, 1)) or (height >= _LEAST_STEPPED and step >= 1)
    if not numbered or is_ramp or not plausible:
        return values
    return frames[..., 1:] if len(frames) > 1 else values[:, 1:]
