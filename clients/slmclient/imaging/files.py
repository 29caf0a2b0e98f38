"""Camera images, as labs save them. Each reader goes by the file's content."""

import glob
import io
import re
import warnings
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from slmclient._files import Source, parsing
from slmclient.calibration_files import read_grid
from slmclient.errors import ImageError

Array = NDArray[Any]

_MAX_BYTES = 2**31
_PICTURES = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+", b"\x89PNG", b"BM", b"P5")
_SUFFIXES = (".tif", ".tiff", ".png", ".bmp", ".pgm", ".npy", ".npz", ".mat", ".h5", ".hdf5")
_LEAST_SIDE = 5
_REFUSED = {
    b"\xff\xd8\xff": "JPEG does not keep the counts; save 16-bit TIFF, PNG or .npy",
    b"SIMPLE  =": "FITS is not read; save it as .npy, or pass the array to fit_detector",
}


def read_images(*paths: str | PathLike[str]) -> Array:
    """(shots, rows, columns) counts, from files, folders and patterns such as "run/*.tif"."""
    stacks, total_bytes = {}, 0
    for file in (file for path in paths for file in _files(Path(path))):
        stacks[file] = stack = _stack(file)
        first, others = next(iter(stacks.items()))
        if stack.shape[1:] != others.shape[1:]:
            raise ImageError(
                f"{file} is {size_of(stack)} pixels, but {first} is {size_of(others)}; "
                'choose the files with a pattern, such as "run/shot*.tif"'
            )
        if (total_bytes := total_bytes + stack.nbytes) > _MAX_BYTES:
            raise ImageError("the images come to over 2 GiB; crop them, or take fewer")
    if not stacks:
        raise ImageError("no file was named")
    return np.concatenate(list(stacks.values()))


def read_image(path: str | PathLike[str]) -> Array:
    """(rows, columns) counts, from a file of one image."""
    if len(stack := read_images(path)) != 1:
        raise ImageError(f"{path} holds {len(stack)} images, where one is needed")
    return stack[0]


def size_of(images: Array) -> str:
    return f"{images.shape[-1]} x {images.shape[-2]}"


def _files(path: Path) -> list[Path]:
    """Windows' shells leave patterns to the program. A :NAME goes to every file."""
    stem, colon, part = path.name.rpartition(":")
    base, ending = (path.with_name(stem), colon + part) if stem else (path, "")
    if path.is_dir():
        base, ending = path, ""
    if base.is_dir():
        files = [file for file in base.iterdir() if file.suffix.lower() in _SUFFIXES]
        files = [file for file in files if file.is_file() and not file.name.startswith(".")]
        kinds = sorted({file.suffix.lower() for file in files})
        if not kinds:
            raise ImageError(f"{base} has no file that ends in {', '.join(_SUFFIXES)}")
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


def _stack(path: Path) -> Array:
    try:
        stack = _contents(Source.open(path, _MAX_BYTES))
        while stack.ndim > 3 and 1 in stack.shape:
            stack = stack.squeeze(stack.shape.index(1))
        if stack.ndim not in (2, 3) or stack.dtype.kind not in "iuf" or not stack.size:
            raise ValueError(
                "it must hold counts by row and column, or by shot, row and column, "
                f"not {stack.dtype} {stack.shape}"
            )
        if stack.ndim == 3 and stack.shape[-1] < _LEAST_SIDE:
            raise ValueError(f"{stack.shape} is not shots, rows and columns; is it in colour?")
    except OSError as error:
        raise ImageError(f"cannot read {path}: {error.strerror or error}") from None
    except ValueError as error:
        raise ImageError(f"{path}: {error}") from None
    return stack.reshape(-1, *stack.shape[-2:])


def _contents(source: Source) -> Array:
    for mark, problem in _REFUSED.items():
        if source.data.startswith(mark):
            raise ValueError(problem)
    if source.data.startswith(_PICTURES):
        if source.part is not None:
            raise ValueError(f"it has no arrays to pick {source.part!r} from")
        return _pages(source.data)
    if source.data.startswith(b"\x89HDF"):
        return _dataset(source)
    if (arrays := source.arrays()) is None:
        grid = read_grid(source, "this is not a TIFF, PNG or BMP image, an array, or text")
        return grid[:, :-1] if np.isnan(grid[:, -1]).all() else grid  # a comma ends each line
    array = arrays[_choose(source, {name: each.shape for name, each in arrays.items()})]
    is_matlab_stack = source.data.startswith(b"MATLAB") and array.ndim > 2
    return np.moveaxis(array, -1, 0) if is_matlab_stack else array


def _choose(source: Source, shapes: dict[str, tuple[int, ...]]) -> str:
    likely = [name for name, shape in shapes.items() if sum(n >= _LEAST_SIDE for n in shape) > 1]
    return source.choose(likely, shapes, "an image")[0]


def _dataset(source: Source) -> Array:
    import h5py

    with parsing("an HDF5 file"):
        file = h5py.File(io.BytesIO(source.data), "r")
        names: list[str] = []
        file.visit(names.append)
        found = {n.replace("/", "."): file[n] for n in names if isinstance(file[n], h5py.Dataset)}
    with file:
        dataset = found[_choose(source, {name: each.shape or () for name, each in found.items()})]
        if dataset.nbytes > _MAX_BYTES:
            raise ValueError("it unpacks to over 2 GiB")
        with parsing("an HDF5 file"):
            return np.asarray(dataset)


def _pages(data: bytes) -> Array:
    from PIL import Image, ImageSequence

    pages = []
    with parsing("an image"), Image.open(io.BytesIO(data)) as image:
        # Pillow only warns of a stack that was cut short.
        warnings.filterwarnings("error", "Corrupt EXIF|Truncated|Possibly corrupt")
        for page in ImageSequence.Iterator(image):
            is_grey = page.mode in ("L", "F") or page.mode.startswith("I")
            pages.append(np.asarray(page if is_grey else page.convert("RGBA")))
            if len(pages) * pages[0].nbytes > _MAX_BYTES:
                raise ValueError("it unpacks to over 2 GiB")
    if len({page.shape for page in pages}) > 1:
        raise ValueError("its pages are not all of one size and kind")
    if (stack := np.array(pages)).ndim == 3:
        return stack
    if (stack[..., :3] != stack[..., :1]).any():
        raise ValueError("it has colours; save the camera's counts, not a plot of them")
    return stack[..., 0]
