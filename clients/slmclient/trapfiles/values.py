"""One value for each trap, row by row: whether it holds an atom, or how bright it is."""

import io
import re
import reprlib
from collections.abc import Callable

import numpy as np

from slmclient._text import decode_text

_WORD = re.compile(r"""[^\s,;|\[\]{}"'\u200b]+""")
_COMMENT = re.compile(r"(#(?![A-Z/0]+[!?A])|%(?<!\d%)|//).*")  # not a spreadsheet's #N/A or 5%
_KEY = re.compile(r'"(occupied|intensities)"\s*:')
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?|nan", re.ASCII)
_GROUPED = re.compile(r'"\d+(,\d+)+[.\d]*"|\d+,0\d[.\d]*')
_MISSING = ("na", "n/a", "none", "inf", "infinity")
_NAMED = {"true": 1.0, "false": 0.0, "null": np.nan}


def read_values(
    data: bytes, kind: str = "a number", allowed: Callable[[float], bool] = lambda value: True
) -> list[float]:
    """Any separator will do. Lines of words alone may come first, as a title or a header."""
    if data.startswith(b"\x93NUMPY"):
        return _from_npy(data, kind, allowed)
    found: list[float] = []
    for number, line in enumerate(decode_text(data).split("\n"), 1):
        line = _KEY.sub("", _COMMENT.sub("", line).lower())
        if ";" in line or "\t" in line:  # then a comma is a decimal mark
            line = line.replace(",", ".")
        elif grouped := _GROUPED.search(line):
            raise ValueError(f"line {number}: {grouped[0]} has a comma inside a number")
        words = _WORD.findall(line)
        values = [float(word) if _NUMBER.fullmatch(word) else _NAMED.get(word) for word in words]
        if not found and all(value is None for value in values) and _is_title(words):
            continue
        for word, value in zip(words, values, strict=True):
            if value is None or not allowed(value):
                raise ValueError(f"line {number}: {reprlib.repr(word)} is not {kind}")
            found.append(value)
    if not found:
        raise ValueError("there are no values in this file")
    return found


def _from_npy(data: bytes, kind: str, allowed: Callable[[float], bool]) -> list[float]:
    try:
        array = np.load(io.BytesIO(data), allow_pickle=False)
    except Exception as error:
        raise ValueError(f"this is not a readable .npy array: {error}") from None
    if array.dtype.kind not in "biuf" or array.ndim > 2 or not all(map(allowed, array.ravel())):
        raise ValueError(f"the array must have one or two dimensions, and each value be {kind}")
    return list(map(float, array.ravel()))


def _is_title(words: list[str]) -> bool:
    return not words or (words[0][0].isalpha() and words[0] not in _MISSING)
