"""The ops, and the keys that each one takes. Arrays are checked by whatever uses them."""

import difflib
import reprlib
from collections.abc import Collection
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, ValidationError

from slmserver.config.layers import OFF
from slmserver.config.tables import uncapitalised
from slmserver.keys import Array, Flag, Keys, Whole
from slmserver.motion import requests
from slmserver.service.wire.protocol import Refusal, unpacked

Name = Annotated[str, Field(min_length=1, max_length=256)]
Period = Annotated[float | None, Field(gt=0, le=10_000)]
Shot = Annotated[str, Field(max_length=256)] | Annotated[Whole, Field(ge=-(2**63), lt=2**63)] | None


class Arguments(Keys):
    """The keys that every op takes."""

    holder: Name | None = None
    deadline_ms: float | None = Field(default=None, gt=0)


class SetTraps(Arguments):
    """The keys of `set_traps`."""

    positions_um: Array = None
    amplitudes: Array = None
    ids: Array = None


class OfSequence(Arguments):
    """The keys of an op that may name a sequence."""

    sequence: Whole | None = None


class OfFrame(OfSequence):
    """The keys of an op that may name a frame of a sequence."""

    index: Whole | None = None
    when_idle: Flag = False


class GetRecords(Arguments):
    """The keys of `get_records`."""

    after: Whole = 0


class NewSequence(Arguments):
    """The keys that say how a new sequence is played."""

    prepare: Flag = False
    frame_period_ms: Period = None
    shot: Shot = None


class MoveRequest(NewSequence, requests.MoveKeys):
    """The keys of `move`."""


class RearrangeRequest(NewSequence, requests.RearrangeKeys):
    """The keys of `rearrange`."""


class Arm(Arguments):
    """The keys of `arm`."""

    sequence: Whole
    trigger: Literal["software", "hardware", "none"] = "software"
    each_frame: Flag = False
    trigger_timeout_s: float = Field(default=60.0, gt=0, le=86_400)
    frame_period_ms: Period = None
    shot: Shot = None


class ShowMask(Arguments):
    """The keys of `show_mask`."""

    shape: list[Whole] = Field(min_length=2, max_length=2)
    data: bytes
    calibrate: Flag = False
    allow_flat: Flag = False


class Feedback(Arguments):
    """The keys of `feedback`."""

    intensities: Array = None
    strength: float = Field(default=1.0, gt=0, le=2)
    clear: Flag = False
    best: Flag = False


def _layer_names(names: Any) -> Any:
    names = [names] if isinstance(names, str) else names
    for name in names if isinstance(names, list) else ():
        if not isinstance(name, str) or name not in OFF:
            raise ValueError(f"{reprlib.repr(name)} is no layer{_choices(name, OFF)}")
    return names


class Calibrate(Arguments):
    """The keys of `calibrate`."""

    correction_waves: Array = None
    two_pi_grey: Whole | None = None
    phase_table_rad: Array = None
    phase_sign: Whole | None = None
    zernike_waves: Array = None
    zernike_radius_mm: float | None = None
    offset_um: Array = None
    beam_amplitude: Array = None
    aperture_radius_mm: float | None = None
    fill_factor: float | None = None
    crosstalk_px: float | None = None
    top_grey: Whole | None = None
    camera_points: Array = None
    off: Annotated[list[str], BeforeValidator(_layer_names)] = Field(default=[])
    revert: Annotated[list[str], BeforeValidator(_layer_names)] = Field(default=[])


class GetCalibration(Arguments):
    """The keys of `get_calibration`."""

    maps: Flag = False


class FromCamera(Arguments):
    """The keys of `from_camera`."""

    positions_px: Array


class FocalPlane(OfFrame):
    """The keys of `get_focal_plane`."""

    z_um: float = 0.0
    window_um: list[float] | None = Field(default=None, min_length=4, max_length=4)


class Named(Arguments):
    """The keys of an op that names a pattern."""

    name: Name


class SavePattern(Named):
    """The keys of `save_pattern`."""

    overwrite: Flag = False


class TakeLease(Arguments):
    """The keys of `lease`."""

    duration_s: float = Field(default=60.0, ge=0, le=86_400)
    force: Flag = False


class Recover(Arguments):
    """The keys of `recover`."""

    restart: Flag = False


OPS: dict[str, type[Arguments]] = {
    "status": Arguments,
    "set_traps": SetTraps,
    "get_traps": OfFrame,
    "get_mask": OfFrame,
    "move": MoveRequest,
    "rearrange": RearrangeRequest,
    "arm": Arm,
    "trigger": OfSequence,
    "wait": OfSequence,
    "get_records": GetRecords,
    "abort": OfSequence,
    "reset": Arguments,
    "show_mask": ShowMask,
    "feedback": Feedback,
    "calibrate": Calibrate,
    "get_calibration": GetCalibration,
    "from_camera": FromCamera,
    "get_focal_plane": FocalPlane,
    "save_pattern": SavePattern,
    "load_pattern": Named,
    "delete_pattern": Named,
    "list_patterns": Arguments,
    "lease": TakeLease,
    "recover": Recover,
}
# For each op's keys, whether it takes an array.
_KEYS = {op: {k: f.annotation is Array for k, f in m.model_fields.items()} for op, m in OPS.items()}


def parse(request: dict[str, Any]) -> tuple[str, Arguments]:
    """The op and its arguments. Nil is the same as leaving a key out."""
    op = request.get("op")
    if not isinstance(op, str) or op not in OPS:
        problem = "the request has no op" if op is None else f"unknown op {reprlib.repr(op)}"
        raise Refusal("unknown_op", f"{problem}{_choices(op, OPS)}")
    fields, values = _KEYS[op], {}
    for key, value in request.items():
        if key in fields and value is not None:
            values[key] = unpacked(key, value) if fields[key] else value
        elif key not in fields and key not in ("op", "id"):
            allowed = ("op", "id", *fields)
            raise Refusal(
                "unknown_key", f"{op} has no key {reprlib.repr(key)}{_choices(key, allowed)}"
            )
    try:
        return op, OPS[op].model_validate(values)
    except ValidationError as error:
        detail = error.errors()[0]
        name = str(detail["loc"][0])
        if detail["type"] == "missing":
            raise Refusal("bad_value", f"{op} needs {name}") from None
        given = reprlib.repr(detail["input"])
        raise Refusal("bad_value", f"{name} = {given}: {uncapitalised(detail['msg'])}") from None


def _choices(given: object, choices: Collection[str]) -> str:
    close = difflib.get_close_matches(given[:100], choices, 1) if isinstance(given, str) else []
    return f"; did you mean {close[0]}?" if close else f"; choose from {', '.join(choices)}"
