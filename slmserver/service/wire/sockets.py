"""The ROUTER socket, which one thread reads and any can reply through, and the PUB socket."""

import contextlib
import errno
import selectors
import socket
import sys
import threading
from collections import deque
from collections.abc import Iterator
from typing import Any

import filelock
import zmq

from slmserver.config.tables import ConfigError, ServerTable
from slmserver.service.wire.access import Keys

# Requests up to this size get a "too_large" reply. ZeroMQ disconnects a peer that sends more.
_MAX_FRAME_BYTES = 64 * 2**20
_READ_AHEAD = 4  # requests that ZeroMQ holds for each peer; the rest wait at the sender
_LINGER_MS = 200
# Plain numbers, and no multipart calls: pyzmq's enums and checks take longer than the sending.
MORE, _HAS_MORE = int(zmq.SNDMORE), int(zmq.RCVMORE)
_EVENTS, _READABLE = int(zmq.EVENTS), int(zmq.POLLIN)
_LARGE_BYTES = 64 * 2**10
MAX_UNREAD_BYTES = 128 * 2**20  # in large replies to one peer

Socket = zmq.Socket[bytes]
Envelope = list[bytes]  # the frames that take a reply back to its sender


@contextlib.contextmanager
def bound_sockets(server: ServerTable) -> Iterator[tuple["Router", Socket]]:
    """Bind the sockets for requests and for telemetry. Raises ConfigError."""
    with contextlib.ExitStack() as stack:
        context = zmq.Context()
        stack.callback(context.destroy)
        keys = Keys(server.keys_dir) if server.keys_dir else None
        if keys:
            stack.enter_context(keys.admitting(context))

        def bind(kind: int, endpoint: str, setting: str, **options: int) -> Socket:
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
                problem = zmq.strerror(number) + _advice(number, endpoint, setting)
                raise ConfigError(f"cannot bind {endpoint}: {problem}") from None
            return made

        limits = {"maxmsgsize": _MAX_FRAME_BYTES, "rcvhwm": _READ_AHEAD, "linger": _LINGER_MS}
        router = Router(bind(zmq.ROUTER, server.bind, "--bind or server.bind", **limits))
        stack.callback(router.close)
        is_tcp = router.endpoint.startswith("tcp")
        beside = router.endpoint.rpartition(":")[0] + ":*" if is_tcp else router.endpoint + "-pub"
        telemetry = server.telemetry or beside
        yield router, bind(zmq.PUB, telemetry, "server.telemetry", maxmsgsize=1024, linger=0)


def _advice(error_number: int, endpoint: str, setting: str) -> str:
    """Say what to do about a bind that failed, given the setting that names its endpoint."""
    if error_number == zmq.EADDRINUSE:
        return f"; is another daemon running? If not, choose another endpoint with {setting}"
    if error_number == errno.EACCES and endpoint.startswith("tcp"):
        reason = "ports under 1024 need privileges"
        if sys.platform == "win32":
            reason = (
                "another program has this one, or Windows has reserved it, as it does for Hyper-V "
                "and WSL (`netsh interface ipv4 show excludedportrange protocol=tcp` lists those)"
            )
        return f"; try another port with {setting}, since {reason}"
    return ""


def endpoint_of(bound: Socket) -> str:
    """Give the endpoint that a socket is bound to, with its real port."""
    return bound.getsockopt_string(zmq.LAST_ENDPOINT)


class Router:
    """The socket for requests, which one thread reads and any may reply through.

    A lock lets threads take turns at the socket, so a reply need not cross back to the reader.

    The reader waits outside the lock, on the socket's descriptor. That tells of news only once, and
    a send can swallow the news, so a sender that finds a request waiting rings a bell.
    """

    def __init__(self, bound: Socket) -> None:
        self._socket, self.endpoint = bound, endpoint_of(bound)
        self._lock, self._reading, self._open = threading.Lock(), True, True
        self._unread: dict[bytes, deque[tuple[zmq.MessageTracker, int]]] = {}
        self._bell, self._rope = socket.socketpair()
        self._rope.setblocking(False)
        if self._rope.family in (socket.AF_INET, socket.AF_INET6):  # as on Windows
            self._rope.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._news = selectors.DefaultSelector()
        self._news.register(bound.fileno(), selectors.EVENT_READ)
        self._news.register(self._bell, selectors.EVENT_READ)

    def receive(self) -> tuple[Envelope, list[bytes], bool] | None:
        """Wait for a request's sender and frames, and whether it has too many replies unread.

        None after `stop`.
        """
        bound: Any = self._socket
        while self._reading:
            with self._lock:
                if bound.get(_EVENTS) & _READABLE:
                    frames = [bound.recv(), bound.recv()]
                    while bound.get(_HAS_MORE):
                        frames.append(bound.recv())
                    # REQ and proxies end the envelope with an empty frame; a DEALER need not.
                    body = frames.index(b"") + 1 if b"" in frames[:-1] else 1
                    congested = bool(self._unread) and self._congested(frames[0])
                    return frames[:body], frames[body:], congested
            for key, _ in self._news.select():
                if key.fileobj is self._bell:
                    self._bell.recv(4096)
        return None

    def send(self, envelope: Envelope, reply: bytes) -> None:
        """Send a reply, without ever waiting for the peer."""
        bound: Any = self._socket
        with self._lock:
            if not self._open:
                return
            for frame in envelope:
                bound.send(frame, MORE)
            if len(reply) < _LARGE_BYTES:
                bound.send(reply)
            else:
                tracker = bound.send(reply, copy=False, track=True)
                self._unread.setdefault(envelope[0], deque()).append((tracker, len(reply)))
            if bound.get(_EVENTS) & _READABLE:
                self._ring()

    def stop(self) -> None:
        """Make `receive` give None from now on."""
        self._reading = False
        self._ring()

    def close(self) -> None:
        """Release what the reader waited on. Later replies are dropped."""
        with self._lock:
            self._open = False
        for part in (self._news, self._bell, self._rope):
            part.close()

    def _ring(self) -> None:
        with contextlib.suppress(BlockingIOError):  # full, so it is ringing already
            self._rope.send(b"\0")

    def _congested(self, peer: bytes) -> bool:
        for each, replies in list(self._unread.items()):
            while replies and replies[0][0].done:
                replies.popleft()
            if not replies:
                del self._unread[each]
        return sum(size for _, size in self._unread.get(peer, ())) > MAX_UNREAD_BYTES
