"""Where frames are: on the device, and in the pinned memory that it reads and writes."""

import weakref
from typing import Any

import numpy as np

from slmserver.arrays import Mask
from slmserver.backends.base import Hologram, Spots
from slmserver.backends.cuda.device import Device, aligned
from slmserver.backends.cuda.packet import HEADER_BYTES, INPUT_BYTES

# As in update.cu.
SPOT = np.dtype([("drive", "c8"), ("field", "c8"), ("amplitudes", "f4"), ("unused", "f4")])

RING = 8  # frames that may be on their way at once
MOST_LENT_BYTES = 256 * 2**20  # pinned memory cannot be paged out


class Workspace:
    """All that a graph's arguments point to, with room for `room` spots.

    A slot has a mask and then its spots. Two take turns, so that the last frame stays on the
    device while the next is made.
    """

    def __init__(self, device: Device, pixels: int, room: int, table_bytes: int) -> None:
        xp, self.room = device.xp, room
        self.spots_at = aligned(pixels)
        self.slot_bytes = aligned(self.spots_at + room * SPOT.itemsize)
        self.slots = xp.empty(2 * self.slot_bytes, np.uint8)
        self.drive, self.field = (xp.empty(room, np.complex64) for _ in range(2))

        self.packet_bytes = aligned(HEADER_BYTES + INPUT_BYTES * room + table_bytes)
        self.packet = xp.empty(self.packet_bytes, np.uint8)
        self.ring = device.pinned(RING * self.packet_bytes)
        self.entries = list(np.ndarray((RING, self.packet_bytes // 4), np.uint32, self.ring))
        self.turn = xp.asarray(np.zeros(1, np.int32))


class Buffer:
    """A slot's worth of pinned memory."""

    def __init__(self, device: Device, work: Workspace) -> None:
        self.memory, self.room = device.pinned(work.slot_bytes), work.room
        records: Any = np.ndarray(work.room, SPOT, self.memory, work.spots_at)
        self._spots = Spots(*(records[name] for name in Spots._fields))

    def mask(self, shape: tuple[int, int]) -> Mask:
        """A new array each time. Its base is no array, so that every view of it keeps it alive."""
        return np.ndarray(shape, np.uint8, self.memory)

    def spots(self, count: int) -> Spots:
        amplitudes, drive, field = self._spots
        return Spots(
            amplitudes[:count].astype(float),
            drive[:count].astype(complex),
            field[:count].astype(complex),
        )

    def write(self, hologram: Hologram) -> None:
        self.mask(hologram.mask.shape)[:] = hologram.mask
        for ours, theirs in zip(self._spots, hologram.spots, strict=True):
            ours[: len(theirs)] = theirs


class Buffers:
    """A frame keeps its mask where the device put it, and gives the buffer back when it dies."""

    def __init__(self, device: Device) -> None:
        self._device = device
        self._free: list[Buffer] = []
        self._in_use: set[Buffer] = set()  # by the device, even if its frame has failed
        self._lent: dict[int, tuple[weakref.ref[Mask], Buffer]] = {}

    def take(self, work: Workspace) -> Buffer:
        buffer = None
        while buffer is None or buffer.room != work.room:
            buffer = self._free.pop() if self._free else Buffer(self._device, work)
        self._in_use.add(buffer)
        return buffer

    def give_back(self, buffer: Buffer) -> None:
        self._in_use.remove(buffer)
        self._free.append(buffer)

    def take_back_all(self) -> None:
        """When the device has nothing left to do."""
        while self._in_use:
            self._free.append(self._in_use.pop())

    def lend_mask(self, buffer: Buffer, shape: tuple[int, int]) -> Mask:
        """With too much out on loan, it is a copy."""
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
        """Where a mask is, if it is one that was lent."""
        for loan in weakref.getweakrefs(mask):
            if lent := self._lent.get(id(loan)):
                return int(lent[1].memory.ptr)
        return None

    def _returned(self, loan: "weakref.ref[Mask]") -> None:
        """On whichever thread let go of the mask."""
        self._free.append(self._lent.pop(id(loan))[1])
