"""The log, on standard error. A thread writes it, so a full pipe or disk holds up no frame."""

import contextlib
import queue
import sys
import threading
import time
from collections.abc import Iterator
from datetime import datetime
from typing import Any, NoReturn

import structlog

_MOST = 10_000  # lines that may wait; more are counted and dropped
_FLUSH_S = 1.0


@contextlib.contextmanager
def logging_to_stderr(as_json: bool) -> Iterator[None]:
    """Send the log to standard error while the context lasts, as text or as JSON lines."""
    lines: queue.Queue[Any] = queue.Queue(_MOST)
    dropped = 0
    # Both escape control characters, so a client's text cannot start a line or steer a terminal.
    render: Any = structlog.processors.JSONRenderer()
    if not as_json:
        render = structlog.dev.ConsoleRenderer(colors=False, repr_native_str=True)

    def enqueue(logger: object, method: str, fields: Any) -> NoReturn:
        nonlocal dropped
        try:
            lines.put_nowait((time.time(), fields))
        except queue.Full:
            dropped += 1
        raise structlog.DropEvent

    def write() -> None:
        nonlocal dropped
        while (line := lines.get()) is not None:
            moment, fields = datetime.fromtimestamp(line[0]).astimezone(), line[1]
            fields["timestamp"] = moment.isoformat() if as_json else f"{moment:%Y-%m-%d %H:%M:%S}"
            if dropped:
                fields["lines_dropped"], dropped = dropped, 0
            with contextlib.suppress(OSError, ValueError):
                print(render(None, "", fields), file=sys.stderr, flush=True)

    processors = [structlog.processors.add_log_level, structlog.processors.format_exc_info]
    structlog.configure(processors=[*processors, enqueue])  # type: ignore[list-item]
    writer = threading.Thread(target=write, name="slm-log", daemon=True)
    writer.start()
    try:
        yield
    finally:
        with contextlib.suppress(queue.Full):
            lines.put(None, timeout=_FLUSH_S)
        writer.join(_FLUSH_S)
