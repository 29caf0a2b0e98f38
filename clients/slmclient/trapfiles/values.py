"""One value for each trap: whether it holds an atom, or how bright it is."""

import json
import math
import re
import reprlib
from collections.abc import Callable, Iterable
from contextlib import suppress
from itertools import takewhile
from typing import NamedTuple

import numpy as np

from slmclient._files import Arrays, Source, is_vector, last_name
from slmclient.trapfiles.columns import identify
from slmclient.trapfiles.delimited import PLAIN, split_line

_WORD = re.compile(r"""[^\s,;|\[\]{}"']+""")
_COMMENT = re.compile(r"(#(?![A-Z/0]+[!?A])|%(?<!\d%)|//).*")  # not a spreadsheet's #N/A or 5%
_KEY = re.compile(r'"(occupied|intensities)"\s*:')
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?|nan", re.ASCII)
_GROUPED = re.compile(r'"\d+(,\d+)+[.\d]*"|\d+,0\d[.\d]*')
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
_MISSING = ("na", "n/a", "none", "inf", "infinity")
_NAMED = {"null": math.nan} | {
    word: value
    for value, words in (  # as spreadsheets write them in each language
        (1.0, "true wahr vrai verdadero verdadeiro vero waar"),
        (0.0, "false falsch faux falso onwaar"),
    )
    for word in words.split()
}

Lines = list[tuple[int, str]]
Found = tuple[list[float], list[float] | None]  # the values, and their ids if the file has them


class Quantity(NamedTuple):
    description: str
    allows: Callable[[float], bool]
    names: str  # a pattern for what its column or array is usually called


OCCUPANCY = Quantity("1, 0, true or false", lambda x: x in (0, 1), "occup|atom|filled|loaded")
INTENSITY = Quantity("a number", lambda x: True, "intensit|count|shift|depth|signal|power|bright")


def read_values(source: Source, quantity: Quantity, ids: Iterable[int] | None) -> list[float]:
    """In the file's order, row by row, or in that of `ids` if the file has ids too."""
    order = None if ids is None else list(map(int, ids))
    arrays = source.arrays()
    text = "" if arrays else source.text().translate(PLAIN)
    if arrays := arrays or _json_columns(text):
        values, keys = _from_arrays(source, arrays, quantity)
    else:
        lines = list(enumerate(text.split("\n"), 1))
        count = None if order is None else len(order)
        values, keys = _from_table(lines, quantity) or (_from_list(lines, quantity, count), None)
    if not values:
        raise ValueError("there are no values in this file")
    return values if keys is None else _in_order(values, keys, order, quantity)


def _in_order(
    values: list[float], keys: list[float], order: list[int] | None, quantity: Quantity
) -> list[float]:
    by_id: dict[float, float] = {}
    wanted = range(len(keys)) if order is None else order
    known = set(wanted)
    for key, value in zip(keys, values, strict=True):
        if key in by_id:
            raise ValueError(f"id {key:.16g} is there twice")
        if key not in known and order is None:
            raise ValueError(f"its ids are not 0 to {len(keys) - 1}; pass the traps' own as ids=")
        if key not in known:
            raise ValueError(f"no trap has id {key:.16g}; `slmctl traps` lists the ids")
        by_id[key] = value
    if not quantity.allows(math.nan) and (missing := known - by_id.keys()):
        raise ValueError(f"there is no value for id {min(missing)}")
    return [by_id.get(key, math.nan) for key in wanted]


def _role(name: str) -> str | None:
    """None for a name that could be that of the values."""
    if re.fullmatch(r"(trap|site|tweezer)[ _]?(id|index|number|no\.?)?|index", name, re.I):
        return "id"
    return _plain_role(name)


def _plain_role(name: str) -> str | None:
    column = identify(name)
    return None if column is None or column.role == "intensity" else column.role


def _usual(names: list[str], quantity: Quantity) -> list[str]:
    return [name for name in names if re.search(quantity.names, name, re.I)] or names


def _json_columns(text: str) -> Arrays | None:
    """An object of ids and values, or one that maps each id to its value."""
    with suppress(ValueError, TypeError, RecursionError, OverflowError):
        pairs = json.loads(text, object_pairs_hook=tuple)
        if isinstance(pairs, tuple) and any(_role(key) == "id" for key, _ in pairs):
            return {key: np.array(value, float) for key, value in pairs}
        if isinstance(pairs, tuple) and pairs:
            ids, values = np.array(pairs, float).T
            return {"id": ids, "values": values}
    return None


def _from_arrays(source: Source, arrays: Arrays, quantity: Quantity) -> Found:
    if len(arrays) == 1 and (records := next(iter(arrays.values()))).dtype.names:
        arrays = {name: records[name] for name in records.dtype.names}
    likely = [name for name, array in arrays.items() if array.size > 1 and array.ndim <= 2]
    likely = _usual([name for name in likely if _role(last_name(name)) is None], quantity)
    name, *others = source.choose(likely, arrays, "a value for each trap")
    array = arrays[name]
    plain = not others and array.dtype.kind in "biuf" and array.ndim <= 2
    if not plain or not all(map(quantity.allows, array.ravel())):
        raise ValueError(
            f"{name or 'the array'} must have one or two dimensions, "
            f"and each value be {quantity.description}"
        )
    keys = [arrays[key] for key in arrays if key != name and _role(last_name(key)) == "id"]
    if keys and (keys[0].size != array.size or keys[0].dtype.kind not in "iuf"):
        raise ValueError(f"{name} has {array.size} values, and needs a number as the id of each")
    if source.data.startswith(b"MATLAB") and not keys and array.size > 1 and not is_vector(array):
        source.warn(f"{name} was read row by row; for MATLAB's own order, save {name}(:)")
    return list(map(float, array.ravel())), keys[0].ravel().tolist() if keys else None


