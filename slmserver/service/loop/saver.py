"""Keeping the state on disk, from a thread of its own, and taking it up again at the start."""

import threading
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import structlog

from slmserver.arrays import Mask
from slmserver.config.tables import ConfigError
from slmserver.optics import CalibratedOptics
from slmserver.optics.calibration import digest
from slmserver.service.loop.pipeline import Pipeline
from slmserver.service.state.file import State, StateError, read_state, write_state
from slmserver.service.state.folder import set_aside, write_atomically
from slmserver.service.state.setup import Setup
from slmserver.solver import Frame
from slmserver.solver.gains import MeasuredPatterns

_EVERY_S = 0.4
_PATIENCE_S = 0.4  # for a move to be solved, or a fast run to end
_LOOKS = 8
_SAME_FIELD = 1e-4  # to which any two back ends agree
_FLAT_SHARE = 0.9  # of the light in the zeroth order, above which a mask counts as flat

log = structlog.get_logger()


class StateSaver:
    """The keeper of the state file. It looks for changes, so the other threads need do nothing.

    A flat mask can do damage at full laser power, so the loading pattern is restored in its place.
    """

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
        """Save each change, until `stop` and once more then."""
        while not self._stopped.wait(_EVERY_S):
            for _ in range(_LOOKS):
                if self._work.working or not self._panel.events.background_work_allowed.is_set():
                    self._stopped.wait(_PATIENCE_S / _LOOKS)
            self._save()
        self._save()

    def stop(self) -> None:
        """Let `run` end."""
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
        shown = state.shown  # even one with boosts, since it may hold atoms as it is
        if shown and shown.calibration != layers.calibration.digest:
            shown = self._solver.fit_to_stay(shown)
        elif shown and len(shown.ids):  # a move may have stopped on a frame that has estimates
            exact = self._solver.measured_if_estimated(replace(shown, estimated=True))
            shown = shown if np.allclose(exact.field, shown.field, atol=_SAME_FIELD) else exact
        loading = shown if state.loading is state.shown else state.loading
        if shown and _is_flat(shown.mask, self._solver.optics):
            log.warning("the saved mask is flat, and is not shown again")
            shown = loading = self._solver.fit_to_stay(loading) if loading else None
            if shown and _is_flat(shown.mask, self._solver.optics):
                shown = None
        self._setup.layers, self._setup.measured, self._setup.loading = layers, measured, loading
        return shown

    def _configured(self, name: str) -> str:
        if name not in self._digests:
            self._digests[name] = digest(self._setup.layers.configured[name])
        return self._digests[name]

    def _look(self) -> tuple[Any, ...]:
        setup = self._setup
        return self._panel.shown.frame, setup.loading, setup.measured, setup.layers

    def _save(self) -> None:
        if (now := self._look()) == self._saved:
            return
        shown, loading, measured, layers = now
        # The next start looks too, but by then the calibration may be another than the mask's.
        optics = self._setup.mask_optics
        if shown and not len(shown.ids) and optics and _is_flat(shown.mask, optics):
            shown = loading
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


def _is_flat(mask: Mask, optics: CalibratedOptics) -> bool:
    """Tell whether a mask has one grey, or leaves the light flat once the calibration acts."""
    if mask.min() == mask.max():
        return True
    zeroth_order = optics.light(mask).sum()  # the beam's amplitude sums to one
    return bool(abs(zeroth_order) ** 2 > _FLAT_SHARE)
