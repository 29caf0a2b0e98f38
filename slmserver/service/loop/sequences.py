"""Sequences of frames, and the memory that they may take. Any thread may use them."""

import threading
from collections.abc import Collection
from dataclasses import dataclass, field
from functools import partial

from slmserver.motion.figures import Step
from slmserver.motion.routes import Route
from slmserver.service.loop.jobs import Job
from slmserver.service.loop.panel import Panel
from slmserver.service.loop.runs import Cue, Run, RunState
from slmserver.service.loop.waiters import Waiters
from slmserver.service.wire.protocol import Refusal
from slmserver.solver import Frame

REMEMBERED = 256  # sequences whose records are kept after their frames have gone
_BYTES_A_TRAP = 100
_BYTES_A_FRAME = 3000


@dataclass(eq=False)
class Sequence:
    """The frames of one move, and its runs."""

    number: int
    prepared: bool  # or else streamed
    first_run: Run  # which prepares or streams it, with the cue that its request gave
    run: Run  # the latest
    route: Route | None = None  # of a prepared one, so that `arm` can solve it again
    start: Frame | None = None
    length: int = 0
    steps: dict[int, Step] = field(default_factory=dict)  # by index
    size_bytes: int = 0  # set aside for all its frames, or 0 if they are not kept
    dropped: str = ""  # why the frames have gone

    def frame(self, index: int) -> Frame:
        """Give one of its frames, or for -1 the one that it starts from."""
        if index == -1 and self.start:
            return self.start
        if self.length and not -1 <= index < self.length:
            frames = f"frames 0 to {self.length - 1}"
            raise Refusal("no_frame", f"sequence {self.number} has {frames}, and no frame {index}")
        if (step := self.steps.get(index)) is None:
            why = self.dropped or "it has not been solved, or was streamed and not kept"
            raise Refusal("no_frame", f"sequence {self.number} has no frame {index} now: {why}")
        return step.frame


