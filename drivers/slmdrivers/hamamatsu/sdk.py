"""The calls of hpkSLMdaLV.dll, with the signatures of Hamamatsu's hpkSLMdaLV.h."""

from ctypes import POINTER, c_char_p, c_double, c_int32, c_uint8, c_uint32, create_string_buffer
from pathlib import Path

from numpy.ctypeslib import ndpointer

from slmdrivers._library import Library, SdkError
from slmdrivers.base import Mask

_IDS = 256  # all that a byte can name, so no count of heads overruns the list
_NEEDS = "hpkSLMda.dll beside it, and the 64-bit LabVIEW runtime from Hamamatsu's installer"
_SERIAL_BYTES = 11
_DVI_MODE = 0


class HamamatsuSdk:
    """A head is named by the id that `open` gives for it."""

    def __init__(self, path: Path) -> None:
        library = self._library = Library(path, "Hamamatsu's hpkSLMdaLV.dll", _NEEDS)
        # Early releases misspell this function, and have no mode calls.
        self._change = (
            "Chenge_DispSlot" if library.exports("Chenge_DispSlot") else "Change_DispSlot"
        )
        image = ndpointer(c_uint8, flags="C")
        for name, *arguments in (
            ("Open_Dev", POINTER(c_uint8), c_int32),
            ("Close_Dev", POINTER(c_uint8), c_int32),
            ("Check_HeadSerial", c_uint8, c_char_p, c_int32),
            ("Check_Temp", c_uint8, POINTER(c_double), POINTER(c_double)),
            ("Write_FMemArray", c_uint8, image, c_int32, c_uint32, c_uint32, c_uint32),
            (self._change, c_uint8, c_uint32),
        ):
            library.declare(name, c_int32, *arguments)
        if library.exports("Mode_Check"):
            library.declare("Mode_Check", c_int32, c_uint8, POINTER(c_uint32))

    def open(self, expected: int) -> list[int]:
        """The call must be told how many heads are connected, which is also what it returns."""
        ids = (c_uint8 * _IDS)()
        count = self._library.call("Open_Dev", ids, expected)
        if count < 1:
            problem = f"no head is connected, or another program has it; the library needs {_NEEDS}"
            raise SdkError("Open_Dev", count, problem)
        if count > expected:
            self.close(list(ids)[:expected])
            return self.open(count)
        return list(ids)[:count]

    def close(self, heads: list[int]) -> None:
        self._call("Close_Dev", (c_uint8 * len(heads))(*heads), len(heads))

    def serial(self, head: int) -> str:
        """Or why there is none: it is read from a card that the controller works without."""
        text = create_string_buffer(_SERIAL_BYTES + 1)
        if (code := self._library.call("Check_HeadSerial", head, text, _SERIAL_BYTES)) != 1:
            return f"(unread: Check_HeadSerial returned {code}; is its microSD card in?)"
        return text.value.decode("ascii", "replace").strip()

    def in_dvi_mode(self, head: int) -> bool:
        if not self._library.exports("Mode_Check"):
            return False
        mode = c_uint32()
        self._call("Mode_Check", head, mode)
        return mode.value == _DVI_MODE

    def ping(self, head: int) -> None:
        self._call("Check_Temp", head, c_double(), c_double())

    def upload(self, head: int, slot: int, mask: Mask) -> None:
        height, width = mask.shape
        self._call("Write_FMemArray", head, mask, mask.size, width, height, slot)

    def show(self, head: int, slot: int) -> None:
        self._call(self._change, head, slot)

    def _call(self, name: str, *arguments: object) -> None:
        if (code := self._library.call(name, *arguments)) != 1:
            raise SdkError(name, code, "the controller refused or did not answer")
