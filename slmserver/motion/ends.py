"""The holograms that moves end on, which are kept so that the next move there ends on the same.

What a panel gets wrong depends on the traps' phases. So a measurement of an array's depths holds
only for the very mask that was measured.
"""

from dataclasses import dataclass, replace

import numpy as np

from slmserver.solver import Frame
from slmserver.solver.aim import Aim
from slmserver.solver.gains import site_order, whole_nm
from slmserver.solver.traps import Traps

MOST_ENDS = 32
# With parking, shares that differ by less than these stand for one depth. Gains change the share of
# the very same request a little, so that has more room.
_SAME_SHARE, _SAME_SHARE_OF_A_REQUEST = 0.002, 0.03


@dataclass(eq=False)
class _End:
    key: int
    frame: Frame
    measured: bool  # feedback made it


class Ends:
    """The ends that are remembered. Those that were not measured are the first to make room."""

    def __init__(self) -> None:
        self._ends: list[_End] = []  # the one that was used longest ago comes first

    def find(self, traps: Traps, start: Frame) -> Frame | None:
        """The end for a move from `start` to these traps, in their order and with their ids."""
        key, held = _key(traps, start.calibration), held_depth(start)
        for end in reversed(self._ends):
            if end.key == key:
                frame = reordered(end.frame, traps)
                if not frame.parks or _same_depth(end.frame.aim, traps, held.share_for(frame.aim)):
                    self._ends.remove(end)
                    self._ends.append(end)
                    return frame
        return None

    def remember(self, frame: Frame, measured: bool = False) -> None:
        """Keep a frame at rest, in place of any with the same traps and depths."""
        traps, share = frame.aim.traps, frame.aim.share
        key = _key(traps, frame.calibration)
        self._ends = [
            end
            for end in self._ends
            if end.key != key or (frame.parks and not _same_depth(end.frame.aim, traps, share))
        ]
        if len(self._ends) == MOST_ENDS:
            self._ends.remove(min(self._ends, key=lambda end: end.measured))
        self._ends.append(_End(key, frame, measured))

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


def same_pattern(frame: Frame, traps: Traps) -> bool:
    """Whether the frame has these sites and relative amplitudes, in any order."""
    return _key(frame.aim.traps, "") == _key(traps, "")


def reordered(frame: Frame, traps: Traps) -> Frame:
    """The frame's hologram as that of these traps, which must be the `same_pattern`."""
    aim, rows = frame.aim, np.empty(len(traps.ids), np.int64)
    rows[site_order(traps.positions_um)] = site_order(aim.traps.positions_um)
    spots = np.append(rows, np.arange(len(rows), len(frame.spots.field)))
    aim = replace(
        aim,
        traps=traps,
        gains=None if aim.gains is None else aim.gains[rows],
        pixel_factors=None if aim.pixel_factors is None else aim.pixel_factors[spots],
    )
    return replace(frame, aim=aim, spots=frame.spots.carried(spots), field=frame.field[rows])


def _key(traps: Traps, calibration: str) -> int:
    order = site_order(traps.positions_um)
    relative = np.floor(1e6 * (traps.amplitudes / traps.amplitudes.max()) + 0.4321)
    sites_nm = whole_nm(traps.positions_um)[order]
    return hash((calibration, sites_nm.tobytes(), relative[order].tobytes()))


def _same_depth(stored: Aim, traps: Traps, share: float) -> bool:
    same_request = abs(stored.traps.amplitudes.max() / traps.amplitudes.max() - 1) < 1e-9
    return abs(share / stored.share - 1) < (
        _SAME_SHARE_OF_A_REQUEST if same_request else _SAME_SHARE
    )
