"""Lattices, chains and rings of traps. docs/how-to/lattices.md has a picture of each."""

import math
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from numbers import Integral

import numpy as np
from numpy.typing import ArrayLike, NDArray

__all__ = ["Lattice"]

_Indices = NDArray[np.intp]
_Places = tuple[ArrayLike, ArrayLike]

_SIN_60 = math.sqrt(3) / 2
ONE_ROW = ("chain", "ring")
SHIFTED_ROWS = ("triangular", "kagome")


@dataclass(frozen=True, eq=False)
class Lattice:
    """Rows of sites, which are numbered along each row, then row by row, then plane by plane.

    A row runs towards +x, and each row is further towards +y than the last. The `kind` is one of:

    - "square".
    - "triangular", in which the second, fourth, ... rows are half a spacing further towards +x.
    - "honeycomb", in which each row is a zigzag. Three columns and two rows make one hexagon.
    - "kagome", which is triangular with a hole at every other site of the shifted rows.
    - "chain", which has one row.
    - "ring", whose one row starts on the +x side and sets off towards +y.

    There are as many `rows` as `columns` by default. `spacing_um` is the distance between nearest
    neighbours. Two spacings stretch the lattice, so that it has the first one's size along x and
    the second one's along y; a negative one mirrors it. The lattice is then turned about its middle
    by `angle_deg`, from +x towards +y, and the middle is put at `center_um`. There is a copy at
    each z of `planes_um`.

    Raises ValueError for settings that make no lattice.
    """

    kind: str
    columns: int
    rows: int | None = None
    _: KW_ONLY
    spacing_um: float | Sequence[float] = 5.0
    angle_deg: float = 0.0
    center_um: Sequence[float] = (0.0, 0.0)
    planes_um: float | Sequence[float] = 0.0

    def __post_init__(self) -> None:
        if self.kind not in tuple(_PLACES):
            raise ValueError(f"a lattice is one of {', '.join(_PLACES)}, and not {self.kind!r}")
        rows, columns = self._shape
        _check_count("columns", columns, least=1)
        _check_count("rows", rows, least=1)
        if self.kind in ONE_ROW and rows != 1:
            raise ValueError(f"a {self.kind} has one row, not {rows}")
        _check_numbers(self.spacing_um, (1, 2), "the spacing must be one or two numbers")
        _check_numbers(self.angle_deg, (1,), "the angle must be a number")
        _check_numbers(self.center_um, (2,), "the centre must be an x and a y")
        _check_numbers(self.planes_um, None, "the planes must be one or more numbers")
        if rows * columns > 1 and not np.all(self.spacing_um):
            raise ValueError("the spacing must not be 0")
        if len(np.unique(self.planes_um)) < np.size(self.planes_um):
            raise ValueError(f"each plane must have its own z, and they are at {self.planes_um}")

    def sites(self, margin: int = 0) -> NDArray[np.bool_]:
        """Give a new grid of rows by columns that is true at every site, to edit and pick with.

        `margin` leaves out that many rows and columns on every side, or sites at a chain's ends.
        """
        _check_count("margin", margin, least=0)
        if margin and self.kind == "ring":
            raise ValueError("a ring has no edge, and so no margin")
        rows, columns = self._shape
        row, column = np.indices(self._shape)
        inside: NDArray[np.bool_] = (margin <= column) & (column < columns - margin)
        if rows > 1:
            inside &= (margin <= row) & (row < rows - margin)
        if self.kind == "kagome":
            inside &= (row % 2 == 0) | ((column + row // 2) % 2 == 0)
        if not inside.any():
            raise ValueError(f"a margin of {margin} leaves no site of {_size(self._shape)}")
        return inside

    def positions_um(self, sites: ArrayLike | None = None) -> NDArray[np.float64]:
        """Give the N x 3 positions of all the sites, or of those that have a 1 in `sites`.

        `sites` is a grid of 0 and 1, rows by columns, or a stack with one for each plane. A site
        has the same position whichever others are picked, so a target fits its loading lattice.
        """
        planes_um = np.ravel(self.planes_um).astype(float)
        picked = self.sites() if sites is None else self._checked(sites, len(planes_um))
        plane, row, column = np.nonzero(np.broadcast_to(picked, (len(planes_um), *self._shape)))
        return np.column_stack([self._places_um()[row, column], planes_um[plane]])

    @property
    def _shape(self) -> tuple[int, int]:
        if self.rows is not None:
            return self.rows, self.columns
        return 1 if self.kind in ONE_ROW else self.columns, self.columns

    def _places_um(self) -> NDArray[np.float64]:
        """Give x and y by row and column, for a kagome lattice's holes too."""
        places = np.stack(_PLACES[self.kind](*np.indices(self._shape)), axis=-1).astype(float)
        if self.kind != "ring":  # which is about its centre already
            places -= (places.min(axis=(0, 1)) + places.max(axis=(0, 1))) / 2
        places_um = places * np.ravel(self.spacing_um)
        if self.angle_deg:
            cos, sin = _cos_and_sin(math.radians(self.angle_deg))
            x_um, y_um = np.moveaxis(places_um, -1, 0)
            places_um = np.stack([cos * x_um - sin * y_um, sin * x_um + cos * y_um], axis=-1)
        return places_um + np.ravel(self.center_um)

    def _checked(self, sites: ArrayLike, planes: int) -> NDArray[np.bool_]:
        """Raise ValueError unless this grid picks some of this lattice's sites."""
        rule = "the sites must be a grid of 0 and 1"
        try:
            grid = np.atleast_2d(sites)
        except ValueError:
            raise ValueError(f"{rule}, with rows of one length") from None
        if grid.dtype.kind not in "biuf" or grid.ndim > 3:
            raise ValueError(rule)
        if grid.shape[-2:] != self._shape:
            raise ValueError(
                f"the grid has {_size(grid.shape)}, and the lattice has {_size(self._shape)}"
            )
        if grid.ndim == 3 and len(grid) != planes:
            raise ValueError(f"there must be one grid for each plane: {planes}, not {len(grid)}")
        if (others := ~np.isin(grid, (0, 1))).any():
            found = "nothing" if np.isnan(value := grid[others][0]) else f"{value:g}"
            raise ValueError(f"{rule}, and {_first(others)} has {found}")
        if (holes := (grid == 1) & ~self.sites()).any():
            raise ValueError(f"{_first(holes)} is a hole of the {self.kind} lattice, so must be 0")
        if not grid.any():
            raise ValueError("there are no traps: the grid has no 1")
        return grid.astype(bool)


def _square(row: _Indices, column: _Indices) -> _Places:
    return column, row


def _triangular(row: _Indices, column: _Indices) -> _Places:
    return column + row % 2 / 2, _SIN_60 * row


def _honeycomb(row: _Indices, column: _Indices) -> _Places:
    return _SIN_60 * column, 1.5 * row - (row + column) % 2 / 2


def _ring(_: _Indices, column: _Indices) -> _Places:
    count = column.size
    radius = 0.5 / math.sin(math.pi / count) if count > 1 else 0.0  # for a chord of 1
    cos, sin = _cos_and_sin(2 * np.pi * column / count)
    return radius * cos, radius * sin


# Each gives x and y for a row and a column, where nearest neighbours are 1 apart.
_PLACES: dict[str, Callable[[_Indices, _Indices], _Places]] = {
    "square": _square,
    "triangular": _triangular,
    "honeycomb": _honeycomb,
    "kagome": _triangular,
    "chain": _square,
    "ring": _ring,
}


def _cos_and_sin(angle_rad: ArrayLike) -> NDArray[np.float64]:
    """Round them, so that a quarter turn gives exactly 0 and 1."""
    return np.array([np.cos(angle_rad), np.sin(angle_rad)], np.float64).round(15)


def _check_count(name: str, value: object, least: int) -> None:
    if not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number, {least} or more, not {value!r}")


def _check_numbers(value: ArrayLike, counts: tuple[int, ...] | None, rule: str) -> None:
    """Raise the `rule` unless there are finite numbers, as many as one of `counts` if given."""
    numbers = np.atleast_1d(value)
    is_list = numbers.ndim == 1 and numbers.size > 0 and numbers.dtype.kind in "iuf"
    if not is_list or not np.isfinite(numbers).all() or (counts and len(numbers) not in counts):
        raise ValueError(f"{rule}, not {value!r}")


def _size(shape: tuple[int, ...]) -> str:
    rows, columns = shape[-2:]
    return f"{columns} column{'s' * (columns != 1)} and {rows} row{'s' * (rows != 1)}"


def _first(marked: NDArray[np.bool_]) -> str:
    """Name the first marked place, counting from 1 as an editor does."""
    names = ("plane", "row", "column")[-marked.ndim :]
    place = np.argwhere(marked)[0] + 1
    return ", ".join(f"{name} {number}" for name, number in zip(names, place, strict=True))
