"""A frame on the GPU: one packet in, one graph or chain of launches, one slot out."""

from collections import deque
from dataclasses import dataclass
from typing import Any

import numpy as np

from slmserver.arrays import Integers, Mask
from slmserver.backends.base import NO_SPOTS, BackendError, Hologram, Rule, Setpoint
from slmserver.backends.cuda.device import Device, Kernel, source
from slmserver.backends.cuda.memory import RING, SPOT, Buffer, Buffers, Workspace
from slmserver.backends.cuda.packet import Layout, compiled_pack
from slmserver.backends.cuda.paths import FusedPath, MatrixPath, Sweeps
from slmserver.backends.cuda.program import translate
from slmserver.optics import CalibratedOptics

LEAST_ROOM = 4096  # spots; outgrowing the room costs new buffers and a new capture
_COPYING_BLOCKS = 32


@dataclass
class _Program:
    stages: list[Kernel]
    sweeps: list[str]
    renders: bool  # whether it makes a mask
    vectors: int  # that the stages hand on to later ones
    # These two last as long as the workspace.
    kept: Any = None
    graph: Any = None


@dataclass(eq=False)
class Queued:
    """A frame that the device has been given."""

    count: int
    done: Any  # an event
    buffer: Buffer
    sent: list[Buffer]  # with what had to be uploaded for it
    hologram: Hologram | None = None


