"""The optics of `lab100` on a small panel: the same spots, in a smaller field of view."""

import numpy as np

from slmserver.motion.tasks import square
from slmserver.solver import Optics

CENTRE_UM = np.array([45.0, 0, 0])
SITES_UM = square(10, 5.0) + CENTRE_UM
SPARE_RANGE = {"two_pi_grey": 196, "top_grey": 255}


def optics(side=256):
    scale = side / 1024
    lens = {"focal_length_mm": 17.4 * scale, "beam_radius_mm": 7.0 * scale}
    return Optics(width=side, height=side, wavelength_nm=813.0, **lens)


def config(side=256, calibration=None, **solver):
    settings = optics(side).settings()
    return {
        "slm": {key: settings.pop(key) for key in ("width", "height", "pitch_um")},
        "optics": settings,
        "solver": {"backend": "cpu", "threads": 1, **solver},
        "calibration": calibration or {},
        "driver": {"history_frames": 400},
    }


def loading(seed):
    return np.random.default_rng(seed).random(len(SITES_UM)) < 0.55


def chain(count, dx_um, dy_um):
    return CENTRE_UM + np.outer(np.arange(count) - (count - 1) / 2, [dx_um, dy_um, 0])


def carried(rig, move):
    """The masks of the latest move, from the one before it, and where its atoms are in each."""
    masks = [frame.mask for frame in rig.slm.frames[-move.frames - 1 :]]
    patterns = [rig.client.get_traps(move, index) for index in range(-1, move.frames)]
    rows = [np.intersect1d(p.ids, move.ids, return_indices=True)[1] for p in patterns]
    return masks, [p.positions_um[row] for p, row in zip(patterns, rows, strict=True)]
