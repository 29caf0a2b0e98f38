"""Which traps hold an atom: nothing but ones and zeros, or true and false."""

import io
import re
import reprlib

import numpy as np

from slmclient._text import decode_text

_WORD = re.compile(r"""[^\s,;|\[\]{}"'\u200b]+""")
_COMMENT = re.compile(r"(#(?![A-Z/0]+[!?A])|%|//).*")  # but not a spreadsheet's #N/A or #REF!
_KEY = re.compile(r'"occupied"\s*:')
_MISSING = ("nan", "na", "n/a", "null", "none", "inf", "infinity")
_NUMBER = re.compile(r"\+?[01](\.0*)?(e[+-]?0+)?")


def from_text(data: bytes) -> list[bool]:
    """Any separator will do. Lines of words alone may come first, as a title or a header."""
    occupied: list[bool] = []
    for number, line in enumerate(decode_text(data).split("\n"), 1):
        line = _KEY.sub("", _COMMENT.sub("", line).lower())
        if ";" in line or "\t" in line:  # then a comma is a decimal mark
            line = line.replace(",", ".")
        words = _WORD.findall(line)
        values = [_value(word) for word in words]
        if not occupied and all(v is None for v in values) and _is_title(words):
            continue
        if None in values:
            word = reprlib.repr(words[values.index(None)])
            raise ValueError(f"line {number}: {word} is not 1, 0, true or false")
        occupied += map(bool, values)
    if not occupied:
        raise ValueError("there are no ones or zeros in this file")
    return occupied


def from_npy(data: bytes) -> list[bool]:
    try:
        array = np.load(io.BytesIO(data), allow_pickle=False)
    except Exception as error:
        raise ValueError(f"this is not a readable .npy array: {error}") from None
    if array.dtype.kind not in "biuf" or array.ndim > 2 or not np.isin(array, (0, 1)).all():
        raise ValueError("the array must have one or two dimensions, and only ones and zeros")
    return list(map(bool, array.ravel()))


def _value(word: str) -> bool | None:
    if _NUMBER.fullmatch(word):
        return bool(float(word))
    return {"true": True, "false": False}.get(word)


def _is_title(words: list[str]) -> bool:
    return not words or (words[0][:1].isalpha() and words[0] not in _MISSING)