class Lane:
    """A stream and its memory. Frames are made in the order in which they are queued."""

    def __init__(self, name: str, optics: CalibratedOptics, device: Device) -> None:
        self._shape, self._device = optics.shape, device
        with device.working():
            self._path = (FusedPath if name == "cuda-fused" else MatrixPath)(device, optics)
            (self._half_way,) = device.kernels(source("half_way.cu"), ["half_way"])
            self._events = [device.event() for _ in range(RING)]
        self.lay_out, self.why_no_graph = self._path.lay_out, self._path.why_no_graph
        # A read-only mask is finished, which spares the solver two passes over it.
        self._stops_down = isinstance(self._path, FusedPath) and optics.outside is not None
        self._pack, self._buffers = compiled_pack(), Buffers(device)
        self._programs: dict[Rule, _Program] = {}
        self._work: Workspace | None = None
        self._queue: deque[Queued] = deque()
        self._copies: list[Buffer] = []  # that are being uploaded for the next frame
        self._holds: list[object] = [None, None]  # each slot's Spots, or Queued until they are read
        self._old = self._turn = 0  # the last frame's slot, and the next entry of the ring
        self._interrupted = False

    def compile(self, rule: Rule) -> _Program:
        if (program := self._programs.get(rule)) is None:
            text = translate(rule)
            with self._device.working():
                stages = self._device.kernels(text.code, text.stages)
            renders = not {"render", "render_low_flicker"}.isdisjoint(text.sweeps)
            program = _Program(stages, text.sweeps, renders, max(text.kept, 1))
            self._programs[rule] = program
        return program

    def load_mean(self, masks: tuple[Mask, Mask], count: int, lender: "Lane") -> None:
        """Make their mean the last mask, for a rule with that many spots and no last frame.

        The device fetches a mask that `lender` made from where it is. The caller keeps both until
        that rule's frame is collected.
        """
        device = self._device
        with device.working():
            work, self._interrupted = self._make_room(count, None), True
            self._holds, self._old = [None, None], 0
            for slot, mask in enumerate(masks):
                if (address := lender._buffers.address_of(mask)) is None:
                    self._copies.append(buffer := self._buffers.take(work))
                    buffer.mask(self._shape)[:], address = mask, buffer.memory.ptr
                device.upload(work.slots[slot * work.slot_bytes :], address, mask.size)
            self._half_way(_COPYING_BLOCKS, work.slots, work.slot_bytes, masks[0].size)
            self._interrupted = False

    def collect(self, frame: Queued) -> Hologram:
        while frame.hologram is None:
            if frame not in self._queue:
                raise BackendError("the GPU failed, and the frames that it had in hand are lost")
            self._collect_oldest()
        return frame.hologram

    def submit(
        self,
        layout: Layout,
        rule: Rule,
        last: Hologram | Queued | None,
        origin: Integers,
        setpoint: Setpoint,
    ) -> Queued:
        count, device = len(layout.places), self._device
        with device.working():
            work = self._make_room(count, last)
            if isinstance(last, Queued) and last is not self._holds[self._old]:
                last = self.collect(last)
            if len(self._queue) == RING:
                self._collect_oldest()
            self._interrupted = True
            program = self._program(rule, work)
            if isinstance(last, Hologram):
                self._bring(last, work)
            sent, self._copies = self._copies, []
            frame = Queued(count, self._events[self._turn], self._buffers.take(work), sent)

            renders, new = program.renders, 1 - self._old
            slots = self._old * work.slot_bytes, new * work.slot_bytes
            first, end = 0 if renders else work.spots_at, work.spots_at + count * SPOT.itemsize
            entry, destination = work.entries[self._turn], frame.buffer.memory.ptr
            size = self._pack(entry, *layout, *setpoint, origin, *slots, first, end, destination)
            if self.why_no_graph:
                device.upload(work.packet, work.ring.ptr + self._turn * work.packet_bytes, size)
                self._launch(program, work, self._path.sweeps(work, count, *slots))
                device.download(work.slots[slots[1] + first :], destination + first, end - first)
            else:
                program.graph.launch()
            frame.done.record()

            self._queue.append(frame)
            self._turn, self._holds[new] = (self._turn + 1) % RING, frame if renders else None
            self._old = new if renders else self._old
            self._interrupted = False
        return frame

    def _collect_oldest(self) -> None:
        frame, interrupted, self._interrupted = self._queue[0], self._interrupted, True
        with self._device.working():
            frame.done.synchronize()
        self._queue.popleft()
        spots = frame.buffer.spots(frame.count)
        frame.hologram = Hologram(self._buffers.lend_mask(frame.buffer, self._shape), spots)
        if self._stops_down:
            frame.hologram.mask.flags.writeable = False
        for buffer in frame.sent:
            self._buffers.give_back(buffer)
        self._holds = [spots if held is frame else held for held in self._holds]
        self._interrupted = interrupted

    def _make_room(self, count: int, last: Hologram | Queued | None) -> Workspace:
        """After an error nothing on the device is trusted, so that starts afresh too."""
        if last is not None:
            count = max(count, last.count if isinstance(last, Queued) else len(last.spots.field))
        if self._work and count <= self._work.room and not self._interrupted:
            return self._work
        if self._queue and not self._interrupted:
            self.collect(self._queue[-1])
        self._interrupted = True
        self._device.wait()
        self._queue.clear()
        self._copies.clear()
        self._buffers.take_back_all()
        self._work, self._holds, self._turn = None, [None, None], 0
        for program in self._programs.values():
            program.kept = program.graph = None
        room, (height, width) = LEAST_ROOM if count <= LEAST_ROOM else 2 * count, self._shape
        self._work = Workspace(self._device, height * width, room, self._path.reserve(room))
        self._interrupted = False
        return self._work

    def _program(self, rule: Rule, work: Workspace) -> _Program:
        program = self.compile(rule)
        if program.kept is None:
            program.kept = self._device.xp.empty(program.vectors * work.room, np.complex64)
        if program.graph is None and not self.why_no_graph:
            program.graph = self._device.capture(lambda: self._launch_whole(program, work))
        return program

    def _bring(self, last: Hologram, work: Workspace) -> None:
        """Make the slot that has `last` the old one. It is uploaded only if neither has it."""
        if self._holds[1 - self._old] is last.spots:
            self._old = 1 - self._old
        if self._holds[self._old] is last.spots and last.spots is not NO_SPOTS:
            return
        self._copies.append(buffer := self._buffers.take(work))
        buffer.write(last)
        size = work.spots_at + len(last.spots.field) * SPOT.itemsize
        self._device.upload(work.slots[self._old * work.slot_bytes :], buffer.memory.ptr, size)
        self._holds[self._old] = last.spots

    def _launch_whole(self, program: _Program, work: Workspace) -> None:
        assert isinstance(self._path, FusedPath)
        self._path.fetch(work)
        self._launch(program, work, self._path.sweeps(work))
        self._path.deliver(work)

    def _launch(self, program: _Program, work: Workspace, sweeps: Sweeps) -> None:
        arguments = work.packet, work.slots[work.spots_at :], program.kept, work.drive, work.field
        program.stages[0](1, *arguments)
        for sweep, stage in zip(program.sweeps, program.stages[1:], strict=True):
            sweeps(sweep)
            stage(1, *arguments)
