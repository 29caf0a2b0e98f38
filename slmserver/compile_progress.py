"""What a user is told while Numba compiles, and how processes take turns at it.

It goes through `logging`, which prints warnings on standard error unless a program says otherwise.
"""

import logging
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

import filelock
from numba.core import event
from numba.core.compiler_lock import global_compiler_lock

log = logging.getLogger("slmserver.compiling")

_EVERY_S = 5.0
_PATIENCE_S = 900.0  # for one function; the other process may have been suspended


class _Progress(event.Listener):  # type: ignore[misc]
    """Numba does not know how many functions are to come, so there is no total."""

    def __init__(self) -> None:
        self.depth = 0  # of our own functions; the rest of the program's are not our concern
        self._done = 0
        self._said_s: float | None = None

    def on_start(self, _: Any) -> None:
        if self.depth and self._said_s is None:
            self._said_s = time.monotonic()
            log.warning("compiling for this computer, which is done once and can take minutes")

    def on_end(self, ended: Any) -> None:
        if not self.depth or self._said_s is None:
            return
        self._done += ended.kind == "numba:compile"
        if time.monotonic() >= self._said_s + _EVERY_S:
            self._said_s = time.monotonic()
            log.warning("still compiling; functions done: %d", self._done)


_progress = _Progress()
for _kind in ("numba:compile", "numba:run_pass"):
    event.register(_kind, _progress)


@contextmanager
def turn_to_compile(lock_file: Path) -> Iterator[None]:
    """Wait while another process compiles this function, so that it can then be loaded.

    A function's lock is taken before those of the functions that it calls, so none can deadlock.
    """
    with global_compiler_lock, ExitStack() as stack:
        lock = filelock.FileLock(lock_file, is_singleton=True)
        give_up_s = time.monotonic() + _PATIENCE_S
        with suppress(OSError, NotImplementedError):  # saving will name an unwritable folder
            while time.monotonic() < give_up_s:
                try:
                    stack.enter_context(lock.acquire(_EVERY_S))
                    break
                except filelock.Timeout:
                    log.warning("waiting for another process, which is compiling")
        _progress.depth += 1
        try:
            yield
        finally:
            _progress.depth -= 1


@cache
def warn_unwritable(folder: Path, reason: str) -> None:
    log.error(
        "cannot keep compiled code in %s (%s), so every start compiles again; "
        "set NUMBA_CACHE_DIR to a folder that can be written",
        folder,
        reason,
    )
