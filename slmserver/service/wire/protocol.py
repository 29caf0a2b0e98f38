"""The wire format: one msgpack map each way. docs/protocol.md is the specification."""

import contextlib
import math
import reprlib
from collections.abc import Callable
from typing import Any, NoReturn

import msgpack
import numpy as np

from slmserver.solver.traps import MAX_TRAPS, TrapError

VERSION = 1
MAX_REQUEST_BYTES = 4 * 2**20
MAX_MAP_BYTES = 60 * 2**20

# An empty list takes one byte on the wire and sixty in memory, so bytes alone are no limit.
_MAX_CONTAINERS = 4 * MAX_TRAPS
_CODES = ("f2", "f4", "f8", "i1", "i2", "i4", "i8", "u1", "u2", "u4", "u8")
_DTYPES = {
    **{np.dtype(code).name: "<" + code for code in _CODES},
    **{mark + code: "<" + code for code in _CODES for mark in ("", "<", "|")},
    **{">" + code: ">" + code for code in _CODES},
    "single": "<f4",
    "double": "<f8",
    **dict.fromkeys(("bool", "logical", "|b1"), "?"),
}


class Refusal(Exception):
    """A request that gets an error reply."""

    def __init__(self, code: str, message: str) -> None:
        super().__init__(message)
        self.code = code


Outcome = dict[str, Any] | Refusal
Reply = Callable[[Outcome], None]


def decode(frames: list[bytes]) -> dict[str, Any]:
    """The request's map, with a usable `id` or none."""
    if len(frames) != 1:
        raise Refusal("bad_request", f"a request is one frame, not {len(frames)}")
    size = len(frames[0])
    too_large = f"positions_um may hold at most {MAX_TRAPS} traps"
    if size > MAX_REQUEST_BYTES:
        limits = f"the limit is {MAX_REQUEST_BYTES}, or {MAX_MAP_BYTES} with a packed map or mask"
        return _with_maps(frames[0], f"the request has {size} bytes: {limits}; {too_large}")
    containers = 0

    def count(container: Any) -> Any:
        nonlocal containers
        containers += 1
        if containers > _MAX_CONTAINERS:
            raise Refusal("too_large", f"the request has over {_MAX_CONTAINERS} lists; {too_large}")
        return container

    def refuse_ext(code: int, data: bytes) -> NoReturn:
        raise Refusal("bad_request", f"the request has msgpack ext type {code}; none is allowed")

    hook = count if size > _MAX_CONTAINERS else None
    try:
        request = msgpack.unpackb(frames[0], list_hook=hook, object_hook=hook, ext_hook=refuse_ext)
    except (ValueError, TypeError, msgpack.UnpackException) as error:
        reason = str(error) or type(error).__name__
        raise Refusal(
            "bad_request", f"the request is not one msgpack map with string keys: {reason}"
        ) from None
    return _checked(request)


def _with_maps(message: bytes, too_large: str) -> dict[str, Any]:
    """A request that is large only for its binary data, which costs no more than its size."""
    containers = 0

    def count(container: Any) -> Any:
        nonlocal containers
        if (containers := containers + 1) > 1024:
            raise ValueError
        return container

    limits: dict[str, Any] = {"max_array_len": 1024, "max_map_len": 32, "max_str_len": 1024}
    request = None
    if len(message) <= MAX_MAP_BYTES:
        with contextlib.suppress(ValueError, TypeError, msgpack.UnpackException):
            request = msgpack.unpackb(
                message, list_hook=count, object_hook=count, max_ext_len=0, **limits
            )
    if not isinstance(request, dict) or request.get("op") not in ("calibrate", "show_mask"):
        raise Refusal("too_large", too_large)
    return _checked(request)


def _checked(request: Any) -> dict[str, Any]:
    if not isinstance(request, dict):
        raise Refusal(
            "bad_request", f"the request must be a msgpack map, not {reprlib.repr(request)}"
        )
    if not isinstance(request.get("id"), str | bytes | int | float | None):
        raise Refusal("bad_request", "id must be a string, bytes or a number")
    return request


def digest(request: dict[str, Any]) -> int:
    """The same for a retry, which may have another deadline."""
    if request.get("id") is None:
        return 0
    return hash(msgpack.packb({k: v for k, v in request.items() if k != "deadline_ms"}))


def unpacked(field: str, value: Any) -> Any:
    """A field's value, with a {dtype, shape, data} map turned into an array."""
    if not isinstance(value, dict):
        return value
    if value.keys() != {"dtype", "shape", "data"}:
        raise TrapError(field, "a packed array has exactly the keys dtype, shape and data")
    name, shape, data = value["dtype"], value["shape"], value["data"]
    if not isinstance(name, str) or name not in _DTYPES:
        raise TrapError(field, f'dtype {reprlib.repr(name)} is not a real type, such as "float64"')
    shape = shape if isinstance(shape, list) else [shape]
    if len(shape) > 2 or not all(
        type(n) in (int, float) and 0 <= n < 2**31 and n == int(n) for n in shape
    ):
        raise TrapError(field, f"shape {reprlib.repr(shape)} is not one or two whole numbers")
    shape, dtype = [int(n) for n in shape], np.dtype(_DTYPES[name])
    needed = math.prod(shape) * dtype.itemsize
    if not isinstance(data, bytes) or len(data) != needed:
        found = f"{len(data)} bytes" if isinstance(data, bytes) else f"a {type(data).__name__}"
        raise TrapError(field, f"shape {shape} of {name} needs {needed} bytes of data, not {found}")
    return np.frombuffer(data, dtype).reshape(shape)


def encode(outcome: Outcome, request_id: object) -> bytes:
    if isinstance(outcome, Refusal):
        # A driver's message may quote a file name that is not valid Unicode.
        message = str(outcome).encode(errors="replace").decode()
        reply = {"ok": False, "error": {"code": outcome.code, "message": message}}
    else:
        reply = {"ok": True, **outcome}
    return msgpack.packb(reply if request_id is None else {**reply, "id": request_id})
