"""Named patterns. A file's name is a hash, so no client chooses a path."""

import hashlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from slmserver.service.loop.jobs import Job
from slmserver.service.loop.pipeline import Pipeline
from slmserver.service.ops.frames import FrameOps
from slmserver.service.state.file import State, StateError, read_name, read_state, write_state
from slmserver.service.state.folder import set_aside, write_atomically
from slmserver.service.wire.arguments import Arguments, Named, SavePattern
from slmserver.service.wire.protocol import Refusal

MOST = 256


@contextmanager
def _storing() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise Refusal("storage_error", f"patterns: {error.strerror or error}") from None


class Patterns:
    """The handlers of the pattern ops, which use the disk on the solver's thread."""

    def __init__(self, folder: Path, work: Pipeline, frame_ops: FrameOps) -> None:
        self._folder, self._work, self._frame_ops = folder / "patterns", work, frame_ops

    @_storing()
    def save(self, request: SavePattern, job: Job) -> None:
        """Store the frame that is up under a name."""
        path, solver = self._path(request.name), self._work.solver
        if (frame := self._work.wait_for_panel()) is None:
            raise Refusal("no_frame", "nothing is showing; set_traps comes first")
        if path.exists() and not request.overwrite:
            raise Refusal("bad_value", f"there is a pattern {request.name!r}; pass overwrite")
        if not path.exists() and len(list(self._folder.glob("*.npz"))) >= MOST:
            raise Refusal("too_large", f"there are {MOST} patterns already; delete some")
        frame, solver.frame = solver.fit_to_stay(frame), frame  # the panel stays as it is
        self._folder.mkdir(exist_ok=True)
        try:
            if path.exists():
                read_state(path.read_bytes(), solver)
        except StateError:
            set_aside(path)
        state = State(frame, name=request.name)
        write_atomically(path, lambda file: write_state(file, state, solver))
        job.reply({"name": request.name})

    def load(self, request: Named, job: Job) -> None:
        """Show a stored frame."""
        try:
            frame = read_state(self._existing(request.name).read_bytes(), self._work.solver).shown
        except (OSError, StateError) as error:
            raise Refusal("storage_error", f"the pattern {request.name!r} {error}") from None
        assert frame is not None
        self._frame_ops.recall(frame, job)

    @_storing()
    def delete(self, request: Named, job: Job) -> None:
        """Remove a stored frame."""
        self._existing(request.name).unlink()
        job.reply({"name": request.name})

    @_storing()
    def names(self, request: Arguments, job: Job) -> None:
        """Reply with the names of the stored frames."""
        found = []
        for path in self._folder.glob("*.npz"):
            # Loading a damaged one by its name tells what is wrong.
            with suppress(Exception), path.open("rb") as file:
                found.append(read_name(file))
        job.reply({"names": sorted(found)})

    def _path(self, name: str) -> Path:
        return self._folder / f"{hashlib.sha256(name.encode()).hexdigest()[:32]}.npz"

    def _existing(self, name: str) -> Path:
        if not (path := self._path(name)).exists():
            raise Refusal("no_pattern", f"there is no pattern {name!r}")
        return path
