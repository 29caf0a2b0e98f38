"""The `display` driver. Not yet run on the hardware."""

from typing import TYPE_CHECKING, Annotated, Literal, TypeAlias

from pydantic import Field, NonNegativeInt, Strict

from slmdrivers.base import Driver, DriverError, DriverOptions, Mask, Setup

if TYPE_CHECKING:
    from screeninfo import Monitor

Encoding: TypeAlias = Literal["grey", "red", "green", "blue", "santec"]
_Pixels: TypeAlias = Annotated[NonNegativeInt, Strict()]


class DisplayOptions(DriverOptions):
    monitor: str | None = None
    allow_primary: bool = False
    encoding: Encoding = "grey"
    offset_px: Annotated[tuple[_Pixels, _Pixels], Field(strict=False)] | None = None


def colour(level: int, encoding: Encoding) -> tuple[int, int, int]:
    """The red, green and blue that a panel reads as this 8-bit level."""
    if encoding == "santec":
        # Ten bits, as the top three of red, the top three of green and the top four of blue.
        value = 4 * level
        return (value >> 7) << 5, (value >> 4 & 7) << 5, (value & 15) << 4
    red, green, blue = (level * (encoding in ("grey", name)) for name in ("red", "green", "blue"))
    return red, green, blue


class Display(Driver):
    Options = DisplayOptions
    options: DisplayOptions

    def __init__(self, setup: Setup, options: DisplayOptions | None = None) -> None:
        from slmdrivers.display.monitors import choose_monitor, list_monitors, refusal

        super().__init__(setup, options)
        monitor = choose_monitor(self.options.monitor)
        if problem := self._objection(monitor):
            raise refusal(f"monitor {self.options.monitor} {problem}", list_monitors())
        self._palette = [colour(level, self.options.encoding) for level in range(256)]

        from slmdrivers.display.window import open_window

        try:
            self._window = open_window(monitor)
        except DriverError:
            raise
        except RuntimeError as error:  # pygame's errors are of this kind
            raise DriverError(f"cannot open a window: {error}") from error

    def _objection(self, monitor: "Monitor") -> str | None:
        width, height, offset = self.setup.width, self.setup.height, self.options.offset_px
        if monitor.is_primary and not self.options.allow_primary:
            return (
                "is the primary one, where the operator usually works; "
                "set driver.allow_primary if it is the panel"
            )
        x, y = offset or (0, 0)
        fits = x + width <= monitor.width and y + height <= monitor.height
        size = f"is {monitor.width} x {monitor.height}"
        if offset is not None:
            return None if fits else f"{size}, too small for {width} x {height} at {list(offset)}"
        if (width, height) == (monitor.width, monitor.height):
            return None
        hint = " (driver.offset_px places a smaller mask)" if fits else ""
        return f"{size}, but slm.width and slm.height say {width} x {height}{hint}"

    def _write(self, mask: Mask) -> None:
        self._window.show(mask, self._palette, self.options.offset_px or (0, 0))

    def _poll(self) -> None:
        self._window.tend()

    def _close(self) -> None:
        from slmdrivers.display.window import keep_window

        keep_window(self._window)