class Sequences:
    """All sequences, numbered from 1, and the requests that wait for their runs.

    Frames that are played out or out of reach make room, oldest first. At most one run is armed or
    running, and nothing else changes the panel meanwhile.
    """

    def __init__(self, memory_mb: float, panel: Panel) -> None:
        self._cap_bytes, self._panel = 1e6 * memory_mb, panel
        self.latest: Run | None = None  # to be armed or started
        self.waits, self.aborts = Waiters(), Waiters()  # apart, so that no wait displaces an abort
        self._by_number: dict[int, Sequence] = {}
        self._count = 0
        self._lock = threading.Lock()

    @property
    def active(self) -> Run | None:
        """The run that has the panel."""
        return run if (run := self.latest) and not run.finished else None

    def check_free(self) -> None:
        """Raise a refusal if a run has the panel."""
        if run := self.active:
            raise Refusal("running", f"sequence {run.sequence} is {run.state}; wait or abort first")

    def create(self, prepared: bool, cue: Cue, job: Job) -> Sequence:
        """Add a sequence that has no frames yet. It goes again if the job is refused."""
        state = RunState.PREPARING if prepared else RunState.RUNNING
        with self._lock:
            self._count += 1
            run = Run(self._count, cue, state, job, self.reply_to_waiters)
            self._by_number[self._count] = sequence = Sequence(self._count, prepared, run, run)
            job.on_refusal = partial(self._withdraw, sequence, run, None, self.latest)
            if not prepared:
                self.latest = run
            spent = [s for s in self._by_number.values() if s.run.finished and not s.size_bytes]
            for old in spent[:-REMEMBERED]:
                del self._by_number[old.number]
        return sequence

    def arm(self, sequence: Sequence, cue: Cue, job: Job) -> Run:
        """Give a prepared sequence a new run, which has the panel unless the job is refused."""
        run = Run(sequence.number, cue, RunState.ARMED, job, self.reply_to_waiters)
        run.frames = sequence.length
        with self._lock:
            job.on_refusal = partial(self._withdraw, sequence, run, sequence.run, self.latest)
            sequence.run = self.latest = run
        return run

    def drop_frames(self, sequence: Sequence, why: str) -> None:
        """Free a sequence's frames. If it was never played, that ends it as aborted."""
        sequence.dropped = why
        sequence.steps, sequence.size_bytes = {}, 0
        sequence.start = sequence.route = None
        if sequence.first_run.state is RunState.PREPARED:
            sequence.first_run.stop(RunState.ABORTED, why)
            sequence.first_run.finish(self._panel.shown.number)

    def reply_to_waiters(self) -> None:
        """Reply to each `wait` and `abort` that need wait no longer."""
        self.waits.reply_to_due()
        self.aborts.reply_to_due()

    def all(self) -> list[Sequence]:
        """List the sequences that are remembered, oldest first."""
        with self._lock:
            return list(self._by_number.values())

    def find(self, number: int) -> Sequence:
        """Give the sequence with this number, or raise a refusal."""
        if (sequence := self._by_number.get(number)) is None:
            raise Refusal("no_sequence", f"there is no sequence {number}")
        return sequence

    def frames_that_fit(self, pixels: int, traps: int) -> int:
        """Count the frames of this size that the whole memory would hold."""
        return int(self._cap_bytes // _frame_bytes(pixels, traps))

    def check_room(
        self, sequence: Sequence, pixels: int, traps: int, in_reach: Collection[Frame | None]
    ) -> int:
        """Count the frames for which room could be made. Raises a refusal if it has more."""
        waiting, frame_bytes = self._waiting(in_reach), _frame_bytes(pixels, traps)
        held, needed = sum(s.size_bytes for s in waiting), sequence.length * frame_bytes
        if needed + held > self._cap_bytes:
            numbers = ", ".join(str(s.number) for s in waiting[:8])
            advice = f"{held / 1e6:.4g} MB is held by sequences not yet played ({numbers}); "
            raise Refusal(
                "no_memory",
                f"{sequence.length} frames need {needed / 1e6:.4g} MB, and sequences.memory_mb is "
                f"{self._cap_bytes / 1e6:g}; {advice + 'abort those, ' if held else ''}"
                f"{'stream the move' if sequence.prepared else 'lower floor'}, or raise step_um "
                "or the limit",
            )
        return int((self._cap_bytes - held) // frame_bytes)

    def make_room(
        self, sequence: Sequence, pixels: int, traps: int, in_reach: Collection[Frame | None]
    ) -> None:
        """Set memory aside for all its frames. A streamed sequence does without if need be."""
        needed = sequence.length * _frame_bytes(pixels, traps)
        for old in self.all():
            if not old.prepared and old.run.finished:
                self.drop_frames(old, "a streamed sequence's frames are kept only until the next")
        others, waiting = [s for s in self.all() if s.size_bytes], self._waiting(in_reach)
        spare = [s for s in others if s not in waiting]
        if sequence.prepared:
            self.check_room(sequence, pixels, traps, in_reach)
        elif needed + sum(s.size_bytes for s in waiting) > self._cap_bytes:
            return
        for old in spare:
            if needed + sum(s.size_bytes for s in others) <= self._cap_bytes:
                break
            if not sequence.prepared:  # which is not worth a prepared one's place
                return
            self.drop_frames(old, "its frames made room for newer sequences")
        sequence.size_bytes = needed

    def _waiting(self, in_reach: Collection[Frame | None]) -> list[Sequence]:
        """The sequences that hold memory, and have yet to be played from a frame in reach."""
        return [
            s for s in self.all() if s.size_bytes and not s.run.finished and s.start in in_reach
        ]

    def _withdraw(
        self, sequence: Sequence, run: Run, earlier: Run | None, latest: Run | None, why: Refusal
    ) -> None:
        """Undo a refused run. Before it, the sequence had the `earlier` one or did not exist."""
        with self._lock:
            if earlier is None:
                self._by_number.pop(sequence.number, None)
            elif sequence.run is run:  # or else it has finished, and been armed again already
                sequence.run = earlier
            if self.latest is run:
                self.latest = latest
        run.stop(RunState.FAILED, str(why))
        run.finish(self._panel.shown.number)


def _frame_bytes(pixels: int, traps: int) -> int:
    return pixels + _BYTES_A_TRAP * traps + _BYTES_A_FRAME
