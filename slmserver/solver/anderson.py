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
        self._points: list[Floats] = []
        self._residuals: list[Floats] = []

    def step(self, point: Complexes, residual: Complexes) -> Complexes:
        """Blend the points so far to the least residual, and step on from there."""
        self._points = [*self._points[-_DEPTH:], point.view(float)]
        self._residuals = [*self._residuals[-_DEPTH:], residual.view(float)]
        if len(self._points) == 1:
            return point + residual
        points, residuals = np.array(self._points), np.array(self._residuals)
        moves, effects = points[:-1] - points[-1], residuals[:-1] - residuals[-1]
        # einsum, not @: BLAS would wake its own threads, which then spin on the sweep's cores.
        gram = np.einsum("ik,jk->ij", effects, effects)
        size = gram.trace() + 1e-30
        blend = np.linalg.solve(
            gram + _DAMPING * size * np.eye(len(gram)),
            -np.einsum("ik,k->i", effects, residuals[-1]),
        )
        # A few traps answer a change several times more strongly than many do. Step less far then.
        length = min(max(-np.einsum("ik,ik->", moves, effects) / size, _SHORTEST_STEP), 1.0)
        blended = np.einsum("i,ik->k", blend, moves + length * effects)
        stepped: Complexes = (points[-1] + length * residuals[-1] + blended).view(complex)
        return stepped
