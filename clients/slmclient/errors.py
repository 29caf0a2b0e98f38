"""Everything that the client raises on purpose."""


class SlmError(Exception):
    """The base of the errors below."""


class RequestError(SlmError):
    """The daemon refused the request, and nothing changed. docs/protocol.md lists the codes."""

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
