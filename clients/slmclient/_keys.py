"""CURVE keys, in ZeroMQ's certificate files."""

import re
from os import PathLike
from pathlib import Path

import zmq

from slmclient._text import decode_text

CLIENT_SECRET, SERVER_PUBLIC = "client.key_secret", "server.key"


def read_key(path: Path, secret: bool = False) -> bytes:
    """Raises ValueError. pyzmq's reader would miss a key that an editor saved as UTF-16."""
    kind = "secret" if secret else "public"
    try:
        text = decode_text(path.read_bytes())
    except (OSError, ValueError) as error:
        raise ValueError(f"cannot read {path}: {getattr(error, 'strerror', error)}") from None
    found = re.search(
        rf'^\s*{kind}-key\s*=\s*"([-\w.:+=^!/*?&<>()\[\]{{}}@%$#]{{40}})"', text, re.M | re.A
    )
    if found is None:
        raise ValueError(f"{path} has no {kind} key")
    return found[1].encode()


def use_keys(socket: "zmq.Socket[bytes]", folder: str | PathLike[str]) -> None:
    """Raises ValueError."""
    own = Path(folder, CLIENT_SECRET)
    socket.curve_secretkey, socket.curve_publickey = read_key(own, secret=True), read_key(own)
    socket.curve_serverkey = read_key(Path(folder, SERVER_PUBLIC))
