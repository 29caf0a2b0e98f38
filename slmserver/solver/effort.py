"""How long a frame iterates. `Progress.allows` is the one rule that decides it."""

import math
import time
from collections.abc import Callable
from typing import NamedTuple

from slmserver.arrays import Complexes
from slmserver.interruption import checkpoint

EVEN = 0.99  # the uniformity that a frame at rest is to have
_WORTHWHILE = 0.9  # an iteration is a gain if it leaves less than this part of the unevenness
_RENDER = 1.7  # the last iteration and the figures, in ordinary iterations


class Effort(NamedTuple):
    """What a frame may spend, and what it is to reach.

    The method runs first. With no `extra` iterations it may stop short, on reaching the `goal`.
    With them it runs to its end, and they follow until the goal is reached. The time budget can
    end either.
    """

    iterations: int | None = None  # of the method, in place of the solver's own number
    extra: int = 0
    goal: float = math.inf  # a uniformity
    budget_s: float = math.inf
    patience: float = math.inf  # how many iterations in a row may bring no gain
    at_rest: bool = False  # the frame will stay up, so the crosstalk of its mask is measured
    #: With a number the frame starts cold, and the traps' phases may turn by that much to suit it.
    turn_rad: float | None = None

    @property
    def may_stop_short(self) -> bool:
        """Whether the method's own iterations may be cut."""
        return self.budget_s < math.inf or (self.goal < math.inf and not self.extra)


#: For a frame in mid-move.
ON_THE_WAY = Effort(extra=32, goal=0.96)
#: For one that stays up. The goal leaves room for what grey levels and crosstalk will cost.
AT_REST = Effort(extra=212, goal=0.994, at_rest=True)
#: For one that stays up, and keeps the phases of the frame before but nothing of its mask.
AFRESH = AT_REST._replace(turn_rad=0.0)
#: For a drive from nothing. Traps that overlap never converge, so its patience is short.
COLD_START = Effort(extra=92, goal=0.999, patience=8)
#: For the tries with crosstalk, each of which counts as one iteration here.
CROSSTALK = Effort(extra=11, goal=EVEN)


def usual_effort(budget_ms: float | None, uniformity_goal: float | None) -> Effort:
    """The effort that a solver's settings ask for. Raises ValueError."""
    if budget_ms is not None and not 0 < budget_ms < math.inf:
        raise ValueError(f"budget_ms must be a positive number, not {budget_ms}")
    if uniformity_goal is not None and not 0 < uniformity_goal < 1:
        raise ValueError(f"uniformity_goal must be between 0 and 1, not {uniformity_goal}")
    return Effort(goal=uniformity_goal or math.inf, budget_s=(budget_ms or math.inf) / 1e3)


class Progress:
    """A frame's iterations so far, against its effort. `judge` gives a field's uniformity."""

    def __init__(
        self, effort: Effort, judge: Callable[[Complexes], float], began_s: float = 0.0
    ) -> None:
        self._effort, self._judge, self._deadline_s = effort, judge, began_s + effort.budget_s
        self._goal = math.inf if effort.extra else effort.goal
        self._limit, self._best, self._since_gain = math.inf, -math.inf, 0
        self._noted_s, self._iteration_s = time.perf_counter(), 0.0
        self.iterations = 0

    def begin_extra(self, field: Complexes) -> None:
        """The method has ended with this field, which the extra iterations are to better."""
        self._goal, self._limit = self._effort.goal, self.iterations + self._effort.extra
        self._best, self._since_gain = self._judge(field), 0
        self._noted_s = time.perf_counter()

    def note(self, field: Complexes) -> None:
        """An iteration has ended with this field. This is also where a frame can be stopped."""
        checkpoint()
        now_s, uniformity = time.perf_counter(), self._judge(field)
        self._iteration_s, self._noted_s = now_s - self._noted_s, now_s
        self.iterations += 1
        self._since_gain += 1
        if uniformity >= self._goal or 1 - uniformity < _WORTHWHILE * (1 - self._best):
            self._best, self._since_gain = uniformity, 0

    @property
    def gained(self) -> bool:
        """Whether the latest iteration is the one to keep so far."""
        return self._since_gain == 0

    def allows(self, iterations: int) -> bool:
        """Whether that many more, before the one that renders the mask, are wanted and fit."""
        if self._best == -math.inf and not self.iterations:
            return True  # with no correction at all, the depths would drift from frame to frame
        needed_s = (iterations + _RENDER) * self._iteration_s  # each as long as the one before
        return (
            self._best < self._goal  # which is false for NaN too
            and self.iterations + iterations <= self._limit
            and self._since_gain < self._effort.patience
            and time.perf_counter() + needed_s <= self._deadline_s
        )
