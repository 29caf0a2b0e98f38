"""The solver's thread's part in a sequence: planning it, solving it, and starting its player."""

import time
from collections.abc import Iterator
from typing import Any

from slmserver.motion import planning
from slmserver.motion.frames import Step, solve_plan
from slmserver.service.loop.jobs import Job
from slmserver.service.loop.panel import POLL_S
from slmserver.service.loop.pipeline import Pipeline
from slmserver.service.loop.playback import Player
from slmserver.service.loop.runs import FIGURES, Run
from slmserver.service.loop.sequences import Sequence, Sequences
from slmserver.service.monitoring.faults import as_refusal
from slmserver.service.state.setup import Setup
from slmserver.service.wire.protocol import Refusal

_AHEAD = 32  # frames that a streamed move may be solved ahead of the driver


class MoveSolver:
    def __init__(self, work: Pipeline, setup: Setup, sequences: Sequences) -> None:
        self._work, self._setup, self._sequences = work, setup, sequences
        planning.compile_planner(work.solver.optics)

    def move(self, given: tuple[Sequence, planning.Planner], job: Job) -> None:
        sequence, planner = given
        solver, run = self._work.solver, sequence.run
        start = self._work.traps_showing()
        began_s = time.perf_counter()
        plan, summary = planner.plan(start, solver)
        summary |= {"sequence": sequence.number, "plan_ms": 1e3 * (time.perf_counter() - began_s)}
        self._check_wanted(run)
        sequence.start, sequence.length, run.frames = start, len(plan), len(plan)
        size = start.mask.size, max(len(start.ids), len(plan.end.ids))
        self._sequences.make_room(sequence, *size, in_reach=(start, self._setup.loading))
        steps = solve_plan(
            solver, start, plan, summary["warnings"], self._setup.measured, not sequence.prepared
        )
        if sequence.prepared:
            job.reply(summary | self._prepare(sequence, steps))
            return
        job.check_wanted()
        self._work.hand_over(Player(self._work.panel, self._work.backlog, sequence).play)
        job.reply(summary | dict.fromkeys(FIGURES))
        try:
            self._stream(sequence, steps, min(_AHEAD, self._sequences.frames_that_fit(*size)))
        except Exception as error:
            run.stop("failed", str(refusal := as_refusal(error)))
            raise refusal from None

    def arm(self, sequence: Sequence, job: Job) -> None:
        showing = self._work.wait_for_panel()
        job.check_wanted()
        if sequence.dropped:
            raise Refusal("not_prepared", f"sequence {sequence.number} is gone: {sequence.dropped}")
        if sequence.start is not showing:
            raise Refusal(
                "stale_sequence",
                f"sequence {sequence.number} starts from a mask that is no longer on the panel; "
                + ("reset first" if sequence.start is self._setup.loading else "prepare it again"),
            )
        self._work.hand_over(Player(self._work.panel, self._work.backlog, sequence).arm, job)

    def _prepare(self, sequence: Sequence, steps: Iterator[Step]) -> dict[str, Any]:
        run = sequence.run
        for index, step in enumerate(steps):
            sequence.steps[index] = step
            with run.changed:
                self._check_wanted(run)
                if index == sequence.length - 1:
                    run.state = "prepared"
        return {**step.figures, "warnings": step.warnings}

    def _stream(self, sequence: Sequence, steps: Iterator[Step], ahead: int) -> None:
        run = sequence.run
        for index, step in enumerate(steps):
            with run.changed:
                sequence.steps[index] = step
                run.changed.notify_all()
                while index - len(run.times_s) >= ahead and not run.ending:
                    run.changed.wait(POLL_S)
                if run.ending:
                    return

    def _check_wanted(self, run: Run) -> None:
        self._work.backlog.check_running()
        if run.ending:
            raise Refusal("aborted", f"sequence {run.sequence} was aborted before it was ready")
