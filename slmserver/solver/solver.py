"""From one frame to the next: match the traps by id, run a method, and judge the result."""

import time
from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import tee

import numpy as np
from numpy.typing import ArrayLike

from slmserver.arrays import Complexes, Floats, Integers, Mask
from slmserver.backends.base import Backend, Hologram, Propagator, Setpoint
from slmserver.backends.cpu import CpuBackend
from slmserver.interruption import checkpoint, interruptible
from slmserver.optics import CalibratedOptics, Calibration, Optics, calibrated
from slmserver.solver import methods, spacing
from slmserver.solver.aim import Aim
from slmserver.solver.coarse import CoarsePanel, CoarsePanels, FieldErrors
from slmserver.solver.crosstalk import blurred_field, factors_of
from slmserver.solver.effort import AT_REST, EVEN, Effort, Progress, usual_effort
from slmserver.solver.frame import Frame, bare_frame
from slmserver.solver.gains import carried_gains
from slmserver.solver.masks import mixed
from slmserver.solver.pixel_factors import foreseen_factors, meets_its_image
from slmserver.solver.problem import Problem, with_parking
from slmserver.solver.selection import choose_backend
from slmserver.solver.solving import Solving
from slmserver.solver.traps import TrapError, Traps, check_positions, check_traps

# The rule and its usual number of iterations.
METHODS = {"default": (methods.Default, 5), "wpgs": (methods.Wpgs, 5), "wgs": (methods.Wgs, 26)}

_SLOW_ITERATION_MS = 15.0  # after a frame of these, the next can be stopped between its iterations
_NOTHING = bare_frame(np.empty((0, 0), np.uint8))


