"""Keeping the state on disk, from a thread of its own, and taking it up again at the start."""

import threading
from pathlib import Path
from typing import Any

import structlog

from slmserver.config.tables import ConfigError
from slmserver.optics.calibration import digest
from slmserver.service.loop.pipeline import Pipeline
from slmserver.service.state.file import State, StateError, read_state, write_state
from slmserver.service.state.folder import set_aside, write_atomically
from slmserver.service.state.setup import Setup, up_to_date
from slmserver.solver import Frame
from slmserver.solver.feedback import MeasuredPatterns

_EVERY_S = 0.4
_PATIENCE_S = 0.4  # for a move to be solved, or a fast run to end
_LOOKS = 8

log = structlog.get_logger()


class StateSaver:
    """It looks for changes, so the other threads need do nothing."""

    def __init__(self, folder: Path, work: Pipeline, setup: Setup) -> None:
        self._path, self._solver = folder / "state.npz", work.solver
        self._work, self._panel, self._setup = work, work.panel, setup
        self._saved = self._look()
        self._digests: dict[str, str] = {}
        self._stopped = threading.Event()

    def restore(self, fresh: bool) -> Frame | None:
        """Take up the saved state, unless `fresh`, and give the frame to show."""
        if not self._path.exists():
            return None
        solver, setup = self._solver, self._setup
        try:
            state = read_state(self._path.read_bytes(), solver)
            return None if fresh else self._take_up(state)
        except (OSError, ValueError) as error:
            problem = str(error) if isinstance(error, StateError) else f"cannot be used ({error})"
        if solver.optics.calibration is not setup.layers.calibration:
            solver.calibrate(setup.layers.calibration)
        try:
            place = set_aside(self._path)
        except OSError as error:
            raise ConfigError(f"{self._path} {problem}, and cannot be set aside: {error}") from None
        log.error(f"the saved state {problem}; starting with no traps", kept_as=str(place))
        return None

    def run(self) -> None:
        while not self._stopped.wait(_EVERY_S):
            for _ in range(_LOOKS):
                if self._work.working or not self._panel.events.background_work_allowed.is_set():
                    self._stopped.wait(_PATIENCE_S / _LOOKS)
            self._save()
        self._save()

    def stop(self) -> None:
        self._stopped.set()

    def _take_up(self, state: State) -> Frame | None:
        changes = {}
        for name, (value, configured) in state.layers.items():
            if configured == self._configured(name):
                changes[name] = value
            else:
                log.warning(f"the config's {name} has been edited, and replaces the saved one")
        layers, measured = self._setup.layers.changing(changes), MeasuredPatterns(state.measured)
        if changes:
            self._solver.calibrate(layers.calibration)
        frame = up_to_date(self._solver, state.shown) if state.shown else None
        self._setup.layers, self._setup.measured = layers, measured
        self._setup.loading = frame if state.loading is state.shown else state.loading
        return frame

    def _configured(self, name: str) -> str:
        if name not in self._digests:
            self._digests[name] = digest(self._setup.layers.configured[name])
        return self._digests[name]

    def _look(self) -> tuple[Any, ...]:
        setup = self._setup
        if (shown := self._panel.shown.frame) in setup.flat:
            shown = setup.loading
        return shown, setup.loading, setup.measured, setup.layers

    def _save(self) -> None:
        if (now := self._look()) == self._saved:
            return
        shown, loading, measured, layers = now
        changes = {name: (layers.values[name], self._configured(name)) for name in layers.changed}
        state = State(shown, loading, measured.tables, changes)
        try:
            write_atomically(self._path, lambda file: write_state(file, state, self._solver))
        except OSError as error:
            problem = f"cannot save the state in {self._path.parent}: {error.strerror or error}"
            self._panel.faults.set("state", problem)
        else:
            self._saved = now
            self._panel.faults.clear("state")
