"""Long work that can be stopped: it calls `checkpoint`, and its caller says what that checks.

>>> def never_wanted():
...     raise TimeoutError
>>> with interruptible(never_wanted):
...     checkpoint()
Traceback (most recent call last):
TimeoutError
"""

from collections.abc import Callable
from contextvars import ContextVar

Check = Callable[[], None]

_check: ContextVar[Check | None] = ContextVar("check", default=None)


def checkpoint() -> None:
    """Raise whatever the innermost `interruptible` check of this thread raises.

    Call it every few tens of milliseconds, at places where an exception leaves nothing half done.
    """
    if check := _check.get():
        check()


class interruptible:
    """A context in which each `checkpoint` calls `check`. With None, nothing interrupts."""

    def __init__(self, check: Check | None) -> None:
        self._check = check

    def __enter__(self) -> None:
        self._token = _check.set(self._check)

    def __exit__(self, *exception: object) -> None:
        _check.reset(self._token)
