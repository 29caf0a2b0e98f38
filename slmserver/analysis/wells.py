"""Where each trap is during a refresh, how deep it is, and whether it splits."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from slmserver.analysis import peaks
from slmserver.analysis.refresh import Refresh
from slmserver.analysis.response import PROGRESS, Response
from slmserver.arrays import Bools, Floats, Mask
from slmserver.optics import Calibration, Optics

_MARGIN = 1.0  # how far a well is followed beyond the two requested positions, in spot widths
_RIVAL = 0.5  # a second maximum counts from this part of the first; a side lobe has far less


class Wells(NamedTuple):
    """The brightest maximum of each trap. The axes are (traps, refreshes, samples)."""

    positions_um: Floats  # with a last axis of x, y, z
    intensities: Floats
    split: Bools  # a second well is there too
    hops: Bools  # the next sample is in another well


def follow_wells(
    optics: Optics,
    calibration: Calibration,
    response: Response,
    masks: tuple[Mask, Mask],
    ends_um: tuple[Floats, Floats],
    models: Sequence[str],
) -> dict[str, Wells]:
    """One refresh under each model, for traps that go from `ends_um[0]` to `ends_um[1]`."""
    centres_um = (ends_um[0] + ends_um[1]) / 2
    half_steps = (ends_um[1] - centres_um) / optics.spot_width_um
    reach = np.abs(half_steps).max(axis=0) + _MARGIN
    refresh = Refresh(optics, calibration, masks, centres_um, reach)
    wells = {}
    for model in models:
        found = np.zeros((2, len(PROGRESS), len(centres_um), 4))
        found[0, 0, :, :3], found[1, -1, :, :3] = -half_steps, half_steps
        pupils = refresh.pupils(model, response)
        peaks.follow(pupils, refresh.probe.rates_x, refresh.probe.rates_y, reach, found)
        old, new = found.swapaxes(1, 2)
        best = np.where(old[..., 3:] >= new[..., 3:], old, new)
        rivals = np.minimum(old[..., 3], new[..., 3]) >= _RIVAL * best[..., 3]
        parts = (
            centres_um[:, None] + best[..., :3] * optics.spot_width_um,
            best[..., 3],
            rivals & _resolved(old - new),
            _resolved(np.diff(best, axis=1, append=best[:, -1:])),
        )
        wells[model] = Wells._make(part[:, None] for part in parts)
    return wells


def _resolved(differences: Floats) -> Bools:
    return np.linalg.norm(differences[..., :3], axis=-1) > peaks.RESOLVED
