"""Opening a lab's file: as text, or as the named arrays that it holds.

The libraries for each format are imported when a file needs them, since they take up to a second.
"""

import csv
import io
import re
import warnings
import zipfile
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from slmclient._text import NOT_TEXT, decode_text
from slmclient.errors import FileWarning

Arrays = dict[str, NDArray[Any]]

HDF5, OLE = b"\x89HDF", b"\xd0\xcf\x11\xe0"
_NPY, _ZIP = b"\x93NUMPY", b"PK\x03\x04"
_HEAD_BYTES, _BLOCK_BYTES = 128, 2**16
_MAX_UNPACKED_BYTES = 2**30
_MAX_CELLS = 2**24
_MATLAB_NUMBERS = (b"double", b"single", b"logical", b"int", b"uint")


@dataclass(frozen=True)
class Source:
    """An open file. FILE:NAME picks a `part` of it: an array, several with commas, or a sheet."""

    path: Path
    part: str | None
    head: bytes  # enough to tell the format by
    _stream: BinaryIO

    @classmethod
    @contextmanager
    def open(
        cls, path: str | PathLike[str], max_bytes: int, failure: type[ValueError] = ValueError
    ) -> Iterator["Source"]:
        """Open the file, and turn what goes wrong in reading it into a `failure` that names it."""
        file, part = Path(path), None
        try:
            stem, _, name = file.name.rpartition(":")
            if stem and file.with_name(stem).is_file() and not file.is_file():
                file, part = file.with_name(stem), name
            with file.open("rb") as opened:
                stream = opened if file.is_file() else _drained(opened, max_bytes)
                if stream.seek(0, io.SEEK_END) > max_bytes:
                    raise ValueError(f"such a file may have at most {max_bytes // 2**20} MiB")
                stream.seek(0)
                yield cls(file, part, stream.read(_HEAD_BYTES), stream)
        except OSError as error:
            raise failure(f"cannot read {path}: {error.strerror or error}") from error
        except MemoryError:
            raise failure(f"cannot read {path}: there is too little memory") from None
        except ValueError as error:
            raise failure(f"{path}: {error}") from None

    def rewound(self) -> BinaryIO:
        self._stream.seek(0)
        return self._stream

    @contextmanager
    def hdf5(self) -> Iterator[Any]:
        """Open it as an `h5py.File`.

        labscript replaces that class with one that needs a path to lock. Given an id that is open
        already, it takes no lock, so this works even while the caller has the shot open.
        """
        import h5py

        with parsing("an HDF5 file"):
            access = h5py.h5p.create(h5py.h5p.FILE_ACCESS)
            access.set_fileobj_driver(h5py.h5fd.fileobj_driver, self.rewound())
            file = h5py.File(h5py.h5f.open(b"stream", h5py.h5f.ACC_RDONLY, access), "r")
        with file:
            yield file

    def arrays(self) -> Arrays | None:
        """The arrays of numbers in a .npy, .npz or .mat file, or None for another format.

        A .npy's one array has an empty name, and a struct's fields are named as in MATLAB.
        """
        if self.head.startswith(_NPY):
            with parsing("a .npy file of plain numbers"):
                return {"": np.load(self.rewound(), allow_pickle=False)}
        if self.head.startswith(_ZIP) and "xl/workbook.xml" not in _members(self.rewound()):
            with parsing("an .npz archive"):
                found = dict(_npz(self.rewound()))
            advice = "pickled objects are never read, and a spreadsheet must be .xlsx or CSV"
        elif self.head.startswith(b"MATLAB ") and self.head[126:128] in (b"IM", b"MI"):
            is_hdf5 = self.head[124:128] == b"\x00\x02IM"
            with parsing("a MATLAB file"):
                found = dict(_mat_73(self) if is_hdf5 else _mat_5(self.rewound()))
            advice = "save a table or a cell array as a matrix, with table2array or cell2mat"
        else:
            return None
        if not found:
            raise ValueError(f"it holds no array of numbers; {advice}")
        return found

    def text(self, otherwise: str = NOT_TEXT) -> str:
        """Decode the file, or give a sheet with tabs between cells. Binary raises `otherwise`."""
        if self.head.startswith(OLE):
            raise ValueError("this is an old or encrypted workbook; save it as .xlsx or CSV")
        if self.head.startswith(_ZIP):
            with parsing("an .xlsx workbook"):
                sheets, with_numbers = _sheets(self.rewound().read())
            return sheets[self.choose(with_numbers, sheets, "a sheet with numbers")[0]]
        if self.part is not None:
            raise ValueError(f"it has no arrays or sheets to pick {self.part!r} from")
        text = decode_text(self.rewound().read(), otherwise)
        if text.startswith("# Created by Octave") and text.count("\n# name: ") > 1:
            raise ValueError("this Octave text has several variables; save it with -v7")
        return text

    def separator(self, text: str) -> str | None:
        """That of `text()`, if it is known. A sheet's one column may hold whole lines of CSV."""
        return "\t" if self.head.startswith(_ZIP) and "\t" in text else None

    def choose(self, likely: Collection[str], every: Collection[str], what: str) -> list[str]:
        """The names after the colon, or else the only likely one."""
        listed = ", ".join(every) or "no names"
        if self.part is not None:
            names = [self.part] if self.part in every else self.part.replace(" ", "").split(",")
            if unknown := [name for name in names if name not in every]:
                raise ValueError(f"there is no {unknown[0]!r} in it; it has {listed}")
            return names
        if len(likely) == 1 or len(every) == 1:
            return list(likely or every)
        if not likely:
            raise ValueError(f"none of its parts is {what}; it has {listed}")
        raise ValueError(
            f"each of {', '.join(likely)} could be {what}; "
            f'choose one, as in "{self.path.name}:{next(iter(likely))}"'
        )

    def warn(self, doubt: str) -> None:
        warnings.warn(f"{self.path}: {doubt}", FileWarning, stacklevel=2)


