"""The USB calls of SLMFunc.dll, with the signatures and status codes of Santec's SLMFunc.h.

They are those of version 2.51. Santec's guide asks for FLAGS_RATE120 only over DVI, but some labs'
programs send it over USB too.
"""

import time
from ctypes import POINTER, c_int32, c_uint16, c_uint32
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.ctypeslib import ndpointer
from numpy.typing import NDArray

from slmdrivers._library import Library, SdkError

BUSY_TIMEOUT_S = 2.0
READY_TIMEOUT_S = 100.0  # building a phase table takes 40 s: at power-on, or for a new mode
_BUSY_PAUSE_S = 0.005
_FAILED, _BUSY = 1, 2
_MEMORY_MODE = 0
_FLAGS_RATE120 = 0x20000000
_TWO_PI = 200  # in hundredths of pi

_OUT = POINTER(c_uint32)
#: What follows the device number in each SLM_Ctrl_ function.
_ARGUMENTS: dict[str, tuple[Any, ...]] = {
    "Open": (),
    "Close": (),
    "ReadSU": (),
    "ReadEDO": (_OUT, _OUT),
    "ReadVI": (_OUT,),
    "WriteVI": (c_uint32,),
    "ReadTI": (_OUT,),
    "WriteTI": (c_uint32,),
    "ReadWL": (_OUT, _OUT),
    "WriteWL": (c_uint32, c_uint32),
    "WriteAW": (),
    "ReadDS": (_OUT,),
    "WriteDS": (c_uint32,),
    "WriteMI": (c_uint32, c_uint16, c_uint16, c_uint32, ndpointer(c_uint16, flags="C")),
}
_MEANINGS = {
    **dict.fromkeys(range(-10032, -9999), "the USB driver failed"),
    _FAILED: "the controller refused",
    _BUSY: "the controller stayed busy",
    3: "a parameter is out of range",
    -4: "the data has the wrong format",
    -200: "the USB connection is not open",
    -1000: "the library failed",
    -10002: "no such device is on the USB",
    -10019: "the USB transfer timed out",
}
# As slmsuite reads the bits. The drive board's 4 is "no video", which is normal over USB.
_DRIVE_FAULTS = {1: "failed to start", 2: "failed to start", 8: "is at 70 C or more"}
_OPTION_FAULTS = {**_DRIVE_FAULTS, 4: "has a bad supply voltage"}


class PhaseTable(NamedTuple):
    wavelength_nm: int
    range_waves: float  # from the lowest level to the highest, at that wavelength


class SantecSdk:
    def __init__(self, path: Path, device: int) -> None:
        self._library = Library(path, "Santec's SLMFunc.dll", "FTD3XX.dll beside it")
        self._device = device
        for name, arguments in _ARGUMENTS.items():
            self._library.declare(f"SLM_Ctrl_{name}", c_int32, c_uint32, *arguments)

    def open(self) -> None:
        self._call("Open")

    def close(self) -> None:
        self._call("Close")

    def wait_until_ready(self) -> None:
        self._call("ReadSU", patience_s=READY_TIMEOUT_S)

    def faults(self) -> list[str]:
        drive, option = self._read("ReadEDO")
        boards = (("drive", drive, _DRIVE_FAULTS), ("option", option, _OPTION_FAULTS))
        return sorted(
            {
                f"the {board} board {meaning}"
                for board, bits, meanings in boards
                for bit, meaning in meanings.items()
                if bits & bit
            }
        )

    def enter_memory_mode(self) -> None:
        if self._read("ReadVI") != [_MEMORY_MODE]:
            self._call("WriteVI", _MEMORY_MODE)
            self.wait_until_ready()

    def ignore_trigger(self) -> None:
        if self._read("ReadTI") != [0]:
            self._call("WriteTI", 0)

    def phase_table(self) -> PhaseTable:
        wavelength_nm, phase = self._read("ReadWL")
        return PhaseTable(wavelength_nm, phase / _TWO_PI)

    def store_phase_table(self, wavelength_nm: int) -> None:
        self._call("WriteWL", wavelength_nm, _TWO_PI)
        self.wait_until_ready()
        self._call("WriteAW")

    def showing(self) -> int:
        """The slot, or 0 for a flat grey level, for which the call reports a failure."""
        try:
            return self._read("ReadDS")[0]
        except SdkError as error:
            if error.code != _FAILED:
                raise
            return 0

    def upload(self, slot: int, levels: NDArray[np.uint16], rate_120hz: bool) -> None:
        height, width = levels.shape
        self._call("WriteMI", slot, width, height, _FLAGS_RATE120 if rate_120hz else 0, levels)

    def show(self, slot: int) -> None:
        self._call("WriteDS", slot)

    def _read(self, name: str) -> list[int]:
        values = [c_uint32() for _ in _ARGUMENTS[name]]
        self._call(name, *values)
        return [value.value for value in values]

    def _call(self, name: str, *arguments: object, patience_s: float | None = None) -> None:
        function, deadline_s = f"SLM_Ctrl_{name}", time.monotonic() + (patience_s or BUSY_TIMEOUT_S)
        while code := self._library.call(function, self._device, *arguments):
            if code != _BUSY or time.monotonic() >= deadline_s:
                raise SdkError(function, code, _MEANINGS.get(code, "an undocumented status"))
            time.sleep(_BUSY_PAUSE_S)
