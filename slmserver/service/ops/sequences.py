"""The sequence ops, as far as the socket thread takes them. `loop/moves.py` goes on from there."""

from dataclasses import replace
from typing import Any

from slmserver.motion.planning import Planner
from slmserver.motion.rounds import Rounds
from slmserver.service.loop.jobs import Job
from slmserver.service.loop.panel import Panel
from slmserver.service.loop.runs import Cue, Run, RunState
from slmserver.service.loop.sequences import Sequence, Sequences
from slmserver.service.wire.arguments import Arm, MoveRequest, OfSequence, RearrangeRequest
from slmserver.service.wire.protocol import Refusal
from slmserver.solver import Solver


class SequenceOps:
    """The handlers of the sequence ops on the socket thread."""

    def __init__(
        self, solver: Solver, panel: Panel, sequences: Sequences, period_ms: float | None
    ) -> None:
        self._solver, self._panel, self._sequences = solver, panel, sequences
        self._period_ms, self._rounds = period_ms, Rounds()

    def move(self, request: MoveRequest | RearrangeRequest, job: Job) -> tuple[Sequence, Planner]:
        """Check a move's keys, and give it a sequence."""
        planner = Planner(self._solver.optics, request, self._rounds)
        cue = Cue(frame_period_ms=request.frame_period_ms or self._period_ms, shot=request.shot)
        return self._sequences.create(request.prepare, cue, job), planner

    def arm(self, request: Arm, job: Job) -> tuple[Sequence, Run]:
        """Give a prepared sequence a new run."""
        sequence = self._sequences.find(request.sequence)
        if not sequence.prepared or sequence.run.state is RunState.PREPARING:
            state = "is still being prepared" if sequence.prepared else "was streamed"
            raise Refusal("not_prepared", f"sequence {sequence.number} {state}")
        if request.each_frame and request.trigger == "none":
            raise Refusal("bad_value", "each_frame needs a software or hardware trigger")
        cue = sequence.first_run.cue
        changes = request.model_dump(include=set(vars(cue)), exclude_none=True)
        return sequence, self._sequences.arm(sequence, replace(cue, **changes), job)

    def trigger(self, request: OfSequence, job: Job) -> None:
        """Pass a software trigger to a run."""
        run = self._played(request.sequence)
        run.trigger()
        job.reply({"sequence": run.sequence, "triggers_seen": run.triggers_seen})

    def wait(self, request: OfSequence, job: Job) -> None:
        """Reply with a run's record, once it has finished."""
        run = self._played(request.sequence)
        if count_edges := self._panel.count_edges:
            count_edges()
        self._sequences.waits.add(job, lambda: run.record() if run.finished else None)

    def abort(self, request: OfSequence, job: Job) -> None:
        """End a sequence or else all that are under way, and reply once the work has stopped."""
        if request.sequence is None:
            chosen = [s for s in self._sequences.all() if s.run.state is not RunState.PREPARED]
        else:
            chosen = [self._sequences.find(request.sequence)]
        runs: list[Run] = []
        for sequence in chosen:
            if (run := sequence.run).work_ended:
                continue
            runs.append(run)
            run.abort()
            if run.state is RunState.PREPARED:  # so no thread is working on it
                self._sequences.drop_frames(sequence, "it was aborted")

        def answer() -> dict[str, Any] | None:
            if not all(run.work_ended for run in runs):
                return None
            # A run whose last frame was on its way is done all the same.
            aborted = [run.sequence for run in runs if run.state is RunState.ABORTED]
            return {"aborted": aborted, "frame": self._panel.shown.number}

        self._sequences.aborts.add(job, answer)

    def _played(self, number: int | None) -> Run:
        run = self._sequences.latest if number is None else self._sequences.find(number).run
        if run is None:
            raise Refusal("no_sequence", "no sequence has been armed or started")
        if run.state in (RunState.PREPARING, RunState.PREPARED):
            raise Refusal("not_armed", f"sequence {run.sequence} is {run.state} but not armed")
        return run
