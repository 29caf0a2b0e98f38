"""Word for whatever started the daemon. It imports nothing that compiles."""

import contextlib
import logging
import os
import socket
from collections.abc import Iterator

import structlog

from slmserver.service.process import COMPILING, WANTS_PROGRESS

_MORE_TIME_US = 300_000_000  # from each sign of progress

log = structlog.get_logger()


def notify_systemd(message: str) -> None:
    """Send a message as sd_notify(3) does. Outside a systemd service this does nothing."""
    address, family = os.environ.get("NOTIFY_SOCKET"), getattr(socket, "AF_UNIX", None)
    if address and family:
        with contextlib.suppress(OSError), socket.socket(family, socket.SOCK_DGRAM) as channel:
            channel.setblocking(False)
            channel.sendto(message.encode(), "\0" + address[1:] if address[0] == "@" else address)


class _CompileNotices(logging.Handler):
    """A log handler that passes on the news of compiling."""

    def emit(self, record: logging.LogRecord) -> None:
        message = record.getMessage()
        (log.warning if record.levelno > logging.WARNING else log.info)(message)
        notify_systemd(f"EXTEND_TIMEOUT_USEC={_MORE_TIME_US}")
        if os.environ.get(WANTS_PROGRESS):
            with contextlib.suppress(OSError, ValueError):
                print(COMPILING + message, flush=True)


@contextlib.contextmanager
def reporting_compiles() -> Iterator[None]:
    """Report compiling to the log, to systemd, which then waits on, and to a parent that asked."""
    source, handler = logging.getLogger("slmserver.compiling"), _CompileNotices()
    source.addHandler(handler)
    try:
        yield
    finally:
        source.removeHandler(handler)
