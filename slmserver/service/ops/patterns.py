"""The ops on saved patterns. They use the disk, on the solver's thread."""

from slmserver.service.loop.jobs import Job
from slmserver.service.loop.pipeline import Pipeline
from slmserver.service.ops.frames import FrameOps
from slmserver.service.state.patterns import PatternStore
from slmserver.service.wire.arguments import Arguments, Named, SavePattern
from slmserver.service.wire.protocol import Refusal


class Patterns:
    """The handlers of the pattern ops."""

    def __init__(self, store: PatternStore, work: Pipeline, frame_ops: FrameOps) -> None:
        self._store, self._work, self._frame_ops = store, work, frame_ops

    def save(self, request: SavePattern, job: Job) -> None:
        """Store the frame that is up under a name."""
        if (frame := self._work.wait_for_panel()) is None:
            raise Refusal("no_frame", "nothing is showing; set_traps comes first")
        self._store.save(request.name, frame, request.overwrite)
        job.reply({"name": request.name})

    def load(self, request: Named, job: Job) -> None:
        """Show a stored frame."""
        self._frame_ops.recall(self._store.frame(request.name), job)

    def delete(self, request: Named, job: Job) -> None:
        """Remove a stored frame."""
        self._store.delete(request.name)
        job.reply({"name": request.name})

    def names(self, request: Arguments, job: Job) -> None:
        """Reply with the names of the stored frames."""
        job.reply({"names": self._store.names()})
