"""A daemon in a process of its own, for the demo, the benchmark and tests."""

import subprocess
import sys
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

ANY_PORT = "tcp://127.0.0.1:*"
READY = "slmserver ready on "  # `serve` prints this and the endpoint as its first line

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
    A `quiet` daemon's log is shown only if it does not start.
    """
    with ExitStack() as stack:
        folder = Path(stack.enter_context(TemporaryDirectory(prefix="slmserver-")))
        command = [*python, "-m", "slmserver", "serve", "--bind", bind]
        command += ["--state-dir", str(folder)]
        if config is not None:
            (folder / "config.toml").write_text(config, "utf-8")
            command += ["--config", str(folder / "config.toml")]
        log = stack.enter_context((folder / "log").open("w")) if quiet else None
        process = stack.enter_context(
            subprocess.Popen([*command, *options], stdout=subprocess.PIPE, stderr=log, text=True)
        )
        try:
            ready = next((line for line in process.stdout or () if line.startswith(READY)), None)
            if ready is None:
                problem = f"the daemon did not start (exit code {process.wait()})"
                said = (folder / "log").read_text(errors="replace").strip() if quiet else ""
                raise StartError(f"{problem}: {said.removeprefix('error: ')}" if said else problem)
            yield ready.removeprefix(READY).strip(), process
        finally:
            process.terminate()
            try:
                process.wait(_EXIT_TIMEOUT_S)
            except subprocess.TimeoutExpired:
                process.kill()
