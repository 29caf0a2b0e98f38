"""A synchronous client with a timeout on every call."""

from __future__ import annotations

import math
import time
import uuid
from dataclasses import fields
from typing import TYPE_CHECKING, Any, Self

import msgpack
import zmq

from slmclient.errors import NoReplyError, RequestError, SlmError
from slmclient.replies import Status, Traps, Update

if TYPE_CHECKING:
    import numpy as np
    from numpy.typing import ArrayLike, NDArray

DEFAULT_ENDPOINT = "tcp://127.0.0.1:5555"


class Client:
    """A connection to a daemon, for one thread at a time.

    Calls raise RequestError if the daemon refuses and NoReplyError after `timeout_s`, which each
    call can override. The client stays usable after both, and across a restart of the daemon.
    It never sends a request twice.
    """

    def __init__(self, endpoint: str = DEFAULT_ENDPOINT, timeout_s: float = 10.0) -> None:
        self.endpoint = endpoint
        self.timeout_s = _checked(timeout_s)
        self._socket: zmq.Socket[bytes] | None = None
        self._connect()

    def status(self, *, timeout_s: float | None = None) -> Status:
        return Status(**_known(Status, self._call({"op": "status"}, timeout_s)))

    def set_traps(
        self,
        positions_um: ArrayLike,
        amplitudes: ArrayLike | None = None,
        ids: ArrayLike | None = None,
        *,
        timeout_s: float | None = None,
    ) -> Update:
        """Show traps at N x 2 or N x 3 positions, and return once the driver has the mask.

        `amplitudes` are relative field amplitudes. A trap keeps its phase by id; ids default to
        0..N-1.
        """
        arrays = {"positions_um": positions_um, "amplitudes": amplitudes, "ids": ids}
        # MATLAB passes a matrix as a memoryview, which msgpack would send as bare bytes.
        arrays = {k: _encode(v) if isinstance(v, memoryview) else v for k, v in arrays.items()}
        return Update(**_known(Update, self._call({"op": "set_traps", **arrays}, timeout_s)))

    def get_traps(self, *, timeout_s: float | None = None) -> Traps:
        import numpy as np

        reply = _known(Traps, self._call({"op": "get_traps"}, timeout_s))
        return Traps(frame=reply.pop("frame"), **{k: np.array(v) for k, v in reply.items()})

    def get_mask(self, *, timeout_s: float | None = None) -> NDArray[np.uint8]:
        """The (height, width) grey levels that the driver was last given."""
        import numpy as np

        reply = self._call({"op": "get_mask"}, timeout_s)
        return np.frombuffer(bytearray(reply["data"]), np.uint8).reshape(reply["shape"])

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
        socket: zmq.Socket[bytes] = zmq.Context.instance().socket(zmq.DEALER)
        socket.linger = 0
        # Never queue for a daemon that is away: it would move the traps whenever it came back.
        socket.immediate = True
        socket.ipv6 = "[" in self.endpoint
        try:
            socket.connect(self.endpoint)
        except zmq.ZMQError as error:
            socket.close()
            raise SlmError(
                f"cannot connect to {self.endpoint!r}: an endpoint looks like {DEFAULT_ENDPOINT}"
            ) from error
        self._socket = socket
        return socket

    def _call(self, request: dict[str, Any], timeout_s: float | None) -> dict[str, Any]:
        timeout_s = self.timeout_s if timeout_s is None else _checked(timeout_s)
        message = msgpack.packb({**request, "id": uuid.uuid4().hex}, default=_encode)
        try:
            reply: dict[str, Any] = msgpack.unpackb(self._exchange(message, timeout_s))
        except BaseException:
            self.close()  # so that a late reply cannot pass for the next call's
            raise
        if not reply["ok"]:
            raise RequestError(reply["error"]["code"], reply["error"]["message"])
        return reply

    def _exchange(self, message: bytes, timeout_s: float) -> bytes:
        socket, deadline_s = self._socket or self._connect(), time.monotonic() + timeout_s

        def wait_for(event: int, problem: str) -> None:
            remaining_ms = math.ceil(1e3 * max(deadline_s - time.monotonic(), 0))
            if not socket.poll(remaining_ms, event):
                raise NoReplyError(problem.format(f"{self.endpoint} within {timeout_s:g} s"))

        while True:
            wait_for(
                zmq.POLLOUT,
                "found no daemon at {}; nothing was sent. Is `slmserver serve` running?",
            )
            try:
                socket.send(message, zmq.DONTWAIT)
                break
            except zmq.Again:  # the daemon went away just now
                continue
        wait_for(zmq.POLLIN, "no reply from {}; the request may have been applied")
        return socket.recv()


def _checked(timeout_s: float) -> float:
    if not 0 < timeout_s <= 1e6:
        raise ValueError(f"timeout_s must be above 0 and at most 1e6, not {timeout_s}")
    return timeout_s


def _known(kind: type, reply: dict[str, Any]) -> dict[str, Any]:
    """A newer daemon may send more."""
    return {field.name: reply[field.name] for field in fields(kind)}


def _encode(value: Any) -> Any:
    """Whatever msgpack does not know: arrays, NumPy scalars, ranges."""
    import numpy as np

    array = np.asarray(value)
    if array.dtype.kind in "cO" and array.ndim == 0:
        raise TypeError(f"cannot send a {type(value).__name__}; traps are made of real numbers")
    if array.size <= 3 or array.dtype.kind == "O":  # these may be rows of a list
        return array.tolist()
    return {"dtype": array.dtype.str, "shape": array.shape, "data": array.tobytes()}
