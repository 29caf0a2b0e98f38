"""What the solver returns."""

from dataclasses import dataclass, replace

import numpy as np

from slmserver.arrays import Complexes, Floats, Integers, Mask
from slmserver.backends.base import NO_SPOTS, Spots
from slmserver.solver import figures
from slmserver.solver.aim import Aim
from slmserver.solver.traps import Traps


@dataclass(frozen=True, kw_only=True, eq=False)
class Frame:
    """A mask and the light that it makes. The arrays are read-only and in the request's order.

    `field` is that of the 8-bit mask itself, scaled so that abs(field)**2 is a trap's share of the
    light. `uniformity` is against the requested amplitudes. `q_min` and `max_phase_step_rad`
    compare the field with the frame before, over the traps that are lit in both; with no such trap
    they are 1 and 0.
    """

    mask: Mask
    field: Complexes
    iterations: int = 0
    uniformity: float = 1.0
    efficiency: float = 0.0
    q_min: float = 1.0
    max_phase_step_rad: float = 0.0
    timing_ms: dict[str, float]
    warnings: tuple[str, ...] = ()
    # The next frame starts from the rest. They are internal, and may change in any release.
    aim: Aim
    spots: Spots = NO_SPOTS
    calibration: str = ""  # the digest of the one that the mask was made with
    estimated: bool = False  # whether the field is that of a coarse panel, as in a streamed move

    @property
    def positions_um(self) -> Floats:
        """N x 3, as requested."""
        return self.aim.traps.positions_um

    @property
    def amplitudes(self) -> Floats:
        """As requested."""
        return self.aim.traps.amplitudes

    @property
    def ids(self) -> Integers:
        """As requested."""
        return self.aim.traps.ids

    @property
    def parks(self) -> bool:
        """Whether there are parking spots."""
        return len(self.spots.field) > len(self.field)

    @property
    def has_surplus(self) -> bool:
        """Whether there was more light than the traps' share, so that some was parked."""
        return bool(self.spots.amplitudes[len(self.field) :].any())

    def with_light(self, aim: Aim, spots: Spots) -> "Frame":
        """The same frame, described by a better measurement of its light."""
        field = aim.real(spots.field)[: len(self.field)]
        return replace(
            self,
            aim=aim,
            spots=spots,
            field=field,
            uniformity=figures.uniformity(field, aim.wanted),
            efficiency=figures.efficiency(field),
            estimated=False,
        )


def bare_frame(mask: Mask) -> Frame:
    """A frame for a mask that was not made from traps. The next frame starts cold."""
    no_traps = Traps(np.empty((0, 3)), np.empty(0), np.empty(0, np.int64))
    return Frame(mask=mask, field=NO_SPOTS.field, timing_ms={}, aim=Aim(no_traps))
