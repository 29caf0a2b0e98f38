"""The direct sum over pixels as matrix products, for any array library with NumPy's interface."""

from collections.abc import Callable
from typing import Any

import numpy as np

from slmserver.arrays import Complexes, Floats, Mask
from slmserver.optics import Calibration, Optics

# Traps handled at once, which bounds the temporaries.
_BATCH = 1024


class DirectBackend:
    """`xp` is the array module, and `to_host` turns one of its arrays into a NumPy array."""

    name = "direct"

    def __init__(
        self,
        optics: Optics,
        calibration: Calibration,
        xp: Any = np,
        to_host: Callable[[Any], Any] = np.asarray,
    ) -> None:
        self.optics, self.xp, self.to_host = optics, xp, to_host
        self.levels = int(calibration.two_pi_grey)
        x, y = optics.axes
        self.beam = xp.asarray(np.outer(y.beam, x.beam), dtype=xp.float32)
        correction = calibration.correction_waves
        self.correction_waves = xp.asarray(
            0.0 if correction is None else correction % 1, dtype=xp.float32
        )

    def plan(self, positions_um: Floats) -> "DirectPropagator":
        return DirectPropagator(self, positions_um)


class DirectPropagator:
    """A grating is the outer product of a factor along x and one along y."""

    def __init__(self, backend: DirectBackend, positions_um: Floats) -> None:
        self._backend, self._xp = backend, backend.xp
        x, y = backend.optics.axes
        tilt_x, tilt_y, curvature, piston = backend.optics.gratings(positions_um)
        self._piston = np.exp(2j * np.pi * piston)
        self._batches = []
        for first in range(0, len(positions_um), _BATCH):
            batch = slice(first, first + _BATCH)
            along_x = self._factor(tilt_x[batch], curvature[batch], x.pixels)
            along_y = self._factor(tilt_y[batch], curvature[batch], y.pixels)
            self._batches.append((batch, along_x, along_y))

    def project(self, drive: Complexes) -> Complexes:
        pixels = self._backward(drive)
        return self._forward(pixels / self._xp.maximum(self._xp.abs(pixels), 1e-15))

    def render(self, drive: Complexes) -> tuple[Mask, Complexes]:
        xp, backend = self._xp, self._backend
        turns = xp.angle(self._backward(drive)) / (2 * np.pi) + backend.correction_waves
        grey = (xp.rint(turns * backend.levels) % backend.levels).astype(xp.uint8)
        return backend.to_host(grey), self._forward(self._pixels(grey))

    def measure(self, mask: Mask) -> Complexes:
        return self._forward(self._pixels(self._xp.asarray(mask)))

    def _factor(self, tilt: Floats, curvature: Floats, pixels: Floats) -> Any:
        xp = self._xp
        u = xp.asarray(pixels)
        turns = xp.outer(xp.asarray(tilt), u) + xp.outer(xp.asarray(curvature), u * u)
        return self._phasor(turns - xp.rint(turns))

    def _phasor(self, turns: Any) -> Any:
        angle = (2 * np.pi * turns).astype(self._xp.float32)
        return self._xp.cos(angle) + 1j * self._xp.sin(angle)

    def _pixels(self, grey: Any) -> Any:
        backend = self._backend
        turns = grey.astype(self._xp.float32) / backend.levels
        return self._phasor(turns - backend.correction_waves)

    def _backward(self, drive: Complexes) -> Any:
        on_device = self._xp.asarray(drive * self._piston, dtype=self._xp.complex64)
        return sum((y * on_device[batch, None]).T @ x for batch, x, y in self._batches)

    def _forward(self, pixels: Any) -> Complexes:
        # Conjugating the light and the result spares conjugating both factors.
        light = (pixels * self._backend.beam).conj().T
        sums = [((x @ light) * y).sum(axis=1) for _, x, y in self._batches]
        field: Complexes = self._backend.to_host(self._xp.concatenate(sums)) * self._piston
        return field.conj()
