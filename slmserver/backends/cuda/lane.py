"""The GPU's queue of frames. Each is one packet in, a graph or chain of launches, one slot out."""

from collections import deque
from dataclasses import dataclass
from typing import Any

import numpy as np

from slmserver.arrays import Integers, Mask
from slmserver.backends.base import NO_SPOTS, BackendError, Hologram, Rule, Setpoint
from slmserver.backends.cuda.device import Device, Kernel, source
from slmserver.backends.cuda.memory import RING, SPOT, Buffer, Buffers, Workspace
from slmserver.backends.cuda.packet import SpotTables, compiled_pack
from slmserver.backends.cuda.paths import FusedPath, MatrixPath, SweepLauncher
from slmserver.backends.cuda.program import translate
from slmserver.optics import CalibratedOptics

LEAST_CAPACITY = 4096  # in spots; outgrowing the capacity costs new buffers and a new capture
_COPYING_BLOCKS = 32


@dataclass
class _CompiledRule:
    """This is a rule's kernels, with the memory and the graph that they need."""

    stages: list[Kernel]
    sweeps: list[str]
    renders: bool  # whether it makes a mask
    vectors: int  # how many the stages hand on to later ones
    # These two last as long as the workspace.
    kept: Any = None
    graph: Any = None


@dataclass(eq=False)
class Queued:
    """This stands for a frame that the device has been given."""

    count: int  # the number of spots
    done: Any  # the event that marks its end
    buffer: Buffer  # where the device writes it
    sent: list[Buffer]  # the buffers of what had to be uploaded for it
    hologram: Hologram | None = None  # once it has been collected


