"""The `meadowlark` driver. Not yet run on the hardware."""

from pydantic import Field, ValidationInfo, field_validator
from pydantic_core import PydanticCustomError

from slmdrivers._checks import require_size
from slmdrivers._slots import SlotDriver
from slmdrivers.base import DriverError, DriverOptions, Mask, Setup
from slmdrivers.meadowlark.header import Generation, find_interface
from slmdrivers.meadowlark.lut import check_lut
from slmdrivers.meadowlark.sdk import BlinkSdk
from slmdrivers.meadowlark.trigger import TriggeredRun
from slmdrivers.options import ConfigPath


class MeadowlarkOptions(DriverOptions):
    library: ConfigPath
    lut_file: ConfigPath
    generation: Generation | None = None
    board: int = Field(default=1, ge=1)
    output_pulse: bool = False
    trigger_input: bool = False
    on_board: bool = False

    @field_validator("on_board")
    @classmethod
    def _not_with_the_trigger(cls, on_board: bool, info: ValidationInfo) -> bool:
        # Triggered masks go through Write_image, and which stored frames that overwrites is
        # not documented.
        if on_board and info.data.get("trigger_input"):
            raise PydanticCustomError("exclusive", "it cannot be used with trigger_input")
        return on_board


class Meadowlark(SlotDriver):
    """With `on_board`, every mask goes through the frame memory; without, none does.

    Each goes into a frame that is not showing. This relies on `Select_image` returning only once
    that frame is up.
    """

    Options = MeadowlarkOptions
    options: MeadowlarkOptions

    def __init__(self, setup: Setup, options: MeadowlarkOptions) -> None:
        super().__init__(setup, options)
        self.has_trigger = options.trigger_input
        self._powered = False
        self._last_mask: Mask | None = None
        self._run: TriggeredRun | None = None

        check_lut(options.lut_file)
        interface = find_interface(options.library.absolute(), options.generation)
        self._sdk = BlinkSdk(options.library, interface, options.board)
        if options.on_board:
            # B and C can only load from frame 0 on, whichever frame is showing.
            if interface.generation != "D" or (setup.width, setup.height) != (1024, 1024):
                raise DriverError(
                    "driver.on_board needs the 1024 x 1024 panel and an SDK of generation D, not "
                    f"{setup.width} x {setup.height} and {interface.generation}"
                )
            self._sdk.declare_memory_calls()
            self._use_slots(range(752))
        try:
            self._sdk.create(setup.width)
            require_size(setup, *self._sdk.size())
            if (size := self._sdk.bytes_per_pixel()) != 1:
                raise DriverError(f"the panel takes {size} bytes a pixel; only 1 is supported")
            self._sdk.load_lut(options.lut_file)
        except BaseException:
            self.close()
            raise

    def _write(self, mask: Mask) -> None:
        if self.options.on_board:
            super()._write(mask)
            return
        if self._run is not None:
            raise DriverError("the trigger input is armed; disarm it first")
        if not self._powered:  # not on opening, which would show whatever the buffer holds
            self._sdk.power_on()
            self._powered = True
        self._sdk.write(mask, wait=False, pulse=self.options.output_pulse)
        self._sdk.complete()
        if self.has_trigger:
            self._last_mask = mask.copy()

    def _upload(self, slot: int, mask: Mask) -> None:
        self._sdk.upload(slot, mask, pulse=self.options.output_pulse)

    def _show(self, slot: int) -> None:
        self._sdk.select(slot)

    def _arm(self, count: int) -> None:
        if not self.has_trigger:
            raise DriverError("the panel has no trigger input unless driver.trigger_input is set")
        self._disarm()
        if self._last_mask is None:
            raise DriverError("show a mask before arming: disarming needs one to go back to")
        masks = self._loaded[:count]
        self._run = TriggeredRun(self._sdk, self._last_mask, masks, self.options.output_pulse)
        try:
            self._run.stage()
        except DriverError:
            self._disarm()
            raise

    def _triggered(self, timeout_s: float) -> list[float]:
        if self._run is None:
            return [] if self.has_trigger else super()._triggered(timeout_s)
        try:
            return self._run.follow(timeout_s)
        finally:
            self.triggers_seen = self._run.shown

    def _disarm(self) -> list[float]:
        if (run := self._run) is None:
            return []
        times_s = run.stop()  # if this fails a mask may still be waiting, so the run stays
        self._run, self._last_mask, self.triggers_seen = None, run.showing.copy(), run.shown
        return times_s

    def _close(self) -> None:
        try:
            self._disarm()
        finally:
            self._sdk.delete()
