"""What depth means: the one place where requested amplitudes become those that are aimed at.

    requested amplitudes
      x gains          = wanted    A frame that stays up is described against these.
      x boosts         = boosted   A frame in mid-move is judged against these.
      / pixel factors  = aimed     A back end, which knows only point pixels, is given these.

Each of the three is scaled so that its squares sum to one. With parking spots, `share` sets the
scale itself, and grows by as much light as the boosts and the pixels need.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from slmserver.arrays import Bools, Complexes, Floats
from slmserver.compiling import REALS, taking
from slmserver.solver.traps import DARK, Traps

_NO_GAINS = np.empty(0)


class Steering(NamedTuple):
    """How far a frame in mid-move turns towards the phases that the move is to end on."""

    phases: Complexes  # of each spot at the end, parking spots included
    parts: Floats  # of the way from its last phase to that one, by which each spot turns


@dataclass(frozen=True, eq=False)
class Aim:
    """The traps that a frame is to show, and every factor that goes into their depths."""

    traps: Traps
    #: From feedback. They cancel errors that the solver cannot see, so they count as requested.
    gains: Floats | None = None
    #: Of the light, for the wanted amplitudes. It is over 1 if a move asks for more than there is.
    share: float = 1.0
    #: The light that fast traps will lose in a refresh. Only frames in mid-move have them.
    boosts: Floats | None = None
    #: The traps that must reach the effort's goal, if not all. Those that fade need not.
    carrying: Bools | None = None
    #: Only frames in mid-move have it.
    steering: Steering | None = None
    #: Each spot's real field over that of point pixels, parking spots included.
    pixel_factors: Complexes | None = None
    #: Whether those factors are this very mask's. If not, they allow for the mean loss alone.
    crosstalk_measured: bool = False

    @property
    def wanted(self) -> Floats:
        """The requested amplitudes with their gains, and zero for a dark trap."""
        return self._wanted_and_scale[0]

    @property
    def scale(self) -> float:
        """What `wanted` must be multiplied by to be in the units of the request."""
        return self._wanted_and_scale[1]

    def boosted(self) -> tuple[Floats, float]:
        """The amplitudes that the real light is to have, and the share of it that they need."""
        if self.boosts is None:
            return self.wanted, self.share
        amplitudes, norm = _normalised(self.wanted, self.boosts)
        return amplitudes, self.share * norm**2

    def aimed(self) -> tuple[Floats, float]:
        """The amplitudes and the share on point pixels that make the real light `boosted`."""
        amplitudes, share = self.boosted()
        norm = 1.0
        if self.pixel_factors is not None:
            amplitudes, norm = _normalised(
                amplitudes, 1 / abs(self.pixel_factors[: len(amplitudes)])
            )
        return amplitudes, min(share * norm**2, 1.0)

    def real(self, field: Complexes) -> Complexes:
        """The light of real pixels at all spots, given that of point pixels."""
        return field if self.pixel_factors is None else field * self.pixel_factors

    def at_rest(self, gains: Floats | None) -> "Aim":
        """The same traps at the same depth with these gains, for a frame that is to stay up."""
        return Aim(self.traps, gains, self.share)

    def share_for(self, other: "Aim") -> float:
        """The share at which the other's amplitudes stand for the depths that they do here."""
        growth = min(max(other.scale / self.scale, 1e-6), 1e6) ** 2
        return max(self.share * growth, 1e-9)

    @cached_property
    def _wanted_and_scale(self) -> tuple[Floats, float]:
        return _wanted(self.traps.amplitudes, _NO_GAINS if self.gains is None else self.gains)


@taking(REALS, REALS)
def _normalised(amplitudes: Floats, factors: Floats) -> tuple[Floats, float]:
    """The amplitudes times their factors, if there are any, over their norm; and that norm."""
    result, total = amplitudes.copy(), 0.0
    for trap in range(len(result)):
        result[trap] *= factors[trap] if len(factors) else 1.0
        total += result[trap] * result[trap]
    return result / math.sqrt(total), math.sqrt(total)


@taking(REALS, REALS)
def _wanted(amplitudes: Floats, gains: Floats) -> tuple[Floats, float]:
    relative, most = amplitudes.copy(), amplitudes.max()
    for trap in range(len(relative)):
        relative[trap] /= most  # so that no square can overflow
        relative[trap] *= relative[trap] >= DARK
    wanted, norm = _normalised(relative, gains)
    return wanted, norm * most


def padded(amplitudes: Floats, spots: int) -> Floats:
    """The traps' amplitudes, followed by a zero for each parking spot."""
    if spots == len(amplitudes):
        return amplitudes
    return np.concatenate([amplitudes, np.zeros(spots - len(amplitudes))])
