"""The `hamamatsu` driver. Not yet run on the hardware."""

from contextlib import suppress

from slmdrivers._checks import Occasionally, require_size
from slmdrivers._slots import SlotDriver
from slmdrivers.base import DriverError, DriverOptions, Mask, Setup
from slmdrivers.hamamatsu.sdk import HamamatsuSdk
from slmdrivers.options import ConfigPath


class HamamatsuOptions(DriverOptions):
    library: ConfigPath
    serial: str | None = None


class Hamamatsu(SlotDriver):
    Options = HamamatsuOptions
    options: HamamatsuOptions

    def __init__(self, setup: Setup, options: HamamatsuOptions) -> None:
        super().__init__(setup, options)
        require_size(setup, 1272, 1024)
        self._use_slots(range(1, 819))  # slot 0 is loaded from the microSD card at power-on
        self._health = Occasionally()
        self._sdk = HamamatsuSdk(options.library)
        self._heads = self._sdk.open(expected=1)
        try:
            self._head = self._choose_head()
            if self._sdk.in_dvi_mode(self._head):  # switching takes a reboot, which drops the mask
                raise DriverError(
                    "the controller is in DVI mode; switch it to USB/trigger mode with "
                    'Hamamatsu\'s software, or use driver = "display"'
                )
        except BaseException:
            with suppress(DriverError):
                self.close()
            raise

    def _choose_head(self) -> int:
        wanted = self.options.serial
        if wanted is None and len(self._heads) == 1:
            return self._heads[0]
        while True:
            serials = [self._sdk.serial(head) for head in self._heads]
            if wanted in serials:
                return self._heads[serials.index(wanted)]
            if wanted is None or not self._open_one_more():
                break
        problem = "several heads are connected" if wanted is None else f"no head is {wanted!r}"
        raise DriverError(f"{problem}; set driver.serial to one of: {', '.join(serials)}")

    def _open_one_more(self) -> bool:
        """In case the library counts no more heads than it was told to expect."""
        known, self._heads = self._heads, []
        self._sdk.close(known)
        self._heads = self._sdk.open(expected=len(known) + 1)
        return len(self._heads) > len(known)

    def _upload(self, slot: int, mask: Mask) -> None:
        self._sdk.upload(self._head, slot, mask)

    def _show(self, slot: int) -> None:
        self._sdk.show(self._head, slot)

    def _poll(self) -> None:
        if self._health.due:
            self._sdk.ping(self._head)
            self._health.passed()

    def _close(self) -> None:
        if self._heads:
            self._sdk.close(self._heads)