def _from_table(lines: Lines, quantity: Quantity) -> Found | None:
    """Below a header that names ids or positions beside the values, or has a gap for an index."""
    titles = takewhile(lambda line: _is_title(_WORD.findall(_COMMENT.sub("", line[1]))), lines)
    for number, line in lines[: len(list(titles)) + 1]:
        separator = next((each for each in ";\t|," if each in line), " ")
        names = split_line(line.lstrip("#% "), separator)
        roles = [_role(name) for name in names]
        indexed = len(names) == 2 and not names[0]  # an unnamed series is headed ",0"
        named = "id" in roles or {"x", "y"} <= set(roles)
        numbers = [name for name in names if _value(name.lower()) is not None]
        if None not in roles or not (named or indexed) or numbers not in ([], ["0"] * indexed):
            continue
        body = [(k, split_line(_COMMENT.sub("", text), separator)) for k, text in lines[number:]]
        rows = [(k, cells) for k, cells in body if cells]
        if not rows or max(len(cells) for _, cells in rows) < len(names):
            continue
        # A title such as "Counts by site" is no header, though a row below has as many values.
        if separator == " " and (roles.count(None) > 1 or "id" not in map(_plain_role, names)):
            continue
        if named or all(cells[0] for _, cells in rows):
            return _columns(names, rows, separator, quantity)
    return None


def _columns(
    names: list[str], rows: list[tuple[int, list[str]]], separator: str, quantity: Quantity
) -> Found:
    roles = [_role(name) for name in names]
    measured = _usual([name for name in names if _role(name) is None], quantity)
    if len(measured) > 1:
        raise ValueError(f"each of {', '.join(measured)} could be the values; keep one of them")

    def column(index: int, kind: Quantity) -> list[float]:
        values = []
        for number, cells in rows:
            if len(cells) > len(names):
                raise ValueError(f"line {number} has {len(cells)} values under {len(names)} names")
            word = cells[index].lower() if index < len(cells) else ""
            if separator != ";" and _THOUSANDS.fullmatch(word):
                raise ValueError(f"line {number}: {word} has a comma inside a number")
            values.append(_checked(number, word.replace(",", ".") or "nan", kind))
        return values

    ids = (
        column(roles.index("id"), Quantity("an id", float.is_integer, ""))
        if "id" in roles
        else None
    )
    return column(names.index(measured[0]), quantity), ids


def _from_list(lines: Lines, quantity: Quantity, count: int | None) -> list[float]:
    """Any separator will do. Lines of words alone may come first, as a title or a header."""
    lines = [(number, _KEY.sub("", _COMMENT.sub("", line).lower())) for number, line in lines]
    entries = [line.strip(' "') for _, line in lines if re.fullmatch(r'[-+\d,e "]*\d[ "]*', line)]
    commas = [entry for entry in entries if "," in entry]
    # A column with decimal commas looks like two columns, and only the number of traps tells.
    one_a_line = len(entries) == count and not all(map(_THOUSANDS.fullmatch, commas))
    words: Lines = []
    for number, line in lines:
        if ";" in line or "\t" in line or one_a_line:  # then a comma is a decimal mark
            line = line.replace(",", ".")
        elif grouped := _GROUPED.search(line):
            raise ValueError(f"line {number}: {grouped[0]} has a comma inside a number")
        found = _WORD.findall(line)
        if words or not _is_title(found) or any(_value(word) is not None for word in found):
            words += [(number, word) for word in found]
    if quantity is OCCUPANCY and _are_bit_strings([word for _, word in words], count):
        words = [(number, bit) for number, word in words for bit in word]
    return [_checked(number, word, quantity) for number, word in words]


def _are_bit_strings(words: list[str], count: int | None) -> bool:
    """Such as 101100111, on one line or in rows of one length."""
    if not words or not all(re.fullmatch("[01]+", word) for word in words):
        return False
    padded = len(words) > 1 and not any("1" in word[:-1] for word in words)  # as in 01 00 01
    even = all(len(word) == len(words[0]) for word in words[:-1]) and len(words[-1]) <= len(
        words[0]
    )
    return sum(map(len, words)) == count or (even and not padded)


def _value(word: str) -> float | None:
    return float(word) if _NUMBER.fullmatch(word) else _NAMED.get(word)


def _checked(line_number: int, word: str, quantity: Quantity) -> float:
    if (value := _value(word)) is None or not quantity.allows(value):
        raise ValueError(f"line {line_number}: {reprlib.repr(word)} is not {quantity.description}")
    return value


def _is_title(words: list[str]) -> bool:
    first = words[0].lower() if words else "a"
    return first[:1].isalpha() and first not in _MISSING and _value(first) is None
