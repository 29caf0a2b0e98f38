"""The daemon's parts and threads, from start to stop."""

import threading
import uuid
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import structlog

from slmdrivers import Driver, DriverError
from slmserver.config.assembly import assemble
from slmserver.config.tables import Config
from slmserver.motion.planning import compile_planner
from slmserver.service.loop.jobs import Backlog, Job
from slmserver.service.loop.moves import MoveSolver
from slmserver.service.loop.panel import Panel
from slmserver.service.loop.pipeline import Pipeline
from slmserver.service.loop.saver import StateSaver
from slmserver.service.loop.sequences import Sequences
from slmserver.service.loop.watchdog import Watchdog
from slmserver.service.monitoring import monitor
from slmserver.service.monitoring.events import Events
from slmserver.service.monitoring.faults import Faults
from slmserver.service.monitoring.metrics import serving_metrics
from slmserver.service.ops.dispatch import Dispatcher, Op
from slmserver.service.ops.frames import FrameOps, check_feedback, check_set_traps, check_show_mask
from slmserver.service.ops.lease import Lease
from slmserver.service.ops.patterns import Patterns
from slmserver.service.ops.queries import Queries
from slmserver.service.ops.sequences import SequenceOps
from slmserver.service.state.folder import claimed_folder
from slmserver.service.state.patterns import PatternStore
from slmserver.service.state.setup import Setup
from slmserver.service.wire import protocol
from slmserver.service.wire.access import check_access
from slmserver.service.wire.arguments import Recover
from slmserver.service.wire.protocol import Refusal
from slmserver.service.wire.sockets import bound_sockets, endpoint_of
from slmserver.solver import Frame

log = structlog.get_logger()


