"""Camera images, as labs save them. Each reader goes by the file's content."""

import glob
import re
import warnings
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from slmclient._files import HDF5, OLE, Source, datasets, parsing
from slmclient._pictures import LOSSY, PICTURES, read_pictures
from slmclient._pixel_text import read_pixels
from slmclient.errors import FileWarning, ImageError

Array = NDArray[Any]

_MAX_BYTES = 2**31
_SUFFIXES = (  # of a folder's images; notes lie beside them, so text counts only by itself
    (".tif", ".tiff", ".png", ".bmp", ".pgm", ".npy", ".npz", ".mat", ".h5", ".hdf5"),
    (".asc",),
    (".csv", ".tsv", ".txt", ".dat"),
)
_LEAST_SIDE = 5
_MOST_EXPOSURES = 4  # a lone file with no more frames is more likely one shot than a run
_REFUSED = {
    b"\xff\xd8\xff": LOSSY,
    b"SIMPLE  =": "FITS is not read; save it as .npy, or pass the array to fit_detector",
    OLE: "HCImage's .cxd and other OLE files, such as .xls, are not read; export TIFF or CSV",
}
_FORMATS = "this is not a TIFF, PNG or BMP image, an array, or a grid of numbers"


def read_images(*paths: str | PathLike[str], frame: int | None = None) -> Array:
    """Read (shots, rows, columns) counts from files, folders and patterns such as "run/*.tif".

    Where a shot has several exposures, `frame` picks one from each file, counting from 0. A file
    whose frame was lost is left out, with a FileWarning.
    """
    files = list(dict.fromkeys(file for path in paths for file in _files(Path(path))))
    if not files:
        raise ImageError("no file was named")
    try:
        stack, counts = _gathered(files, frame)
    except MemoryError:
        raise ImageError("there is too little memory for the images; take fewer") from None
    if lost := [str(file) for file, count in zip(files, counts, strict=True) if not count]:
        what = "no image" if frame is None else f"no frame {frame}, counting from 0,"
        problem = f"there is {what} in {', '.join(lost[:10])}" + ", ..." * (len(lost) > 10)
        if len(lost) == len(files):
            raise ImageError(problem)
        warnings.warn(f"{problem}; {len(lost)} of {len(files)} files left out", FileWarning, 2)
    if frame is None and 1 < max(counts) <= max(_MOST_EXPOSURES, len(files)):
        warnings.warn(
            f"{files[counts.index(max(counts))]} holds {max(counts)} frames, and each was taken "
            "for a shot; if they are one shot's exposures, choose one, as with --frame 0",
            FileWarning,
            2,
        )
    return stack


def read_image(path: str | PathLike[str], *, frame: int | None = None) -> Array:
    """Read (rows, columns) counts from a file of one image, or one `frame` of several."""
    if len(stack := _gathered(_files(Path(path)), frame)[0]) != 1:
        how = "; choose one, as with --frame 0" if frame is None and len(stack) else ""
        what = "images" if frame is None else f"images as frame {frame}, counting from 0"
        raise ImageError(f"{path} holds {len(stack)} {what}, where one is needed{how}")
    return stack[0]


def size_of(images: Array) -> str:
    return f"{images.shape[-1]} x {images.shape[-2]}"