def is_vector(array: NDArray[Any]) -> bool:
    """MATLAB has no arrays of one dimension, only rows and columns."""
    return array.ndim > 0 and array.size == max(array.shape) and not array.dtype.names


def last_name(name: str) -> str:
    """A struct's field without the struct."""
    return name.rpartition(".")[2]


@contextmanager
def parsing(kind: str) -> Iterator[None]:
    try:
        with warnings.catch_warnings(action="ignore"):  # of styles and classes that do not matter
            yield
    except MemoryError:
        raise
    except Exception as error:  # the libraries fail in many ways on a damaged file
        problem = re.sub(r" ?<[^<>]*>", "", str(error))  # without their objects' names
        raise ValueError(f"this is damaged, or not {kind}: {problem}") from None


def datasets(file: Any) -> dict[str, Any]:
    """List an HDF5 file's data sets, with dots for the slashes in their names."""
    import h5py

    names: list[str] = []
    file.visit(names.append)
    return {n.replace("/", "."): file[n] for n in names if isinstance(file[n], h5py.Dataset)}


def _drained(pipe: BinaryIO, max_bytes: int) -> BinaryIO:
    """Copy a pipe block by block, since `read(n)` takes n bytes of memory however few come."""
    copy = io.BytesIO()
    while copy.tell() <= max_bytes and (block := pipe.read(_BLOCK_BYTES)):
        copy.write(block)
    return copy


def _members(stream: BinaryIO) -> list[str]:
    with parsing("an .npz or .xlsx file"), zipfile.ZipFile(stream) as archive:
        members = archive.infolist()
    if sum(member.file_size for member in members) > _MAX_UNPACKED_BYTES:
        raise ValueError("it unpacks to over 1 GiB")
    return [member.filename for member in members]


