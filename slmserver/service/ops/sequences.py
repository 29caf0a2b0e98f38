"""The sequence ops, as far as the socket thread takes them. `loop/moves.py` goes on from there."""

from dataclasses import replace
from functools import partial

from slmserver.motion.planning import Planner
from slmserver.motion.rearranging import Rounds
from slmserver.service.loop.jobs import Job
from slmserver.service.loop.panel import Panel
from slmserver.service.loop.runs import Cue, Run
from slmserver.service.loop.sequences import Sequence, Sequences
from slmserver.service.wire.arguments import Arm, MoveRequest, OfSequence, RearrangeRequest
from slmserver.service.wire.protocol import Refusal
from slmserver.solver import Solver


class SequenceOps:
    def __init__(
        self, solver: Solver, panel: Panel, sequences: Sequences, period_ms: float | None
    ) -> None:
        self._solver, self._panel, self._sequences = solver, panel, sequences
        self._period_ms, self._rounds = period_ms, Rounds()

    def move(self, request: MoveRequest | RearrangeRequest, job: Job) -> tuple[Sequence, Planner]:
        planner, sequences = Planner(self._solver.optics, request, self._rounds), self._sequences
        cue = Cue(frame_period_ms=request.frame_period_ms or self._period_ms, shot=request.shot)
        sequence = sequences.create(request.prepare, cue)
        job.on_refusal = partial(sequences.withdraw, sequence, sequence.run, None, sequences.latest)
        if not request.prepare:
            sequences.latest = sequence.run
        return sequence, planner

    def arm(self, request: Arm, job: Job) -> Sequence:
        sequences, sequence = self._sequences, self._sequences.find(request.sequence)
        if not sequence.prepared or sequence.run.state == "preparing":
            state = "is still being prepared" if sequence.prepared else "was streamed"
            raise Refusal("not_prepared", f"sequence {sequence.number} {state}")
        if request.each_frame and request.trigger == "none":
            raise Refusal("bad_value", "each_frame needs a software or hardware trigger")
        changes = request.model_dump(include=set(vars(sequence.cue)), exclude_none=True)
        run = Run(sequence.number, replace(sequence.cue, **changes), "armed")
        run.frames = sequence.length
        job.on_refusal = partial(sequences.withdraw, sequence, run, sequence.run, sequences.latest)
        sequence.run = sequences.latest = run
        return sequence

    def trigger(self, request: OfSequence, job: Job) -> None:
        run = self._played(request.sequence)
        run.trigger()
        job.reply({"sequence": run.sequence, "triggers_seen": run.triggers_seen})

    def wait(self, request: OfSequence, job: Job) -> None:
        run = self._played(request.sequence)
        if count_edges := self._panel.count_edges:
            count_edges()
        run.reply_at_end(job)

    def abort(self, request: OfSequence, job: Job) -> None:
        """With no sequence: whatever is armed, running or being prepared."""
        if request.sequence is None:
            chosen = [s for s in self._sequences.all() if s.run.state != "prepared"]
        else:
            chosen = [self._sequences.find(request.sequence)]
        stopped = [sequence for sequence in chosen if not sequence.run.finished]
        for sequence in stopped:
            with (run := sequence.run).changed:
                run.stop("aborted", "a client aborted it")
                if run.state == "prepared":
                    sequence.drop("it was aborted")
                    run.finish(self._panel.shown.number)
        numbers = [sequence.number for sequence in stopped]
        if (active := self._sequences.active) and active.ending:
            active.reply_at_end(job, aborted=numbers)
        else:
            job.reply({"aborted": numbers, "frame": self._panel.shown.number})

    def _played(self, number: int | None) -> Run:
        run = self._sequences.latest if number is None else self._sequences.find(number).run
        if run is None:
            raise Refusal("no_sequence", "no sequence has been armed or started")
        if run.state in ("preparing", "prepared"):
            raise Refusal("not_armed", f"sequence {run.sequence} is {run.state} but not armed")
        return run
