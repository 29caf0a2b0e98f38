"""The speed baseline: the published WPGS update as a lab would first write it in NumPy.

It is deliberately not the `direct` back end, so that tuning that cannot move the yardstick.
"""

import numpy as np

from slmserver.arrays import Complexes, Floats
from slmserver.optics import Optics


class Baseline:
    """Single-precision matrix products, a uniform beam, and no 8-bit mask."""

    def __init__(self, optics: Optics, pixels: Complexes, field: Complexes) -> None:
        self._optics = optics
        self._pixels = pixels.astype(np.complex64)
        self._weights = np.ones(len(field))
        self.field = field

    def update(self, positions_um: Floats, amplitudes: Floats, iterations: int = 5) -> None:
        x, y = self._optics.axes
        tilt_x, tilt_y, curvature, _ = self._optics.gratings(positions_um)
        to_x, to_y = (
            np.exp(
                -2j
                * np.pi
                * (
                    tilt[:, None] * axis.pixels
                    + curvature[:, None] * (axis.pixels**2 - axis.mean(2))
                )
            ).astype(np.complex64)
            for tilt, axis in ((tilt_x, x), (tilt_y, y))
        )
        from_x, from_y = to_x.conj(), to_y.conj().T

        def forward() -> Complexes:
            field: Complexes = (
                np.einsum("nr,nr->n", to_x @ self._pixels.T, to_y) / self._pixels.size
            )
            return field

        target = amplitudes * self.field / np.abs(self.field)
        for _ in range(iterations):
            field = forward()
            self._weights *= amplitudes / np.abs(field)
            self._weights /= self._weights.mean()
            scale = np.vdot(target, self._weights * field) / np.vdot(target, target)
            light = (from_y * (self._weights * scale * target).astype(np.complex64)) @ from_x
            self._pixels = light / np.abs(light).clip(1e-30)
        self.field = forward()
