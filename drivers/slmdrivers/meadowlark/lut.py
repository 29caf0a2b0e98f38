"""Whether a .lut file can go to the SDK, which reads it for itself and would drive any values."""

import codecs
import re
from pathlib import Path

from slmdrivers.base import DriverError

_ROWS = 256
_HIGHEST_CODE = 4096
_ROW = re.compile(rb"[ \t]*(\d{1,9})[ \t]+(\d{1,9})[ \t]*")


def check_lut(path: Path) -> None:
    """Raises DriverError with the line at fault. Measured tables need not be monotonic."""
    try:
        _check(path.read_bytes())
    except OSError as error:
        raise DriverError(f"driver.lut_file: {path}: {error.strerror}") from None
    except ValueError as error:
        raise DriverError(f"driver.lut_file: {path}: {error}") from None


def _check(data: bytes) -> None:
    if data.startswith(codecs.BOM_UTF8) or b"\0" in data:
        raise ValueError(
            "the SDK needs plain ASCII text, and this is binary, UTF-16 or has a byte-order mark"
        )
    codes: list[int] = []
    for number, line in enumerate(data.rstrip().splitlines(), 1):
        if not (row := _ROW.fullmatch(line)):
            raise ValueError(
                f"line {number} reads {line[:40].decode('latin-1')!r}; it must be a grey level and "
                "a drive code, as whole numbers with a space or a tab between them"
            )
        grey, code = map(int, row.groups())
        if grey != len(codes):
            raise ValueError(f"line {number} is for grey level {grey}, not {len(codes)}")
        if code > _HIGHEST_CODE:
            raise ValueError(f"line {number} has drive code {code}, over {_HIGHEST_CODE}")
        codes.append(code)
    if len(codes) != _ROWS:
        raise ValueError(f"it has {len(codes)} rows, and an 8-bit panel needs {_ROWS}")
    if len(set(codes)) == 1:
        raise ValueError(f"every drive code is {codes[0]}, which would make every mask blank")