class Daemon:
    """The whole service, from its sockets to its driver.

    Construction checks the config and compiles the solver; `run` binds, opens and serves.

    `restart` is how the `recover` op starts the process anew. `listeners` get every event.
    """

    def __init__(
        self,
        config: Config,
        restart: Callable[[], None] | None = None,
        listeners: tuple[monitor.Listener, ...] = (),
    ) -> None:
        check_access(config.server)
        self._config, self._restart, self._listeners = config, restart, listeners
        layers, solver, self._open_driver = assemble(config)
        self._setup, faults = Setup(layers), Faults(Events())
        self._panel, self._backlog = Panel(faults, self._setup), Backlog(faults)
        self._work = Pipeline(solver, self._panel, self._backlog)
        self._sequences = sequences = Sequences(config.sequences.memory_mb, self._panel)
        compile_planner(solver.optics)
        self._watchdog = Watchdog(self._panel, self._backlog, sequences, config.slm.timeout_s)
        self.backend, self.backend_notes = solver.backend, solver.backend_notes

    def run(self, on_ready: Callable[[str, Driver], None], fresh: bool = False) -> None:
        """Serve until `stop`. The calling thread owns the driver, as display toolkits require.

        `on_ready` gets the bound endpoint and the driver. With `fresh` the saved state is not
        taken up. Raises ConfigError or DriverError if the daemon cannot start.
        """
        server, panel, work = self._config.server, self._panel, self._work
        with ExitStack() as stack:

            def start(name: str, loop: Callable[[], None], stop: Callable[[], None]) -> Any:
                thread = threading.Thread(target=loop, name=f"slm-{name}", daemon=True)
                thread.start()
                stack.callback(thread.join)
                stack.callback(stop)
                return thread

            router, telemetry = stack.enter_context(bound_sockets(server))
            listeners = [*self._listeners, monitor.publisher(telemetry)]
            if server.metrics:
                listeners.append(stack.enter_context(serving_metrics(server.metrics)))
            folder = stack.enter_context(claimed_folder(server))
            saver = StateSaver(folder, work, self._setup)
            stack.enter_context(self._driving(saver.restore(fresh)))

            lease = Lease(self._sequences)
            ops = self._ops(folder, endpoint_of(telemetry), lease)
            dispatcher = Dispatcher(router, ops, self._backlog, lease, self._sequences)
            threads = [start("saver", saver.run, saver.stop)]
            watcher = monitor.Monitor(panel.events, listeners, lambda: self._tick(threads))
            start("monitor", watcher.run, watcher.stop)
            threads.append(start("sockets", dispatcher.run, router.stop))
            solver = threading.Thread(target=work.run, name="slm-solver", daemon=True)
            solver.start()  # it ends before the driver's loop does
            threads.append(solver)
            stack.callback(self.stop)
            on_ready(router.endpoint, panel.driver)
            panel.run()

    def stop(self) -> None:
        """Let `run` end, leaving the last mask up.

        It is safe from any thread and in a signal handler.
        """
        self._backlog.stop()

    @contextmanager
    def in_background(self) -> Iterator[tuple[str, Driver]]:
        """Run on a thread of this process, giving the endpoint and the driver."""
        ready: Future[tuple[str, Driver]] = Future()

        def run() -> None:
            try:
                self.run(lambda endpoint, driver: ready.set_result((endpoint, driver)))
            except BaseException as error:
                if ready.done():
                    raise
                ready.set_exception(error)

        with ThreadPoolExecutor(1, "slm-driver") as pool:
            running = pool.submit(run)
            try:
                yield ready.result()
            finally:
                self.stop()
                running.result()

    @contextmanager
    def _driving(self, restored: Frame | None) -> Iterator[None]:
        panel = self._panel
        try:
            panel.driver = self._open_driver()
        except Exception as error:
            raise DriverError(f"cannot open driver {self._config.slm.driver!r}: {error}") from error
        try:
            if restored:
                panel.now_showing(restored)
                panel.events.frame(1, restored)
                log.info("restoring the saved frame", traps=len(restored.ids))
                try:
                    panel.driver.write(restored.mask)
                except DriverError as error:
                    panel.failed(error)
            yield
        finally:
            try:
                panel.driver.close()
            except Exception as error:
                log.error("the driver did not close", error=str(error))

    def _tick(self, threads: list[threading.Thread]) -> bool:
        self._watchdog.tick()
        self._sequences.reply_to_waiters()  # whose deadlines may have passed
        return not self._panel.faults.driver_hung and all(thread.is_alive() for thread in threads)

    def _ops(self, folder: Path, telemetry: str, lease: Lease) -> dict[str, Op]:
        work, solver, optics = self._work, self._work.solver, self._work.solver.optics
        identity = {
            "protocol": protocol.VERSION,
            "backend": self.backend,
            "driver": self._config.slm.driver,
            "boot_id": uuid.uuid4().hex,
            "shape": optics.shape,
            "telemetry": telemetry,
        }
        frames, store = FrameOps(work, self._setup), PatternStore(folder, solver)
        moves = MoveSolver(work, self._setup, self._sequences, store)
        period_ms = self._config.sequences.frame_period_ms
        runs = SequenceOps(solver, self._panel, self._sequences, period_ms)
        queries = Queries(work, self._sequences, self._setup, lease, identity)
        patterns = Patterns(store, work, frames)
        return {  # what it changes, its part on the socket thread, and its part on the solver's
            "set_traps": Op("panel", partial(check_set_traps, solver), frames.set_traps),
            "show_mask": Op("panel", partial(check_show_mask, optics.shape), frames.show_mask),
            "feedback": Op("panel", check_feedback, frames.feedback),
            "reset": Op("panel", None, frames.reset),
            "calibrate": Op("panel", None, frames.calibrate),
            "move": Op("panel", runs.move, moves.move),
            "rearrange": Op("panel", runs.move, moves.move),
            "arm": Op("panel", runs.arm, moves.arm),
            "save_pattern": Op("panel", None, patterns.save),
            "load_pattern": Op("panel", None, patterns.load),
            "delete_pattern": Op("daemon", None, patterns.delete),
            "trigger": Op("daemon", runs.trigger),
            "abort": Op("daemon", runs.abort),
            "recover": Op("daemon", self._restart_if_need_be, work.recover),
            "list_patterns": Op("nothing", None, patterns.names),
            "wait": Op("nothing", runs.wait),
            "lease": Op("nothing", lease.take),
            "status": Op("nothing", queries.status),
            "get_traps": Op("nothing", queries.get_traps),
            "get_records": Op("nothing", queries.get_records),
            "get_mask": Op("nothing", queries.get_mask),
            "get_calibration": Op("nothing", queries.get_calibration),
            "get_focal_plane": Op("nothing", queries.get_focal_plane),
            "from_camera": Op("nothing", queries.from_camera),
        }

    def _restart_if_need_be(self, request: Recover, job: Job) -> None:
        if not (request.restart or self._panel.faults.driver_hung):
            self._sequences.check_free()
        elif self._restart is None:
            raise Refusal("bad_request", "this daemon keeps no state, so it cannot restart")
        else:
            job.reply({"restarting": True})
            self._restart()
