"""The daemon's three threads, from start to stop."""

import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager

from slmdrivers import Driver, DriverError
from slmserver.service.assembly import assemble
from slmserver.service.conductor import Conductor
from slmserver.service.config import Config
from slmserver.service.operations import Operations
from slmserver.service.panel import Panel
from slmserver.service.pipeline import Pipeline
from slmserver.service.sockets import Router, check_endpoint


class Daemon:
    """Construction checks the config and compiles the solver; `run` binds, opens and serves."""

    def __init__(self, config: Config) -> None:
        check_endpoint(config.server.bind, config.server.insecure)
        self._config = config
        optics, solver, self._open_driver = assemble(config)
        self._pipeline = Pipeline(solver, Panel())
        conductor = Conductor(self._pipeline, optics, config.sequences)
        self._operations = Operations(self._pipeline, conductor, optics, config.slm.driver)
        self.backend, self.backend_notes = solver.backend, solver.backend_notes

    def run(self, on_ready: Callable[[str, Driver], None]) -> None:
        """Serve until `stop`. The calling thread owns the driver, as display toolkits require.

        `on_ready` gets the bound endpoint and the driver. Raises ConfigError or DriverError if
        either cannot be had.
        """
        with ExitStack() as stack:
            router = Router(self._config.server.bind)
            stack.callback(router.close)
            try:
                driver = stack.enter_context(self._open_driver())
            except Exception as error:
                raise DriverError(
                    f"cannot open driver {self._config.slm.driver!r}: {error}"
                ) from error
            sockets = self._start("slm-sockets", lambda: router.run(self._operations.handle))
            stack.callback(sockets.join)
            stack.callback(router.stop)
            self._start("slm-solver", self._pipeline.run)
            stack.callback(self.stop)
            on_ready(router.endpoint, driver)
            self._pipeline.panel.run(driver)

    def stop(self) -> None:
        """Safe from any thread and in a signal handler. The last mask is left up."""
        self._pipeline.stop()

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

    def _start(self, name: str, loop: Callable[[], None]) -> threading.Thread:
        thread = threading.Thread(target=loop, name=name, daemon=True)
        thread.start()
        return thread
