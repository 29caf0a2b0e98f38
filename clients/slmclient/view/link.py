"""Requests to the daemon from the web server's event loop."""

import asyncio
import threading
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

from slmclient._connection import Connection

Reply = dict[str, Any]
Result = TypeVar("Result")


class Line(Connection):
    """A connection that gives the daemon's replies as they are, for the page to show."""

    def ask(self, op: str, *, patient: bool = False, **keys: Any) -> Reply:
        """Send a request and wait for its reply. It raises as a `Client` does."""
        return self._call(op, None, patient=patient, **keys)


@dataclass(frozen=True)
class Link:
    """How to reach the daemon."""

    endpoint: str
    timeout_s: float
    keys: Path | None = None
    holder: str | None = None

    def open(self) -> Line:
        """Make a connection, for one thread at a time."""
        return Line(self.endpoint, self.timeout_s, keys=self.keys, holder=self.holder)

    async def run(self, talk: Callable[[Line], Result]) -> Result:
        """Talk to the daemon on a connection of its own, so that nothing else waits for that."""

        def connected() -> Result:
            with self.open() as line:
                return talk(line)

        return await in_thread(connected)

    async def ask(self, op: str, **keys: Any) -> Reply:
        """Send one request, and give its reply."""
        return await self.run(lambda line: line.ask(op, **keys))


async def in_thread(call: Callable[[], Result]) -> Result:
    """Run a blocking call. Unlike with `asyncio.to_thread`, Ctrl-C need not wait for its end."""
    result: Future[Result] = Future()

    def run() -> None:
        if result.set_running_or_notify_cancel():
            try:
                result.set_result(call())
            except Exception as error:
                result.set_exception(error)

    threading.Thread(target=run, name="slm-view", daemon=True).start()
    return await asyncio.wrap_future(result)
