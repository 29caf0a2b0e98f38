"""Which generation of the Blink SDK a library is. All share one file name and one set of names.

ctypes cannot notice a call with the wrong arguments, so nothing here guesses.
"""

import codecs
import re
from pathlib import Path
from typing import Literal, NamedTuple, TypeAlias

from slmdrivers.base import DriverError

Generation: TypeAlias = Literal["A", "B", "C", "D", "E"]

_HEADER_NAME = "Blink_C_wrapper.h"
#: By how many arguments Create_SDK and Write_image take. The letters are this project's. E is known
#: from slmsuite's driver alone, and the others from Meadowlark's headers.
_GENERATIONS: dict[tuple[int, int], Generation] = {
    (8, 6): "A",
    (8, 8): "B",
    (2, 6): "C",
    (2, 3): "D",
    (2, 8): "E",
}


class Interface(NamedTuple):
    generation: Generation
    size_is_double: bool = False


def find_interface(library: Path, named: Generation | None) -> Interface:
    """From the header beside the library, or else from the config. The two must agree."""
    header = library.with_name(_HEADER_NAME)
    if not header.exists():
        if named is None:
            raise DriverError(
                f"{header} is missing, so the SDK's generation is unknown; put the SDK's own "
                "header there, or set driver.generation"
            )
        return Interface(named)
    found = read_header(header)
    if named not in (None, found.generation):
        raise DriverError(
            f"driver.generation is {named!r}, but {header} declares {found.generation!r}"
        )
    return found


def read_header(path: Path) -> Interface:
    try:
        data = path.read_bytes()
    except OSError as error:
        raise DriverError(f"{path}: {error.strerror}") from None
    wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    text = data.decode("utf-16" if wide else "utf-8", "replace")
    code = re.sub(r"//[^\r\n]*|/\*.*?\*/", " ", text, flags=re.S)

    create, write = (_count_arguments(path, code, name) for name in ("Create_SDK", "Write_image"))
    if create < 2:
        raise DriverError(f'{path} is of the HDMI SDK; use driver = "display" for that panel')
    if (create, write) not in _GENERATIONS:
        raise DriverError(
            f"{path} is of an unknown generation: Create_SDK takes {create} arguments "
            f"and Write_image {write}"
        )
    size_is_double = re.search(r"\bdouble\s+Get_image_width\b", code) is not None
    return Interface(_GENERATIONS[create, write], size_is_double)


def _count_arguments(path: Path, code: str, function: str) -> int:
    lists = re.findall(rf"\b{function}\s*\(([^()]*)\)", code)
    counts = {0 if text.strip() in ("", "void") else text.count(",") + 1 for text in lists}
    if len(counts) != 1:
        problem = "in several ways" if counts else "nowhere"
        raise DriverError(f"{path} declares {function} {problem}; is it the SDK's own header?")
    return counts.pop()
