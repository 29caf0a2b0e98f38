"""`slmserver serve`."""

import gc
import signal
import sys
from pathlib import Path

import structlog

from slmdrivers import Driver
from slmserver.service.config import Config, ServerTable, load_config
from slmserver.service.daemon import Daemon
from slmserver.service.process import READY


def run_daemon(
    path: Path | None, bind: str | None, insecure: bool, backend: str | None, check: bool
) -> None:
    config = Config() if path is None else load_config(path)
    server = ServerTable(
        bind=bind or config.server.bind, insecure=insecure or config.server.insecure
    )
    solver = config.solver.model_copy(update={"backend": backend or config.solver.backend})
    config = config.model_copy(update={"server": server, "solver": solver})
    if check:
        Daemon(config)
        print(config.model_dump_json(indent=2))
        return

    log = _configure_log()
    if sys.stderr.isatty():
        log.info("starting; the first start compiles the solver, which takes some seconds")
    daemon = Daemon(config)
    for note in daemon.backend_notes:
        log.info(note)

    def on_signal(number: int, frame: object) -> None:
        signal.signal(number, signal.SIG_DFL)  # a second one ends a daemon whose driver hangs
        daemon.stop()

    def on_ready(endpoint: str, driver: Driver) -> None:
        # A full collection over all that Numba and SciPy import would hold up a frame.
        gc.freeze()
        log.info("ready", endpoint=endpoint, backend=daemon.backend, driver=config.slm.driver)
        print(READY + endpoint, flush=True)

    for name in ("SIGINT", "SIGTERM", "SIGBREAK"):
        if hasattr(signal, name):
            signal.signal(getattr(signal, name), on_signal)
    daemon.run(on_ready)
    log.info("stopped")


def _configure_log() -> structlog.typing.FilteringBoundLogger:
    structlog.configure(
        processors=[
            structlog.processors.add_log_level,
            structlog.processors.TimeStamper("%Y-%m-%d %H:%M:%S", utc=False),
            structlog.dev.ConsoleRenderer(
                colors=False, exception_formatter=structlog.dev.plain_traceback
            ),
        ],
        logger_factory=structlog.PrintLoggerFactory(sys.stderr),
    )
    log: structlog.typing.FilteringBoundLogger = structlog.get_logger()
    return log
