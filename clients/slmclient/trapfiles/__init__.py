"""Trap files: delimited text, JSON or .npy. docs/trap-files.md gives the formats."""

from collections.abc import Iterator
from contextlib import contextmanager
from os import PathLike
from pathlib import Path

from slmclient._text import decode_text
from slmclient.errors import TrapFileError
from slmclient.trapfiles import values
from slmclient.trapfiles.columns import TrapTable
from slmclient.trapfiles.delimited import read_delimited
from slmclient.trapfiles.structured import read_json, read_npy

__all__ = ["TrapTable", "read_occupied", "read_traps"]

_MAX_BYTES = 32 * 2**20
_NPY = b"\x93NUMPY"
_OTHER_FORMATS = {
    b"PK\x03\x04": "a workbook or an .npz archive",
    b"\xd0\xcf\x11\xe0": "an Excel workbook",
    b"MATLAB ": "a MATLAB .mat file",
}


def read_traps(path: str | PathLike[str], columns: str | None = None) -> TrapTable:
    """Read a trap file of any of the formats, going by its content.

    `columns`, such as "x,y,amplitude", names the columns in order and overrides a header; "-"
    skips one. Raises TrapFileError if the file is unreadable or ambiguous.
    """
    names = None if columns is None else [name.strip() for name in columns.split(",")]
    with _reading(path) as data:
        if data.startswith(_NPY):
            return read_npy(data, names)
        text = decode_text(data)
        if Path(path).suffix.lower() == ".json" or text.lstrip().startswith(("[", "{")):
            return read_json(text, names)
        return read_delimited(text, names)


def read_occupied(path: str | PathLike[str]) -> list[bool]:
    """Read which traps hold an atom, row by row, from text, JSON or .npy. Raises TrapFileError."""
    with _reading(path) as data:
        found = values.read_values(data, "1, 0, true or false", lambda value: value in (0, 1))
    return list(map(bool, found))


def read_intensities(path: str | PathLike[str]) -> list[float]:
    """Read one number for each trap, from text, JSON or .npy. Raises TrapFileError."""
    with _reading(path) as data:
        return values.read_values(data)


@contextmanager
def _reading(path: str | PathLike[str]) -> Iterator[bytes]:
    """The file's bytes, with whatever goes wrong in parsing them put down to the file."""
    try:
        with Path(path).open("rb") as file:
            data = file.read(_MAX_BYTES + 1)
        if len(data) > _MAX_BYTES:
            raise ValueError(f"a trap file may have at most {_MAX_BYTES // 2**20} MiB")
        for start, kind in _OTHER_FORMATS.items():
            if data.startswith(start) and b"\0" in data:
                raise ValueError(f"this is {kind}; save the traps as CSV, JSON or .npy")
        yield data
    except OSError as error:
        raise TrapFileError(f"{path}: {error.strerror or error}") from error
    except ValueError as error:
        raise TrapFileError(f"{path}: {error}") from error
