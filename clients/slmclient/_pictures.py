"""Picture files as the counts that they store: TIFF, PNG, BMP and PGM."""

import logging
import re
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from numpy.typing import NDArray

from slmclient._files import Source, parsing

Array = NDArray[Any]

BMP_OR_PNG = (b"BM", b"\x89PNG")
_TIFF = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
PICTURES = (*_TIFF, *BMP_OR_PNG, b"P5")
LOSSY = "JPEG does not keep the counts; save 16-bit TIFF, PNG or .npy"

_PGM_HEADER = re.compile(rb"P5" + 3 * rb"(?:\s|#[^\r\n]*[\r\n])+(\d{1,9})" + rb"\s")
_DEEP_COLOUR = "it has 16 bits in each of several channels; save it as 16-bit grey"


def read_pictures(source: Source, max_bytes: int) -> Array:
    """Read the counts by page, row and column. Channels of colour must all be equal."""
    if source.head.startswith(b"P5"):
        return _pgm(source.rewound().read())
    if source.head.startswith(b"\x89PNG") and re.match(rb"\x10[^\0]", source.head[24:26]):
        raise ValueError(_DEEP_COLOUR)  # Pillow would give the high bytes
    stack = (_tiff if source.head.startswith(_TIFF) else _with_pillow)(source, max_bytes)
    if stack.ndim == 3:
        return stack
    if stack.shape[-1] > 2 and (stack[..., :3] != stack[..., :1]).any():
        raise ValueError("it has colours, and must be grey; save the counts, not a plot of them")
    return stack[..., 0]


def _pgm(data: bytes) -> Array:
    """Read the first image by hand, since Pillow stretches a 12-bit camera's counts to 16 bits."""
    with parsing("a PGM image"):
        if not (header := _PGM_HEADER.match(data)):
            raise ValueError("its header is not a width, a height and a highest count")
        width, height, highest = map(int, header.groups())
        counts = np.frombuffer(data, ">u2" if highest > 255 else "u1", width * height, header.end())
        return counts.reshape(1, height, width)


def _tiff(source: Source, max_bytes: int) -> Array:
    import tifffile

    with parsing("a TIFF image"), _noticing_damage():
        # The OME description may refer to other files, and tells nothing that the pages do not.
        file: Any = tifffile.TiffFile(source.rewound(), is_ome=False)
        kinds = [(page.shape, page.dtype, page.is_reduced) for page in file.pages]
        previews = min(reduced for *_, reduced in kinds)
        pages = [k for k, (*_, reduced) in enumerate(kinds) if reduced == previews]
        first = file.pages[pages[0]]
        # ImageJ and MetaMorph describe a whole stack on its first page, and write no others.
        whole = file.series[0] if len(kinds) == 1 else None
        if whole and (file.imagej_metadata or {}).get("images", 1) * first.size > whole.size:
            raise ValueError("it has fewer images than it says")
    if len({kinds[k][0] for k in pages}) > 1:
        raise ValueError("its pages are not all of one size and kind")
    if "JPEG" in getattr(first.compression, "name", "").replace("JPEG2000", ""):
        raise ValueError(LOSSY)
    _check_size(whole.nbytes if whole else len(pages) * first.nbytes, max_bytes)
    if _needs_pillow(first):
        if first.samplesperpixel > 1 and first.bitspersample != 8:
            raise ValueError(_DEEP_COLOUR)
        return _with_pillow(source, max_bytes)
    with parsing("a TIFF image"), _noticing_damage():
        if whole:
            stack = whole.asarray().reshape(-1, *first.shape)
        else:
            stack = np.empty((len(pages), *first.shape), np.result_type(*{k[1] for k in kinds}))
            for image, page in zip(stack, pages, strict=True):
                image[:] = file.pages[page].asarray()
    if first.axes[0] == "S" and first.photometric.name == "RGB":
        return np.moveaxis(stack, 1, -1)
    return stack if first.axes[-1] == "S" else stack.reshape(-1, *first.shape[-2:])


def _needs_pillow(page: Any) -> bool:
    """tifffile applies no palette or orientation, and on its own it lacks LZW and other codecs."""
    from tifffile import PHOTOMETRIC, TIFF

    is_plain = page.photometric in (PHOTOMETRIC.MINISBLACK, PHOTOMETRIC.RGB)
    return (
        (not is_plain and page.bitspersample == 8)
        or page.bitspersample not in (8, 16, 32, 64)
        or page.tags.valueof("Orientation", 1) != 1
        or page.compression not in TIFF.DECOMPRESSORS
        or page.predictor not in TIFF.UNPREDICTORS
    )


@contextmanager
def _noticing_damage() -> Iterator[None]:
    """Raise what tifffile only logs of a stack that was cut short, and keep its log quiet."""
    reader, messages = threading.get_ident(), []

    def divert(record: logging.LogRecord) -> bool:
        if (is_ours := threading.get_ident() == reader) and record.levelno >= logging.ERROR:
            messages.append(record.getMessage())
        return not is_ours

    (log := logging.getLogger("tifffile")).addFilter(divert)
    try:
        yield
    finally:
        log.removeFilter(divert)
    if damage := [text for text in messages if re.search("offset|corrupt", text, re.I)]:
        raise ValueError(damage[0])


def _with_pillow(source: Source, max_bytes: int) -> Array:
    from PIL import Image, ImageSequence, UnidentifiedImageError

    with parsing("an image"):
        warnings.filterwarnings("error", "Corrupt EXIF|Truncated|Possibly corrupt")
        try:
            image = Image.open(source.rewound())
        except UnidentifiedImageError:
            raise ValueError("its kind of pixel is unknown; save it uncompressed") from None
        stack = np.empty(0)
        for index, page in enumerate(ImageSequence.Iterator(image)):
            is_grey = page.mode in ("L", "F") or page.mode.startswith("I")
            counts = np.asarray(page if is_grey else page.convert("RGBA"))
            if index == 0:
                _check_size((count := getattr(image, "n_frames", 1)) * counts.nbytes, max_bytes)
                stack = np.empty((count, *counts.shape), counts.dtype.newbyteorder("="))
            np.copyto(stack[index], counts, "safe")
    return stack


def _check_size(size_bytes: int, max_bytes: int) -> None:
    if size_bytes > max_bytes:
        raise ValueError(f"it unpacks to over {max_bytes // 2**20} MiB")
