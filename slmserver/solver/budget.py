"""When a frame may stop iterating."""

import math
import time

from slmserver.arrays import Complexes, Floats
from slmserver.solver import figures

_RENDER = 1.7  # the last iteration and the figures, in ordinary iterations


class Budget:
    """Each iteration is expected to take as long as the one before."""

    def __init__(self, budget_ms: float | None, uniformity_goal: float | None) -> None:
        if budget_ms is not None and not 0 < budget_ms < math.inf:
            raise ValueError(f"budget_ms must be a positive number, not {budget_ms}")
        if uniformity_goal is not None and not 0 < uniformity_goal < 1:
            raise ValueError(f"uniformity_goal must be between 0 and 1, not {uniformity_goal}")
        self._budget_s, self._goal = (budget_ms or math.inf) / 1e3, uniformity_goal
        self._iteration_s = 0.0
        #: Of the present frame, but for the last.
        self.iterations = 0

    def begin(self, began_s: float, amplitudes: Floats) -> None:
        self._end_s, self._amplitudes = began_s + self._budget_s, amplitudes
        self._last_s, self._met, self.iterations = time.perf_counter(), False, 0

    def note(self, field: Complexes) -> None:
        """An iteration has ended with this field."""
        now_s = time.perf_counter()
        self._iteration_s, self._last_s = now_s - self._last_s, now_s
        self.iterations += 1
        if self._goal is not None:
            self._met = figures.uniformity(field, self._amplitudes) >= self._goal

    def allows(self, iterations: int) -> bool:
        """Whether that many more, before the last, are wanted and fit."""
        if not self.iterations:  # with no correction at all, the depths drift from frame to frame
            return True
        needed_s = (iterations + _RENDER) * self._iteration_s
        return not self._met and time.perf_counter() + needed_s <= self._end_s
