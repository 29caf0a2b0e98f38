"""Everything that the client raises on purpose."""

from typing import Any


class SlmError(Exception):
    """The base of the errors below."""


class RequestError(SlmError):
    """The daemon refused the request, and nothing changed. See docs/reference/protocol.md."""

    def __init__(self, code: str, message: str) -> None:
        super().__init__(code, message)
        self.code, self.message = code, message

    def __str__(self) -> str:
        return f"{self.message} ({self.code})"


class NoReplyError(SlmError, TimeoutError):
    """No reply came in time. The message says whether the request may have been applied."""


class TrapFileError(SlmError, ValueError):
    """A trap file is unreadable or could mean more than one thing."""


class FileWarning(UserWarning):
    """A file was read, but it could mean something else. The message says how to settle that."""


class TuningError(SlmError):
    """`tune` or `equalise` could not do better, and put back what it had changed."""


class CameraError(TuningError):
    """The camera is dark, saturated, frozen or late, or is not a camera."""


class ImageError(SlmError, ValueError):
    """Images of atoms, or a detector's file, cannot be read or do not fit the traps."""


class OrientationError(ImageError):
    """The traps fit the images in several ways. Each of `choices` is keywords that pick one."""

    def __init__(self, problem: str, choices: list[dict[str, Any]]) -> None:
        super().__init__(problem, choices)
        self.problem, self.choices = problem, choices

    def __str__(self) -> str:
        return f"{self.problem}: {', '.join(map(str, self.choices))}"
