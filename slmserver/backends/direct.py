"""The direct sum over pixels as matrix products, on NumPy or on CuPy."""

from typing import Any

import numpy as np

from slmserver.arrays import Complexes, Floats, Mask
from slmserver.backends.base import Backend, Propagator
from slmserver.optics import CalibratedOptics

_BATCH = 1024  # traps in one product, which bounds the temporaries


class Panel:
    """This holds the panel's constants and working arrays, as arrays of the module `xp`."""

    def __init__(self, xp: Any, optics: CalibratedOptics) -> None:
        x, y = optics.axes
        added, response = optics.added_waves, optics.response
        self.xp, self.levels, self.tabulated = xp, response.levels, response.tabulated
        self.columns, self.rows = xp.asarray(x.pixels), xp.asarray(y.pixels)
        self.beam = xp.asarray(optics.beam)
        self.correction_waves = 0.0 if added is None else xp.asarray(added)
        if self.tabulated:
            self.greys = xp.asarray(response.greys)
            self.grey_waves = xp.asarray(response.waves.astype(np.float32))
        self.indices, self.ramp = xp.empty(optics.shape, np.int32), optics.ramp
        levels = np.clip(self.ramp.levels.astype(float), *self.ramp.centres)
        self.ramp_waves = xp.asarray((levels / abs(self.ramp.per_wave)).astype(np.float32))
        self.ramp_greys = xp.asarray(self.ramp.greys)
        # A product with these sums each row. With one column and one trap, CuPy would allocate.
        self.ones = xp.asarray(np.ones((optics.height, 2), np.complex64))
        self.pixels, self.more_pixels = (xp.empty(optics.shape, np.complex64) for _ in range(2))
        self.reals, self.more_reals = (xp.empty(optics.shape, np.float32) for _ in range(2))
        self.by_row = xp.empty((_BATCH, optics.height), np.complex64)
        self.sums = xp.empty((_BATCH, 2), np.complex64)


