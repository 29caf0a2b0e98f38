"""The thread that watches the driver, and passes events to subscribers, metrics and the log."""

import threading
import time
from collections.abc import Callable, Sequence
from typing import Any

import msgpack
import structlog

from slmserver.service.monitoring.events import Events
from slmserver.service.monitoring.supervisor import notify_systemd
from slmserver.service.wire.sockets import MORE, Socket

_TICK_S = 0.05
_LONGEST_PAUSE_S = 0.4
_PING_S = 1.0

Listener = Callable[[str, dict[str, Any]], None]

log = structlog.get_logger()


class Monitor:
    """The loop that passes events to the listeners.

    `tick` is called twenty times a second, and says whether the daemon is fit.
    """

    def __init__(self, events: Events, listeners: Sequence[Listener], tick: Callable[[], bool]):
        self._events, self._listeners, self._tick = events, listeners, tick
        self._stopped = threading.Event()

    def run(self) -> None:
        """Tick and pass events on, until `stop` and once more then."""
        pinged_s, stopped = 0.0, False
        while not stopped:
            self._events.background_work_allowed.wait(_LONGEST_PAUSE_S)
            stopped = self._stopped.wait(_TICK_S)
            if self._tick() and time.monotonic() > pinged_s + _PING_S:
                pinged_s = time.monotonic()
                notify_systemd("WATCHDOG=1")
            for topic, fields in self._events.drain():
                for listener in self._listeners:
                    listener(topic, fields)

    def stop(self) -> None:
        """Let `run` end."""
        self._stopped.set()


def publisher(bound: Socket) -> Listener:
    """Make the listener that publishes telemetry.

    ZeroMQ drops what a slow subscriber has no room for, and never waits.
    """

    def publish(topic: str, fields: dict[str, Any]) -> None:
        if topic != "request":
            bound.send(topic.encode(), MORE)
            bound.send(msgpack.packb(fields, unicode_errors="replace"))

    return publish


def journal(every_request: bool) -> Listener:
    """Make the listener that logs faults, runs and refusals, and if asked every change."""

    def write(topic: str, fields: dict[str, Any]) -> None:
        if topic == "frame" or (
            topic == "request" and fields["code"] == "ok" and not every_request
        ):
            return
        shown = {k: v for k, v in fields.items() if v is not None and not isinstance(v, list)}
        shown.pop("unix_s", None)
        if topic == "fault" and fields["message"]:
            log.error("fault", **shown)
        else:
            log.info("recovered" if topic == "fault" else topic, **shown)

    return write
