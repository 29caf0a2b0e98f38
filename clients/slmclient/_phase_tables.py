"""Tables of phase against grey level, in any unit or as the power that a grating diffracts."""

import re
from typing import Any

import numpy as np
from numpy.typing import NDArray

from slmclient._files import Arrays, Source, is_vector, last_name
from slmclient._grating_power import phases_from_power
from slmclient._text_grid import PLAIN, Row
from slmclient.trapfiles.columns import build_table
from slmclient.trapfiles.delimited import text_cells

Array = NDArray[Any]

_RADIANS = {"rad": 1.0, "waves": 2 * np.pi, "pi": np.pi, "deg": np.pi / 180}
_SPELLINGS = {  # the first that matches counts
    "rad": "rad",
    "waves": r"2 ?\*? ?(pi|π)|wave|lambda|λ|turn|cycle",
    "pi": r"pi|π",
    "deg": "deg|°",
}
_GREY = r"gr[ae]y|level"
_POWER = r"power|intensit|signal|counts"
_LONE_NUMBER = re.compile(r"^[ \t]*[-+]?[\d.]+(?:e[-+]?\d+)?[ \t]*$", re.I | re.M)
_HOW = "pass --phase-table-unit grating_power, or set phase_table_unit"


def read_table(source: Source, unit: str | None) -> Array:
    if unit not in (None, *_RADIANS, "grating_power"):
        raise ValueError(f"its unit must be {', '.join(_RADIANS)} or grating_power, not {unit!r}")
    arrays = source.arrays()
    table, heading = _from_text(source) if arrays is None else _from_arrays(source, arrays)
    if not np.isfinite(table).all():
        raise ValueError("it has values that are not finite; leave those rows out")
    if unit == "grating_power":
        return phases_from_power(*table[np.argsort(table[:, 0])].T)
    if unit is None and "phase" not in heading and re.search(_POWER, heading):
        raise ValueError(f"it seems to hold powers; if they are a binary grating's, {_HOW}")
    stated = [name for name, spelling in _SPELLINGS.items() if re.search(spelling, heading)]
    table = _without_padding(table * np.array([1, _RADIANS[unit or [*stated, "rad"][0]]]))
    if unit is None and "phase" not in heading and _rises_and_falls(table[:, 1]):
        source.warn(f"the phase rises and falls again; if it is a binary grating's power, {_HOW}")
    return table


def _from_text(source: Source) -> tuple[Array, str]:
    """The rows, and the words that head the second column."""
    text = source.text().translate(PLAIN)
    separator = source.separator(text)
    if len(_LONE_NUMBER.findall(text)) == 256:  # a phase for each grey
        greys = iter(range(256))
        separator = None
        text = _LONE_NUMBER.sub(lambda match: f"{next(greys)} {match[0]}", text)
    try:
        cells = text_cells(text, overridden=True, separator=separator)
        rows = cells.rows
        if not any(re.match(r"[-+.]?\d", cell) for row in rows for cell in row.cells[2:]):
            rows = [Row(place, row[:2]) for place, row in rows]  # without the remarks
        if len(rows[0].cells) == 3 and not re.match(r"[^,;\t]*\w", cells.titles.split("\n")[-1]):
            indexed = cells.titles or rows[0].cells[0] == ""  # as a data frame is saved
            rows = [Row(place, row[1:]) for place, row in rows] if indexed else rows
        if list(rows[0].cells) == ["0", "1"] and any(
            row.cells[0] in ("0", "0.0") for row in rows[1:]
        ):
            rows = rows[1:]  # a data frame's numbers for its columns
        table = build_table(cells._replace(names=["x", "y"], rows=rows)).positions_um[:, :2]
    except ValueError as error:
        problem = str(error).partition("there are no traps")[0] or "there is no such row"
        problem = problem.replace("is not a trap", "is not").replace("column y", "the phase")
        raise ValueError(f"each row must be a grey level and a phase: {problem}") from None
    text = text.lower()
    if re.search(rf"(phase|{_POWER}).*[,;\t| ].*({_GREY})", text) and (table[:, 0] % 1).any():
        table = table[:, ::-1]
    if headings := re.findall(r"phase.*(?:\n[^\d\n]*$)?", text, re.M):
        return table, headings[-1]
    header = cells.titles.lower().rpartition("\n")[2]
    return table, header if re.search(_GREY, header) and not re.search(r"\d|wavel", header) else ""


def _from_arrays(source: Source, arrays: Arrays) -> tuple[Array, str]:
    """N x 2, 2 x N, an array of greys and one of phases, or a phase for each of the 256 greys."""
    vectors = [name for name, array in arrays.items() if is_vector(array) and array.size > 1]
    greys = [name for name in vectors if re.search(_GREY, last_name(name), re.I)]
    likely = [name for name, a in arrays.items() if a.ndim == 2 and min(a.shape) == 2]
    size = arrays[greys[0]].size if greys else 256
    likely += [name for name in vectors if name not in greys and arrays[name].size == size]
    names = source.choose(likely, arrays, "a phase table")
    values = arrays[names[-1]]
    if is_vector(values) and (greys or len(names) == 2 or values.size == 256):
        first = [*names[:-1], *greys][:1]
        levels = arrays[first[0]].ravel() if first else np.arange(256)
        if levels.size != values.size:
            raise ValueError(f"there are {levels.size} grey levels but {values.size} phases")
        values = np.column_stack([levels, values.ravel()])
    if values.ndim != 2 or 2 not in values.shape or values.dtype.kind not in "iuf":
        raise ValueError(
            f"it must hold N x 2 real numbers, or 256 phases, not {values.dtype} {values.shape}"
        )
    words = re.findall(rf"(?<![a-z])(?:phase|rad|waves|2?pi|deg|{_POWER})", names[-1].lower())
    return values if values.shape[1] == 2 else values.T, " ".join(words)


def _without_padding(table: Array) -> Array:
    """Greys that were not measured are often left at zero. Zeros that continue the curve stay."""
    measured = np.flatnonzero(table[:, 1])
    if len(measured) < 2 or len(table) - measured[-1] < 3:
        return table
    before, last = table[measured[-1] - 1 : measured[-1] + 1, 1]
    to_whole_wave = abs((last + np.pi) % (2 * np.pi) - np.pi)
    return table[: measured[-1] + 1] if to_whole_wave > 2 * abs(last - before) else table


def _rises_and_falls(phases_rad: Array) -> bool:
    if len(phases_rad) < 9:
        return False
    curve = np.unwrap(phases_rad)
    peak = int(curve.argmax())
    return bool(curve[peak] - max(curve[: peak + 1].min(), curve[peak:].min()) > np.ptp(curve) / 2)
