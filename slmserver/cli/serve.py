"""`slmserver serve`.

Importing the solver may compile it, so that waits until the config is read and the log is open.
"""

import json
import signal
import sys
import threading
from pathlib import Path
from typing import Any

import structlog

from slmdrivers import Driver
from slmserver.config.tables import Config, ServerTable, load_config
from slmserver.optics import calibrated
from slmserver.service.monitoring.logs import logging_to_stderr
from slmserver.service.monitoring.supervisor import notify_systemd, reporting_compiles
from slmserver.service.process import READY, replace_process
from slmserver.service.scheduling import keep_threads_prompt
from slmserver.service.state.folder import folder_for

_GRACE_S = 2.0  # for a clean stop before a restart, which a hung driver prevents

log = structlog.get_logger()


def run_daemon(
    path: Path | None, server: dict[str, Any], backend: str | None, check: bool, fresh: bool
) -> None:
    """`server` has the command line's values for keys of that table."""
    config = Config() if path is None else load_config(path)
    given = {key: value for key, value in server.items() if value}
    solver = config.solver.model_copy(update={"backend": backend or config.solver.backend})
    table = ServerTable(**(config.server.model_dump() | given))
    config = config.model_copy(update={"server": table, "solver": solver})
    if check:
        _check(config)
        return
    with logging_to_stderr(table.log == "json"), reporting_compiles():
        restart = _serve(config, fresh)
        log.info("stopped")
    if restart:
        restart()


def _check(config: Config) -> None:
    from slmserver.config.assembly import doubts, optics_and_calibration
    from slmserver.service.daemon import Daemon

    Daemon(config)
    derived = calibrated(*optics_and_calibration(config)).figures()
    print(json.dumps(config.model_dump(mode="json") | {"derived": derived}, indent=2))
    for doubt in doubts(config):
        print(f"warning: {doubt}", file=sys.stderr)


def _serve(config: Config, fresh: bool) -> Any:
    """Returns None, or what to call to start again."""
    from slmserver.config.assembly import doubts
    from slmserver.service.daemon import Daemon
    from slmserver.service.monitoring import monitor

    restarting, once, bound = threading.Event(), threading.Lock(), [config.server.bind]

    def start_again() -> None:
        once.acquire()
        replace_process(["--bind", bound[0]] if config.server.bind.endswith("*") else [])

    def restart() -> None:
        log.warning("restarting")
        restarting.set()
        threading.Timer(_GRACE_S, start_again).start()
        daemon.stop()

    def on_signal(number: int, frame: object) -> None:
        signal.signal(number, signal.SIG_DFL)  # a second one ends a daemon whose driver hangs
        notify_systemd("STOPPING=1")
        daemon.stop()

    def on_ready(endpoint: str, driver: Driver) -> None:
        keep_threads_prompt()
        bound[0] = endpoint
        log.info("ready", endpoint=endpoint, backend=daemon.backend, driver=config.slm.driver)
        print(READY + endpoint, flush=True)
        notify_systemd("READY=1")

    journal = monitor.journal(every_request=config.server.log == "json")
    daemon = Daemon(config, restart if folder_for(config.server) else None, (journal,))
    for note in daemon.backend_notes:
        log.info(note)
    for doubt in doubts(config):
        log.warning(doubt)
    for name in ("SIGINT", "SIGTERM", "SIGBREAK"):
        if hasattr(signal, name):
            signal.signal(getattr(signal, name), on_signal)
    daemon.run(on_ready, fresh)
    return start_again if restarting.is_set() else None
