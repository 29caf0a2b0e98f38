"""Types for the keys of a driver's [driver] table."""

from pathlib import Path
from typing import Annotated

from pydantic import BeforeValidator, ValidationInfo
from pydantic_core import PydanticCustomError


def _locate(value: object, info: ValidationInfo) -> Path:
    if not isinstance(value, str | Path) or not str(value).strip():
        raise PydanticCustomError("path", "give the path of a file, in quotes")
    if min(str(value)) < " ":  # "C:\new" is valid TOML, with a newline in it
        raise PydanticCustomError(
            "path", "write a Windows path in single quotes, or with forward slashes"
        )
    try:
        path = Path(value).expanduser()
    except RuntimeError:
        raise PydanticCustomError("path", "there is no such home folder") from None
    return Path((info.context or {}).get("folder") or "") / path


#: A file named in the config. A relative one is taken from the validation context's "folder".
ConfigPath = Annotated[Path, BeforeValidator(_locate)]
