"""The solver's thread's part in a sequence: planning it, solving it, and starting its player."""

import time
from collections.abc import Iterable
from typing import Any

from slmserver.interruption import checkpoint, interruptible
from slmserver.motion.figures import MoveFigures, Step
from slmserver.motion.forecasts import forecast_warnings
from slmserver.motion.planning import Planner
from slmserver.motion.requests import RearrangeKeys
from slmserver.motion.routes import Route
from slmserver.motion.slowing import solve_keeping_floor
from slmserver.service.loop.jobs import STOPPING, Job
from slmserver.service.loop.panel import POLL_S
from slmserver.service.loop.pipeline import Pipeline
from slmserver.service.loop.playback import Player
from slmserver.service.loop.runs import Run, RunState
from slmserver.service.loop.sequences import Sequence, Sequences
from slmserver.service.monitoring.faults import as_refusal
from slmserver.service.state.patterns import PatternStore
from slmserver.service.state.setup import Setup
from slmserver.service.wire.protocol import Refusal
from slmserver.solver import Frame

_AHEAD = 32  # frames that a streamed move may be solved ahead of the driver


class MoveSolver:
    """The handlers of `move`, `rearrange` and `arm` on the solver's thread."""

    def __init__(
        self, work: Pipeline, setup: Setup, sequences: Sequences, patterns: PatternStore
    ) -> None:
        self._work, self._setup, self._sequences, self._patterns = work, setup, sequences, patterns

    def move(self, given: tuple[Sequence, Planner], job: Job) -> None:
        """Plan a sequence, and then prepare it or stream it.

        One with a floor that no pace can promise is solved and measured before it streams.
        """
        sequence, planner = given
        run, solver, ends = sequence.first_run, self._work.solver, self._setup.ends
        run.take_up()
        with self._until_aborted(run):
            start = self._work.traps_showing()
            began_s = time.perf_counter()
            route, summary = self._route(planner, start)
            summary |= {
                "sequence": sequence.number,
                "plan_ms": 1e3 * (time.perf_counter() - began_s),
            }
            checkpoint()
            size = start.mask.size, max(len(start.ids), len(route.plan.end.ids))
            in_reach, style = (start, self._setup.loading), route.plan.style
            sequence.length = len(route.plan)
            steps: list[Step] = []
            if style.floor_asked and (sequence.prepared or style.floor < style.floor_asked):
                most_frames = self._sequences.check_room(sequence, *size, in_reach)
                route, steps = solve_keeping_floor(route, solver, ends, most_frames)
            sequence.start = start
            sequence.length = run.frames = len(route.plan)
            self._sequences.make_room(sequence, *size, in_reach)
            if sequence.prepared:
                steps = steps or self._solved(route)
                sequence.steps, sequence.route = dict(enumerate(steps)), route
                run.mark_prepared()
        planner.accepted(route.plan)
        summary |= self._figures(route, steps)
        if sequence.prepared:
            job.reply(summary)
            return
        ahead = min(_AHEAD, self._sequences.frames_that_fit(*size))
        with run.streaming():
            self._work.hand_over(self._player(sequence, run).play)
            job.reply(summary)
            self._stream(sequence, steps or route.steps(solver, ends, True), ahead)

    def arm(self, given: tuple[Sequence, Run], job: Job) -> None:
        """Hand a prepared sequence to the driver, solving it again if feedback changed its end."""
        sequence, run = given
        run.take_up()
        with self._until_aborted(run):
            showing, route, setup = self._work.wait_for_panel(), sequence.route, self._setup
            checkpoint()
            if route is None:
                gone = f"sequence {sequence.number} is gone: {sequence.dropped}"
                raise Refusal("not_prepared", gone)
            if showing is None or sequence.start is not showing:
                from_loading = sequence.start is setup.loading
                raise Refusal(
                    "stale_sequence",
                    f"sequence {sequence.number} starts from a mask that is no longer on the "
                    f"panel; {'reset first' if from_loading else 'prepare it again'}",
                )
            end = sequence.frame(sequence.length - 1)
            if newer := route.brought_up_to_date(
                end, self._work.solver, setup.ends, setup.measured
            ):
                sequence.steps, sequence.route = dict(enumerate(self._solved(newer))), newer
        self._work.hand_over(self._player(sequence, run).arm, job)

    def _route(self, planner: Planner, start: Frame) -> tuple[Route, dict[str, Any]]:
        """Plan a move and choose its end. Gives what to tell the client too."""
        solver, setup, request = self._work.solver, self._setup, planner.request
        pattern = None if request.pattern is None else self._patterns.frame(request.pattern)
        if pattern and not len(pattern.ids):
            raise Refusal("bad_value", f"the pattern {request.pattern!r} is a mask without traps")
        plan, summary = planner.plan(start, solver, pattern.aim.traps if pattern else None)
        route = Route(start=start, plan=plan, warnings=summary["warnings"], measured=setup.measured)
        if pattern:
            route = route.to_pattern(pattern, solver)
        elif planner.is_goal(plan.end):
            route = route.to_known_end(solver, setup.ends, isinstance(request, RearrangeKeys))
        return route.fitted(solver), summary

    def _figures(self, route: Route, steps: list[Step]) -> dict[str, Any]:
        """What the first reply tells of the frames: their figures if solved, or else a forecast."""
        figures: dict[str, Any] = dict.fromkeys(MoveFigures._fields)
        if steps:
            figures, warnings = steps[-1].figures._asdict(), steps[-1].warnings
        else:
            solver = self._work.solver
            warnings = route.warnings + forecast_warnings(route.plan, route.start, solver)
        return figures | {"frames": len(route.plan), "warnings": warnings}

    def _player(self, sequence: Sequence, run: Run) -> Player:
        return Player(self._work.panel, self._work.backlog, sequence, run)

    def _until_aborted(self, run: Run) -> interruptible:
        """Let `abort` stop the work too, beside all that stops any request."""

        def check() -> None:
            run.check_wanted()
            self._work.check_wanted()

        return interruptible(check)

    def _solved(self, route: Route) -> list[Step]:
        """Solve every frame of a route, whose length is settled."""
        solver, ends = self._work.solver, self._setup.ends
        if route.plan.style.floor_asked:
            return solve_keeping_floor(route, solver, ends, same_length=True)[1]
        steps = []
        for step in route.steps(solver, ends, streamed=False):
            steps.append(step)
            checkpoint()
        return steps

    def _stream(self, sequence: Sequence, steps: Iterable[Step], ahead: int) -> None:
        """Solve the frames of a move that has started, and to which no deadline applies now."""
        run = sequence.first_run
        solved = 0

        def has_room() -> bool:
            return solved - len(run.times_s) <= ahead

        def check() -> None:
            if self._work.backlog.stopping:
                run.stop(RunState.ABORTED, STOPPING)
            run.check_wanted()

        try:
            with interruptible(check):
                for step in steps:
                    sequence.steps[solved] = step
                    solved += 1
                    run.wake()
                    while not (has_room() or run.stopping):
                        run.wait_until(has_room, POLL_S)
                    check()
        except Exception as error:
            refusal = as_refusal(error)
            run.stop(RunState.FAILED, str(refusal))  # which changes nothing if it was stopped
            raise refusal from None
