"""A frame of the daemon as the page draws it: its traps, its mask and its light."""

import hashlib
import io
from typing import Any

import msgpack
import numpy as np
from numpy.typing import NDArray
from PIL import Image

from slmclient.view.link import Line, Reply

_DECADES = 2.5  # of intensity, from black to white
_COPIED_TRAPS, _COPIED_FRAMES = 200_000, 500

NO_TRAPS: Reply = {"ids": [], "positions_um": [], "amplitudes": [], "intensities": []}


def traps_between_runs(line: Line, **keys: Any) -> Reply:
    """Ask for a frame's traps, which is refused as busy while frames are being solved or shown.

    Unlike a picture, a list of traps costs little. So it does not wait for the end of an armed run,
    since a triggered experiment may be armed nearly all the time.
    """
    is_armed = line.ask("status")["state"] == "armed"
    return line.ask("get_traps", when_idle=not is_armed, **keys)


def scene(traps: Reply, calibration: Reply, identity: object = None) -> dict[str, Any]:
    """Describe a frame, from the replies to `get_traps` and `get_calibration`.

    Its `key` is the same whenever the same light is up, as the loading pattern's is in every shot,
    so the page need ask for each picture only once. A mask with no traps needs an `identity`.
    """
    light = [traps.get(name) for name in ("positions_um", "intensities", "phases_rad")]
    layers = {name: value for name, value in calibration.items() if name != "id"}
    x_um, y_um, z_um = np.reshape(traps["positions_um"], (-1, 3)).round(3).T.tolist()
    figures = ("frame", "uniformity", "efficiency", "floor")
    return {
        "key": hashlib.sha256(msgpack.packb([light, layers, identity])).hexdigest()[:16],
        "ids": traps["ids"],
        "x_um": x_um,
        "y_um": y_um,
        "z_um": z_um,
        "intensities": np.round(traps["intensities"], 9).tolist(),
        "dark": np.flatnonzero(np.equal(traps["amplitudes"], 0)).tolist(),
        "zeroth_order_um": [-each for each in offset_um(calibration)],
        "recalibrated": traps.get("recalibrated", False),
        "parking_um": traps.get("parking_um", []),
        "warnings": traps.get("warnings", []),
        **{name: traps.get(name) for name in figures},
    }


def scenes_of_move(line: Line, sequence: int, frames: int) -> list[dict[str, Any]]:
    """Copy a move's two ends and, if it is not too large, the frames between them.

    The daemon keeps a streamed move only until the next, so this asks for all before it does more.
    """

    def traps_of(index: int) -> Reply:
        return traps_between_runs(line, sequence=sequence, index=index)

    replies = [traps_of(-1), traps_of(frames - 1)]
    room = min(_COPIED_TRAPS // max(len(reply["ids"]) for reply in replies), _COPIED_FRAMES)
    replies += [traps_of(index) for index in range(min(frames - 1, room))]
    calibration = line.ask("get_calibration")
    return [scene(traps, calibration) for traps in replies]


def offset_um(calibration: Reply) -> list[float]:
    """The offset in x, y and z, of which the layer may leave out z or all."""
    return [*(calibration["offset_um"] or []), 0.0, 0.0, 0.0][:3]


def mask_png(reply: Reply) -> bytes:
    """The reply to `get_mask`, with its very grey levels."""
    return _png(np.frombuffer(reply["data"], np.uint8).reshape(reply["shape"]))


def light_png(reply: Reply, white: float | None) -> bytes:
    """The reply to `get_focal_plane` on a logarithmic scale, up to `white` or its own peak."""
    intensity = np.frombuffer(reply["data"], "<f4").reshape(reply["shape"])
    relative = intensity / (white or float(intensity.max()) or 1.0)
    brightness = 1 + np.log10(relative.clip(10**-_DECADES, 1)) / _DECADES
    return _png(np.rint(255 * brightness).astype(np.uint8))


def _png(greys: NDArray[np.uint8]) -> bytes:
    content = io.BytesIO()
    Image.fromarray(greys).save(content, "png", compress_level=0)  # it stays on this computer
    return content.getvalue()
