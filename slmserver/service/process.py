"""A daemon's process: starting one for a demo, a benchmark or a test, and replacing this one."""

import logging
import os
import subprocess
import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NoReturn

import psutil

ANY_PORT = "tcp://127.0.0.1:*"
READY = "slmserver ready on "  # `serve` prints this and the endpoint as its first line

#: Set by whatever starts the daemon again when it exits with a code other than 0.
SUPERVISED = "SLMSERVER_SUPERVISED"

#: Set by a parent that hides the log. `serve` then prints lines that start with COMPILING too.
WANTS_PROGRESS = "SLMSERVER_WANTS_PROGRESS"
COMPILING = "the daemon: "

_START_AGAIN = 75  # the exit code; EX_TEMPFAIL
_EXIT_TIMEOUT_S = 10


class StartError(RuntimeError):
    """The daemon exited before it was ready."""


@contextmanager
def daemon_process(
    *options: str,
    bind: str = ANY_PORT,
    config: str | None = None,
    quiet: bool = False,
    python: Sequence[str] = (sys.executable,),
) -> Iterator[tuple[str, "subprocess.Popen[str]"]]:
    """Run `slmserver serve` with these options, giving its endpoint and its process.

    `config` is the text of a config file. The state is temporary, unless `options` name a folder.
    A `quiet` daemon's log is shown only if it does not start, but for news of compiling.
    """
    with ExitStack() as stack:
        temporary = TemporaryDirectory(prefix="slmserver-", ignore_cleanup_errors=True)
        folder = Path(stack.enter_context(temporary))
        command = [*python, "-m", "slmserver", "serve", "--bind", bind]
        command += ["--state-dir", str(folder)]
        if config is not None:
            (folder / "config.toml").write_text(config, "utf-8")
            command += ["--config", str(folder / "config.toml")]
        log = stack.enter_context((folder / "log").open("w")) if quiet else None
        command += options
        environment = {name: value for name, value in os.environ.items() if name != SUPERVISED}
        environment[WANTS_PROGRESS] = "1" * quiet
        process = stack.enter_context(
            subprocess.Popen(
                command, stdout=subprocess.PIPE, stderr=log, text=True, env=environment
            )
        )
        try:
            ready = _ready_line(process.stdout or ())
            if ready is None:
                problem = f"the daemon did not start (exit code {process.wait()})"
                said = (folder / "log").read_text(errors="replace").strip() if quiet else ""
                raise StartError(f"{problem}: {said.removeprefix('error: ')}" if said else problem)
            yield ready.removeprefix(READY).strip(), process
        finally:
            if sys.platform == "win32":
                _end_daemons_in(folder)
            process.terminate()
            try:
                process.wait(_EXIT_TIMEOUT_S)
            except subprocess.TimeoutExpired:
                process.kill()


def _ready_line(lines: Iterable[str]) -> str | None:
    for line in lines:
        if line.startswith(READY):
            return line
        if line.startswith(COMPILING):
            logging.getLogger("slmserver.compiling").warning(line.rstrip())
    return None


def _end_daemons_in(folder: Path) -> None:
    """On Windows the process that we started need not be the daemon, which has files open there.

    In a virtual environment it is a launcher, whose child outlives it briefly. After a restart it
    has gone, and left a successor. All of them have the temporary folder among their arguments.
    """
    ours = [
        process
        for process in psutil.process_iter(["cmdline"])
        if {"serve", str(folder)} <= set(process.info["cmdline"] or ())
    ]
    for process in ours:
        with suppress(psutil.Error):
            process.kill()
    psutil.wait_procs(ours, _EXIT_TIMEOUT_S)


def replace_process(more: list[str]) -> NoReturn:
    """Serve anew from the saved state, with this process's options and `more`."""
    options = [word for word in sys.argv[1:] if word != "--fresh"]
    command = [sys.executable, "-m", "slmserver", *options, *more]
    if sys.platform == "win32":  # whose exec neither keeps the process nor quotes the arguments
        if os.environ.get(SUPERVISED):  # a successor of ours would have nobody watching it
            os._exit(_START_AGAIN)
        subprocess.Popen(command)
        os._exit(0)
    os.execv(sys.executable, command)