def _gathered(files: list[Path], frame: int | None) -> tuple[Array, list[int]]:
    """Fill one stack file by file, so that no image is held twice. Count each file's images."""
    stack, counts, filled, first = np.empty((0, 0, 0)), [], 0, files[0]
    for index, file in enumerate(files):
        counts.append(len(images := _images(file, frame)))
        if not len(images):
            continue
        if not filled:
            if len(files) == 1:
                return np.require(images, images.dtype.newbyteorder("="), "W"), counts
            room = min(len(images) * (len(files) - index), _MAX_BYTES // images[0].nbytes)
            stack, first = np.empty((room, *images.shape[1:]), images.dtype.newbyteorder("=")), file
        if images.shape[1:] != stack.shape[1:]:
            raise ImageError(
                f"{file} is {size_of(images)} pixels, but {first} is {size_of(stack)}; "
                'choose the files with a pattern, such as "run/shot*.tif"'
            )
        if not np.can_cast(images.dtype, stack.dtype):
            stack = stack[:filled].astype(np.result_type(stack, images))
        if (end := filled + len(images)) * images[0].size * stack.itemsize > _MAX_BYTES:
            raise ImageError("the images come to over 2 GiB; crop them, or take fewer")
        if end > len(stack):
            stack.resize((end, *stack.shape[1:]), refcheck=False)
        stack[filled:end], filled = images, end
    return stack[:filled], counts


def _files(path: Path) -> list[Path]:
    """Windows' shells leave patterns to the program. A :NAME goes to every file."""
    stem, colon, part = path.name.rpartition(":")
    base, ending = (path.with_name(stem), colon + part) if stem else (path, "")
    if path.is_dir():
        base, ending = path, ""
    if base.is_dir():
        every = [file for file in base.iterdir() if file.is_file() and file.name[0] != "."]
        groups = ([file for file in every if file.suffix.lower() in each] for each in _SUFFIXES)
        files = next(filter(None, groups), [])
        if not (kinds := sorted({file.suffix.lower() for file in files})):
            raise ImageError(f"{base} has no file that ends in {', '.join(sum(_SUFFIXES, ()))}")
        if len(kinds) > 1:  # such as the shots, and a plot of them
            raise ImageError(
                f'{base} has {" and ".join(kinds)} files; choose, as in "{base / "*"}{kinds[-1]}"'
            )
    elif path.exists() or base.exists() or not re.search(r"[*?[]", str(base)):
        return [path]
    elif not (files := [Path(name) for name in glob.glob(str(base))]):  # noqa: PTH207 - absolute
        raise ImageError(f"no file matches {base}")
    files.sort(key=lambda file: re.sub(r"\d+", lambda digits: digits[0].zfill(20), str(file)))
    return [file.with_name(file.name + ending) for file in files]


def _images(path: Path, frame: int | None) -> Array:
    """Read one file's images. There are none if the frame was lost."""
    with Source.open(path, _MAX_BYTES, ImageError) as source:
        if not (stack := _squeezed(_contents(source))).size:
            return np.empty((0, 0, 0))
        if stack.ndim not in (2, 3, 3 + (frame is not None)) or stack.dtype.kind not in "iuf":
            raise ValueError(
                "it must hold counts by row and column, or by shot, row and column, not "
                f"{stack.dtype} {stack.shape}" + "; or pass --frame" * (stack.ndim == 4)
            )
        if stack.ndim > 2 and stack.shape[-1] < _LEAST_SIDE:
            raise ValueError(f"{stack.shape} is not shots, rows and columns; is it in colour?")
    if frame is not None:
        shots = stack[(None,) * (4 - stack.ndim)]
        is_there = -shots.shape[1] <= frame < shots.shape[1]
        return shots[:, frame].copy() if is_there else np.empty((0, 0, 0))
    return stack[(None,) * (3 - stack.ndim)]


def _squeezed(array: Array) -> Array:
    while array.ndim > 3 and 1 in array.shape:
        array = array.squeeze(array.shape.index(1))
    return array


def _contents(source: Source) -> Array:
    for mark, problem in _REFUSED.items():
        if source.head.startswith(mark):
            raise ValueError(problem)
    if source.head.startswith(PICTURES):
        if source.part is not None:
            raise ValueError(f"it has no arrays to pick {source.part!r} from")
        stack = read_pictures(source, _MAX_BYTES)
        return stack[0] if len(stack) == 1 else stack
    if source.head.startswith(HDF5):
        return _dataset(source)
    if (arrays := source.arrays()) is None:
        if min((pixels := read_pixels(source.text(_FORMATS))).shape) < 2:
            raise ValueError(_FORMATS)
        return pixels
    array = _squeezed(arrays[_choose(source, {name: each.shape for name, each in arrays.items()})])
    is_matlab_stack = source.head.startswith(b"MATLAB") and array.ndim > 2
    return array.T.swapaxes(-1, -2) if is_matlab_stack else array


def _choose(source: Source, shapes: dict[str, tuple[int, ...]]) -> str:
    likely = [name for name, shape in shapes.items() if sum(n >= _LEAST_SIDE for n in shape) > 1]
    return source.choose(likely, shapes, "an image")[0]


def _dataset(source: Source) -> Array:
    with source.hdf5() as file:
        with parsing("an HDF5 file"):
            found = datasets(file)
            shapes = {name: each.shape or () for name, each in found.items()}
            # labscript stores a lost frame as an empty data set, and marks it as an image.
            lost = [name for name, each in found.items() if not each.size and "CLASS" in each.attrs]
        dataset = found[_choose(source, shapes | dict.fromkeys(lost, (_LEAST_SIDE,) * 2))]
        if dataset.size and dataset.nbytes > _MAX_BYTES:
            raise ValueError("it unpacks to over 2 GiB")
        with parsing("an HDF5 file"):
            return np.asarray(dataset) if dataset.size else np.empty(0)
