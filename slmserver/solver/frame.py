"""What the solver returns."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from slmserver.arrays import Complexes, Floats, Integers, Mask
from slmserver.backends.base import NO_SPOTS, Spots
from slmserver.solver.traps import Traps


class Handover(NamedTuple):
    """What one frame hands to the next. It is internal, and may change in any release."""

    spots: Spots
    share: float = 1.0  # of the light, as asked for the traps
    gains: Floats | None = None  # from feedback
    calibration: str = ""  # the digest of the one that the mask was made with
    factors: Complexes | None = None  # of real pixels; see `Aim`
    exact: bool = False
    boosts: Floats | None = None  # from low_flicker

    @property
    def field(self) -> Complexes:
        """The real one, at all spots."""
        return self.spots.field if self.factors is None else self.spots.field * self.factors


@dataclass(frozen=True, kw_only=True, eq=False)
class Frame:
    """A mask and the light that it makes. The arrays are read-only and in the request's order.

    `field` is that of the 8-bit mask itself, scaled so that abs(field)**2 is a trap's share of the
    light. `q_min` and `max_phase_step_rad` compare it with the frame before, over the traps that
    are lit in both; with no such trap they are 1 and 0.
    """

    mask: Mask
    positions_um: Floats
    amplitudes: Floats
    ids: Integers
    field: Complexes
    iterations: int
    uniformity: float
    efficiency: float
    q_min: float
    max_phase_step_rad: float
    timing_ms: dict[str, float]
    warnings: tuple[str, ...]
    handover: Handover

    @property
    def traps(self) -> Traps:
        return Traps(self.positions_um, self.amplitudes, self.ids)

    @property
    def aimed(self) -> Floats:
        """The amplitudes with feedback's gains."""
        gains = self.handover.gains
        return self.amplitudes if gains is None else self.amplitudes * gains

    def handing_over(self, **changes: Any) -> "Frame":
        """The same frame, with other values for the next one to start from."""
        return replace(self, handover=self.handover._replace(**changes))


def bare_frame(mask: Mask) -> Frame:
    """A mask that was not made from traps. The next frame starts cold."""
    return Frame(
        mask=mask,
        positions_um=np.empty((0, 3)),
        amplitudes=np.empty(0),
        ids=np.empty(0, np.int64),
        field=NO_SPOTS.field,
        iterations=0,
        uniformity=1.0,
        efficiency=0.0,
        q_min=1.0,
        max_phase_step_rad=0.0,
        timing_ms={},
        warnings=(),
        handover=Handover(NO_SPOTS),
    )
