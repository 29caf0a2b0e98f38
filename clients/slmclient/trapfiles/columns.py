"""What the columns of a trap table mean, whatever file they came from."""

import math
import re
import unicodedata
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from slmclient._text_grid import Row

_UNITS_UM = {"": 1.0, "nm": 1e-3, "mm": 1e3, "m": 1e6} | dict.fromkeys(
    ["um", "micron", "microns", "micrometer", "micrometers", "micrometre", "micrometres"], 1.0
)
_PIXEL_AXIS = re.compile(
    r"(?:cam(?:era)?|px|pix(?:el)?)([xy])(?:px|pix(?:els?)?)?"
    r"|([xy])(?:in)?(?:cam(?:era)?)?(?:px|pix(?:els?)?)"
    r"|(?:cam(?:era)?|px|pix(?:el)?)?(col(?:umn)?|row)s?(?:px|pix(?:els?)?)?"
)
_ALIASES = {
    "amplitude": ("amplitude", "amplitudes", "amp"),
    "intensity": ("intensity", "intensities"),
    "id": ("id", "ids", "trapid"),
}
_IGNORED = {"name", "label", "note", "notes", "comment", "comments"}
_NUMERIC = re.compile(r"[-+.,eE\d]*\d[.]?")
MOST_COLUMNS = 5
HINT = 'name the columns with --columns, as in "x,y,z,amplitude,id"; "-" skips one'


@dataclass(frozen=True, eq=False)
class TrapTable:
    """The arguments for `Client.set_traps`. Intensities have been turned into amplitudes."""

    positions_um: NDArray[np.float64]  # N x 3
    amplitudes: NDArray[np.float64] | None
    ids: NDArray[np.int64] | None


class Cells(NamedTuple):
    """A file's table, before its columns are given their meaning."""

    names: list[str] | None
    rows: list[Row]
    number: Callable[[Any], float]  # converts a cell, or raises ValueError with the reason
    titles: str = ""  # the text above the rows
    doubts: tuple[str, ...] = ()

    def doubting(self, doubt: str) -> "Cells":
        return self._replace(doubts=(*self.doubts, doubt))


class Column(NamedTuple):
    role: str  # x, y, z, amplitude, intensity or id; empty for one that is skipped
    scale: float = 1.0
    in_pixels: bool = False


def identify(name: str) -> Column | None:
    """Understand names such as x_um, "X (µm)", "y [mm]" and "Intensity (a.u.)"."""
    plain = unicodedata.normalize("NFKC", name).lower().strip()
    # The micro sign is all that matters outside ASCII, and code pages spell it in many ways.
    plain = re.sub(r"[^\x00-\x7f]+(?=m\b)", "u", plain)
    word = re.sub(r"[\W_]+", "", plain)
    if not word or word in _IGNORED or plain.startswith("unnamed:"):
        return Column("")
    if pixel := _PIXEL_AXIS.fullmatch(word):
        return Column(pixel[1] or pixel[2] or ("y" if pixel[3] == "row" else "x"), in_pixels=True)
    if position := re.fullmatch(r"(?:pos(?:ition)?)?([xyz])(?:pos(?:ition)?)?(?:in)?(.*)", word):
        axis, unit = position.groups()
        return Column(axis, _UNITS_UM[unit]) if unit in _UNITS_UM else None
    word = re.sub(r"^(relative|rel)|(au|arbu|arbunits|arb|relative|rel)$", "", word)
    return next((Column(role) for role, names in _ALIASES.items() if word in names), None)


def build_table(table: Cells, pixels: bool = False) -> TrapTable:
    """Columns in a camera's pixels are refused, unless the caller expects `pixels`."""
    names, rows, number = table.names, table.rows, table.number
    if not rows:
        raise ValueError("there are no traps in this file")
    columns = _by_place(rows) if names is None else _by_name(names, rows, pixels)
    values: dict[str, list[float]] = {column.role: [] for column in columns if column.role}
    for place, cells in rows:
        if len(cells) > len(columns) or any(column.role for column in columns[len(cells) :]):
            raise ValueError(f"{place} has {len(cells)} values where {len(columns)} are expected")
        for (role, scale, _), cell in zip(columns, cells, strict=False):
            if role:
                try:
                    values[role].append(_checked(role, number(cell)) * scale)
                except (ValueError, OverflowError) as error:
                    raise ValueError(f"{place}, column {role}: {error}") from None

    amplitudes = np.array(values["amplitude"]) if "amplitude" in values else None
    return TrapTable(
        np.column_stack([values["x"], values["y"], values.get("z", np.zeros(len(rows)))]),
        np.sqrt(values["intensity"]) if "intensity" in values else amplitudes,
        np.array(values["id"], np.int64) if "id" in values else None,
    )


def _checked(role: str, value: float) -> float:
    if not math.isfinite(value):
        raise ValueError(f"{value} is not a finite number")
    if role in ("amplitude", "intensity") and value < 0:
        raise ValueError(f"{value:g} is negative")
    if role == "id" and (value != round(value) or abs(value) > 2**53):
        raise ValueError(f"{value:g} is not a whole number within +-2**53")
    return value


def _by_place(rows: Sequence[Row]) -> list[Column]:
    order, (place, cells) = ["x", "y", "z", "amplitude", "id"], rows[0]
    if not 2 <= len(cells) <= len(order):
        raise ValueError(
            f"{place} has {len(cells)} values; with no header each row is one trap: "
            f"x, y and then optionally z, amplitude, id. Pass --transpose if each column is one, "
            f"or {HINT}"
        )
    return [Column(role) for role in order[: len(cells)]]


def _by_name(names: Sequence[str], rows: Sequence[Row], pixels: bool) -> list[Column]:
    columns = []
    in_um = any(c and c.role == "x" and not c.in_pixels for c in map(identify, names))
    for index, name in enumerate(names):
        column = identify(name)
        if column and column.in_pixels and in_um:  # such as a lattice's rows, beside the positions
            column = None
        cells = [str(row.cells[index]) for row in rows if index < len(row.cells)]
        # Remarks are skipped. Numbers under an unknown name are not, as it may be a misspelling.
        blank = bool(cells) and not any(cells)
        if blank or (column is None and not any(map(_NUMERIC.fullmatch, cells))):
            column = Column("")
        if column is None:
            raise ValueError(
                f"column {name!r} is not one of x_um, y_um, z_um, amplitude, intensity, id; "
                f"rename it, or {HINT}"
            )
        if column.in_pixels and not pixels:
            raise ValueError(
                f"column {name!r} seems to count a camera's pixels; pass --pixels to convert "
                "them, or --columns x,y if they are micrometres"
            )
        columns.append(column)
    roles = [column.role for column in columns if column.role]
    if repeated := [role for role in roles if roles.count(role) > 1]:
        raise ValueError(f"there is more than one {repeated[0]} column")
    if missing := [axis for axis in "xy" if axis not in roles]:
        raise ValueError(f"there is no {missing[0]}_um column, or it is empty")
    if "amplitude" in roles and "intensity" in roles:
        raise ValueError(f"there is both an amplitude and an intensity column; drop one, or {HINT}")
    return columns
