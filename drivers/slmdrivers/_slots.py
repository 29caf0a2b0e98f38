"""Panels that take a mask in two steps: into a slot of their memory, then onto the pixels."""

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from itertools import islice

from slmdrivers.base import Driver, Mask


class SlotDriver(Driver):
    """Uploads avoid the slot that is showing, so a failed one leaves the last mask up."""

    _slots = range(0)
    #: None while any slot might be showing: few devices tell what an earlier program left up.
    _showing: int | None = None
    _sequence: Sequence[int] = ()
    #: The slot of a switch that failed. The device may have made it and failed only to say so.
    _doubtful: int | None = None

    @abstractmethod
    def _upload(self, slot: int, mask: Mask) -> None: ...

    @abstractmethod
    def _show(self, slot: int) -> None: ...

    def _use_slots(self, slots: range) -> None:
        self._slots = slots
        self.on_board_frames = len(slots) - 2  # single writes alternate between the other two

    def _write(self, mask: Mask) -> None:
        slot = next(self._free_slots())
        self._upload(slot, mask)
        self._switch(slot)

    def _load(self, masks: Sequence[Mask]) -> None:
        self._sequence = ()
        if self._showing is None:
            return  # no slot is known to be safe, so `_select` sends this sequence mask by mask
        slots = list(islice(self._free_slots(), len(masks)))
        for slot, mask in zip(slots, masks, strict=True):
            self._upload(slot, mask)
        self._sequence = slots

    def _select(self, index: int) -> None:
        if self._sequence:
            self._switch(self._sequence[index])
        else:
            self._write(self._loaded[index])

    def _free_slots(self) -> Iterator[int]:
        if self._doubtful is not None and self._showing is not None:
            self._switch(self._showing)
        taken = {self._showing, self._doubtful, *self._sequence}
        return (slot for slot in self._slots if slot not in taken)

    def _switch(self, slot: int) -> None:
        self._doubtful = slot
        self._show(slot)
        self._showing, self._doubtful = slot, None