class Solver:
    """Turns trap positions into masks, each in phase with the one before.

    `method` is "default", "wpgs" (the published update) or "wgs"; `iterations` defaults to the
    method's own. `backend` is "auto", "cpu", "cuda" or "direct"; `threads` limits the cpu one.
    `seed` fixes the phases that new traps start from. With `hold_efficiency` the traps get that
    share of the light and the rest goes to spots at `parking_um`. A frame stops short of
    `iterations` to end within `budget_ms`, or on reaching `uniformity_goal`. `low_flicker`
    chooses each grey with its last one in mind. Bad settings raise ValueError, and a GPU that
    cannot be used, now or in an update, raises BackendError.

    One thread at a time may use a solver.
    """

    def __init__(
        self,
        optics: Optics | None = None,
        *,
        calibration: Calibration | None = None,
        method: str = "default",
        iterations: int | None = None,
        backend: str = "auto",
        threads: int | None = None,
        seed: int = 0,
        hold_efficiency: float | None = None,
        parking_um: ArrayLike | None = None,
        budget_ms: float | None = None,
        uniformity_goal: float | None = None,
        low_flicker: bool = False,
    ) -> None:
        if method not in METHODS:
            raise ValueError(f"method must be one of {', '.join(METHODS)}, not {method!r}")
        counts = {"iterations": (iterations, 1), "threads": (threads, 1), "seed": (seed, 0)}
        for name, (value, least) in counts.items():
            if value is not None and not (isinstance(value, int | np.integer) and value >= least):
                raise ValueError(f"{name} must be a whole number from {least} up, not {value!r}")
        self._optics = calibrated(optics or Optics(), calibration or Calibration())
        self._threads, self._digest = threads, self._optics.calibration.digest
        rule, usual_iterations = METHODS[method]
        self._method = rule(
            int(iterations or usual_iterations), hold_efficiency is not None, bool(low_flicker)
        )
        self.low_flicker = bool(low_flicker)
        #: Whether the method is one of the baselines, which stay as they were published.
        self.published = method != "default"
        #: Whether a trap keeps its phase from frame to frame.
        self.holds_phases = method != "wgs"
        self.hold_efficiency = hold_efficiency
        self._seed = seed
        if self.published and (budget_ms is not None or uniformity_goal is not None):
            raise ValueError('budget_ms and uniformity_goal work with method "default" only')
        #: That of `update`.
        self.effort = usual_effort(budget_ms, uniformity_goal)
        #: N x 3; empty without `hold_efficiency`.
        self.parking_um = self._check_parking(parking_um)
        calibration = self._optics.calibration
        choice = choose_backend(backend, self._optics, calibration, threads, self._method)
        self._use(choice.backend, self._optics)
        #: Why this back end was chosen and others were passed over.
        self.backend_notes = choice.notes
        #: The frame that the next update starts from. Set it to go back, or to None to start cold.
        self.frame: Frame | None = None

    @property
    def backend(self) -> str:
        """The name of the back end in use."""
        return self._backend.name

    @property
    def optics(self) -> CalibratedOptics:
        """The optics, with the calibration that is in force."""
        return self._optics

    def calibrate(self, calibration: Calibration) -> None:
        """Use this calibration from the next frame on, which stays in phase with the last.

        Raises ValueError or BackendError, and then nothing has changed.
        """
        optics = calibrated(Optics(**self._optics.settings()), calibration)
        if len(self.parking_um):
            check_positions(optics, self.parking_um, "parking_um")
        with interruptible(None):  # or a calibration that was stopped could not be undone
            choice = choose_backend(self.backend, optics, calibration, self._threads, self._method)
        self._use(choice.backend, optics)
        self.backend_notes = tuple(dict.fromkeys(self.backend_notes + choice.notes))
        self._optics, self._digest = optics, calibration.digest

    def update(
        self,
        positions_um: ArrayLike,
        amplitudes: ArrayLike | None = None,
        ids: ArrayLike | None = None,
        *,
        efficiency: float | None = None,
    ) -> Frame:
        """Solve the next frame for N x 2 or N x 3 positions.

        `amplitudes` are relative field amplitudes. A trap keeps its phase by id, and ids default
        to 0..N-1. `efficiency` stands in for `hold_efficiency`, if that is set, for this frame.
        Unusable traps raise TrapError. After any error `frame` is as it was.
        """
        if efficiency is not None and not (self.hold_efficiency and 0 < efficiency <= 1):
            raise ValueError("efficiency must be above 0 and at most 1, and needs hold_efficiency")
        traps = check_traps(self._optics, positions_um, amplitudes, ids)
        return self.update_checked(traps, share=efficiency)

    def update_checked(
        self, traps: Traps, gains: Floats | None = None, share: float | None = None
    ) -> Frame:
        """`update` for checked traps. Unless `gains` are given, each trap keeps its own."""
        if gains is None:
            gains = carried_gains(self._optics, self._last().aim, traps)
        return self.advance(Aim(traps, gains, share or self.hold_efficiency or 1.0), self.effort)

    def solve_again(self, frame: Frame, gains: Floats | None, effort: Effort = AT_REST) -> Frame:
        """A frame's traps at rest and in phase, with these gains and the present calibration."""
        check_positions(self._optics, frame.positions_um)  # the offset may have changed
        self.frame = frame
        return self.advance(frame.aim.at_rest(gains), effort)

    def fit_to_stay(self, frame: Frame, effort: Effort = AT_REST) -> Frame:
        """The frame itself or, if it is from mid-move or another calibration, a new solution."""
        fit = frame.calibration == self._digest and frame.aim.boosts is None and not frame.estimated
        if fit or not len(frame.ids):
            return frame
        return self.solve_again(frame, frame.aim.gains, effort)

    def advance(self, aim: Aim, effort: Effort) -> Frame:
        """Solve the frame that follows `frame`, and make it the new one."""
        checkpoint()
        last = self._last()
        problem = self._pose(aim, last.aim, last)
        return self._solve(problem, self._backend.plan(problem.spots_um), effort)

    def arrive(self, end: Frame) -> Frame:
        """Follow `frame` with one that is solved already, and describe it against that one."""
        problem = Problem(self._optics, end.aim, self._last().aim, self.parking_um, self._seed)
        return self._finish(problem, Hologram(end.mask, end.spots), 0, time.perf_counter())

    def cross_fade(self, aim: Aim, end: Frame, part: float, coarse: CoarsePanel | None) -> Frame:
        """Follow `frame` with its own mask, gone this part of the way over to that of `end`.

        The aim has the traps near their places in both.
        """
        checkpoint()
        last = self._last()
        problem = self._pose(aim, last.aim, last)
        planned_s = time.perf_counter()
        ramp = self._optics.ramp
        wave_greys = np.ptp(ramp.greys[: ramp.top + 1]) * abs(ramp.per_wave) / ramp.top
        mask = mixed(last.mask, end.mask, part, wave_greys)
        field = (coarse or self).measure(mask, problem.spots_um)
        spots = last.spots.carried(problem.origin)._replace(field=field)
        return self._finish(problem, Hologram(mask, spots), 0, planned_s, bool(coarse))

    def coarse_panel(self, start: Frame, end: Frame, most: FieldErrors) -> CoarsePanel | None:
        """The coarsest panel that gives the fields between these frames well enough, if any."""
        if self._coarse_panels is None or self.published or start.calibration != self._digest:
            return None
        return self._coarse_panels.between(self.measured_if_estimated(start), end, most)

    def advance_through(
        self, aims: Iterable[Aim], effort: Effort, coarse: CoarsePanel | None = None
    ) -> Iterator[Frame]:
        """`advance` for each aim, with the same results unless they are solved on a `coarse` panel.

        A back end may work ahead of the caller.
        Nothing but `measure_midway` may be used until the caller has ended or given up.
        """
        aims = iter(aims)
        while True:
            aims, ahead = tee(aims)
            posed, backend = self._posed(ahead), self._backend
            if coarse:
                frames = self._coarse(posed, effort, coarse)
            elif isinstance(backend, CpuBackend) and backend.threads > 1:
                frames = self._overlapped(posed, effort, backend)
            else:
                frames = self._queued(posed, effort)
            for frame in frames:
                next(aims)
                yield frame
            if (aim := next(aims, None)) is None:
                return
            yield self.advance(aim, effort)

    def measure(self, mask: Mask, positions_um: Floats) -> Complexes:
        """Any mask's field on point pixels."""
        return self._backend.plan(positions_um).measure(mask)

    def measure_midway(self, before: Mask, after: Mask, positions_um: Floats) -> Complexes:
        """The field when each grey is half-way from one mask to the other, on point pixels."""
        return self._backend.plan(positions_um).measure_midway(before, after)

    def measured(self, frame: Frame) -> Frame:
        """The frame, described with all that crosstalk does, which one in mid-move leaves out."""
        frame = self.measured_if_estimated(frame)
        aim, ideal = frame.aim, frame.spots.field
        if aim.crosstalk_measured or not (len(frame.ids) and self._optics.calibration.crosstalk_px):
            return frame
        spots_um = with_parking(frame.positions_um, self.parking_um)
        factors = factors_of(self.measure_with_crosstalk(frame.mask, spots_um), ideal)
        aim = replace(aim, pixel_factors=factors, crosstalk_measured=True)
        return frame.with_light(aim, frame.spots)

    def measure_with_crosstalk(self, mask: Mask, positions_um: Floats) -> Complexes:
        """Any mask's field on real pixels, which the calibration must describe."""
        return blurred_field(self._optics, self._backend.plan(positions_um), mask, positions_um)

    def measured_if_estimated(self, frame: Frame) -> Frame:
        """The frame with the field of all its pixels, if it has only that of a coarse panel."""
        if not frame.estimated:
            return frame
        field = self.measure(frame.mask, with_parking(frame.positions_um, self.parking_um))
        return frame.with_light(frame.aim, frame.spots._replace(field=field))

    def _use(self, backend: Backend, optics: CalibratedOptics) -> None:
        self._backend, self._coarse_panels = backend, None
        if isinstance(backend, CpuBackend):
            self._coarse_panels = CoarsePanels(optics, backend, self.parking_um, self.low_flicker)

    def _solve(self, problem: Problem, light: Propagator, effort: Effort) -> Frame:
        """Solve a problem that is posed against `frame`, and for which `light` is planned."""
        last, planned_s = self._last(), time.perf_counter()
        solving = Solving(self._optics, self._method, light, problem, self._start(last))
        if self._is_measured_and_even(last) and problem.repeats:
            assert last.aim.pixel_factors is not None
            problem.correct_for_pixels(last.aim.pixel_factors[problem.origin], measured=True)
            solving.keep()
            return self._finish(problem, solving.hologram, 0, planned_s)

        progress = Progress(effort, problem.uniformity, problem.began_s)
        if cold := effort.turn_rad is not None or self._starts_cold(problem):
            solving.cold(effort.turn_rad)
        else:
            self._run_method(solving, effort, progress)
            if problem.repeats and not self.published:
                solving.keep(unless_bettered=True)
        if effort.extra:
            solving.refine(progress)
        if self._optics.calibration.crosstalk_px and (effort.at_rest or cold or problem.repeats):
            solving.correct_for_crosstalk()
        return self._finish(problem, solving.hologram, solving.iterations, planned_s)

    def _posed(self, aims: Iterator[Aim]) -> Iterator[Problem]:
        """The problems that can be posed before the frames ahead of them are solved."""
        last = self._last().aim
        for aim in aims:
            try:
                problem = self._pose(aim, last, None)
            except TrapError:  # which `advance` raises in its turn
                return
            if self._starts_cold(problem) or problem.repeats or self._needs_phases(problem):
                return
            yield problem
            last = aim

    def _coarse(
        self, posed: Iterator[Problem], effort: Effort, coarse: CoarsePanel
    ) -> Iterator[Frame]:
        """The frames that are solved on a coarse panel."""
        if (start := self._start(self._last())) is None:
            return
        method = replace(self._method, iterations=effort.iterations or self._method.iterations)
        for problem, hologram, iterations in coarse.solve(posed, method, effort, start):
            yield self._finish(problem, hologram, iterations, time.perf_counter(), estimated=True)

    def _overlapped(
        self, posed: Iterator[Problem], effort: Effort, backend: CpuBackend
    ) -> Iterator[Frame]:
        """The frames that are each posed while other threads sweep the one before."""
        for problem, light in backend.plan_ahead(posed, lambda problem: problem.spots_um):
            checkpoint()
            problem.began_s = time.perf_counter()
            yield self._solve(problem, light, effort)

    def _queued(self, posed: Iterator[Problem], effort: Effort) -> Iterator[Frame]:
        """The frames that the back end makes by itself, until one needs a decision on the host."""
        problems: deque[Problem] = deque()

        def queued() -> Iterator[tuple[Floats, Integers, Setpoint]]:
            for problem in posed:
                problems.append(problem)
                yield problem.spots_um, problem.origin, problem.setpoint

        if (start := self._start(self._last())) is None:
            return
        for hologram in self._backend.advance_queued(self._method, start, queued()):
            checkpoint()
            problem = problems.popleft()
            if effort.extra and problem.uniformity(hologram.spots.field) < effort.goal:
                return
            yield self._finish(problem, hologram, self._method.iterations, time.perf_counter())

    def _last(self) -> Frame:
        return self.frame if self.frame and len(self.frame.ids) else _NOTHING

    def _pose(self, aim: Aim, last_aim: Aim, last: Frame | None) -> Problem:
        """`last` is None for a frame that is queued before the one that it follows is solved."""
        problem = Problem(self._optics, aim, last_aim, self.parking_um, self._seed)
        if self._optics.pixels:
            spots = None
            if last and not problem.all_new and self._needs_phases(problem):
                spots = last.spots.carried(problem.origin)
            problem.correct_for_pixels(
                foreseen_factors(self._optics, problem.spots_um, problem.setpoint, spots)
            )
        return problem

    def _is_measured_and_even(self, frame: Frame) -> bool:
        """Whether a frame with crosstalk is known to be as good as solving again would make it."""
        current = frame.calibration == self._digest
        return current and frame.aim.crosstalk_measured and frame.uniformity >= EVEN

    def _needs_phases(self, problem: Problem) -> bool:
        """With low_flicker, pixels wrap at all sorts of phases, and so make no mirror image."""
        return not self.low_flicker and meets_its_image(self._optics, problem.spots_um)

    def _starts_cold(self, problem: Problem) -> bool:
        return problem.all_new or (problem.mostly_new and not self.published)

    def _run_method(self, solving: Solving, effort: Effort, progress: Progress) -> None:
        method, last = self._method, self._last()
        if not self._backend.on_host:  # where another count would be another kernel to compile
            solving.warm(method, None)
            return
        if effort.iterations and not self.published:
            method = replace(method, iterations=effort.iterations)
        slow = last.timing_ms.get("solve", 0) > _SLOW_ITERATION_MS * max(last.iterations, 1)
        solving.warm(method, progress if slow or effort.may_stop_short else None)
        if effort.may_stop_short:
            solving.iterations = progress.iterations + 1

    def _start(self, last: Frame) -> Hologram | None:
        """The last frame's hologram, as the present calibration renders it."""
        if last is _NOTHING:
            return None
        if last.calibration == self._digest:
            return Hologram(last.mask, self.measured_if_estimated(last).spots)
        light = self._backend.plan(with_parking(last.positions_um, self.parking_um))
        if self.low_flicker:
            mask, field = light.render_low_flicker(last.spots.drive, last.mask)
        else:
            mask, field = light.render(last.spots.drive)
        return Hologram(mask, last.spots._replace(field=field))

    def _finish(
        self,
        problem: Problem,
        hologram: Hologram,
        iterations: int,
        planned_s: float,
        estimated: bool = False,
    ) -> Frame:
        timing_ms = {"plan": 1e3 * (planned_s - problem.began_s)}
        timing_ms["solve"] = 1e3 * ((solved_s := time.perf_counter()) - planned_s)
        self.frame = problem.frame(hologram, self._last(), iterations, timing_ms, estimated)
        timing_ms["figures"] = 1e3 * (time.perf_counter() - solved_s)
        return self.frame

    def _check_parking(self, parking_um: object) -> Floats:
        share = self.hold_efficiency
        if share is None:
            return np.empty((0, 3))
        if not 0 < share < 1:
            raise ValueError(f"hold_efficiency must be between 0 and 1, not {share}")
        if self.published:
            raise ValueError('hold_efficiency works with method "default" only')
        if parking_um is None:
            raise ValueError("hold_efficiency needs parking_um, the places for the surplus light")
        spots_um = check_positions(self._optics, parking_um, "parking_um")
        if pair := spacing.closest_pair(self._optics, spots_um):
            raise ValueError(f"parking_um: spots {pair[0]} and {pair[1]} overlap")
        return spots_um
