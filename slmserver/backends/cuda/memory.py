"""Where frames are: on the device, and in the pinned memory that it reads and writes."""

import weakref
from typing import Any

import numpy as np

from slmserver.arrays import Mask
from slmserver.backends.base import Hologram, Spots
from slmserver.backends.cuda.device import Device, aligned
from slmserver.backends.cuda.packet import HEADER_BYTES, INPUT_BYTES

# This is laid out as Spot in update.cu.
SPOT = np.dtype([("drive", "c8"), ("field", "c8"), ("amplitudes", "f4"), ("unused", "f4")])

RING = 8  # the entries in the ring of packets, and so the most frames that may be queued
MOST_LENT_BYTES = 256 * 2**20  # there is a limit because pinned memory cannot be paged out


class Workspace:
    """A workspace is all the memory that a graph's arguments point to, for `capacity` spots.

    A slot has a mask and then its spots. Two are used alternately, so that the last frame stays on
    the device while the next is made.
    """

    def __init__(self, device: Device, pixels: int, capacity: int, table_bytes: int) -> None:
        xp, self.capacity = device.xp, capacity
        self.spots_at = aligned(pixels)
        self.slot_bytes = aligned(self.spots_at + capacity * SPOT.itemsize)
        self.slots = xp.empty(2 * self.slot_bytes, np.uint8)
        self.drive, self.field = (xp.empty(capacity, np.complex64) for _ in range(2))

        self.packet_bytes = aligned(HEADER_BYTES + INPUT_BYTES * capacity + table_bytes)
        self.packet = xp.empty(self.packet_bytes, np.uint8)
        self.ring = device.pinned(RING * self.packet_bytes)
        self.entries = list(np.ndarray((RING, self.packet_bytes // 4), np.uint32, self.ring))
        self.ring_index = xp.asarray(np.zeros(1, np.int32))


class Buffer:
    """A buffer is pinned memory on the host with the size and the layout of one slot."""

    def __init__(self, device: Device, work: Workspace) -> None:
        self.memory, self.capacity = device.pinned(work.slot_bytes), work.capacity
        records: Any = np.ndarray(work.capacity, SPOT, self.memory, work.spots_at)
        self._spots = Spots(*(records[name] for name in Spots._fields))

    def mask(self, shape: tuple[int, int]) -> Mask:
        """Return a new view of the mask.

        Its base is not an array, so every view that is taken of it keeps it alive.
        """
        return np.ndarray(shape, np.uint8, self.memory)

    def spots(self, count: int) -> Spots:
        """Copy out the first `count` spots, in double precision."""
        amplitudes, drive, field = self._spots
        return Spots(
            amplitudes[:count].astype(float),
            drive[:count].astype(complex),
            field[:count].astype(complex),
        )

    def write(self, hologram: Hologram) -> None:
        """Copy a hologram in, ready to be uploaded."""
        self.mask(hologram.mask.shape)[:] = hologram.mask
        for ours, theirs in zip(self._spots, hologram.spots, strict=True):
            ours[: len(theirs)] = theirs


class Buffers:
    """This is the pool of buffers.

    A frame keeps its mask in the buffer that the device wrote, and the buffer comes back when the
    mask is no longer referred to.
    """

    def __init__(self, device: Device) -> None:
        self._device = device
        self._free: list[Buffer] = []
        self._in_use: set[Buffer] = set()  # the device may write these, even after an error
        self._lent: dict[int, tuple[weakref.ref[Mask], Buffer]] = {}

    def take(self, work: Workspace) -> Buffer:
        """Return a free buffer that fits this workspace, or else a new one."""
        buffer = None
        while buffer is None or buffer.capacity != work.capacity:
            buffer = self._free.pop() if self._free else Buffer(self._device, work)
        self._in_use.add(buffer)
        return buffer

    def give_back(self, buffer: Buffer) -> None:
        """Free a buffer that the device has finished with."""
        self._in_use.remove(buffer)
        self._free.append(buffer)

    def take_back_all(self) -> None:
        """Free every buffer that is not lent. The device must have nothing left to do."""
        while self._in_use:
            self._free.append(self._in_use.pop())

    def lend_mask(self, buffer: Buffer, shape: tuple[int, int]) -> Mask:
        """Return a buffer's mask in place, or a copy if too much memory is lent already."""
        mask = buffer.mask(shape)
        if (len(self._lent) + 1) * buffer.memory.size() > MOST_LENT_BYTES:
            mask = mask.copy()
            self.give_back(buffer)
        else:
            self._in_use.remove(buffer)
            loan = weakref.ref(mask, self._returned)
            self._lent[id(loan)] = loan, buffer
        return mask

    def address_of(self, mask: Mask) -> int | None:
        """Return the address of a mask that was lent, or None for any other."""
        for loan in weakref.getweakrefs(mask):
            if lent := self._lent.get(id(loan)):
                return int(lent[1].memory.ptr)
        return None

    def _returned(self, loan: "weakref.ref[Mask]") -> None:
        """Free the buffer of a mask that has died. This runs on whichever thread let go of it."""
        self._free.append(self._lent.pop(id(loan))[1])
