"""The wire format: one msgpack map each way. docs/reference/protocol.md is the specification."""

import contextlib
import itertools
import math
import reprlib
from typing import Any, NoReturn

import msgpack
import numpy as np

from slmserver.solver.traps import MAX_TRAPS, TrapError

VERSION = 1
MAX_REQUEST_BYTES = 4 * 2**20
MAX_MAP_BYTES = 60 * 2**20

# An empty list takes one byte on the wire and sixty in memory, so bytes alone are no limit.
_MAX_CONTAINERS = 4 * MAX_TRAPS
_MOST_TRAPS = f"positions_um may hold at most {MAX_TRAPS} traps"
_IDS = (str, bytes, int, float, type(None))
_PACKED_KEYS = {"dtype", "shape", "data"}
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


def decode(frames: list[bytes]) -> dict[str, Any]:
    """The request's map, with a usable `id` or none."""
    if len(frames) != 1:
        raise Refusal("bad_request", f"a request is one frame, not {len(frames)}")
    message = frames[0]
    if len(message) > MAX_REQUEST_BYTES:
        request = _with_maps(message)
    else:
        hooks = _counting(_MAX_CONTAINERS) if len(message) > _MAX_CONTAINERS else {}
        try:
            request = msgpack.unpackb(message, ext_hook=_refuse_ext, **hooks)
        except (ValueError, TypeError, msgpack.UnpackException) as error:
            reason = str(error) or type(error).__name__
            raise Refusal(
                "bad_request", f"the request is not one msgpack map with string keys: {reason}"
            ) from None
    if not isinstance(request, dict):
        raise Refusal(
            "bad_request", f"the request must be a msgpack map, not {reprlib.repr(request)}"
        )
    if not isinstance(request.get("id"), _IDS):
        raise Refusal("bad_request", "id must be a string, bytes or a number")
    return request


def _with_maps(message: bytes) -> Any:
    """A request that is large only for its binary data, which costs no more than its size."""
    options = _counting(1024)
    options.update(max_array_len=1024, max_map_len=32, max_str_len=1024, max_ext_len=0)
    if len(message) <= MAX_MAP_BYTES:
        with contextlib.suppress(Refusal, ValueError, TypeError, msgpack.UnpackException):
            request = msgpack.unpackb(message, **options)
            if isinstance(request, dict) and request.get("op") in ("calibrate", "show_mask"):
                return request
    sizes = f"the limit is {MAX_REQUEST_BYTES}, or {MAX_MAP_BYTES} with a packed map or mask"
    raise Refusal("too_large", f"the request has {len(message)} bytes: {sizes}; {_MOST_TRAPS}")


def _counting(most: int) -> dict[str, Any]:
    """Hooks that make msgpack give up after so many lists and maps."""
    numbers = itertools.count(1)

    def count(container: Any) -> Any:
        if next(numbers) > most:
            raise Refusal("too_large", f"the request has over {most} lists; {_MOST_TRAPS}")
        return container

    return {"list_hook": count, "object_hook": count}


def _refuse_ext(code: int, data: bytes) -> NoReturn:
    raise Refusal("bad_request", f"the request has msgpack ext type {code}; none is allowed")


def digest(request: dict[str, Any]) -> int:
    """Hash a request but for its deadline, which a retry may change."""
    return hash(msgpack.packb({k: v for k, v in request.items() if k != "deadline_ms"}))


def unpacked(field: str, value: Any) -> Any:
    """A field's value, with a {dtype, shape, data} map turned into an array."""
    if not isinstance(value, dict):
        return value
    if value.keys() != _PACKED_KEYS:
        raise TrapError(field, "a packed array has exactly the keys dtype, shape and data")
    name, shape, data = value["dtype"], value["shape"], value["data"]
    if not isinstance(name, str) or name not in _DTYPES:
        raise TrapError(field, f'dtype {reprlib.repr(name)} is not a real type, such as "float64"')
    shape = shape if isinstance(shape, list) else [shape]
    for n in shape:
        if len(shape) > 2 or type(n) not in (int, float) or not 0 <= n < 2**31 or n % 1:
            raise TrapError(field, f"shape {reprlib.repr(shape)} is not one or two whole numbers")
    shape, dtype = list(map(int, shape)), np.dtype(_DTYPES[name])
    needed = math.prod(shape) * dtype.itemsize
    if not isinstance(data, bytes) or len(data) != needed:
        found = f"{len(data)} bytes" if isinstance(data, bytes) else f"a {type(data).__name__}"
        raise TrapError(field, f"shape {shape} of {name} needs {needed} bytes of data, not {found}")
    return np.ndarray(shape, dtype, data)


def encode(outcome: Outcome, request_id: object) -> bytes:
    """Pack a reply or a refusal, with the request's id."""
    if isinstance(outcome, Refusal):
        # A driver's message may quote a file name that is not valid Unicode.
        message = str(outcome).encode(errors="replace").decode()
        reply: dict[str, Any] = {"ok": False, "error": {"code": outcome.code, "message": message}}
    else:
        reply = {"ok": True, **outcome}
    if request_id is not None:
        reply["id"] = request_id
    return msgpack.packb(reply)
