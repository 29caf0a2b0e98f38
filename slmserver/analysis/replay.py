"""A whole sequence of masks, replayed refresh by refresh."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from slmserver.analysis.refresh import MODELS
from slmserver.analysis.response import PROGRESS, Response
from slmserver.analysis.threads import Advance, in_threads
from slmserver.analysis.wells import Wells, follow_wells
from slmserver.arrays import Bools, Complexes, Floats, Integers, Mask
from slmserver.optics import Calibration, Optics
from slmserver.solver import figures, spacing

_SUSPECTS = 8  # traps followed in each refresh besides the sample


class Shown(NamedTuple):
    """A mask, and the traps that carry atoms through the whole move, always in one order."""

    mask: Mask
    positions_um: Floats
    amplitudes: Floats
    field: Complexes
    efficiency: float  # of all the frame's traps, with the empty ones


class Transient(NamedTuple):
    """What one model makes of a move. Depths are relative to each trap's own in the first frame."""

    wells: Wells  # of the sampled traps
    lowest_depths: Floats  # in each refresh
    split: Bools  # for every trap, whether it was seen to split


@dataclass(frozen=True, eq=False)
class Replay:
    positions_um: Floats  # (frames, traps, 3)
    fields: Complexes  # (frames, traps)
    uniformities: Floats
    efficiencies: Floats
    sample: Integers
    transients: dict[str, Transient]


def replay(
    optics: Optics,
    calibration: Calibration,
    response: Response,
    frames: Iterable[Shown],
    sample: Integers,
    models: Sequence[str] = MODELS,
    advance: Advance = lambda refreshes: None,
) -> Replay:
    """Follow the `sample` all the way, and in each refresh also the traps that look worst.

    Raises ValueError if a trap jumps too far for its old and new spots to have anything in common.
    """
    seen: list[tuple[Floats, Complexes, float, float]] = []

    def noted() -> Iterator[Shown]:
        for frame in frames:
            uniformity = figures.uniformity(frame.field, frame.amplitudes)
            seen.append((frame.positions_um, frame.field, uniformity, frame.efficiency))
            yield frame

    def look(pair: tuple[Shown, Shown]) -> dict[str, Transient]:
        old, new = pair
        first = np.abs(seen[0][1]) ** 2
        traps = np.append(sample, _suspects(optics, old, new, first, sample))
        ends_um = old.positions_um[traps], new.positions_um[traps]
        found = follow_wells(optics, calibration, response, (old.mask, new.mask), ends_um, models)
        transients = {}
        for model, wells in found.items():
            if calibration.fill_factor or calibration.crosstalk_px:
                wells = _on_real_pixels(wells, old.field[traps], new.field[traps])
            lowest = np.min(wells.intensities / first[traps, None, None])
            split = np.zeros(len(first), bool)
            split[traps] = wells.split.any(axis=(1, 2))
            sampled = Wells._make(part[: len(sample)] for part in wells)
            transients[model] = Transient(sampled, np.array([lowest]), split)
        return transients

    refreshes = []
    for refresh in in_threads(look if models else lambda pair: {}, pairwise(noted())):
        refreshes.append(refresh)
        advance(1)
    if not refreshes:
        raise ValueError("a move needs at least two frames")
    positions_um, fields, uniformities, efficiencies = map(np.array, zip(*seen, strict=True))
    transients = {model: _joined([each[model] for each in refreshes]) for model in models}
    return Replay(positions_um, fields, uniformities, efficiencies, sample, transients)


def _on_real_pixels(wells: Wells, old: Complexes, new: Complexes) -> Wells:
    """Wells are followed on point pixels, and scaled to the real light of the two frames."""
    ends = np.maximum(wells.intensities[:, 0, [0, -1]], 1e-300)
    scales = (np.abs([old, new]).T ** 2 / ends) @ np.array([1 - PROGRESS, PROGRESS])
    return wells._replace(intensities=wells.intensities * scales[:, None])


def _suspects(optics: Optics, old: Shown, new: Shown, first: Floats, sample: Integers) -> Integers:
    steps = spacing.in_spot_widths(optics, new.positions_um - old.positions_um)
    if steps.max() > spacing.JUMP:
        raise ValueError(
            f"a trap moves {steps.max():.3g} spot widths in one frame, which no atom can follow; "
            f"steps of up to {spacing.JUMP:g} can be judged"
        )
    # The two-endpoint q, times the fall of a spot's intensity half a step from its centre.
    guess = figures.lowest_intensities(old.field, new.field) / first
    guess *= np.exp(-((np.pi * steps) ** 2) / 12)
    others = np.setdiff1d(np.arange(len(first)), sample)
    return others[np.argsort(guess[others])[:_SUSPECTS]]


def _joined(refreshes: list[Transient]) -> Transient:
    wells, lowest_depths, split = zip(*refreshes, strict=True)
    parts = (np.concatenate(part, axis=1) for part in zip(*wells, strict=True))
    return Transient(Wells._make(parts), np.concatenate(lowest_depths), np.any(split, axis=0))
