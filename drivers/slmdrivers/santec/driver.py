"""The `santec` driver. Not yet run on the hardware."""

from contextlib import suppress

import numpy as np
from pydantic import Field

from slmdrivers._checks import Occasionally, require_size
from slmdrivers._slots import SlotDriver
from slmdrivers.base import DriverError, DriverOptions, Mask, Setup
from slmdrivers.options import ConfigPath
from slmdrivers.santec.sdk import SantecSdk


class SantecOptions(DriverOptions):
    library: ConfigPath
    device: int = Field(default=1, ge=1, le=8)
    phase_table_nm: int | None = Field(default=None, ge=450, le=1600)


class Santec(SlotDriver):
    Options = SantecOptions
    options: SantecOptions

    def __init__(self, setup: Setup, options: SantecOptions) -> None:
        super().__init__(setup, options)
        require_size(setup, 1920, 1200)
        self._use_slots(range(1, 128))
        self._health = Occasionally()
        self._sdk = SantecSdk(options.library, options.device)
        self._sdk.open()
        try:
            self._sdk.wait_until_ready()
            self._poll()
            self._set_phase_table()
            self._sdk.ignore_trigger()  # an edge would step to a slot with any old mask in it
            self._sdk.enter_memory_mode()
            self._showing = self._sdk.showing() or None
        except BaseException:
            with suppress(DriverError):
                self.close()
            raise

    def _set_phase_table(self) -> None:
        wanted_nm = self.options.phase_table_nm
        if wanted_nm is None or self._sdk.phase_table_nm() == wanted_nm:
            return
        self._sdk.store_phase_table(wanted_nm)
        if (found_nm := self._sdk.phase_table_nm()) != wanted_nm:
            raise DriverError(
                f"the controller kept its phase table at {found_nm} nm, "
                f"not driver.phase_table_nm = {wanted_nm}"
            )

    def _upload(self, slot: int, mask: Mask) -> None:
        self._sdk.upload(slot, np.left_shift(mask, 2, dtype=np.uint16))

    def _show(self, slot: int) -> None:
        self._sdk.show(slot)

    def _poll(self) -> None:
        if self._health.due:
            if faults := self._sdk.faults():
                raise DriverError(", and ".join(faults))
            self._health.passed()

    def _close(self) -> None:
        self._sdk.close()
