"""A vendor's C library, through ctypes. A call releases the GIL, so a hung one stops one thread."""

import ctypes
import os
import sys
from pathlib import Path
from typing import Any

from slmdrivers.base import DriverError


class SdkError(DriverError):
    """A vendor's function reported a failure."""

    def __init__(self, function: str, code: int, meaning: str = "") -> None:
        super().__init__(f"{function} returned {code}" + (f": {meaning}" if meaning else ""))
        self.function, self.code = function, code


class Library:
    """Only declared functions can be called: ctypes would guess the types of any other.

    `needs` is what it cannot load without. Windows' own error names only the library itself.
    """

    def __init__(self, path: Path, expected: str, needs: str) -> None:
        self._path, self._expected = path.absolute(), expected
        self._declared: dict[str, Any] = {}
        if not self._path.is_file():
            raise DriverError(f"driver.library: {self._path} is not a file; name {expected}")
        if sys.platform == "win32":
            # Companion DLLs that the library loads for itself are looked for on PATH.
            folder, searched = str(self._path.parent), os.environ.get("PATH", "")
            if folder not in searched.split(os.pathsep):
                os.environ["PATH"] = folder + os.pathsep + searched
        try:
            self._dll = ctypes.CDLL(str(self._path))
        except OSError as error:
            raise DriverError(
                f"cannot load {self._path}; it must be the 64-bit build, and needs {needs}: {error}"
            ) from None

    def exports(self, name: str) -> bool:
        return hasattr(self._dll, name)

    def declare(self, name: str, result: Any, *arguments: Any) -> None:
        if not self.exports(name):
            raise DriverError(f"{self._path} has no function {name}; is it {self._expected}?")
        function = self._declared[name] = self._dll[name]
        function.restype, function.argtypes = result, arguments

    def call(self, name: str, *arguments: object) -> Any:
        return self._declared[name](*arguments)
