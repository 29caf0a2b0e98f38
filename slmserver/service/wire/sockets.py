"""The ROUTER socket, which one thread owns and any thread can reply through, and the PUB socket."""

import contextlib
import socket
from collections import deque
from collections.abc import Callable, Iterator
from functools import partial
from queue import SimpleQueue

import filelock
import zmq

from slmserver.config.tables import ConfigError, ServerTable
from slmserver.service.wire.access import Keys

# Requests up to this size get a "too_large" reply. ZeroMQ disconnects a peer that sends more.
_MAX_FRAME_BYTES = 64 * 2**20
_READ_AHEAD = 4  # requests that ZeroMQ holds for each peer; the rest wait at the sender
_LINGER_MS = 200
_MORE = int(zmq.SNDMORE)
_LARGE_BYTES = 64 * 2**10
MAX_UNREAD_BYTES = 128 * 2**20  # in large replies to one peer

Socket = zmq.Socket[bytes]
Handler = Callable[[list[bytes], Callable[[bytes], None], bool], None]


@contextlib.contextmanager
def bound_sockets(server: ServerTable) -> Iterator[tuple["Router", Socket]]:
    """For requests and for telemetry. Raises ConfigError."""
    with contextlib.ExitStack() as stack:
        context = zmq.Context()
        stack.callback(context.destroy)
        keys = Keys(server.keys_dir) if server.keys_dir else None
        if keys:
            stack.enter_context(keys.admitting(context))

        def bind(kind: int, endpoint: str, **options: int) -> Socket:
            made: Socket = context.socket(kind)
            for name, value in {"ipv6": "[" in endpoint, **options}.items():
                setattr(made, name, value)
            if keys:
                keys.protect(made)
            try:
                if endpoint.startswith("ipc://") and endpoint[6] not in "@*":
                    # ZeroMQ would take the file from the daemon that has it.
                    stack.enter_context(filelock.FileLock(endpoint[6:] + ".lock", timeout=0))
                made.bind(endpoint.replace("//localhost:", "//127.0.0.1:"))
            except (OSError, zmq.ZMQError) as error:
                number = zmq.EADDRINUSE if isinstance(error, filelock.Timeout) else error.errno or 0
                hint = "; is another daemon running?" if number == zmq.EADDRINUSE else ""
                raise ConfigError(f"cannot bind {endpoint}: {zmq.strerror(number)}{hint}") from None
            return made

        limits = {"maxmsgsize": _MAX_FRAME_BYTES, "rcvhwm": _READ_AHEAD, "linger": _LINGER_MS}
        router = Router(bind(zmq.ROUTER, server.bind, **limits))
        stack.callback(router.close)
        is_tcp = router.endpoint.startswith("tcp")
        beside = router.endpoint.rpartition(":")[0] + ":*" if is_tcp else router.endpoint + "-pub"
        yield router, bind(zmq.PUB, server.telemetry or beside, maxmsgsize=1024, linger=0)


def endpoint_of(bound: Socket) -> str:
    return bound.getsockopt_string(zmq.LAST_ENDPOINT)


class Router:
    def __init__(self, bound: Socket) -> None:
        self._socket, self.endpoint = bound, endpoint_of(bound)
        self._outbox: SimpleQueue[list[bytes] | None] = SimpleQueue()
        self._unread: dict[bytes, deque[tuple[zmq.MessageTracker, int]]] = {}
        self._bell, self._rope = socket.socketpair()
        self._rope.setblocking(False)

    def run(self, handle: Handler) -> None:
        """Serve until `stop`, which takes effect after the replies that were sent before it."""
        poller = zmq.Poller()
        poller.register(self._socket, zmq.POLLIN)
        poller.register(self._bell.fileno(), zmq.POLLIN)
        while True:
            ready = dict(poller.poll())
            if self._bell.fileno() in ready:
                self._bell.recv(4096)
            while not self._outbox.empty():
                if (reply := self._outbox.get()) is None:
                    return
                self._send(reply)
            if self._socket in ready:
                frames = self._socket.recv_multipart()
                # REQ sockets and proxies end the envelope with an empty frame; a DEALER need not.
                body = frames.index(b"") + 1 if b"" in frames[:-1] else 1
                congested = self._unread_bytes(frames[0]) > MAX_UNREAD_BYTES
                handle(frames[body:], partial(self._reply, frames[:body]), congested)

    def stop(self) -> None:
        self._post(None)

    def close(self) -> None:
        self._bell.close()
        self._rope.close()

    def _send(self, frames: list[bytes]) -> None:
        if len(frames[-1]) < _LARGE_BYTES:
            for frame in frames[:-1]:  # send_multipart's checks take longer than the sending
                self._socket.send(frame, _MORE)
            self._socket.send(frames[-1])
            return
        tracker = self._socket.send_multipart(frames, copy=False, track=True)
        assert tracker is not None
        self._unread.setdefault(frames[0], deque()).append((tracker, len(frames[-1])))

    def _unread_bytes(self, peer: bytes) -> int:
        for each, replies in list(self._unread.items()):
            while replies and replies[0][0].done:
                replies.popleft()
            if not replies:
                del self._unread[each]
        return sum(size for _, size in self._unread.get(peer, ()))

    def _reply(self, envelope: list[bytes], message: bytes) -> None:
        self._post([*envelope, message])

    def _post(self, item: list[bytes] | None) -> None:
        self._outbox.put(item)
        with contextlib.suppress(OSError):  # full, so the bell is ringing already; or closed
            self._rope.send(b"\0")
