"""The `santec` driver. Not yet run on the hardware."""

from contextlib import suppress

import numpy as np
import structlog
from pydantic import Field

from slmdrivers._checks import Occasionally, require_size
from slmdrivers._slots import SlotDriver
from slmdrivers.base import DriverError, DriverOptions, Mask, Setup
from slmdrivers.options import ConfigPath
from slmdrivers.santec.sdk import PhaseTable, SantecSdk

# How far the range may be from one wave. An error e sends about e^2 to the zeroth order.
_UNREMARKED, _USABLE = 0.02, 0.1

log = structlog.get_logger()


class SantecOptions(DriverOptions):
    library: ConfigPath
    device: int = Field(default=1, ge=1, le=8)
    phase_table_nm: int | None = Field(default=None, ge=450, le=1600)
    rate_120hz: bool = False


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
        """The controller may settle on another range than the one wave that it is asked for."""
        wanted_nm, table = self.options.phase_table_nm, self._sdk.phase_table()
        # A lab that has measured its levels did so with the range as it is.
        assumed = self.setup.two_pi_grey == 256 and self.setup.grey_waves is None

        def unusable() -> bool:
            return assumed and abs(table.range_waves - 1) > _USABLE

        if wanted_nm is not None and (table.wavelength_nm != wanted_nm or unusable()):
            self._sdk.store_phase_table(wanted_nm)
            table = self._sdk.phase_table()
            if table.wavelength_nm != wanted_nm:
                raise DriverError(
                    f"the controller kept its phase table at {table.wavelength_nm} nm, "
                    f"not driver.phase_table_nm = {wanted_nm}"
                )
            if unusable():
                raise DriverError(self._wrong_scale(table))
        if assumed and abs(self._range_waves(table) - 1) > _UNREMARKED:
            log.warning(self._wrong_scale(table))

    def _range_waves(self, table: PhaseTable) -> float:
        """At the laser's wavelength, neglecting the liquid crystal's dispersion."""
        return table.range_waves * table.wavelength_nm / self.setup.wavelength_nm

    def _wrong_scale(self, table: PhaseTable) -> str:
        waves = self._range_waves(table)
        remedy = (
            f"set calibration.two_pi_grey to about {256 / waves:.0f}"
            if waves > 1
            else "raise driver.phase_table_nm, or measure a calibration.phase_table_file"
        )
        return (
            f"the controller's range is {table.range_waves:g} waves at {table.wavelength_nm} nm, "
            f"but the masks assume one wave at {self.setup.wavelength_nm:g} nm; {remedy}"
        )

    def _upload(self, slot: int, mask: Mask) -> None:
        self._sdk.upload(slot, np.left_shift(mask, 2, dtype=np.uint16), self.options.rate_120hz)

    def _show(self, slot: int) -> None:
        self._sdk.show(slot)

    def _poll(self) -> None:
        if self._health.due:
            if faults := self._sdk.faults():
                raise DriverError(", and ".join(faults))
            self._health.passed()

    def _close(self) -> None:
        self._sdk.close()
