"""A GIF of the light that a move's masks make."""

import io
from collections.abc import Iterable

import numpy as np
from matplotlib import colormaps
from PIL import Image, ImageDraw

from slmserver.arrays import Floats, Mask
from slmserver.optics import CalibratedOptics
from slmserver.optics.focal_plane import focal_plane

_LEVELS = 16  # few, so that the dark between the traps compresses well
_MARGIN_UM, _BAR_UM = 8.0, 10.0
_FRAME_MS, _PAUSE_MS = 70, 1000


def animate(
    optics: CalibratedOptics, masks: Iterable[tuple[int, Mask]], frames_um: Floats
) -> bytes:
    """The numbered masks' intensity on one linear scale, in the plane that ends with most traps."""
    low_um, high_um = frames_um.min(axis=(0, 1))[:2], frames_um.max(axis=(0, 1))[:2]
    half_um = (high_um - low_um).max() / 2 + _MARGIN_UM
    window_um = ((low_um + high_um)[:, None] / 2 + [-half_um, half_um]).ravel().tolist()
    planes_um, counts = np.unique(frames_um[-1, :, 2], return_counts=True)
    z_um = float(planes_um[counts.argmax()])
    images = {number: focal_plane(optics, mask, z_um, window_um)[0] for number, mask in masks}

    brightest = max(image.max() for image in images.values())
    palette = colormaps["inferno"](np.linspace(0, 1, _LEVELS), bytes=True)[:, :3].tobytes()
    pictures = []
    for number, image in images.items():
        picture = Image.fromarray(np.rint((_LEVELS - 1) * image / brightest).astype(np.uint8))
        picture.putpalette(palette)
        draw, side, ink = ImageDraw.Draw(picture), picture.width, _LEVELS - 1
        bar_end = 10 + round(side * _BAR_UM / (2 * half_um))
        draw.line([10, side - 14, bar_end, side - 14], ink, 2)
        draw.text((bar_end + 8, side - 14), f"{_BAR_UM:g} um", ink, anchor="lm", font_size=15)
        label = f"frame {number + 1} of {len(frames_um)}"
        draw.text((side - 10, side - 14), label, ink, anchor="rm", font_size=15)
        pictures.append(picture)
    times_ms = [_FRAME_MS] * len(pictures)
    times_ms[0] = times_ms[-1] = _PAUSE_MS
    content = io.BytesIO()
    pictures[0].save(
        content, "GIF", save_all=True, append_images=pictures[1:], duration=times_ms, loop=0
    )
    return content.getvalue()
