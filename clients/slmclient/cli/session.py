"""What all of slmctl's commands share: the options, the output, and errors as exit codes."""

import json
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated, Any

import typer

from slmclient.client import Client
from slmclient.errors import (
    CameraError,
    FileWarning,
    ImageError,
    NoReplyError,
    RequestError,
    SlmError,
    TrapFileError,
    TuningError,
)

Json = Annotated[bool, typer.Option("--json", help="Print one JSON object, for scripts.")]
All = Annotated[bool, typer.Option("--all", help="Print every figure, and not just the main ones.")]

_LONGEST_LIST = 8
REFUSED, _NO_REPLY = 1, 3  # exit codes; 2 is a usage error


@dataclass(frozen=True)
class Session:
    endpoint: str
    timeout_s: float
    as_json: bool
    keys: Path | None
    holder: str | None
    show_all: bool = False

    def client(self) -> Client:
        return Client(self.endpoint, self.timeout_s, keys=self.keys, holder=self.holder)


@contextmanager
def open_session(
    context: typer.Context, as_json: bool, show_all: bool = False
) -> Iterator[Session]:
    """The options, with errors turned into one line and an exit code."""
    session = replace(context.obj, as_json=as_json or context.obj.as_json, show_all=show_all)
    try:
        with _printing_file_warnings():
            yield session
    except SlmError as error:
        codes = {NoReplyError: "no_reply", TrapFileError: "bad_file"}
        codes |= {TuningError: "not_tuned", CameraError: "bad_camera", ImageError: "bad_image"}
        code, message = codes.get(type(error), "bad_endpoint"), str(error)
        if isinstance(error, RequestError):
            code, message = error.code, error.message
        if session.as_json:
            typer.echo(json.dumps({"ok": False, "error": {"code": code, "message": message}}))
        typer.echo(f"error: {printable(message)}", err=True)
        raise typer.Exit(_NO_REPLY if isinstance(error, NoReplyError) else REFUSED) from None


@contextmanager
def _printing_file_warnings() -> Iterator[None]:
    with warnings.catch_warnings(action="always", category=FileWarning):
        warnings.showwarning = lambda message, *_, **__: warn(str(message))
        yield


def warn(text: str) -> None:
    typer.secho(f"warning: {printable(text)}", err=True, fg="yellow")


def report(session: Session, reply: dict[str, Any], summary: dict[str, Any] | None = None) -> None:
    """Print a reply. As text, a `summary` stands for it, and the rest follows only with --all."""
    if session.as_json:
        typer.echo(json.dumps({"ok": True, **reply}))
        return
    rows = dict(summary or {})
    if summary is None or session.show_all:
        rows |= {key: value for key, value in reply.items() if key not in (*rows, "warnings")}
    for key, value in rows.items():
        for number, line in enumerate(_lines(value)):
            typer.echo(f"{'' if number else key:<19} {printable(line)}")
    for text in reply.get("warnings", []):
        warn(text)


def pick(reply: dict[str, Any], *keys: str) -> dict[str, Any]:
    """Give these of a reply's fields, in this order, for a summary."""
    return {key: reply.get(key) for key in keys}


def printable(text: str) -> str:
    """Another client may have chosen the text, and must not steer this terminal."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


@contextmanager
def file_errors(path: Path | None = None) -> Iterator[None]:
    """Report trouble with a file as slmctl's other errors are."""
    try:
        yield
    except OSError as error:
        raise TrapFileError(f"cannot write {path}: {error.strerror or error}") from None
    except ValueError as error:
        raise TrapFileError(str(error)) from None


def _lines(value: Any) -> list[str]:
    """Give no line for an empty value, and one for each sentence, such as a fault."""
    if value in (None, "", [], {}):
        return []
    if isinstance(value, dict) and all(isinstance(each, str) for each in value.values()):
        return [f"{name}: {sentence}" for name, sentence in value.items()]
    return [_format(value)]


def _format(value: Any) -> str:
    if isinstance(value, dict):
        return ", ".join(f"{name} {_format(each)}" for name, each in value.items())
    if isinstance(value, list):
        if len(value) > _LONGEST_LIST and not isinstance(value[0], str):
            first = ", ".join(map(_format, value[:4]))
            return f"[{first}, ..., {_format(value[-1])}] ({len(value)} in all)"
        text = ", ".join(map(_format, value))
        return text if value and isinstance(value[0], str) else f"[{text}]"
    if isinstance(value, float):
        return f"{value:.4g}" if abs(value) < 1e4 else f"{value:.1f}"
    return str(value)
