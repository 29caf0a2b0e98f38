"""Calibration files of panel makers and slmsuite. docs/reference/calibration.md has the formats.

Each reader goes by the file's content, and raises ValueError with the file's name.
"""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from os import PathLike
from typing import Any

import numpy as np
from numpy.typing import NDArray

from slmclient._files import HDF5, Source, is_vector, last_name
from slmclient._phase_tables import read_table
from slmclient._pictures import BMP_OR_PNG, read_pictures
from slmclient._pixel_text import read_pixels
from slmclient._text_grid import PLAIN
from slmclient.errors import FileWarning

__all__ = ["read_beam_amplitude", "read_correction_waves", "read_phase_table_rad"]

Array = NDArray[Any]

_MAX_BYTES = 512 * 2**20
_MAX_PIXELS = 8192**2
_DIM = 0.37  # of the peak amplitude, as at the beam's radius
_SANTEC_HEADER = re.compile(r'^[ ",;\t]*Y/X"? *([,;\t| ]).*', re.I | re.M)
_FORMATS = (
    "this is not a BMP or PNG image, a .npy, .npz or .mat array, an slmsuite HDF5 file, "
    "a grid of numbers, or a Santec CSV, whose header starts with Y/X"
)


def read_correction_waves(path: str | PathLike[str]) -> Array:
    """A flatness map, as (height, width) waves that are added towards higher grey."""
    with _reading(path) as source:
        if source.head.startswith(HDF5):  # for slmsuite, more phase is less grey
            return _slmsuite(source, "phase") / np.float32(-2 * np.pi)
        name, values = _map(source)
        if name is None:
            if header := _SANTEC_HEADER.search(text := source.text(_FORMATS).translate(PLAIN)):
                return _santec(text[header.start() :]) / np.float32(1024)
            values = _grid(text)
        if values.dtype.kind != "f":
            return _eight_bit(values) / np.float32(256)
        known = values[np.isfinite(values)]
        if known.any() and (known % 1 == 0).all() and (name is None or np.ptp(known) > 32):
            raise ValueError(
                "it holds whole numbers, which are more like grey levels than radians; save those "
                "as uint8, an 8-bit image, or a Santec CSV, whose header starts with Y/X"
            )
        return values if (name or "").endswith("_waves") else values / np.float32(2 * np.pi)


def read_beam_amplitude(path: str | PathLike[str]) -> Array:
    """The beam's field amplitude at each pixel, in any unit. NaN beyond its dim edge is dark."""
    with _reading(path) as source:
        if source.head.startswith(HDF5):
            values = _slmsuite(source, "amplitude")
        else:
            name, values = _map(source)
            values = _grid(source.text(_FORMATS)) if name is None else values
        if not (unknown := np.isnan(values)).any():
            return values
        from scipy.ndimage import binary_dilation

        rim = values[binary_dilation(unknown) & ~unknown]
        if not rim.size or rim.max() > _DIM * values[~unknown].max():
            raise ValueError("it has NaN where the beam is bright; write 0 where there is no light")
        return np.where(unknown, 0, values)


def read_phase_table_rad(path: str | PathLike[str], unit: str | None = None) -> Array:
    """Rows of a grey level and its measured phase.

    `unit` overrides the heading: "rad", "waves", "pi" or "deg". With "grating_power" the file has
    the first-order power of a binary grating against the grating's grey step.
    """
    with _reading(path) as source:
        if source.path.suffix.lower() in (".lut", ".blt"):
            raise ValueError(
                "a Meadowlark table holds drive codes, not phases, and the board applies it; "
                "name it as driver.lut_file only"
            )
        return read_table(source, unit)


def read_mask(path: str | PathLike[str]) -> NDArray[np.uint8]:
    """Grey levels, from an 8-bit image or array."""
    with _reading(path) as source:
        name, values = _map(source)
        if name is None:
            raise ValueError("this is not a BMP or PNG image, or a .npy, .npz or .mat array")
        return _eight_bit(values)


@contextmanager
def _reading(path: str | PathLike[str]) -> Iterator[Source]:
    with Source.open(path, _MAX_BYTES) as source:
        try:
            yield source
        except (ValueError, FileWarning, MemoryError):
            raise
        except Exception as error:  # the libraries fail in many ways on a damaged file
            raise ValueError(f"it is damaged: {error}") from None


def _map(source: Source) -> tuple[str | None, Array]:
    """The array's name and values. The name is None if this is no image or file of arrays."""
    if source.head.startswith(BMP_OR_PNG):
        return "", read_pictures(source, _MAX_BYTES)[0]
    if (arrays := source.arrays()) is None:
        return None, np.empty(0)
    likely = [name for name, array in arrays.items() if array.ndim == 2 and not is_vector(array)]
    name = source.choose(likely, arrays, "a map")[0]
    if (values := arrays[name]).ndim != 2 or values.dtype.kind not in "iuf":
        raise ValueError(
            f"it must hold a 2D array of real numbers, not {values.dtype} {values.shape}"
        )
    return last_name(name), values


def _grid(text: str) -> Array:
    """Read a map's pixels. Its edges may be empty, as pandas writes what was not measured."""
    if (values := read_pixels(text, empty_edges=True)).ndim != 2 or min(values.shape) < 2:
        raise ValueError(_FORMATS)
    return values


def _eight_bit(values: Array) -> NDArray[np.uint8]:
    if values.dtype != np.uint8:
        raise ValueError(f"it holds {values.dtype}, where grey levels must be 8-bit (uint8)")
    return values


def _santec(text: str) -> Array:
    first, *lines = text.translate(str.maketrans(',;|"', "    ")).split("\n")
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


def _slmsuite(source: Source, name: str) -> Array:
    import h5py

    if source.part is not None:
        raise ValueError(f"slmsuite's {name} map is found by itself; leave out :{source.part}")
    with source.hdf5() as file:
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
