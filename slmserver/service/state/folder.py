"""The folder that one daemon keeps its files in."""

import contextlib
import os
import re
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import BinaryIO

import filelock
import platformdirs
import structlog

from slmserver.config.tables import ConfigError, ServerTable

_PAUSES_S = (0.01, 0.02, 0.05, 0.1, 0.2)

log = structlog.get_logger()


def folder_for(server: ServerTable) -> Path | None:
    """Give the folder for a daemon's state, or None for a port of `*`.

    There is one for each endpoint, so that two panels need no setting.
    """
    if server.state_dir or server.bind.endswith(":*"):
        return server.state_dir
    transport, _, address = server.bind.partition("://")
    name = f"port-{address.rpartition(':')[2]}" if transport == "tcp" else f"ipc-{address[-100:]}"
    return platformdirs.user_state_path("slmserver", appauthor=False) / re.sub(r"\W", "-", name)


@contextlib.contextmanager
def claimed_folder(server: ServerTable) -> Iterator[Path]:
    """Lock the state folder while the context lasts, and give its path.

    Raises ConfigError if another daemon has it. The lock dies with the process.
    """
    with contextlib.ExitStack() as stack:
        if folder := folder_for(server):
            try:
                folder.mkdir(mode=0o700, parents=True, exist_ok=True)
                stack.enter_context(filelock.FileLock(folder / "lock", timeout=0))
            except filelock.Timeout:
                raise ConfigError(f"another daemon is using the state directory {folder}") from None
            except OSError as error:
                problem = f"cannot use the state directory {folder}: {error.strerror or error}"
                if server.state_dir:
                    raise ConfigError(problem) from None
                log.error(f"{problem}; nothing will outlast this daemon")
                folder = None
        yield folder or Path(stack.enter_context(TemporaryDirectory(prefix="slmserver-")))


def write_atomically(path: Path, write: Callable[[BinaryIO], None]) -> None:
    """Replace a file in one step.

    A reader finds the old file or the new one, whenever the power fails. Raises OSError.
    """
    partial = path.with_suffix(".partial")
    try:
        with partial.open("wb") as file:
            write(file)
            file.flush()
            os.fsync(file.fileno())
        _replace(partial, path)
    except OSError:
        with contextlib.suppress(OSError):
            partial.unlink()
        raise


def _replace(new: Path, old: Path) -> None:
    """Windows refuses while a virus scanner or an indexer has either file open."""
    for pause_s in _PAUSES_S if sys.platform == "win32" else ():
        with contextlib.suppress(PermissionError):
            new.replace(old)
            return
        time.sleep(pause_s)
    new.replace(old)


def set_aside(path: Path) -> Path:
    """Give a file a name that nothing will write to."""
    stamp = time.strftime("%Y%m%d-%H%M%S")
    names = (path.with_name(f"{path.stem}.{stamp}-{k}.set-aside") for k in range(1, 10**6))
    return path.rename(next(name for name in names if not name.exists()))
