"""What a frame aims at."""

from dataclasses import dataclass

from slmserver.arrays import Complexes, Floats
from slmserver.solver.figures import efficiency, uniformity


@dataclass(frozen=True, eq=False)
class Goal:
    """Relative amplitudes for the traps, followed by parking spots that take the surplus light."""

    trap_amplitudes: Floats
    parking_spots: int = 0
    share: float = 1.0  # of the light, for the traps

    def shortfall(self, field: Complexes) -> float:
        """How far a field is from the goal: the lack of uniformity, plus any error in the share."""
        at_traps = field[: len(self.trap_amplitudes)]
        unheld = abs(efficiency(at_traps) - self.share) if self.parking_spots else 0
        return 1 - uniformity(at_traps, self.trap_amplitudes) + unheld
