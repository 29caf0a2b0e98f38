"""The daemon's settings. docs/reference/configuration.md lists the keys."""

import difflib
import re
import tomllib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any, Literal, TypeVar

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from slmclient import DEFAULT_ENDPOINT
from slmclient._text import decode_text
from slmdrivers.options import ConfigPath
from slmserver.keys import Whole
from slmserver.optics import Optics

Model = TypeVar("Model", bound=BaseModel)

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
    keys_dir: ConfigPath | None = None
    state_dir: ConfigPath | None = None
    telemetry: str | None = None
    metrics: str | None = None
    log: Literal["text", "json"] = "text"


class SlmTable(_Table):
    driver: str = "simulated"
    width: Whole = Optics.width
    height: Whole = Optics.height
    pitch_um: float = Optics.pitch_um
    timeout_s: float = Field(default=6.0, gt=0)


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
    budget_ms: float | None = None
    uniformity_goal: float | None = None
    low_flicker: bool = False


class CalibrationTable(_Table):
    correction_file: ConfigPath | None = None
    two_pi_grey: Whole = 256
    phase_table_file: ConfigPath | None = None
    phase_table_unit: str | None = None
    phase_sign: Whole = 1
    zernike_waves: list[list[float]] | None = None
    zernike_radius_mm: float | None = None
    offset_um: list[float] | None = None
    beam_amplitude_file: ConfigPath | None = None
    aperture_radius_mm: float | None = None
    fill_factor: float | None = None
    crosstalk_px: float | None = None
    top_grey: Whole | None = None
    camera_points: list[list[float]] | None = None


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
    _folder: Path | None = None

    @property
    def folder(self) -> Path | None:
        """That of the file, which relative paths are taken from."""
        return self._folder


def load_config(path: Path) -> Config:
    """Read a TOML file. Relative paths are taken from the file's folder."""
    try:
        config = validate(Config, _parse(decode_text(path.read_bytes())), folder=path.parent)
    except OSError as error:
        raise ConfigError(f"{path}: {error.strerror or error}") from None
    except ValueError as error:
        raise ConfigError(f"{path}: {error}") from None
    config._folder = path.parent
    return config


def validate(
    model: type[Model], values: Mapping[str, Any], table: str = "", folder: Path | None = None
) -> Model:
    """Check values against a model, with errors in the words of the config file."""
    try:
        return model.model_validate(dict(values), context={"folder": folder})
    except ValidationError as error:
        problems = []
        for detail in error.errors():
            key = ".".join(filter(None, [table, *map(str, detail["loc"])]))
            if detail["type"] == "extra_forbidden":
                problems.append(f"unknown key {key}{_suggestion(model, table, key)}")
            elif detail["type"] == "missing":
                problems.append(f"{key} is needed")
            elif detail["type"] == "model_type":
                problems.append(f"{key} must be a table, written [{key}]")
            else:
                problems.append(f"{key} = {detail['input']!r}: {uncapitalised(detail['msg'])}")
        raise ConfigError("; ".join(problems)) from None


def uncapitalised(sentence: str) -> str:
    return sentence[:1].lower() + sentence[1:]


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
