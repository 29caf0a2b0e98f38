"""The amplitudes that a frame aims at."""

from dataclasses import dataclass

import numpy as np

from slmserver.arrays import Complexes, Floats
from slmserver.solver.figures import efficiency, uniformity


@dataclass(frozen=True, eq=False)
class Goal:
    """Relative amplitudes for the traps, followed by parking spots that take the surplus light."""

    trap_amplitudes: Floats
    parking_spots: int = 0
    hold_efficiency: float = 1.0

    def amplitudes(self, total_efficiency: float) -> Floats:
        """One for each spot, with a sum of squares of one, if all together get this much light."""
        if not self.parking_spots:
            return self.trap_amplitudes
        share = self.hold_efficiency / max(total_efficiency, self.hold_efficiency)
        parked = np.full(self.parking_spots, np.sqrt((1 - share) / self.parking_spots))
        return np.concatenate([self.trap_amplitudes * np.sqrt(share), parked])

    def amplitudes_for(self, field: Complexes) -> Floats:
        return self.amplitudes(efficiency(field)) if self.parking_spots else self.trap_amplitudes

    def shortfall(self, field: Complexes) -> float:
        """How far a field is from the goal: the lack of uniformity, plus any error in the share."""
        at_traps = field[: len(self.trap_amplitudes)]
        unheld = abs(efficiency(at_traps) - self.hold_efficiency) if self.parking_spots else 0
        return 1 - uniformity(at_traps, self.trap_amplitudes) + unheld
