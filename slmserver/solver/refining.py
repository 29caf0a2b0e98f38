"""Iterations that run on the host, one sweep at a time, for as long as a `Progress` allows."""

from collections.abc import Callable, Iterator

import numpy as np

from slmserver.arrays import Complexes, Floats
from slmserver.backends.base import Setpoint
from slmserver.solver import steps
from slmserver.solver.anderson import Anderson
from slmserver.solver.effort import Progress
from slmserver.solver.figures import uniformity
from slmserver.solver.methods import Method

# More would gain about 1% of efficiency at rest, which the first steps of a move lose again.
_FREE_ITERATIONS = 7
# These are powers of the correction to a weight. The whole of it oscillates among few traps.
_COLD_POWER, _TURNING_POWER, _CAREFUL_POWER = 0.6, 0.4, 0.12
# A thin pattern, such as a chain, may have no even hologram near its present phases. So each stage
# lets them turn further, towards those that use the light best. The last costs 15% in one refresh.
_TURNS_RAD = (0.3, 0.45, 0.6, 0.7, 0.8, 0.8, 0.8)
_TURNING_ITERATIONS, _MIXED_ITERATIONS = 8, 12


class Search:
    """A search for a better drive, from this one. `sweep` gives a drive's field.

    The spots are held near their `phases`. A schedule is a generator of the drives to try, each
    made from the field of the one before.
    """

    def __init__(
        self,
        sweep: Callable[[Complexes], Complexes],
        method: Method,
        setpoint: Setpoint,
        phases: Complexes,
        start: tuple[Complexes, Complexes],
    ) -> None:
        self._sweep, self._method, self._setpoint, self._phases = sweep, method, setpoint, phases
        self._drive, self._field = self._best = start

    def run(self, schedule: Iterator[Complexes], progress: Progress) -> Complexes:
        """Try the schedule's drives until `progress` says stop, and give the best."""
        progress.begin_extra(self._field)
        while progress.allows(1):
            self._try(next(schedule))
            progress.note(self._field)
            if progress.gained:
                self._best = self._drive, self._field
        return self._best[0]

    def free_phases(self, limits_rad: Floats) -> None:
        """Let the spots turn this far towards efficient phases, by weighted Gerchberg-Saxton."""
        turned = self._phases
        for _ in range(_FREE_ITERATIONS):
            turned = self._turned(limits_rad)
            self._try(self._weighted(_COLD_POWER, turned))
        self._phases, self._best = turned, (self._drive, self._field)

    def mixed(self, slack_rad: float = steps.PHASE_SLACK_RAD) -> Iterator[Complexes]:
        """The schedule of the default method's own steps, which is the quickest."""
        mixer = Anderson()
        while True:
            residual = steps.residual(self._field, self._amplitudes(), self._phases, slack_rad)
            yield mixer.step(self._drive, residual)

    def ever_freer(self) -> Iterator[Complexes]:
        """The schedule for a warm frame, which disturbs the phases no more than it must."""
        for turn_rad in (0.0, *_TURNS_RAD):
            for _ in range(_TURNING_ITERATIONS if turn_rad else 0):
                yield self._weighted(_TURNING_POWER, self._turned(turn_rad))
            mixed = self.mixed(turn_rad or steps.PHASE_SLACK_RAD)
            yield from (next(mixed) for _ in range(_MIXED_ITERATIONS))
        # Pixels that low_flicker holds make the light jump, which misleads the mixer. Small steps
        # in the weights alone are slow, but sure.
        (self._drive, self._field), power = self._best, _CAREFUL_POWER
        while True:
            before = 1 - uniformity(self._field, self._setpoint.amplitudes)
            yield self._weighted(power, steps.unit(self._drive))
            if 1 - uniformity(self._field, self._setpoint.amplitudes) > 1.1 * before:  # overshot
                power = max(0.7 * power, _CAREFUL_POWER / 4)

    def _turned(self, limit_rad: Floats | float) -> Complexes:
        turns_rad = np.angle(self._field * self._phases.conj()).clip(-limit_rad, limit_rad)
        return self._phases * np.exp(1j * turns_rad)

    def _try(self, drive: Complexes) -> None:
        self._drive, self._field = drive, self._sweep(drive)

    def _amplitudes(self) -> Floats:
        return self._method.amplitudes(self._setpoint, self._field)

    def _weighted(self, power: float, phases: Complexes) -> Complexes:
        correction = steps.ratio(self._amplitudes(), np.abs(self._field)) ** power
        return steps.normalised(np.abs(self._drive) * correction * phases)
