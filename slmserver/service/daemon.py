"""The daemon's parts and threads, from start to stop."""

import threading
import uuid
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import structlog

from slmdrivers import Driver, DriverError
from slmserver.config.assembly import assemble
from slmserver.config.tables import Config
from slmserver.service.loop.panel import Panel
from slmserver.service.loop.pipeline import Pipeline
from slmserver.service.monitoring import monitor
from slmserver.service.monitoring.events import Events
from slmserver.service.monitoring.metrics import serving_metrics
from slmserver.service.monitoring.watchdog import Watchdog
from slmserver.service.ops.frames import FrameOps
from slmserver.service.ops.lease import Lease
from slmserver.service.ops.patterns import Patterns
from slmserver.service.ops.queries import Queries
from slmserver.service.ops.sequences import SequenceOps
from slmserver.service.state.folder import claimed_folder
from slmserver.service.state.saver import StateSaver
from slmserver.service.state.setup import Setup
from slmserver.service.wire import protocol
from slmserver.service.wire.access import check_access
from slmserver.service.wire.dispatch import Dispatcher, Op
from slmserver.service.wire.sockets import bound_sockets, endpoint_of
from slmserver.solver import Frame

log = structlog.get_logger()


class Daemon:
    """Construction checks the config and compiles the solver; `run` binds, opens and serves.

    `restart` is how the `recover` op starts the process anew. `listeners` get every event.
    """

    def __init__(
        self,
        config: Config,
        restart: Callable[[], None] | None = None,
        listeners: tuple[monitor.Listener, ...] = (),
    ) -> None:
        check_access(config.server)
        self._config, self._listeners = config, listeners
        layers, solver, self._open_driver = assemble(config)
        self._setup, self._panel = Setup(layers), Panel(Events())
        self._work = Pipeline(solver, self._panel)
        self._sequence_ops = SequenceOps(self._work, self._setup, config.sequences)
        self._watchdog = Watchdog(self._work, self._sequence_ops, config.slm.timeout_s, restart)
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
            saver = StateSaver(folder, work.solver, panel, self._setup)
            stack.enter_context(self._driving(saver.restore(fresh)))

            dispatcher = Dispatcher(self._ops(folder, endpoint_of(telemetry)), work, panel.events)
            threads = [start("saver", saver.run, saver.stop)]
            watcher = monitor.Monitor(panel.events, listeners, lambda: self._tick(threads))
            start("monitor", watcher.run, watcher.stop)
            threads.append(start("sockets", lambda: router.run(dispatcher.handle), router.stop))
            solver = threading.Thread(target=work.run, name="slm-solver", daemon=True)
            solver.start()  # it ends before the driver's loop does
            threads.append(solver)
            stack.callback(self.stop)
            on_ready(router.endpoint, panel.driver)
            panel.run()

    def stop(self) -> None:
        """Safe from any thread and in a signal handler. The last mask is left up."""
        self._work.stop()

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
        return not self._panel.hung and all(thread.is_alive() for thread in threads)

    def _ops(self, folder: Path, telemetry: str) -> dict[str, Op]:
        work, sequence_ops, optics = self._work, self._sequence_ops, self._work.solver.optics
        identity = {
            "protocol": protocol.VERSION,
            "backend": self.backend,
            "driver": self._config.slm.driver,
            "boot_id": uuid.uuid4().hex,
            "shape": optics.shape,
            "telemetry": telemetry,
        }
        lease, frame_ops = Lease(lambda: bool(sequence_ops.active)), FrameOps(work, self._setup)
        queries = Queries(work, sequence_ops, self._setup, lease, identity)
        patterns = Patterns(folder, work, frame_ops)
        leased = (lambda request: lease.admit(request.holder),)
        between_runs = (*leased, lambda request: sequence_ops.check_free())
        return {
            "status": Op(queries.status),
            "get_traps": Op(queries.get_traps),
            "get_mask": Op(queries.get_mask),
            "get_calibration": Op(queries.get_calibration),
            "get_focal_plane": Op(queries.get_focal_plane),
            "from_camera": Op(queries.from_camera),
            "list_patterns": Op(patterns.names),
            "wait": Op(sequence_ops.wait),
            "lease": Op(lease.take),
            "trigger": Op(sequence_ops.trigger, True, leased),
            "abort": Op(sequence_ops.abort, True, leased),
            "recover": Op(self._watchdog.recover, True, leased),
            "delete_pattern": Op(patterns.delete, True, leased),
            "save_pattern": Op(patterns.save, True, between_runs),
            "load_pattern": Op(patterns.load, True, between_runs),
            "move": Op(sequence_ops.move, True, between_runs),
            "rearrange": Op(sequence_ops.move, True, between_runs),
            "arm": Op(sequence_ops.arm, True, between_runs),
            "set_traps": Op(frame_ops.set_traps, True, between_runs),
            "reset": Op(frame_ops.reset, True, between_runs),
            "show_mask": Op(frame_ops.show_mask, True, between_runs),
            "feedback": Op(frame_ops.feedback, True, between_runs),
            "calibrate": Op(frame_ops.calibrate, True, between_runs),
        }
