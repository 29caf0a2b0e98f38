"""The ROUTER socket, which one thread owns and any thread can reply through."""

import contextlib
import ipaddress
import socket
from collections.abc import Callable
from functools import partial
from queue import SimpleQueue

import zmq

from slmserver.service.config import ConfigError

# Requests up to this size get a "too_large" reply. ZeroMQ disconnects a peer that sends more.
_MAX_FRAME_BYTES = 64 * 2**20
_LINGER_MS = 200

Handler = Callable[[list[bytes], Callable[[bytes], None]], None]


def check_endpoint(endpoint: str, insecure: bool) -> None:
    """Refuse what other computers could reach, unless that was asked for."""
    transport, _, address = endpoint.partition("://")
    host, _, port = address.rpartition(":")
    valid_port = port == "*" or (port.isdecimal() and int(port) < 2**16)
    if not ((transport == "tcp" and host and valid_port) or (transport == "ipc" and address)):
        raise ConfigError(f"cannot bind {endpoint!r}: an endpoint looks like tcp://127.0.0.1:5555")
    if transport == "ipc" or insecure or host == "localhost":
        return
    with contextlib.suppress(ValueError):
        if ipaddress.ip_address(host.strip("[]")).is_loopback:
            return
    raise ConfigError(
        f"{endpoint} is not a loopback address, and whoever can reach it could move the traps; "
        "pass --insecure if the network is trusted"
    )


class Router:
    def __init__(self, endpoint: str) -> None:
        self._context = zmq.Context()
        self._socket = self._context.socket(zmq.ROUTER)
        self._socket.linger = _LINGER_MS
        self._socket.maxmsgsize = _MAX_FRAME_BYTES
        self._socket.ipv6 = "[" in endpoint
        try:
            self._socket.bind(endpoint.replace("//localhost:", "//127.0.0.1:"))
        except zmq.ZMQError as error:
            self._context.destroy()
            hint = "; is another daemon running?" if error.errno == zmq.EADDRINUSE else ""
            raise ConfigError(
                f"cannot bind {endpoint}: {zmq.strerror(error.errno or 0)}{hint}"
            ) from None
        self.endpoint = self._socket.getsockopt_string(zmq.LAST_ENDPOINT)
        self._outbox: SimpleQueue[list[bytes] | None] = SimpleQueue()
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
                    self._socket.send_multipart(reply)
            if self._socket in ready:
                frames = self._socket.recv_multipart()
                # REQ sockets and proxies end the envelope with an empty frame; a DEALER need not.
                body = frames.index(b"") + 1 if b"" in frames[:-1] else 1
                handle(frames[body:], partial(self._reply, frames[:body]))

    def stop(self) -> None:
        self._post(None)

    def close(self) -> None:
        self._context.destroy()
        self._bell.close()
        self._rope.close()

    def _reply(self, envelope: list[bytes], message: bytes) -> None:
        self._post([*envelope, message])

    def _post(self, item: list[bytes] | None) -> None:
        self._outbox.put(item)
        with contextlib.suppress(BlockingIOError):  # full, so the bell is ringing already
            self._rope.send(b"\0")
