"""Who can reach the daemon: loopback alone, unless there are CURVE keys or `insecure` is set."""

import asyncio
import contextlib
import ipaddress
import re
import threading
from collections.abc import Iterator
from pathlib import Path

import structlog
import zmq
import zmq.auth

from slmclient._connection import NO_IPC
from slmclient._keys import CLIENT_SECRET, SERVER_PUBLIC, read_key
from slmserver.config.tables import ConfigError, ServerTable

_SERVER_SECRET, _ALLOWED = "server.key_secret", "allowed"
_DOMAIN = "slmserver"
_STOP = "inproc://stop-admitting"

log = structlog.get_logger()


def check_access(server: ServerTable) -> None:
    """Refuse what other computers could reach, unless that was asked for. Raises ConfigError."""
    for endpoint in filter(None, (server.bind, server.telemetry)):
        transport, _, address = endpoint.partition("://")
        if not (
            (transport == "tcp" and split_address(address)) or (transport == "ipc" and address)
        ):
            raise ConfigError(
                f"cannot bind {endpoint!r}: an endpoint looks like tcp://127.0.0.1:5555"
            )
        if transport == "ipc" and not zmq.has("ipc"):
            raise ConfigError(f"cannot bind {endpoint!r}: {NO_IPC}")
        if transport == "tcp" and not (server.insecure or server.keys_dir or _is_loopback(address)):
            raise ConfigError(
                f"{endpoint} is not a loopback address, and whoever can reach it could move the "
                "traps; pass --keys (see `slmserver keygen`), or --insecure on a trusted network"
            )
    if server.metrics and not split_address(server.metrics):
        raise ConfigError(f"server.metrics looks like 127.0.0.1:9105, not {server.metrics!r}")
    if server.metrics and not (server.insecure or _is_loopback(server.metrics)):
        raise ConfigError("keys do not cover server.metrics: give it a loopback address")
    if server.keys_dir:
        Keys(server.keys_dir)


def split_address(address: str) -> tuple[str, int] | None:
    """The host and the port, which is 0 for `*`."""
    host, _, port = address.rpartition(":")
    if host and (port == "*" or (port.isdecimal() and int(port) < 2**16)):
        return host.strip("[]"), 0 if port == "*" else int(port)
    return None


def _is_loopback(address: str) -> bool:
    host = address.rpartition(":")[0].strip("[]")
    with contextlib.suppress(ValueError):
        return host == "localhost" or ipaddress.ip_address(host).is_loopback
    return False


class Keys:
    """The daemon's key, and the clients that it lets in. The list is read at each connection."""

    def __init__(self, folder: Path) -> None:
        self._folder, self._refused = folder, set[bytes]()
        try:
            self._secret = read_key(folder / _SERVER_SECRET, secret=True)
        except ValueError as error:
            raise ConfigError(f"{error}; `slmserver keygen` makes the keys") from None

    @contextlib.contextmanager
    def admitting(self, context: "zmq.Context[zmq.Socket[bytes]]") -> Iterator[None]:
        """Answer ZeroMQ's question about each new client, on a thread.

        pyzmq's ThreadAuthenticator waits through asyncio, which on Windows cannot watch its socket.
        """
        authenticator = zmq.auth.Authenticator(context)
        authenticator.configure_curve_callback(_DOMAIN, self)
        authenticator.start()
        questions = authenticator.zap_socket

        def answer() -> None:
            while stopped not in zmq.select([questions, stopped], [], [])[0]:
                asyncio.run(authenticator.handle_zap_message(questions.recv_multipart()))

        with context.socket(zmq.PAIR) as stop, context.socket(zmq.PAIR) as stopped:
            stopped.bind(_STOP)
            stop.connect(_STOP)
            thread = threading.Thread(target=answer, name="slm-keys", daemon=True)
            thread.start()
            try:
                yield
            finally:
                stop.send(b"")
                thread.join()
                authenticator.stop()

    def protect(self, socket: "zmq.Socket[bytes]") -> None:
        """Make a socket encrypt its traffic and admit only allowed clients."""
        socket.curve_secretkey, socket.curve_server = self._secret, True
        socket.zap_domain = _DOMAIN.encode()

    def callback(self, domain: str, key: bytes) -> bool:
        """Tell ZeroMQ's authenticator whether a client's key is allowed."""
        for path in (self._folder / _ALLOWED).glob("*.key"):
            with contextlib.suppress(ValueError):
                if read_key(path) == key:
                    return True
        if (
            key not in self._refused and len(self._refused) < 100
        ):  # a client tries ten times a second
            self._refused.add(key)
            log.warning("refused a client whose key is not allowed", key=key.decode())
        return False


def make_keys(folder: Path, clients: list[str]) -> list[Path]:
    """Give each new client a folder of its own, and allow it. No key is ever overwritten."""
    for name in clients:
        if not re.fullmatch(r"\w[\w.-]{0,63}", name, re.ASCII):
            raise ConfigError(f"{name!r} cannot name a client: use letters, digits, - and _")
        if (folder / "clients" / name).exists() or clients.count(name) > 1:
            raise ConfigError(f"{name} has keys already, in {folder / 'clients' / name}")
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        (folder / _ALLOWED).mkdir(exist_ok=True)
        if not (folder / _SERVER_SECRET).exists():
            _make_pair(folder, _SERVER_SECRET)
        for name in clients:
            (own := folder / "clients" / name).mkdir(mode=0o700, parents=True)
            _make_pair(own, CLIENT_SECRET).replace(folder / _ALLOWED / f"{name}.key")
            (own / SERVER_PUBLIC).write_bytes((folder / SERVER_PUBLIC).read_bytes())
    except OSError as error:
        raise ConfigError(f"cannot write keys in {folder}: {error.strerror or error}") from None
    return [folder / "clients" / name for name in clients]


def _make_pair(folder: Path, secret_name: str) -> Path:
    (folder / secret_name).touch(mode=0o600)
    return Path(zmq.auth.create_certificates(folder, Path(secret_name).stem)[0])
