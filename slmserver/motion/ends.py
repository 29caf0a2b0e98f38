"""The holograms that moves end on, which are kept so that the next move there ends on the same.

What a panel gets wrong depends on the traps' phases. So a measurement of an array's depths holds
only for the very mask that was measured.
"""

from dataclasses import dataclass, replace

import numpy as np

from slmserver.arrays import Floats
from slmserver.solver import Frame
from slmserver.solver.aim import Aim
from slmserver.solver.matching import same_sites
from slmserver.solver.traps import Traps

MOST_ENDS = 32
# With parking, shares that differ by less than these stand for one depth. Gains change the share of
# the very same request a little, so that has more room.
_SAME_SHARE, _SAME_SHARE_OF_A_REQUEST = 0.002, 0.03


@dataclass(eq=False)
class _End:
    frame: Frame
    measured: bool  # feedback made it


class Ends:
    """The ends that are remembered. Those that were not measured are the first to make room."""

    def __init__(self) -> None:
        self._ends: list[_End] = []  # the one that was used longest ago comes first

    def find(self, traps: Traps, start: Frame) -> Frame | None:
        """The end for a move from `start` to these traps, in their order and with their ids."""
        for end in reversed(self._ends):
            frame = end.frame.calibration == start.calibration and reordered(end.frame, traps)
            if frame and (
                not frame.parks
                or _same_depth(end.frame.aim, traps, held_depth(start).share_for(frame.aim))
            ):
                self._ends.remove(end)
                self._ends.append(end)
                return frame
        return None

    def remember(self, frame: Frame, measured: bool = False) -> None:
        """Keep a frame at rest, in place of any with the same traps and depths."""
        traps, share = frame.aim.traps, frame.aim.share
        self._ends = [
            end
            for end in self._ends
            if end.frame.calibration != frame.calibration
            or not reordered(end.frame, traps)
            or (frame.parks and not _same_depth(end.frame.aim, traps, share))
        ]
        if len(self._ends) == MOST_ENDS:
            self._ends.remove(min(self._ends, key=lambda end: end.measured))
        self._ends.append(_End(frame, measured))

    def remember_feedback(self, frame: Frame) -> None:
        """Keep the frame that feedback has made, and drop the ends that would miss its gains."""
        self._ends = [end for end in self._ends if end.measured]
        self.remember(frame, measured=True)

    def forget_feedback(self) -> None:
        """Drop the ends that have gains."""
        self._ends = [end for end in self._ends if end.frame.aim.gains is None]


def held_depth(start: Frame) -> Aim:
    """The aim whose depth a move from this frame holds, if there are parking spots."""
    if start.has_surplus:
        return start.aim
    return replace(start.aim, share=min(start.aim.share, start.efficiency))


def reordered(frame: Frame, traps: Traps) -> Frame | None:
    """The frame's hologram as that of these traps, if it has their sites and relative depths."""
    aim, rows = frame.aim, same_sites(traps.positions_um, frame.positions_um)
    if rows is None or not _in_proportion(traps.amplitudes, frame.amplitudes[rows]):
        return None
    spots = np.concatenate([rows, np.arange(len(rows), len(frame.spots.field))])
    aim = replace(
        aim,
        traps=traps,
        gains=None if aim.gains is None else aim.gains[rows],
        pixel_factors=None if aim.pixel_factors is None else aim.pixel_factors[spots],
    )
    return replace(frame, aim=aim, spots=frame.spots.carried(spots), field=frame.field[rows])


def _in_proportion(first: Floats, second: Floats) -> bool:
    if first.tobytes() == second.tobytes():
        return True
    return np.array_equal(*(np.floor(1e6 * (a / a.max()) + 0.4321) for a in (first, second)))


def _same_depth(stored: Aim, traps: Traps, share: float) -> bool:
    same_request = abs(stored.traps.amplitudes.max() / traps.amplitudes.max() - 1) < 1e-9
    return abs(share / stored.share - 1) < (
        _SAME_SHARE_OF_A_REQUEST if same_request else _SAME_SHARE
    )
