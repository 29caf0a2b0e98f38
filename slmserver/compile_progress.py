"""What a user is told while Numba compiles, and how processes take turns at it.

It goes through `logging`, which prints warnings on standard error unless a program says otherwise.
"""

import logging
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, suppress
from functools import cache
from pathlib import Path
from typing import Any

import filelock
from numba.core import event
from numba.core.compiler_lock import global_compiler_lock

log = logging.getLogger("slmserver.compiling")

_EVERY_S = 5.0
_EXPLANATION = ". This can take minutes, and each part is done once, when it is first needed"
_PATIENCE_S = 900.0  # for one function; the other process may have been suspended


#: Gives the number of the part of the program that is being compiled, and how many there are.
Count = Callable[[], tuple[int, int]]


class _Progress(event.Listener):  # type: ignore[misc]
    """A listener that logs how far the compiling is, every few seconds while it lasts."""

    def __init__(self) -> None:
        self.counts: list[Count] = []  # empty while other code than ours is compiled
        self._said_s: float | None = None

    def on_start(self, _: Any) -> None:
        said_s = self._said_s
        if not self.counts or (said_s is not None and time.monotonic() < said_s + _EVERY_S):
            return
        self._said_s = time.monotonic()
        part, parts = self.counts[-1]()
        log.warning(
            "compiling for this computer: part %d of at most %d%s",
            part,
            parts,
            _EXPLANATION if part == 1 and said_s is None else "",
        )

    on_end = on_start


_progress = _Progress()
for _kind in ("numba:compile", "numba:run_pass"):
    event.register(_kind, _progress)


@contextmanager
def turn_to_compile(lock_file: Path, count: Count) -> Iterator[None]:
    """Wait while another process compiles this function, so that it can then be loaded.

    A function's lock is taken before those of the functions that it calls, so none can deadlock.
    """
    with global_compiler_lock, ExitStack() as stack:
        with suppress(OSError, NotImplementedError):  # saving will name an unwritable folder
            stack.enter_context(_locked(lock_file))
        _progress.counts.append(count)
        stack.callback(_progress.counts.pop)
        yield


def _locked(lock_file: Path) -> AbstractContextManager[Any]:
    """Take the lock, or go on without it after a long wait. Raises OSError if it is forbidden."""
    lock = filelock.FileLock(lock_file, is_singleton=True)
    with suppress(filelock.Timeout):
        return lock.acquire(0)
    lock_file.open("ab").close()  # on Windows, older filelocks take a forbidden file for a held one
    give_up_s = time.monotonic() + _PATIENCE_S
    while time.monotonic() < give_up_s:
        with suppress(filelock.Timeout):
            return lock.acquire(_EVERY_S)
        log.warning("waiting for another process, which is compiling")
    return nullcontext()


@cache
def warn_unwritable(folder: Path, reason: str) -> None:
    log.error(
        "cannot keep compiled code in %s (%s), so every start compiles again; "
        "set NUMBA_CACHE_DIR to a folder that can be written",
        folder,
        reason,
    )