class FrameQueue:
    """This is a stream and its memory. It makes frames in the order in which they are submitted."""

    def __init__(self, name: str, optics: CalibratedOptics, device: Device) -> None:
        self._shape, self._device = optics.shape, device
        with device.working():
            self._path = (FusedPath if name == "cuda-fused" else MatrixPath)(device, optics)
            (self._mean_of_masks,) = device.kernels(source("midway.cu"), ["mean_of_masks"])
            self._events = [device.event() for _ in range(RING)]
        self.tabulate, self.why_no_graph = self._path.tabulate, self._path.why_no_graph
        # The fused kernels apply the aperture themselves. A read-only mask tells the solver so,
        # which spares it two passes over the mask.
        self._stops_down = isinstance(self._path, FusedPath) and optics.outside is not None
        self._pack, self._buffers = compiled_pack(), Buffers(device)
        self._programs: dict[Rule, _CompiledRule] = {}
        self._work: Workspace | None = None
        self._queue: deque[Queued] = deque()
        self._copies: list[Buffer] = []  # the uploads for the next frame
        # What each slot holds: a frame's Spots, or its Queued until it has been collected.
        self._in_slot: list[object] = [None, None]
        self._old = 0  # the last frame's slot
        self._ring_index = 0  # the next entry of the ring
        self._interrupted = False  # it stays True if an error ends a call part of the way through

    def compile(self, rule: Rule) -> _CompiledRule:
        """Return a rule's kernels, which are compiled at the first call."""
        if (program := self._programs.get(rule)) is None:
            text = translate(rule)
            with self._device.working():
                stages = self._device.kernels(text.code, text.stages)
            renders = not {"render", "render_low_flicker"}.isdisjoint(text.sweeps)
            program = _CompiledRule(stages, text.sweeps, renders, max(text.kept, 1))
            self._programs[rule] = program
        return program

    def load_mean(self, masks: tuple[Mask, Mask], count: int, maker: "FrameQueue") -> None:
        """Make the mean of two masks the last mask, for a rule with no last frame.

        `count` is that rule's number of spots. The device fetches a mask that `maker` made from
        where it is. The caller keeps both masks until that rule's frame is collected.
        """
        device = self._device
        with device.working():
            work, self._interrupted = self._reserve(count, None), True
            self._in_slot, self._old = [None, None], 0
            for slot, mask in enumerate(masks):
                if (address := maker._buffers.address_of(mask)) is None:
                    self._copies.append(buffer := self._buffers.take(work))
                    buffer.mask(self._shape)[:], address = mask, buffer.memory.ptr
                device.upload(work.slots[slot * work.slot_bytes :], address, mask.size)
            self._mean_of_masks(_COPYING_BLOCKS, work.slots, work.slot_bytes, masks[0].size)
            self._interrupted = False

    def collect(self, frame: Queued) -> Hologram:
        """Wait for this frame, but for none that was queued after it, and return its hologram."""
        while frame.hologram is None:
            if frame not in self._queue:
                raise BackendError("the GPU failed, and the frames that it had in hand are lost")
            self._collect_oldest()
        return frame.hologram

    def submit(
        self,
        spot_tables: SpotTables,
        rule: Rule,
        last: Hologram | Queued | None,
        origin: Integers,
        setpoint: Setpoint,
    ) -> Queued:
        """Queue what `Propagator.advance` does, without waiting for it.

        `last` may be a frame that is still queued. A frame that is never collected does no harm.
        """
        count, device = len(spot_tables.places), self._device
        with device.working():
            work = self._reserve(count, last)
            if isinstance(last, Queued) and last is not self._in_slot[self._old]:
                last = self.collect(last)
            if len(self._queue) == RING:
                self._collect_oldest()
            self._interrupted = True
            program = self._program(rule, work)
            if isinstance(last, Hologram):
                self._load_last(last, work)
            sent, self._copies = self._copies, []
            frame = Queued(count, self._events[self._ring_index], self._buffers.take(work), sent)

            renders, new = program.renders, 1 - self._old
            slots = self._old * work.slot_bytes, new * work.slot_bytes
            first, end = 0 if renders else work.spots_at, work.spots_at + count * SPOT.itemsize
            entry, destination = work.entries[self._ring_index], frame.buffer.memory.ptr
            size = self._pack(
                entry, *spot_tables, *setpoint, origin, *slots, first, end, destination
            )
            if self.why_no_graph:
                device.upload(
                    work.packet, work.ring.ptr + self._ring_index * work.packet_bytes, size
                )
                self._launch(program, work, self._path.launcher(work, count, *slots))
                device.download(work.slots[slots[1] + first :], destination + first, end - first)
            else:
                program.graph.launch()
            frame.done.record()

            self._queue.append(frame)
            self._ring_index = (self._ring_index + 1) % RING
            self._in_slot[new] = frame if renders else None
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
        self._in_slot = [spots if held is frame else held for held in self._in_slot]
        self._interrupted = interrupted

    def _reserve(self, count: int, last: Hologram | Queued | None) -> Workspace:
        """Return a workspace for this many spots.

        It is a new one if the old one is too small, and after an error, since nothing on the device
        is trusted then.
        """
        if last is not None:
            count = max(count, last.count if isinstance(last, Queued) else len(last.spots.field))
        if self._work and count <= self._work.capacity and not self._interrupted:
            return self._work
        if self._queue and not self._interrupted:
            self.collect(self._queue[-1])
        self._interrupted = True
        self._device.wait()
        self._queue.clear()
        self._copies.clear()
        self._buffers.take_back_all()
        self._work, self._in_slot, self._ring_index = None, [None, None], 0
        for program in self._programs.values():
            program.kept = program.graph = None
        capacity = LEAST_CAPACITY if count <= LEAST_CAPACITY else 2 * count
        height, width = self._shape
        self._work = Workspace(self._device, height * width, capacity, self._path.reserve(capacity))
        self._interrupted = False
        return self._work

    def _program(self, rule: Rule, work: Workspace) -> _CompiledRule:
        program = self.compile(rule)
        if program.kept is None:
            program.kept = self._device.xp.empty(program.vectors * work.capacity, np.complex64)
        if program.graph is None and not self.why_no_graph:
            program.graph = self._device.capture(lambda: self._launch_whole(program, work))
        return program

    def _load_last(self, last: Hologram, work: Workspace) -> None:
        """Make the slot that has `last` the old one. It is uploaded only if neither has it."""
        if self._in_slot[1 - self._old] is last.spots:
            self._old = 1 - self._old
        if self._in_slot[self._old] is last.spots and last.spots is not NO_SPOTS:
            return
        self._copies.append(buffer := self._buffers.take(work))
        buffer.write(last)
        size = work.spots_at + len(last.spots.field) * SPOT.itemsize
        self._device.upload(work.slots[self._old * work.slot_bytes :], buffer.memory.ptr, size)
        self._in_slot[self._old] = last.spots

    def _launch_whole(self, program: _CompiledRule, work: Workspace) -> None:
        assert isinstance(self._path, FusedPath)
        self._path.fetch(work)
        self._launch(program, work, self._path.launcher(work))
        self._path.deliver(work)

    def _launch(self, program: _CompiledRule, work: Workspace, launch_sweep: SweepLauncher) -> None:
        arguments = work.packet, work.slots[work.spots_at :], program.kept, work.drive, work.field
        program.stages[0](1, *arguments)
        for sweep, stage in zip(program.sweeps, program.stages[1:], strict=True):
            launch_sweep(sweep)
            stage(1, *arguments)
