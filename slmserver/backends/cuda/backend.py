"""A frame on the GPU: one upload, a fixed chain of launches, one download, one wait."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from slmserver.arrays import Complexes, Floats, Integers, Mask
from slmserver.backends.base import (
    NO_SPOTS,
    Hologram,
    Light,
    Pace,
    Propagator,
    Request,
    Rule,
    Spots,
)
from slmserver.backends.cuda.device import Device, Kernel, Mirror, aligned, view
from slmserver.backends.cuda.paths import FusedPath, Layout, MatrixPath
from slmserver.backends.cuda.program import INPUT, SPOT, translate
from slmserver.optics import CalibratedOptics

_PATHS: dict[str, type[FusedPath | MatrixPath]] = {
    "cuda-fused": FusedPath,
    "cuda-matrix": MatrixPath,
}


class _Compiled(NamedTuple):
    stages: list[Kernel]
    sweeps: list[str]
    kept: int


class _Slot:
    """Room for a hologram, mask first, on the device and in pinned memory."""

    def __init__(self, device: Device, shape: tuple[int, int], spots: int) -> None:
        self._shape, self._start = shape, aligned(shape[0] * shape[1])
        self._memory = Mirror(device, self._size(spots))
        self.mask = view(self._memory.device, 0, np.uint8, shape)
        self.holds: Spots | None = None

    def _size(self, spots: int) -> int:
        return self._start + max(spots, 1) * SPOT.itemsize

    def spots(self, count: int) -> Any:
        return self._memory.device[self._start : self._size(count)]

    def _on_host(self, count: int) -> tuple[Mask, NDArray[Any]]:
        host = self._memory.host
        return view(host, 0, np.uint8, self._shape), view(host, self._start, SPOT, (count,))

    def upload(self, hologram: Hologram) -> None:
        count = len(hologram.spots.field)
        mask, records = self._on_host(count)
        mask[:] = hologram.mask
        for name, values in hologram.spots._asdict().items():
            records[name] = values
        self._memory.upload(self._size(count))

    def download(self, count: int) -> None:
        self._memory.download(self._size(count))

    def read(self, count: int) -> Hologram:
        """A copy of what was downloaded, since frames outlive the buffer."""
        mask, records = self._on_host(count)
        drive, field = records["drive"].astype(complex), records["field"].astype(complex)
        return Hologram(mask.copy(), Spots(records["amplitudes"].astype(float), drive, field))


class CudaBackend:
    """Two slots take turns, so the last frame stays on the device while the next is made."""

    def __init__(self, name: str, optics: CalibratedOptics) -> None:
        self.name, self._shape = name, optics.shape
        self._device = Device()
        with self._device.working():
            self._path = _PATHS[name](self._device, optics)
        self._programs: dict[Rule, _Compiled] = {}
        self._slots: list[_Slot] = []
        self._packet: Mirror | None = None
        self._vectors: Any = ()
        self._room = 0
        self._interrupted = False

    def plan(self, positions_um: Floats) -> Propagator:
        return _CudaPropagator(self, self._path.lay_out(positions_um))

    def advance(
        self, layout: Layout, rule: Rule, last: Hologram | None, origin: Integers, request: Request
    ) -> Hologram:
        inputs, count = np.zeros(len(origin), INPUT), len(origin)
        for name, values in (
            *request._asdict().items(),
            ("origin", origin),
            ("place", layout.places),
        ):
            inputs[name] = values
        carried = len(last.spots.field) if last else 0

        with self._device.working():
            if self._interrupted:  # trust nothing that is there, and let queued copies finish
                self._room = 0
                self._device.wait()
            self._interrupted = True
            program = self._program(rule)
            old, new = self._take_slots(last, max(count, carried))
            on_device, *tables = self._upload([inputs.view(np.uint8), *layout.tables])
            sweeps = self._path.sweeps(layout, tables)
            drive, field, kept = self._take_vectors(count, program.kept)
            arguments = (count, on_device, old.spots(carried), new.spots(count), kept, drive, field)
            calls = {
                "project": lambda: sweeps.project(drive, field),
                "render": lambda: sweeps.render(drive, new.mask, field),
                "measure": lambda: sweeps.measure(old.mask, field),
            }

            program.stages[0](1, *arguments)
            for sweep, stage in zip(program.sweeps, program.stages[1:], strict=True):
                calls[sweep]()
                stage(1, *arguments)
            new.download(count)
            self._device.wait()
            self._interrupted = False

        hologram = new.read(count)
        if last is not None:
            old.holds = last.spots
        if "render" in program.sweeps:
            new.holds, self._slots = hologram.spots, [new, old]
        return hologram

    def _program(self, rule: Rule) -> _Compiled:
        if rule not in self._programs:
            program = translate(rule)
            stages = self._device.kernels(program.code, program.stages)
            self._programs[rule] = _Compiled(stages, program.sweeps, program.kept)
        return self._programs[rule]

    def _take_slots(self, last: Hologram | None, spots: int) -> tuple[_Slot, _Slot]:
        """The slot with `last` in it, which is uploaded only if neither has it, and the other."""
        if spots > self._room:
            self._room = 2 * spots
            self._slots = [_Slot(self._device, self._shape, self._room) for _ in range(2)]
        old, new = self._slots
        if last is not None and new.holds is last.spots:
            old, new = self._slots = [new, old]
        elif last is not None and (old.holds is not last.spots or last.spots is NO_SPOTS):
            old.upload(last)
        new.holds = None
        return old, new

    def _upload(self, arrays: list[NDArray[Any]]) -> list[Any]:
        *offsets, size = np.cumsum([0, *(aligned(array.nbytes) for array in arrays)]).tolist()
        if self._packet is None or len(self._packet.host) < size:
            self._packet = Mirror(self._device, 2 * size)
        on_device = []
        for offset, array in zip(offsets, arrays, strict=True):
            view(self._packet.host, offset, array.dtype, array.shape)[...] = array
            on_device.append(view(self._packet.device, offset, array.dtype, array.shape))
        self._packet.upload(size)
        return on_device

    def _take_vectors(self, count: int, kept: int) -> tuple[Any, Any, Any]:
        size = count * (2 + max(kept, 1))
        if len(self._vectors) < size:
            self._vectors = self._device.xp.empty(2 * size, np.complex64)
        return (
            self._vectors[:count],
            self._vectors[count : 2 * count],
            self._vectors[2 * count : size],
        )


def _project(light: Light, last: Spots, request: Request) -> Spots:
    return Spots(request.amplitudes, request.seed, light.project(request.seed))


def _render(light: Light, last: Spots, request: Request) -> Spots:
    return Spots(request.amplitudes, request.seed, light.render(request.seed))


def _measure(light: Light, last: Spots, request: Request) -> Spots:
    return Spots(request.amplitudes, request.seed, light.measure())


class _CudaPropagator(Propagator):
    """Single sweeps, which a cold start asks for, are rules of one line."""

    def __init__(self, backend: CudaBackend, layout: Layout) -> None:
        self._backend, self._layout = backend, layout

    def advance(
        self,
        rule: Rule,
        last: Hologram | None,
        origin: Integers,
        request: Request,
        pace: Pace | None = None,
    ) -> Hologram:
        return self._backend.advance(self._layout, rule, last, origin, request)

    def project(self, drive: Complexes) -> Complexes:
        return self._single(_project, drive, None).spots.field

    def render(self, drive: Complexes) -> tuple[Mask, Complexes]:
        mask, spots = self._single(_render, drive, None)
        return mask, spots.field

    def measure(self, mask: Mask) -> Complexes:
        no_drive = np.zeros(len(self._layout.places), complex)
        return self._single(_measure, no_drive, Hologram(mask, NO_SPOTS)).spots.field

    def _single(self, rule: Rule, drive: Complexes, last: Hologram | None) -> Hologram:
        zeros = np.zeros(len(drive))
        return self.advance(
            rule, last, np.full(len(drive), -1), Request(zeros, zeros, drive, zeros, zeros)
        )