class Products:
    """These are the sweeps for one set of gratings, as matrix products.

    A grating is the outer product of a factor along x and one along y. `gratings` is 4 x N, as from
    `Optics.gratings`. The sweeps read and write the caller's arrays, complex64 and uint8, and
    neither allocate nor wait.
    """

    def __init__(self, panel: Panel, gratings: Any) -> None:
        self._panel, self._xp = panel, panel.xp
        self._batches = []
        for first in range(0, gratings.shape[1], _BATCH):
            batch = slice(first, first + _BATCH)
            tilt_x, tilt_y, curvature, piston = (gratings[k, batch, None] for k in range(4))
            along_x = self._factor((tilt_x + curvature * panel.columns) * panel.columns)
            along_y = self._factor((tilt_y + curvature * panel.rows) * panel.rows + piston)
            self._batches.append((batch, along_x, along_y))

    def project(self, drive: Any, field: Any) -> None:
        """Back-propagate `drive`, keep only the phase, and write the result to `field`."""
        xp, pixels, sizes = self._xp, self._panel.pixels, self._panel.reals
        self._backward(drive)
        xp.absolute(pixels, out=sizes)
        xp.maximum(sizes, 1e-15, out=sizes)
        xp.divide(self._panel.beam, sizes, out=sizes)
        xp.multiply(pixels, sizes, out=pixels)
        self._forward(field)

    def render(self, drive: Any, mask: Any, field: Any) -> None:
        """Write the mask for `drive`, and the field that it makes."""
        xp, panel, turns = self._xp, self._panel, self._panel.reals
        self._wanted_turns(drive)
        xp.multiply(turns, float(panel.levels), out=turns)
        xp.rint(turns, out=turns)
        xp.remainder(turns, float(panel.levels), out=turns)
        xp.copyto(panel.indices if panel.tabulated else mask, turns, casting="unsafe")
        if panel.tabulated:
            xp.take(panel.greys, panel.indices, out=mask)
        self.measure(mask, field)

    def render_low_flicker(self, drive: Any, last: Any, mask: Any, field: Any) -> None:
        """Write the mask that `Light.render_low_flicker` makes after `last`, and its field."""
        xp, panel, ramp = self._xp, self._panel, self._panel.ramp
        waves, old, wave = panel.reals, panel.more_reals, abs(ramp.per_wave)
        self._wanted_turns(drive)
        xp.subtract(waves, ramp.origin_waves, out=waves)
        xp.multiply(waves, ramp.per_wave / wave, out=waves)
        xp.copyto(panel.indices, last)
        xp.take(panel.ramp_waves, panel.indices, out=old)
        xp.subtract(old, waves, out=old)
        xp.rint(old, out=old)
        xp.add(waves, old, out=waves)
        xp.multiply(waves, wave, out=waves)
        xp.maximum(waves, 0.0, out=waves)
        xp.minimum(waves, float(ramp.top), out=waves)
        xp.rint(waves, out=waves)
        xp.copyto(panel.indices, waves, casting="unsafe")
        xp.take(panel.ramp_greys, panel.indices, out=mask)
        self.measure(mask, field)

    def measure(self, mask: Any, field: Any) -> None:
        """Write the field that a mask makes."""
        xp, panel, angles = self._xp, self._panel, self._panel.reals
        if panel.tabulated:
            xp.copyto(panel.indices, mask)
            xp.take(panel.grey_waves, panel.indices, out=angles)
        else:
            xp.copyto(angles, mask)
            xp.multiply(angles, 1 / panel.levels, out=angles)
        xp.subtract(angles, panel.correction_waves, out=angles)
        xp.multiply(angles, 2 * np.pi, out=angles)
        self._set_phasors(panel.pixels, angles)
        xp.multiply(panel.pixels, panel.beam, out=panel.pixels)
        self._forward(field)

    def _wanted_turns(self, drive: Any) -> None:
        xp, panel = self._xp, self._panel
        self._backward(drive)
        xp.arctan2(panel.pixels.imag, panel.pixels.real, out=panel.reals)
        xp.multiply(panel.reals, 1 / (2 * np.pi), out=panel.reals)
        xp.add(panel.reals, panel.correction_waves, out=panel.reals)

    def _factor(self, turns: Any) -> Any:
        factor = self._xp.empty(turns.shape, np.complex64)
        self._set_phasors(factor, (2 * np.pi * (turns - self._xp.rint(turns))).astype(np.float32))
        return factor

    def _set_phasors(self, phasors: Any, angles: Any) -> None:
        self._xp.cos(angles, out=phasors.real)
        self._xp.sin(angles, out=phasors.imag)

    def _backward(self, drive: Any) -> None:
        xp, panel = self._xp, self._panel
        for batch, along_x, along_y in self._batches:
            by_row = panel.by_row[: len(along_y)]
            xp.multiply(along_y, drive[batch, None], out=by_row)
            xp.dot(by_row.T, along_x, out=panel.more_pixels if batch.start else panel.pixels)
            if batch.start:
                xp.add(panel.pixels, panel.more_pixels, out=panel.pixels)

    def _forward(self, field: Any) -> None:
        # Conjugating the light and the result spares conjugating both factors.
        xp, panel = self._xp, self._panel
        xp.conjugate(panel.pixels, out=panel.pixels)
        for batch, along_x, along_y in self._batches:
            by_row, sums = panel.by_row[: len(along_y)], panel.sums[: len(along_y)]
            xp.dot(along_x, panel.pixels.T, out=by_row)
            xp.multiply(by_row, along_y, out=by_row)
            xp.dot(by_row, panel.ones, out=sums)
            xp.conjugate(sums[:, 0], out=field[batch])


class DirectBackend(Backend):
    """This back end sums over every pixel for every trap, with NumPy's matrix products."""

    name = "direct"
    on_host = True

    def __init__(self, optics: CalibratedOptics) -> None:
        self._optics, self._panel = optics, Panel(np, optics)

    def plan(self, positions_um: Floats) -> Propagator:
        products = Products(self._panel, np.array(self._optics.gratings(positions_um)))
        return _DirectPropagator(products, self._optics.shape, len(positions_um))


class _DirectPropagator(Propagator):
    """This propagator runs `Products` on the host, and converts to and from double precision."""

    def __init__(self, products: Products, shape: tuple[int, int], count: int) -> None:
        self._products, self._shape, self._field = products, shape, np.empty(count, np.complex64)

    def project(self, drive: Complexes) -> Complexes:
        self._products.project(drive.astype(np.complex64), self._field)
        return self._field.astype(complex)

    def render(self, drive: Complexes) -> tuple[Mask, Complexes]:
        mask = np.empty(self._shape, np.uint8)
        self._products.render(drive.astype(np.complex64), mask, self._field)
        return mask, self._field.astype(complex)

    def render_low_flicker(self, drive: Complexes, last: Mask) -> tuple[Mask, Complexes]:
        mask = np.empty(self._shape, np.uint8)
        self._products.render_low_flicker(drive.astype(np.complex64), last, mask, self._field)
        return mask, self._field.astype(complex)

    def measure(self, mask: Mask) -> Complexes:
        self._products.measure(mask, self._field)
        return self._field.astype(complex)
