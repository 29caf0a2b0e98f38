"""Anderson mixing (D. G. Anderson, J. ACM 12, 547, 1965), for a fixed point in few steps.

Like the rules that use it, this is straight-line code that a GPU back end can trace.
"""

from collections import deque
from typing import Any

import numpy as np

from slmserver.arrays import Complexes
from slmserver.solver.steps import inner, plus

_DEPTH = 5
_DAMPING = 1e-5  # enough to keep the equations positive definite in single precision
_SHORTEST_STEP = 0.1
_CAUTION = 0.8  # the step that is best on average overshoots for the worst trap


class Anderson:
    """Seeks the point at which a residual vanishes, given that point + residual is a fair step."""

    def __init__(self) -> None:
        self._history: deque[tuple[Complexes, Complexes]] = deque(maxlen=_DEPTH)
        self._length: Any = 1.0

    def step(self, point: Complexes, residual: Complexes) -> Complexes:
        """Blend the points so far to the least residual, and step on from there."""
        moves = [earlier - point for earlier, _ in self._history]
        effects = [earlier - residual for _, earlier in self._history]
        self._history.append((point, residual))
        if not moves:
            return point + residual
        gram = [[inner(a, b) for b in effects[: k + 1]] for k, a in enumerate(effects)]
        size = sum(row[-1] for row in gram) + 1e-25
        for row in gram:
            row[-1] = row[-1] + _DAMPING * size
        blend = _solve(gram, [-inner(effect, residual) for effect in effects])
        # A few traps answer a change several times more strongly than many do. Step less far then.
        length = -_CAUTION * sum(map(inner, moves, effects)) / size
        self._length = np.minimum(np.maximum(length / _CAUTION, _SHORTEST_STEP), 1.0)
        length = np.minimum(np.maximum(length, _SHORTEST_STEP), 1.0)
        for weight, move, effect in zip(blend, moves, effects, strict=True):
            point, residual = plus(point, weight, move), plus(residual, weight, effect)
        return plus(point, length, residual)

    def step_alone(self, point: Complexes, residual: Complexes) -> Complexes:
        """A plain step, for a residual that would spoil the blend: that of another problem."""
        return plus(point, self._length, residual)


def _solve(lower: list[list[Any]], values: list[Any]) -> list[Any]:
    """Solve positive definite equations, given by their lower triangle, by elimination."""
    if not values:
        return []
    *others, (*column, pivot) = lower
    factors = [entry / pivot for entry in column]
    reduced = [
        [entry - factors[i] * column[j] for j, entry in enumerate(row)]
        for i, row in enumerate(others)
    ]
    known = _solve(
        reduced,
        [value - factor * values[-1] for value, factor in zip(values, factors, strict=False)],
    )
    return [*known, values[-1] / pivot - sum(f * x for f, x in zip(factors, known, strict=True))]
