"""One request and its reply over a DEALER socket, with a timeout."""

from __future__ import annotations

import itertools
import math
import os
import time
from os import PathLike
from typing import Any, Self

import msgpack
import zmq

from slmclient._keys import use_keys
from slmclient.errors import NoReplyError, RequestError, SlmError

DEFAULT_ENDPOINT = "tcp://127.0.0.1:5555"

NO_IPC = f"ZeroMQ has no ipc:// here, as is usual on Windows; use one like {DEFAULT_ENDPOINT}"

_PATIENT_S = 3600.0
# No call into ZeroMQ waits longer, since Ctrl-C cannot end one on Windows. Between two, a long wait
# checks that the daemon is still there.
_LOOK_MS = 100
_AT_ONCE = int(zmq.DONTWAIT)
# A computer that loses power closes no connection. ZeroMQ's own thread answers these pings, however
# busy the daemon is. Not for telemetry: libzmq can abort if it pings while its queue is full.
_HEARTBEAT_MS = {"heartbeat_ivl": 5_000, "heartbeat_timeout": 20_000}


class Connection:
    def __init__(
        self,
        endpoint: str = DEFAULT_ENDPOINT,
        timeout_s: float = 10.0,
        *,
        keys: str | PathLike[str] | None = None,
        holder: str | None = None,
    ) -> None:
        self.endpoint, self.holder, self._keys = endpoint, holder, keys
        self.timeout_s = _checked(timeout_s)
        self._socket: zmq.Socket[bytes] | None = None
        self._connect()

    def close(self) -> None:
        """Drop the connection. A later call makes a new one."""
        if self._socket is not None:
            self._socket.close()
            self._socket = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _connect(self) -> zmq.Socket[bytes]:
        # Never queue for a daemon that is away: it would move the traps whenever it came back.
        options = {"immediate": True, "rcvtimeo": _LOOK_MS, **_HEARTBEAT_MS}
        self._socket = self._open(zmq.DEALER, self.endpoint, **options)
        self._ids = map(f"{os.urandom(12).hex()}-{{}}".format, itertools.count(1))
        return self._socket

    def _open(self, kind: int, endpoint: str, **options: Any) -> zmq.Socket[bytes]:
        if endpoint.startswith("ipc://") and not zmq.has("ipc"):
            raise SlmError(f"cannot connect to {endpoint!r}: {NO_IPC}")
        socket: zmq.Socket[bytes] = zmq.Context.instance().socket(kind)
        for name, value in {"linger": 0, "ipv6": "[" in endpoint, **options}.items():
            setattr(socket, name, value)
        try:
            if self._keys is not None:
                use_keys(socket, self._keys)
            socket.connect(endpoint)
        except (ValueError, zmq.ZMQError) as error:
            socket.close()
            problem = f"an endpoint looks like {DEFAULT_ENDPOINT}"
            raise SlmError(
                f"cannot connect to {endpoint!r}: {error if type(error) is ValueError else problem}"
            ) from error
        return socket

    def _call(
        self, op: str, timeout_s: float | None, *, patient: bool = False, **keys: Any
    ) -> dict[str, Any]:
        """With no timeout of its own, a `patient` call waits while the daemon stays connected."""
        patient = patient and timeout_s is None
        timeout_s = self.timeout_s if timeout_s is None else _checked(timeout_s)
        socket, request = self._socket or self._connect(), dict[str, Any](op=op)
        for key, value in keys.items():
            if value is not None:
                # MATLAB passes a matrix as a memoryview, which msgpack would send as bare bytes.
                request[key] = _encode(value) if isinstance(value, memoryview) else value
        if "id" not in request:
            request["id"] = next(self._ids)
        if self.holder is not None:
            request["holder"] = self.holder
        if not patient and op != "status":  # nobody wants it shown after we have given up
            request["deadline_ms"] = 1e3 * timeout_s
        message = msgpack.packb(request, default=_encode)
        try:
            reply: dict[str, Any] = msgpack.unpackb(
                self._exchange(socket, message, timeout_s, patient)
            )
        except BaseException:
            self.close()  # so that a late reply cannot pass for the next call's
            raise
        if not reply["ok"]:
            raise RequestError(reply["error"]["code"], reply["error"]["message"])
        return reply

    def _exchange(
        self, socket: zmq.Socket[bytes], message: bytes, timeout_s: float, patient: bool
    ) -> bytes:
        """It polls only when it has to wait: a poll costs more than a send or a receive."""
        began_s = time.monotonic()

        def left_ms(limit_s: float) -> int:
            return math.ceil(1e3 * max(began_s + limit_s - time.monotonic(), 0))

        while not _sent(socket, message):
            if not left_ms(timeout_s):
                raise NoReplyError(
                    f"found no daemon at {self.endpoint} within {timeout_s:g} s; nothing was "
                    "sent. Is `slmserver serve` running, and do both sides have keys, or neither?"
                )
            socket.poll(min(left_ms(timeout_s), _LOOK_MS), zmq.POLLOUT)
        limit_s = _PATIENT_S if patient and timeout_s < _PATIENT_S else timeout_s
        if time.monotonic() + _LOOK_MS / 1e3 < began_s + limit_s:
            try:
                return socket.recv()
            except zmq.Again:
                pass
        while not socket.poll(min(left_ms(limit_s), _LOOK_MS)):
            if not left_ms(limit_s):
                problem = f"no reply from {self.endpoint} within {limit_s:g} s"
            elif socket.poll(0, zmq.POLLIN | zmq.POLLOUT):
                continue
            else:
                problem = f"the daemon at {self.endpoint} went away before it replied"
            raise NoReplyError(f"{problem}; the request may have been applied")
        return socket.recv()


def _sent(socket: zmq.Socket[bytes], message: bytes) -> bool:
    try:
        socket.send(message, _AT_ONCE)
    except zmq.Again:  # there is no connection, or not yet
        return False
    return True


def _checked(timeout_s: float) -> float:
    if not 0 < timeout_s <= 1e6:
        raise ValueError(f"timeout_s must be above 0 and at most 1e6, not {timeout_s}")
    return timeout_s


def _encode(value: Any) -> Any:
    """Whatever msgpack does not know: arrays, NumPy scalars, ranges."""
    import numpy as np

    array = np.asarray(value)
    if array.dtype.kind in "cO" and array.ndim == 0:
        raise TypeError(f"cannot send a {type(value).__name__}; traps are made of real numbers")
    if array.size <= 3 or array.dtype.kind == "O":  # these may be rows of a list
        return array.tolist()
    return {"dtype": array.dtype.str, "shape": array.shape, "data": array.tobytes()}
