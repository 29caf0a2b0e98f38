"""Calibration files as panel makers ship them."""

from pathlib import Path

import numpy as np
from PIL import Image, UnidentifiedImageError

from slmserver.arrays import Floats


def read_correction_waves(path: Path) -> Floats:
    """An 8-bit grey flatness map, whose 256 levels are one wave. Raises ValueError."""
    try:
        with Image.open(path, formats=["BMP", "PNG"]) as image:
            if image.mode not in ("L", "P", "RGB", "RGBA"):
                raise ValueError(f"{path} is not an 8-bit image (its mode is {image.mode})")
            colours = np.asarray(image.convert("RGBA"))[..., :3]
    except UnidentifiedImageError:
        raise ValueError(f"{path} is not a BMP or PNG image") from None
    except (OSError, SyntaxError, Image.DecompressionBombError) as error:
        raise ValueError(
            f"cannot read {path}: {getattr(error, 'strerror', None) or error}"
        ) from None
    if (colours != colours[..., :1]).any():
        raise ValueError(f"{path} has colours; a correction must be grey")
    return colours[..., 0] / np.float32(256)
