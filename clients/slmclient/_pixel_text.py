"""Text with a line for each row of pixels: a camera's image, a panel's map, or a drawn pattern."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from slmclient._text_grid import (
    Line,
    Row,
    TextGrid,
    check_decimal_marks,
    counts_from,
    refuse_points_for_thousands,
)

Array = NDArray[Any]

_MOST_PIXELS = 8192**2
_LEAST_NUMBERED = 4  # fewer pixels count up from 0 or 1 by chance
_LEAST_STEPPED = 8  # or from any number, in any step
_ROUNDING = 1e-3


def read_pixels(text: str, empty_edges: bool = False, thin: bool = False) -> Array:
    """Read rows by columns, with NaN for a missing value and without any numbering of either.

    Rows and outer columns with nothing in them are pixels only with `empty_edges`. Row numbers
    that start again part the rows into frames. A text with no rows gives an empty array.

    A `thin` grid may have too few rows for their numbers to show, so a numbered heading that
    leaves out the first column is evidence enough.
    """
    grid = TextGrid(text)
    titles, lines = grid.split()
    width = len(grid.cells(lines[len(lines) // 2])) if lines else 0
    for end in (0, -1):  # a camera's settings stand above the pixels, or below
        while lines and _is_setting(grid, grid.cells(lines[end]), width):
            titles.append(lines.pop(end))
    if not lines:
        return np.empty((0, 0))
    has_row_numbers = False
    if _numbers_the_columns(grid, lines[:3]):
        titles.append(heading := lines.pop(0))
        has_row_numbers = thin and _leaves_out_row_numbers(grid, heading, lines)
    if empty_edges:
        top = max((title.number for title in titles if title < lines[0]), default=0)
        lines = sorted(lines + [line for line in grid.blank_rows if line.number > top])
    if "," in text and (grid.separator != "," or '"' in text):
        cells = (Row(f"line {line.number}", grid.cells(line)) for line in lines)
        check_decimal_marks(cells, grid.separator, relative=True)
    if grid.separator in ";\t" and "." in text:
        refuse_points_for_thousands(lines)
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
    return values[:, 1:] if has_row_numbers else _without_row_numbers(values)


def _is_setting(grid: TextGrid, cells: list[str], width: int) -> bool:
    """Tell a line that starts with a word from a row of pixels whose first cell is spoilt."""
    first = next(filter(None, cells), "")
    values, words = grid.census(cells)
    is_row = len(cells) == width and values >= words and values > 1
    return first[:1].isalpha() and not grid.is_value(first) and not is_row


def _numbers_the_columns(grid: TextGrid, lines: list[Line]) -> bool:
    """A data frame or a spreadsheet heads the columns with 0, 1, 2, after any corner cell."""
    first = grid.cells(lines[0])
    numbers = first[not first[0][:1].isdigit() :]
    if len(lines) < 2 or len(first) < _LEAST_NUMBERED:
        return False
    if not any(counts_from(start, numbers) for start in (0, 1)):
        return False
    below = [row[len(first) - len(numbers) : len(first)] for row in _rows(grid, lines[1:])]
    is_even = all(len(row) == len(numbers) for row in below)
    return not (is_even and _is_slope(np.array(numbers, float), *below))


def _leaves_out_row_numbers(grid: TextGrid, heading: Line, lines: list[Line]) -> bool:
    columns = sum(map(str.isdigit, grid.cells(heading)))
    rows = [grid.cells(line) for line in lines]
    if any(len(row) != columns + 1 for row in rows):
        return False
    return any(counts_from(start, [row[0] for row in rows]) for start in (0, 1))


def _is_slope(edge: Array, beside: Array, beyond: Array | None = None) -> bool:
    """Tell an edge that counts up because the picture slopes: the pixels beside it follow it."""
    with np.errstate(invalid="ignore"):  # of infinities
        steps = np.diff(beside)
        if np.allclose(steps, edge[1] - edge[0], rtol=0, atol=_ROUNDING):
            return True
        rises = np.count_nonzero(~(steps > 0)) <= len(steps) // _LEAST_STEPPED  # it may wrap
        reach = np.inf if beyond is None else 2 * np.median(np.abs(beyond - beside)) + _ROUNDING
        return bool(rises and np.median(np.abs(beside - edge)) <= reach)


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
    plausible = (step == 1 and first[0] in (0, 1)) or (height >= _LEAST_STEPPED and step >= 1)
    if not numbered or not plausible or _is_slope(*frames[0, :, :3].T):
        return values
    return frames[..., 1:] if len(frames) > 1 else values[:, 1:]
