"""What the solver returns."""

from dataclasses import dataclass

from slmserver.arrays import Complexes, Floats, Integers, Mask
from slmserver.backends.base import Spots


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
    _spots: Spots
    _share: float = 1.0  # what was asked for, of the light
