"""Other ways to make a frame, for the benchmark. Both need the extra `peers`, and use the CPU."""

import sys
import time
import warnings
from contextlib import redirect_stdout
from typing import Any

import numpy as np

from slmserver.arrays import Complexes, Floats, Mask
from slmserver.backends.base import Propagator, Setpoint
from slmserver.optics import Optics
from slmserver.optics.phasors import phasors
from slmserver.solver.methods import Default, Method

_ITERATIONS = 5
_TOLERANCE = 1e-4


class FinufftPanel:
    """Plans are made once, and with the oversampling that is fastest, which is also ours."""

    def __init__(self, optics: Optics) -> None:
        import finufft

        self.optics = optics
        options = {"eps": _TOLERANCE, "dtype": "complex64", "upsampfac": 1.25}
        self.to_panel = finufft.Plan(1, optics.shape, isign=1, **options)
        self.to_traps = finufft.Plan(2, optics.shape, isign=-1, **options)


class FinufftPropagator(Propagator):
    """One 2D transform each way for each depth, with a uniform beam."""

    def __init__(self, panel: FinufftPanel, positions_um: Floats) -> None:
        self._panel, (x, y) = panel, panel.optics.axes
        tilt_x, tilt_y, curvature, piston = panel.optics.gratings(positions_um)
        shift_x, shift_y = x.pixels[len(x.pixels) // 2], y.pixels[len(y.pixels) // 2]
        self._pistons = np.exp(2j * np.pi * (piston + tilt_x * shift_x + tilt_y * shift_y))
        self._planes = []
        for depth in np.unique(curvature):
            traps = np.flatnonzero(curvature == depth)
            points = [(2 * np.pi * tilt[traps]).astype(np.float32) for tilt in (tilt_y, tilt_x)]
            along = [phasors(2 * np.pi * (depth * axis.pixels**2 % 1)) for axis in (y, x)]
            self._planes.append((traps, points, np.outer(*along) if depth else None))

    def project(self, drive: Complexes) -> Complexes:
        light = self._backward(drive)
        light *= 1 / np.maximum(np.abs(light), 1e-15)
        return self._forward(light)

    def render(self, drive: Complexes) -> tuple[Mask, Complexes]:
        turns = np.angle(self._backward(drive)) * np.float32(128 / np.pi)
        mask = np.rint(turns).astype(np.int16).astype(np.uint8)
        return mask, self.measure(mask)

    def measure(self, mask: Mask) -> Complexes:
        return self._forward(phasors(np.arange(256) * (np.pi / 128))[mask])

    def _backward(self, drive: Complexes) -> Complexes:
        total, drive = None, (drive * self._pistons).astype(np.complex64)
        for traps, points, lens in self._planes:
            self._panel.to_panel.setpts(*points)
            light = self._panel.to_panel.execute(drive[traps])
            if lens is not None:
                light *= lens
            total = light if total is None else np.add(total, light, out=total)
        return np.asarray(total)

    def _forward(self, light: Complexes) -> Complexes:
        field = np.empty(len(self._pistons), complex)
        for traps, points, lens in self._planes:
            self._panel.to_traps.setpts(*points)
            field[traps] = self._panel.to_traps.execute(
                light if lens is None else light * lens.conj()
            )
        return field * self._pistons.conj() / light.size


class FinufftFrames:
    """Our default method, on FINUFFT."""

    def __init__(self, optics: Optics, positions_um: Floats, amplitudes: Floats) -> None:
        self._panel, self._origin = FinufftPanel(optics), np.arange(len(amplitudes))
        amplitudes = amplitudes / np.sqrt(np.sum(amplitudes**2))
        seed = amplitudes * np.exp(2j * np.pi * np.random.default_rng(0).random(len(amplitudes)))
        ones = np.ones(len(seed))
        self._setpoint = Setpoint(amplitudes, 0 * amplitudes, seed, ones, ones, 0 * ones)
        light = FinufftPropagator(self._panel, positions_um)
        self.hologram = light.advance(Method(), None, 0 * self._origin - 1, self._setpoint)

    def time_frame(self, positions_um: Floats) -> dict[str, float]:
        began_s, light = time.perf_counter(), FinufftPropagator(self._panel, positions_um)
        rule = Default(_ITERATIONS)
        self.hologram = light.advance(rule, self.hologram, self._origin, self._setpoint)
        return {"ms": 1e3 * (time.perf_counter() - began_s), "position_error_um": 0.0}


class SlmsuiteFrames:
    """Its SpotHologram, which rounds traps to an FFT's grid, is flat, and lets their phases go."""

    def __init__(self, optics: Optics, amplitudes: Floats, padding: int) -> None:
        # It takes to the GPU whenever it can import CuPy.
        with warnings.catch_warnings(action="ignore"), redirect_stdout(sys.stderr):
            cupy, sys.modules["cupy"] = sys.modules.get("cupy"), None  # type: ignore[assignment]
            try:
                from slmsuite.holography.algorithms import SpotHologram
            finally:
                del sys.modules["cupy"]
                sys.modules.update({"cupy": cupy} if cupy else {})
        self._make, self._optics, self._amplitudes = SpotHologram, optics, amplitudes
        self._shape = padding * np.array(optics.shape)
        self._phase: Any = None

    def time_frame(self, positions_um: Floats) -> dict[str, float]:
        """Setting the hologram up for the new positions is not counted."""
        cell_um = self._optics.field_of_view_um / self._shape[::-1, None]
        wanted = positions_um[:, :2].T / cell_um + self._shape[::-1, None] // 2
        hologram = self._make(
            tuple(self._shape.tolist()), wanted, basis="knm", spot_amp=self._amplitudes,
            slm_shape=self._optics.shape, phase=self._phase,
        )  # fmt: skip
        began_s = time.perf_counter()
        hologram.optimize("WGS-Kim", maxiter=_ITERATIONS, verbose=False)
        self._phase = hologram.get_phase()
        ms = 1e3 * (time.perf_counter() - began_s)
        errors_um = np.linalg.norm((hologram.spot_knm_rounded - wanted) * cell_um, axis=0)
        return {"ms": ms, "position_error_um": float(errors_um.max())}
