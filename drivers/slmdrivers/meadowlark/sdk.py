"""The calls of Blink_C_wrapper.dll, in each generation's form, from Meadowlark's headers."""

import os
import sys
from ctypes import POINTER, c_bool, c_char_p, c_double, c_int, c_uint, c_uint8
from pathlib import Path

from numpy.ctypeslib import ndpointer

from slmdrivers._library import Library, SdkError
from slmdrivers.base import DriverError, Mask
from slmdrivers.meadowlark.header import Interface

_TIMEOUT_MS = 5000
_IMAGE = ndpointer(c_uint8, flags="C")
#: What Write_image takes between the image and the timeout.
_WRITE_ARGUMENTS = {
    "A": ("size", "wait", "pulse"),
    "B": ("size", "wait", "flip_immediate", "pulse", "refresh_pulse"),
    "C": ("wait", "flip_immediate", "pulse"),
    "D": (),
    "E": ("size", "wait", "flip_immediate", "pulse", "refresh_pulse"),
}
_SETTERS = {
    "SetWaitForTrigger": "wait",
    "SetFlipImmediate": "flip_immediate",
    "SetOutputPulse": "pulse",
}


class BlinkSdk:
    """One board. Every function is looked up before the first call."""

    def __init__(self, path: Path, interface: Interface, board: int) -> None:
        library = self._library = Library(
            path, "Blink_C_wrapper.dll of a PCIe SDK", "the SDK's other DLLs beside it"
        )
        self._generation, self._board = interface.generation, board
        self._early = self._generation in ("A", "B")
        self._settings: dict[str, int] = {}

        size = c_double if interface.size_is_double else c_int
        library.declare("Get_image_width", size, c_int)
        library.declare("Get_image_height", size, c_int)
        if library.exports("SetWaitForTrigger") != (self._generation == "D"):
            raise DriverError(
                f"{path} is not of generation {self._generation}: "
                "generation D, and no other, has SetWaitForTrigger"
            )
        found = (POINTER(c_uint), POINTER(c_int))
        if self._early:
            library.declare("Create_SDK", None, c_uint, *found, *[c_int] * 4, c_char_p)
            library.declare("Set_true_frames", None, c_int)
            library.declare("SLM_power", None, c_int)
        else:
            library.declare("Create_SDK", None, *found)
        library.declare("Delete_SDK", None)
        library.declare("Get_last_error_message", c_char_p)
        library.declare("Load_LUT_file", c_int, c_int, c_char_p)
        flags = [c_int] * len(_WRITE_ARGUMENTS[self._generation])
        library.declare("Write_image", c_int, c_int, _IMAGE, *flags, c_uint)
        library.declare("ImageWriteComplete", c_int, c_int, c_uint)
        if self._generation != "A":
            library.declare("Get_image_depth", c_int, c_int)
        if self._generation == "D":
            for setter in _SETTERS:
                library.declare(setter, c_int, c_int, c_bool)

    def declare_memory_calls(self) -> None:
        self._library.declare("PreLoad_Image", c_int, c_int, _IMAGE, c_int, c_uint)
        self._library.declare("Select_image", c_int, c_int, c_int, c_uint)

    def create(self, width: int) -> None:
        """Call `delete` afterwards even if this fails: the SDK carries on with no board."""
        boards, constructed = c_uint(0), c_int(0)
        if self._early:
            # The converters' depth; nematic; writes to RAM; the rest is for overdrive, unused.
            bits = 8 if width == 512 else 12
            self._library.call("Create_SDK", bits, boards, constructed, 1, 1, 0, 10, None)
        else:
            self._library.call("Create_SDK", boards, constructed)
        # Releases disagree on which value of `constructed` is success, so the count decides.
        if boards.value < self._board:
            raise DriverError(
                f"Create_SDK found {boards.value} boards, and driver.board is {self._board} "
                f"(constructed_ok = {constructed.value}; {self._last_error()})"
            )
        if self._early:
            self._library.call("Set_true_frames", 3)

    def delete(self) -> None:
        self._library.call("Delete_SDK")

    def size(self) -> tuple[int, int]:
        return self._measure("Get_image_width"), self._measure("Get_image_height")

    def bytes_per_pixel(self) -> int:
        return 1 if self._generation == "A" else self._measure("Get_image_depth") // 8

    def load_lut(self, path: Path) -> None:
        name = str(path.absolute())
        try:
            encoded = name.encode("mbcs") if sys.platform == "win32" else os.fsencode(name)
        except UnicodeError:
            raise DriverError(f"the SDK cannot open {name}; move it to an ASCII path") from None
        self._call("Load_LUT_file", encoded)

    def power_on(self) -> None:
        if self._early:
            self._library.call("SLM_power", 1)

    def write(self, mask: Mask, *, wait: bool, pulse: bool) -> None:
        """Start a transfer. With `wait`, the mask is held back until a trigger edge."""
        values = {"size": mask.size, "refresh_pulse": 0, **self._set_flags(wait, pulse)}
        between = [values[name] for name in _WRITE_ARGUMENTS[self._generation]]
        self._call("Write_image", mask, *between, _TIMEOUT_MS)

    def complete(self, timeout_ms: int = _TIMEOUT_MS) -> None:
        """Wait for the written mask to go up. A timeout fails as any other fault does."""
        self._call("ImageWriteComplete", timeout_ms)

    def upload(self, frame: int, mask: Mask, *, pulse: bool) -> None:
        self._set_flags(False, pulse)
        self._call("PreLoad_Image", mask, frame, _TIMEOUT_MS)

    def select(self, frame: int) -> None:
        self._call("Select_image", frame, _TIMEOUT_MS)

    def _set_flags(self, wait: bool, pulse: bool) -> dict[str, int]:
        # An immediate flip mixes frames and upsets the liquid crystal's DC balance.
        flags = {"wait": int(wait), "flip_immediate": 0, "pulse": int(pulse)}
        if self._generation == "D":
            for setter, flag in _SETTERS.items():
                if self._settings.pop(setter, None) != flags[flag]:
                    self._call(setter, flags[flag])
                self._settings[setter] = flags[flag]
        return flags

    def _measure(self, name: str) -> int:
        if (value := int(self._library.call(name, self._board))) <= 0:
            raise SdkError(name, value, self._last_error())
        return value

    def _call(self, name: str, *arguments: object) -> None:
        if (code := self._library.call(name, self._board, *arguments)) != 1:  # 0 and -1 both occur
            raise SdkError(name, code, self._last_error())

    def _last_error(self) -> str:
        return (self._library.call("Get_last_error_message") or b"").decode("latin-1").strip()
