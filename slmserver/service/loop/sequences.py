"""Sequences of frames, and the memory that they may take. Any thread may use them."""

import threading
from collections.abc import Collection
from dataclasses import dataclass, field

from slmserver.motion.frames import Step
from slmserver.service.loop.panel import Panel
from slmserver.service.loop.runs import Cue, Run
from slmserver.service.wire.protocol import Refusal
from slmserver.solver import Frame

REMEMBERED = 256  # sequences whose records are kept after their frames have gone
_BYTES_A_TRAP = 100
_BYTES_A_FRAME = 3000


@dataclass(eq=False)
class Sequence:
    number: int
    prepared: bool  # or else streamed
    cue: Cue  # as the request that made it gave it
    run: Run  # the latest
    start: Frame | None = None
    length: int = 0
    steps: dict[int, Step] = field(default_factory=dict)  # by index
    size_bytes: int = 0  # set aside for all its frames, or 0 if they are not kept
    dropped: str = ""  # why the frames have gone

    def frame(self, index: int) -> Frame:
        if index == -1 and self.start:
            return self.start
        if self.length and not -1 <= index < self.length:
            frames = f"frames 0 to {self.length - 1}"
            raise Refusal("no_frame", f"sequence {self.number} has {frames}, and no frame {index}")
        if (step := self.steps.get(index)) is None:
            why = self.dropped or "it has not been solved, or was streamed and not kept"
            raise Refusal("no_frame", f"sequence {self.number} has no frame {index} now: {why}")
        return step.frame

    def drop(self, why: str) -> None:
        self.steps, self.size_bytes, self.start, self.dropped = {}, 0, None, why


class Sequences:
    """Numbered from 1. Frames that are played out or out of reach make room, oldest first.

    At most one run is armed or running, and nothing else changes the panel meanwhile.
    """

    def __init__(self, memory_mb: float, panel: Panel) -> None:
        self._cap_bytes, self._panel = 1e6 * memory_mb, panel
        self.latest: Run | None = None  # to be armed or started
        self._by_number: dict[int, Sequence] = {}
        self._count = 0
        self._lock = threading.Lock()

    @property
    def active(self) -> Run | None:
        """The run that has the panel."""
        return run if (run := self.latest) and not run.finished else None

    def check_free(self) -> None:
        if run := self.active:
            raise Refusal("running", f"sequence {run.sequence} is {run.state}; wait or abort first")

    def create(self, prepared: bool, cue: Cue) -> Sequence:
        with self._lock:
            self._count += 1
            run = Run(self._count, cue, "preparing" if prepared else "running")
            self._by_number[self._count] = sequence = Sequence(self._count, prepared, cue, run)
            spent = [s for s in self._by_number.values() if s.run.finished and not s.size_bytes]
            for old in spent[:-REMEMBERED]:
                del self._by_number[old.number]
        return sequence

    def withdraw(
        self, sequence: Sequence, run: Run, earlier: Run | None, latest: Run | None, why: Refusal
    ) -> None:
        """Undo a refused run. Before it, the sequence had the `earlier` one or did not exist."""
        if earlier:
            sequence.run = earlier
        else:
            with self._lock:
                self._by_number.pop(sequence.number, None)
        if self.latest is run:
            self.latest = latest
        if not run.finished:
            run.stop("failed", str(why))
            run.finish(self._panel.shown.number)

    def all(self) -> list[Sequence]:
        with self._lock:
            return list(self._by_number.values())

    def find(self, number: int) -> Sequence:
        if (sequence := self._by_number.get(number)) is None:
            raise Refusal("no_sequence", f"there is no sequence {number}")
        return sequence

    def frames_that_fit(self, pixels: int, traps: int) -> int:
        return int(self._cap_bytes // _frame_bytes(pixels, traps))

    def make_room(
        self, sequence: Sequence, pixels: int, traps: int, in_reach: Collection[Frame | None]
    ) -> None:
        """Set memory aside for all its frames. A streamed sequence does without if need be."""
        needed = sequence.length * _frame_bytes(pixels, traps)
        for old in self.all():
            if not old.prepared and old.run.finished:
                old.drop("a streamed sequence's frames are kept only until the next sequence")
        others = [s for s in self.all() if s.size_bytes]
        spare = [s for s in others if s.run.finished or s.start not in in_reach]
        waiting = [s for s in others if s not in spare]
        if needed + (held := sum(s.size_bytes for s in waiting)) > self._cap_bytes:
            if not sequence.prepared:
                return
            numbers = ", ".join(str(s.number) for s in waiting[:8])
            advice = f"{held / 1e6:.4g} MB is held by sequences not yet played ({numbers}); "
            raise Refusal(
                "no_memory",
                f"{sequence.length} frames need {needed / 1e6:.4g} MB, and sequences.memory_mb is "
                f"{self._cap_bytes / 1e6:g}; {advice + 'abort those, ' if held else ''}"
                "stream the move, or raise step_um or the limit",
            )
        for old in spare:
            if needed + sum(s.size_bytes for s in others) <= self._cap_bytes:
                break
            if not sequence.prepared:  # which is not worth a prepared one's place
                return
            old.drop("its frames made room for newer sequences")
            if not old.run.finished:
                old.run.stop("aborted", old.dropped)
                old.run.finish(0)
        sequence.size_bytes = needed


def _frame_bytes(pixels: int, traps: int) -> int:
    return pixels + _BYTES_A_TRAP * traps + _BYTES_A_FRAME
