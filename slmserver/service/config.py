"""The daemon's settings. docs/configuration.md lists the keys."""

import difflib
import re
import tomllib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any, TypeVar

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError

from slmclient import DEFAULT_ENDPOINT
from slmclient._text import decode_text
from slmserver.optics import Optics

Model = TypeVar("Model", bound=BaseModel)
Whole = Annotated[
    int, BeforeValidator(lambda x: int(x) if isinstance(x, float) and x.is_integer() else x)
]

_BACKSLASH_HINT = "write a Windows path in single quotes, or with forward slashes"
_HINTS = (
    (r"[\u2018\u2019\u201c\u201d]", "use straight quotes, not typographic ones"),
    (r"=\s*[-+]?\d+,\d", "use a decimal point, not a comma"),
    (r'".*\\', _BACKSLASH_HINT),
    (r"=\s*(True|False|TRUE|FALSE)\b", "write true and false in lower case"),
    (r"=\s*[A-Za-z]", "text goes in quotes"),
    (r"=\s*[-+]?[\d.]+\s*[^\W\deE_]", "leave the unit out; it is in the key's name"),
    (r"=\s*[-+]?(\.\d|\d+\.(?!\d))", "write a digit on both sides of the decimal point"),
)


class ConfigError(ValueError):
    """The settings cannot be used. The message names the key or the line."""


class _Table(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, strict=True, allow_inf_nan=False)


class ServerTable(_Table):
    bind: str = DEFAULT_ENDPOINT
    insecure: bool = False


class SlmTable(_Table):
    driver: str = "simulated"
    width: Whole = Optics.width
    height: Whole = Optics.height
    pitch_um: float = Optics.pitch_um


class OpticsTable(_Table):
    wavelength_nm: float = Optics.wavelength_nm
    focal_length_mm: float = Optics.focal_length_mm
    beam_radius_mm: float | None = None
    beam_center_mm: Annotated[tuple[float, float], Field(strict=False)] = (0.0, 0.0)


class SolverTable(_Table):
    backend: str = "auto"
    method: str = "default"
    iterations: Whole | None = Field(default=None, le=100)
    threads: Whole | None = None
    seed: Whole = 0
    hold_efficiency: float | None = None
    parking_um: list[list[float]] | None = None


class CalibrationTable(_Table):
    correction_file: str | None = None
    two_pi_grey: Whole = 256


class SequencesTable(_Table):
    memory_mb: float = Field(default=1024.0, gt=0)
    frame_period_ms: float | None = Field(default=None, gt=0, le=10_000)


class Config(_Table):
    """Types are checked here, and ranges by whatever is built from the values."""

    server: ServerTable = ServerTable()
    slm: SlmTable = SlmTable()
    optics: OpticsTable = OpticsTable()
    solver: SolverTable = SolverTable()
    calibration: CalibrationTable = CalibrationTable()
    sequences: SequencesTable = SequencesTable()
    driver: dict[str, Any] = {}


def load_config(path: Path) -> Config:
    """Read a TOML file. A relative `correction_file` is taken from the file's folder."""
    try:
        config = validate(Config, _parse(decode_text(path.read_bytes())))
    except OSError as error:
        raise ConfigError(f"{path}: {error.strerror or error}") from None
    except ValueError as error:
        raise ConfigError(f"{path}: {error}") from None
    if (name := config.calibration.correction_file) is None:
        return config
    if re.search(r"[\x00-\x1f]", name):  # "C:\new" is valid TOML, with a newline in it
        raise ConfigError(f"{path}: calibration.correction_file reads {name!r}; {_BACKSLASH_HINT}")
    located = {"correction_file": str(path.parent / Path(name).expanduser())}
    return config.model_copy(update={"calibration": config.calibration.model_copy(update=located)})


def validate(model: type[Model], values: Mapping[str, Any], table: str = "") -> Model:
    """Check values against a model, with errors in the words of the config file."""
    try:
        return model.model_validate(dict(values))
    except ValidationError as error:
        problems = []
        for detail in error.errors():
            key = ".".join(filter(None, [table, *map(str, detail["loc"])]))
            if detail["type"] == "extra_forbidden":
                problems.append(f"unknown key {key}{_suggestion(model, table, key)}")
            elif detail["type"] == "model_type":
                problems.append(f"{key} must be a table, written [{key}]")
            else:
                problems.append(f"{key} = {detail['input']!r}: {detail['msg'].lower()}")
        raise ConfigError("; ".join(problems)) from None


@contextmanager
def blaming(where: str) -> Iterator[None]:
    """Report a ValueError as the fault of this part of the config."""
    try:
        yield
    except ValueError as error:
        raise ConfigError(f"{where} {error}") from None


def _parse(text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError:
        # Text pasted from a web page or a mail brings no-break spaces and real minus signs.
        text = text.translate({0xA0: " ", 0x2212: "-", 0x200B: None})
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        place = re.search(r"at line (\d+)", str(error))
        line = text.rstrip().split("\n")[int(place[1]) - 1 if place else -1].strip()
        hint = next((f"; {hint}" for pattern, hint in _HINTS if re.search(pattern, line)), "")
        raise ValueError(f"this is not valid TOML: {error}: {line[:120]!r}{hint}") from None


def _suggestion(model: type[BaseModel], table: str, key: str) -> str:
    known = {}
    for name, field in model.model_fields.items():
        known[name] = f"{table}.{name}" if table else name
        for inner in getattr(field.annotation, "model_fields", ()):
            known[inner] = f"{name}.{inner}"
    close = difflib.get_close_matches(key.rpartition(".")[2].lower(), known, 1)
    return f" (did you mean {known[close[0]]}?)" if close else ""
