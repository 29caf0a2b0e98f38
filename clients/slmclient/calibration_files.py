"""Calibration files, as panel makers and slmsuite write them. docs/calibration.md has the formats.

Each reader goes by the file's content, and raises ValueError with the file's name.
"""

import io
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from slmclient._text import decode_text
from slmclient.trapfiles.delimited import read_delimited

__all__ = ["read_beam_amplitude", "read_correction_waves", "read_phase_table_rad"]

Array = NDArray[Any]

_NPY, _HDF5, _IMAGES = b"\x93NUMPY", b"\x89HDF", (b"BM", b"\x89PNG")
_MAX_BYTES = 512 * 2**20
_MAX_PIXELS = 8192**2
_UNITS_RAD = {
    r"2 ?\*? ?(pi|π)|wave|lambda|λ|turn|cycle": 2 * np.pi,
    r"pi|π": np.pi,
    "deg|°": np.pi / 180,
}


def read_correction_waves(path: str | PathLike[str]) -> Array:
    """A flatness map, as (height, width) waves that are added towards higher grey."""
    with _reading(path) as data:
        if data.startswith(_HDF5):  # for slmsuite, more phase is less grey
            return _slmsuite(data, "phase") / np.float32(-2 * np.pi)
        if data.startswith((_NPY, *_IMAGES)):
            values = _array(data)
            if values.dtype.kind == "f":
                return values / np.float32(2 * np.pi)
            return _eight_bit(values) / np.float32(256)
        return _santec(data) / np.float32(1024)


def read_beam_amplitude(path: str | PathLike[str]) -> Array:
    """The beam's field amplitude at each pixel, in any unit."""
    with _reading(path) as data:
        return _slmsuite(data, "amplitude") if data.startswith(_HDF5) else _array(data)


def read_phase_table_rad(path: str | PathLike[str]) -> Array:
    """Rows of a grey level and its measured phase."""
    with _reading(path) as data:
        if Path(path).suffix.lower() in (".lut", ".blt"):
            raise ValueError(
                "a Meadowlark table holds drive codes, not phases, and the board applies it; "
                "name it as driver.lut_file only"
            )
        if data.startswith(_NPY):
            return _array(data)
        text = decode_text(data)
        try:
            table = read_delimited(text, ["x", "y"]).positions_um[:, :2]
        except ValueError as error:
            problem = str(error).partition("there are no traps")[0] or "there is no such row"
            problem = problem.replace("is not a trap", "is not").replace("column y", "the phase")
            raise ValueError(f"each row must be a grey level and a phase: {problem}") from None
        if re.search(r"phase.*[,;\t| ].*(gr[ae]y|level)", text.lower()) and (table[:, 0] % 1).any():
            table = table[:, ::-1]
        heading = "".join(re.findall(r"phase(.*(?:\n[^\d\n]*$)?)", text.lower(), re.M)[-1:])
        unit_rad = next((rad for name, rad in _UNITS_RAD.items() if re.search(name, heading)), 1.0)
        return table * [1, 1.0 if "rad" in heading else unit_rad]


def read_mask(path: str | PathLike[str]) -> NDArray[np.uint8]:
    """Grey levels, from an 8-bit image or array."""
    with _reading(path) as data:
        return _eight_bit(_array(data))


@contextmanager
def _reading(path: str | PathLike[str]) -> Iterator[bytes]:
    try:
        with Path(path).open("rb") as file:
            data = file.read(_MAX_BYTES + 1)
    except OSError as error:
        raise ValueError(f"cannot read {path}: {error.strerror or error}") from None
    try:
        if len(data) > _MAX_BYTES:
            raise ValueError(f"it is over {_MAX_BYTES // 2**20} MiB")
        yield data
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    except Exception as error:  # the libraries fail in many ways on a damaged file
        raise ValueError(f"{path} is damaged: {error}") from None


def _array(data: bytes) -> Array:
    if data.startswith(_NPY):
        values = np.load(io.BytesIO(data), allow_pickle=False)
    elif data.startswith(_IMAGES):
        values = _image(data)
    else:
        raise ValueError("this is not a BMP or PNG image, or a .npy array")
    if values.ndim != 2 or values.dtype.kind not in "iuf":
        raise ValueError(
            f"it must hold a 2D array of real numbers, not {values.dtype} {values.shape}"
        )
    return values


def _image(data: bytes) -> Array:
    from PIL import Image

    with warnings.catch_warnings(action="error"), Image.open(io.BytesIO(data)) as image:
        if image.mode.startswith("I"):
            return np.asarray(image)
        if image.mode not in ("L", "LA", "P", "RGB", "RGBA"):
            raise ValueError(f"it is not an 8-bit image (its mode is {image.mode})")
        colours = np.asarray(image.convert("RGBA"))[..., :3]
    if (colours != colours[..., :1]).any():
        raise ValueError("it has colours, and must be grey")
    return colours[..., 0]


def _eight_bit(values: Array) -> NDArray[np.uint8]:
    if values.dtype != np.uint8:
        raise ValueError(f"it holds {values.dtype}, where grey levels must be 8-bit (uint8)")
    return values


def _santec(data: bytes) -> Array:
    try:
        text = decode_text(data)
    except ValueError:
        text = ""
    header = re.search(r'^[ ",;\t]*Y/X"? *([,;\t| ]).*', text, re.I | re.M)
    if header is None:
        raise ValueError(
            "this is not a BMP or PNG image, a .npy array, an slmsuite HDF5 file, or a Santec CSV, "
            "whose header starts with Y/X"
        )
    first, *lines = text[header.start() :].translate(str.maketrans(',;|"', "    ")).split("\n")
    try:
        table = np.loadtxt(["0" + first.lstrip()[3:], *lines], np.float32, ndmin=2)
    except ValueError as error:
        problem = str(error).partition("; use")[0]
        raise ValueError(f"below the header every row must be numbers: {problem}") from None
    rows, columns, values = table[1:, 0], table[0, 1:], table[1:, 1:]
    if not values.size or (np.diff(rows) != 1).any() or (np.diff(columns) != 1).any():
        raise ValueError("the header and the first column must count the pixels in order")
    if not ((values >= 0) & (values <= 1023) & (values % 1 == 0)).all():
        raise ValueError("a Santec map holds whole numbers from 0 to 1023")
    return values


def _slmsuite(data: bytes, name: str) -> Array:
    import h5py

    with h5py.File(io.BytesIO(data), "r") as file:
        if "display" in file:
            raise ValueError("this is a saved hologram, not a calibration")
        if "superpixel_size" in file or "zernike_indices" in file:
            raise ValueError(
                "this holds slmsuite's raw wavefront measurements; process them there, and save "
                "the SLM or the resulting maps"
            )
        for place in ("__meta__/source/", "__meta__/slm/source/", "source/", ""):
            found = file.get(place + name)
            if isinstance(found, h5py.Dataset) and found.ndim == 2 and found.size <= _MAX_PIXELS:
                return np.asarray(found, np.float32)
    raise ValueError(f"there is no {name} map in it, such as __meta__/source/{name}")