def _npz(stream: BinaryIO) -> Iterator[tuple[str, NDArray[Any]]]:
    with np.load(stream, allow_pickle=False) as archive:
        for name in archive.files:
            try:
                array = archive[name]
            except ValueError as error:
                if "allow_pickle" in str(error):  # settings saved beside the numbers
                    continue
                raise
            if isinstance(array, np.ndarray) and array.size and array.dtype.kind in "biufcV":
                yield name, array


def _mat_5(stream: Any) -> Iterator[tuple[str, NDArray[Any]]]:
    from scipy.io import loadmat

    # Whole doubles are stored as small integers. mat_dtype undoes that, but drops imaginary parts.
    stored, typed = (dict(_fields("", loadmat(stream, mat_dtype=flag))) for flag in (False, True))
    for name, array in stored.items():
        yield name, array if array.dtype.kind == "c" else typed[name]


def _fields(prefix: str, content: dict[str, Any]) -> Iterator[tuple[str, NDArray[Any]]]:
    for name, value in content.items():
        if type(value) is not np.ndarray or not value.size or name.startswith("__"):
            continue
        if keys := value.dtype.names:
            # In an array of structs, such as traps(k).x, each struct gives a row.
            for key in keys:
                parts = list(value[key].ravel("F"))
                if len(parts) == 1:
                    yield from _fields(f"{prefix}{name}.", {key: parts[0]})
                elif len({np.shape(part) for part in parts}) == 1:
                    rows = np.array([np.ravel(part) for part in parts])
                    yield from _fields(f"{prefix}{name}.", {key: rows})
        elif value.dtype.kind in "biufc":
            yield prefix + name, value


def _mat_73(source: Source) -> Iterator[tuple[str, NDArray[Any]]]:
    with source.hdf5() as file:
        for name, item in datasets(file).items():
            if (
                not name.startswith("#")  # MATLAB's own bookkeeping
                and bytes(item.attrs.get("MATLAB_class", b"")).startswith(_MATLAB_NUMBERS)
                and not item.attrs.get("MATLAB_empty")
                and item.dtype.kind in "iuf"
                and item.nbytes <= _MAX_UNPACKED_BYTES
            ):
                yield name, np.asarray(item).T  # MATLAB goes column by column


def _sheets(data: bytes) -> tuple[dict[str, str], list[str]]:
    """Every sheet as text, and the names of the visible ones that have numbers."""
    from openpyxl import load_workbook

    results, formulas = (
        load_workbook(io.BytesIO(data), read_only=True, data_only=flag) for flag in (True, False)
    )
    texts, with_numbers = {}, []
    for sheet, typed in zip(results.worksheets, formulas.worksheets, strict=True):
        for each in (sheet, typed):
            each.reset_dimensions()  # some writers understate them
        text, cells, has_numbers = io.StringIO(), 0, False
        writer = csv.writer(text, delimiter="\t", lineterminator="\n")
        for row, entered in zip(sheet.iter_rows(), typed.values, strict=True):
            if (cells := cells + len(row) + 1) > _MAX_CELLS:
                raise ValueError(f"sheet {sheet.title} has too many cells")
            words = [_cell_text(*pair) for pair in zip(row, entered, strict=True)]
            has_numbers = has_numbers or any(map(_is_value, words))
            writer.writerow(words if any(words) else [])
        texts[sheet.title] = text.getvalue()
        if has_numbers and sheet.sheet_state == "visible":
            with_numbers.append(sheet.title)
    return texts, with_numbers


def _cell_text(cell: Any, entered: Any) -> str:
    if cell.value is None:
        # A formula that a script wrote has no result until a spreadsheet has saved the file.
        return "" if entered is None or cell.data_type == "str" else "#VALUE!"
    return " ".join(str(cell.value).split())


def _is_value(word: str) -> bool:
    digits = word.strip("+-−").translate(dict.fromkeys(map(ord, ".,;e- ")))
    return digits.isdigit() or word in ("True", "False", "#VALUE!")
