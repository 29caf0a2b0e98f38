"""Anderson mixing (D. G. Anderson, J. ACM 12, 547, 1965), for a fixed point in few steps."""

import numpy as np

from slmserver.arrays import Complexes, Floats

_DEPTH = 6
_DAMPING = 1e-6
_SHORTEST_STEP = 0.1


class Anderson:
    """Seeks the point at which a residual vanishes, given that point + residual is a fair step."""

    def __init__(self) -> None:
        # The problem is linear over the reals only, so complex numbers count as pairs.
        self._history: Floats = np.empty(0)  # (point or residual, step, 2 N), used as a ring
        self._steps = 0

    def step(self, point: Complexes, residual: Complexes) -> Complexes:
        """Blend the points so far to the least residual, and step on from there."""
        if not self._steps:
            self._history = np.empty((2, _DEPTH, 2 * len(point)))
        now = np.array([point, residual]).view(float)
        earlier = min(self._steps, _DEPTH)
        moves, effects = self._history[:, :earlier] - now[:, None]
        self._history[:, self._steps % _DEPTH] = now
        self._steps += 1
        if not earlier:
            return point + residual
        # einsum, not @: BLAS would wake its own threads, which then spin on the sweep's cores.
        gram = np.einsum("ik,jk->ij", effects, effects)
        size = gram.trace() + 1e-30
        gram.flat[:: earlier + 1] += _DAMPING * size
        blend = np.linalg.solve(gram, -np.einsum("ik,k->i", effects, now[1]))
        # A few traps answer a change several times more strongly than many do. Step less far then.
        length = min(max(-np.einsum("ik,ik->", moves, effects) / size, _SHORTEST_STEP), 1.0)
        blended = np.einsum("i,ik->k", blend, moves + length * effects)
        stepped: Complexes = point + length * residual + blended.view(complex)
        return stepped
