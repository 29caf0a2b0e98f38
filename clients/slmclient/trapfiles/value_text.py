"""A value for each trap in text: a plain list, or a table with ids or positions beside them."""

import math
import re
import reprlib
from itertools import dropwhile, takewhile

from slmclient.trapfiles.delimited import split_line
from slmclient.trapfiles.quantities import OCCUPANCY, Found, Quantity, role_of

_WORD = re.compile(r"""[^\s;|\[\]{}"']+""")
_COMMENT = re.compile(r"(#(?![A-Z/0]+[!?A])|%(?<!\d%)|//).*")  # not a spreadsheet's #N/A or 5%
_KEY = re.compile(r'"(occupied|intensities|species)"\s*:')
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
_ID = Quantity("an id", float.is_integer, "")


def read_text(text: str, quantity: Quantity, count: int | None) -> Found:
    """The `count` of traps, if it is known, settles what the text alone leaves open."""
    lines = list(enumerate(text.split("\n"), 1))
    return _from_table(lines, quantity) or (_from_list(lines, quantity, count), None)


def _from_table(lines: Lines, quantity: Quantity) -> Found | None:
    """Below a header that names ids, positions or remarks, or has a gap for an index."""
    titles = takewhile(lambda line: _is_title(_WORD.findall(_COMMENT.sub("", line[1]))), lines)
    for number, line in lines[: len(list(titles)) + 1]:
        separator = next((each for each in ";\t|," if each in line), " ")
        names = split_line(line.lstrip("#% "), separator)
        roles = [role_of(name) for name in names]
        indexed = len(names) == 2 and not names[0]  # an unnamed series is headed ",0"
        numbers = [name for name in names if _value(name.lower()) is not None]
        if None not in roles or len(names) < 2 or numbers not in ([], ["0"] * indexed):
            continue
        # A title such as "Counts by site" or "Site counts" is no header.
        is_prose = separator == " " or _COMMENT.match(line)
        if is_prose and (
            roles.count(None) > 1 or re.search(r"(?i)(site|trap|tweezer|rows?) ", line)
        ):
            continue
        body = [(k, split_line(_COMMENT.sub("", text), separator)) for k, text in lines[number:]]
        rows = list(dropwhile(lambda row: all(map(_is_unit, row[1])), body))
        rows = [(k, cells) for k, cells in rows if cells]
        if not any(separator in text.strip(" ") for _, text in lines[number:]) or not rows:
            continue
        for index in range(len(names)):
            cells = [word for _, row in rows for word in row[index : index + 1] if word]
            if roles[index] is None and cells and all(_is_title([word]) for word in cells):
                roles[index] = "remarks"
        named = "id" in roles or "remarks" in roles or {"x", "y"} <= set(roles)
        if None in roles and (named or (indexed and all(cells[0] for _, cells in rows))):
            return _columns(names, roles, rows, separator, quantity)
    return None


def _columns(
    names: list[str],
    roles: list[str | None],
    rows: list[tuple[int, list[str]]],
    separator: str,
    quantity: Quantity,
) -> Found:
    measured = quantity.likely([names[k] for k, role in enumerate(roles) if role is None])
    if len(measured) > 1:
        raise ValueError(f"each of {', '.join(measured)} could be the values; keep one of them")
    for number, cells in rows:
        if len(cells) > len(names):
            raise ValueError(f"line {number} has {len(cells)} values under {len(names)} names")

    def column(index: int, kind: Quantity) -> list[float]:
        words = [(k, "".join(cells[index : index + 1]).lower()) for k, cells in rows]
        for number, word in words:
            if separator != ";" and _THOUSANDS.fullmatch(word):
                raise ValueError(f"line {number}: {word} has a comma inside a number")
        return _numbers(words, kind)

    ids = column(roles.index("id"), _ID) if "id" in roles else None
    return column(names.index(measured[0]), quantity), ids


def _from_list(lines: Lines, quantity: Quantity, count: int | None) -> list[float]:
    """Any separator will do. Lines of words alone may come first, as a title or a header."""
    lines = [(number, _KEY.sub("", _COMMENT.sub("", line).lower())) for number, line in lines]
    entries = [line.strip(' "') for _, line in lines if re.fullmatch(r'[-+\d,.e "]*\d[ "]*', line)]
    commas = [entry for entry in entries if "," in entry]
    # A column with decimal commas looks like two columns, and only the number of traps tells.
    one_a_line = len(entries) == count and not all(map(_THOUSANDS.fullmatch, commas))
    words: Lines = []
    for number, line in lines:
        if not (";" in line or "\t" in line or one_a_line):  # or else a comma is a decimal mark
            if grouped := _GROUPED.search(line):
                raise ValueError(f"line {number}: {grouped[0]} has a comma inside a number")
            line = line.replace(",", " ")
        found = _WORD.findall(line)
        if words or not _is_title(found) or any(_value(word) is not None for word in found):
            words += [(number, word) for word in found]
    if quantity is OCCUPANCY and _are_bit_strings([word for _, word in words], count):
        words = [(number, bit) for number, word in words for bit in word]
    return _numbers(words, quantity)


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


def _numbers(words: Lines, quantity: Quantity) -> list[float]:
    """An empty cell is NaN."""
    values = []
    has_commas = any("," in word for _, word in words)
    for number, word in words:
        if has_commas and "." in word:
            raise ValueError(
                f"line {number} has {word}; use one decimal mark and no thousands separators"
            )
        if (value := _value(word.replace(",", ".") or "nan")) is None or not quantity.allows(value):
            raise ValueError(f"line {number}: {reprlib.repr(word)} is not {quantity.description}")
        values.append(value)
    return values


def _is_unit(word: str) -> bool:
    return not re.search(r"[\d#]", word) and _value(word.lower()) is None


def _is_title(words: list[str]) -> bool:
    first = words[0].lower() if words else "a"
    return first[:1].isalpha() and first not in _MISSING and _value(first) is None
