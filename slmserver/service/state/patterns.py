"""Saved patterns on disk. A file's name is a hash, so no client chooses a path."""

import hashlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import lru_cache
from pathlib import Path

from slmserver.service.state.file import State, StateError, read_name, read_state, write_state
from slmserver.service.state.folder import set_aside, write_atomically
from slmserver.service.wire.protocol import Refusal
from slmserver.solver import Frame, Solver
from slmserver.solver.effort import AFRESH, AT_REST, Effort

MOST = 256
_KEPT_IN_MEMORY = 8


@contextmanager
def _storing() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise Refusal("storage_error", f"patterns: {error.strerror or error}") from None


class PatternStore:
    """Frames by name, for the solver's thread. Every method raises a refusal if it cannot."""

    def __init__(self, folder: Path, solver: Solver) -> None:
        self._folder, self._solver = folder / "patterns", solver
        self._read_once = lru_cache(_KEPT_IN_MEMORY)(self._read)

    @_storing()
    def save(self, name: str, frame: Frame, overwrite: bool) -> None:
        """Store a frame, without any boosts that it has."""
        path = self._path(name)
        if path.exists() and not overwrite:
            raise Refusal("bad_value", f"there is a pattern {name!r}; pass overwrite")
        if not path.exists() and len(list(self._folder.glob("*.npz"))) >= MOST:
            raise Refusal("too_large", f"there are {MOST} patterns already; delete some")
        state = State(self._fit_to_stay(frame, AT_REST), name=name)
        self._folder.mkdir(exist_ok=True)
        try:
            if path.exists():
                read_state(path.read_bytes(), self._solver)
        except StateError:
            set_aside(path)
        self._read_once.cache_clear()
        write_atomically(path, lambda file: write_state(file, state, self._solver))

    def frame(self, name: str) -> Frame:
        """Give a stored frame, solved again if it was made for another calibration."""
        try:
            status = (path := self._existing(name)).stat()
            version = status.st_mtime_ns, status.st_size, self._solver.optics.calibration.digest
            return self._read_once(path, version)
        except (OSError, StateError) as error:
            raise Refusal("storage_error", f"the pattern {name!r} {error}") from None

    @_storing()
    def delete(self, name: str) -> None:
        """Remove a stored frame."""
        self._existing(name).unlink()

    @_storing()
    def names(self) -> list[str]:
        """List the names in order."""
        found = []
        for path in self._folder.glob("*.npz"):
            # Loading a damaged one by its name tells what is wrong.
            with suppress(Exception), path.open("rb") as file:
                found.append(read_name(file))
        return sorted(found)

    def _read(self, path: Path, version: object) -> Frame:
        frame = read_state(path.read_bytes(), self._solver).shown
        assert frame is not None
        # low_flicker would stay near the outdated greys, and so use up the range that moves need.
        effort = AFRESH if self._solver.low_flicker else AT_REST
        return self._solver.measured(self._fit_to_stay(frame, effort))

    def _fit_to_stay(self, frame: Frame, effort: Effort) -> Frame:
        showing = self._solver.frame
        try:
            return self._solver.fit_to_stay(frame, effort)
        finally:
            self._solver.frame = showing

    def _path(self, name: str) -> Path:
        return self._folder / f"{hashlib.sha256(name.encode()).hexdigest()[:32]}.npz"

    def _existing(self, name: str) -> Path:
        if not (path := self._path(name)).exists():
            raise Refusal("no_pattern", f"there is no pattern {name!r}")
        return path
