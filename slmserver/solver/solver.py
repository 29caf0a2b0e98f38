"""From one frame to the next: match the traps by id, run a method, and judge the result."""

import time
from collections.abc import Iterable, Iterator
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from slmserver.arrays import Floats
from slmserver.backends import HOST_BACKENDS
from slmserver.backends.base import NO_SPOTS, Hologram, Propagator
from slmserver.backends.cuda import CudaBackend
from slmserver.optics import CalibratedOptics, Calibration, Optics, calibrated
from slmserver.solver import feedback, methods, review, spacing
from slmserver.solver.aim import Aim, take_aim
from slmserver.solver.batches import Order, Pending, in_batches
from slmserver.solver.budget import Budget
from slmserver.solver.cold_start import converge
from slmserver.solver.frame import Frame, Handover, bare_frame
from slmserver.solver.matching import match_traps
from slmserver.solver.selection import choose_backend
from slmserver.solver.traps import Traps, check_positions, check_traps

# The rule and its usual number of iterations.
METHODS = {"default": (methods.Default, 5), "wpgs": (methods.Wpgs, 5), "wgs": (methods.Wgs, 26)}

# An unchanged request keeps its mask, and so its phases, unless the new one is this much better.
_WORTH_A_NEW_MASK = 1e-3
_NOTHING = bare_frame(np.empty((0, 0), np.uint8))


class Solver:
    """Turns trap positions into masks, each in phase with the one before.

    `method` is "default", "wpgs" (the published update) or "wgs"; `iterations` defaults to the
    method's own. `backend` is "auto", "cpu", "cuda" or "direct"; `threads` limits the cpu one.
    `seed` fixes the phases that new traps start from. With `hold_efficiency` the traps get that
    share of the light and the rest goes to spots at `parking_um`. A frame stops short of
    `iterations` to end within `budget_ms`, or on reaching `uniformity_goal`. Bad settings raise
    ValueError, and a GPU that cannot be used, now or in an update, raises BackendError.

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
        self._method = rule(int(iterations or usual_iterations), hold_efficiency is not None)
        self.hold_efficiency = hold_efficiency
        self._seed = seed
        self._budget = None
        if budget_ms is not None or uniformity_goal is not None:
            if method != "default":
                raise ValueError('budget_ms and uniformity_goal work with method "default" only')
            self._budget = Budget(budget_ms, uniformity_goal)
        #: N x 3; empty without `hold_efficiency`.
        self.parking_um = self._check_parking(parking_um)
        calibration = self._optics.calibration
        choice = choose_backend(backend, self._optics, calibration, threads, self._method)
        self._backend = choice.backend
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
        return self._optics

    def calibrate(self, calibration: Calibration) -> None:
        """Use this calibration from the next frame on, which stays in phase with the last.

        Raises ValueError or BackendError, and then nothing has changed.
        """
        optics = calibrated(Optics(**self._optics.settings()), calibration)
        if len(self.parking_um):
            check_positions(optics, self.parking_um, "parking_um")
        choice = choose_backend(self.backend, optics, calibration, self._threads, self._method)
        self._backend = choice.backend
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
        return self.advance(traps, efficiency, budgeted=True)

    def advance(
        self,
        traps: Traps,
        efficiency: float | None = None,
        gains: Floats | None = None,
        budgeted: bool = False,
    ) -> Frame:
        """`update` for checked traps. With no `gains`, each keeps its own from feedback.

        The time budget holds only if `budgeted`.
        """
        began_s = time.perf_counter()
        last = self.frame if self.frame and len(self.frame.ids) else _NOTHING
        spots_um = self._with_parking(traps.positions_um)
        warnings = review.check_spacing(self._optics, spots_um, len(traps.ids))
        aim = self._aim(last, traps, efficiency or self.hold_efficiency or 1.0, gains)
        light = self._backend.plan(spots_um)

        planned_s = time.perf_counter()
        budget = self._budget if budgeted and self.backend in HOST_BACKENDS else None
        if budget:
            budget.begin(began_s, aim.request.amplitudes)
        hologram, iterations = self._solve(light, self._start(last), aim, budget)

        solved_s = time.perf_counter()
        timing_ms = {"plan": 1e3 * (planned_s - began_s), "solve": 1e3 * (solved_s - planned_s)}
        self.frame = self._review(last, aim, hologram, iterations, timing_ms, warnings)
        timing_ms["figures"] = 1e3 * (time.perf_counter() - solved_s)
        return self.frame

    def advance_through(self, orders: Iterable[Order], budgeted: bool = False) -> Iterator[Frame]:
        """`advance` for each order, with the same results. A GPU works ahead of what is taken.

        The solver must not be used otherwise until the caller has ended or given up.
        """
        if isinstance(gpu := self._backend, CudaBackend):
            queue, collect = partial(self._queue, gpu), partial(self._collect, gpu)
            return in_batches(orders, queue, collect, lambda order: self.advance(*order))
        return (self.advance(*order, budgeted) for order in orders)

    def _queue(self, gpu: CudaBackend, order: Order, before: Pending | None) -> Pending | None:
        began_s, (traps, efficiency, gains) = time.perf_counter(), order
        last = self.frame if self.frame and len(self.frame.ids) else _NOTHING
        if before:
            last = before.foreseen(last)
        spots_um = self._with_parking(traps.positions_um)
        warnings = review.check_spacing(self._optics, spots_um, len(traps.ids))
        aim = self._aim(last, traps, efficiency or self.hold_efficiency or 1.0, gains)
        if self._starts_cold(aim) or self._may_keep_mask(aim):
            return None
        start = before.queued if before else self._start(last)
        queued = gpu.queue(spots_um, self._method, start, aim.origin, aim.request)
        return Pending(aim, queued, warnings, 1e3 * (time.perf_counter() - began_s))

    def _collect(self, gpu: CudaBackend, pending: Pending) -> Frame:
        began_s, (aim, queued, warnings, plan_ms) = time.perf_counter(), pending
        hologram, iterations = gpu.collect(queued), self._method.iterations
        solved_s = time.perf_counter()
        timing_ms = {"plan": plan_ms, "solve": 1e3 * (solved_s - began_s)}
        last = self.frame or _NOTHING
        self.frame = self._review(last, aim, hologram, iterations, timing_ms, warnings)
        timing_ms["figures"] = 1e3 * (time.perf_counter() - solved_s)
        return self.frame

    def _starts_cold(self, aim: Aim) -> bool:
        return not aim.carried or (isinstance(self._method, methods.Default) and aim.new_pattern)

    def _may_keep_mask(self, aim: Aim) -> bool:
        ours = isinstance(self._method, methods.Default)
        return ours and not aim.request.moving[0] and aim.steps.max() == 0

    def _with_parking(self, positions_um: Floats) -> Floats:
        parking_um = self.parking_um
        return np.concatenate([positions_um, parking_um]) if len(parking_um) else positions_um

    def _aim(self, last: Frame, traps: Traps, share: float, gains: Floats | None) -> Aim:
        match = match_traps(self._optics, last.traps, traps)
        gains = feedback.carried_gains(last, traps, match) if gains is None else gains
        was, moving = (
            last.handover.spots.amplitudes,
            not match.rigid or share != last.handover.share,
        )
        return take_aim(traps, gains, share, len(self.parking_um), match, was, moving, self._seed)

    def _start(self, last: Frame) -> Hologram | None:
        """The last frame's hologram, as the present calibration renders it."""
        if last is _NOTHING:
            return None
        spots = last.handover.spots
        if last.handover.calibration == self._digest:
            return Hologram(last.mask, spots)
        mask, field = self._backend.plan(self._with_parking(last.positions_um)).render(spots.drive)
        return Hologram(mask, spots._replace(field=field))

    def _solve(
        self, light: Propagator, last: Hologram | None, aim: Aim, budget: Budget | None
    ) -> tuple[Hologram, int]:
        request = aim.request
        if last is None or self._starts_cold(aim):
            carried = (last.spots if last else NO_SPOTS).carried(aim.origin)
            return converge(light, request, methods.last_phases(carried, request), aim.steps < 0)

        hologram = light.advance(self._method, last, aim.origin, request, budget)
        if self._may_keep_mask(aim):
            last = Hologram(last.mask, last.spots.carried(aim.origin))
            gain = aim.shortfall(last.spots.field) - aim.shortfall(hologram.spots.field)
            if gain < _WORTH_A_NEW_MASK:
                hologram = last
        return hologram, budget.iterations + 1 if budget else self._method.iterations

    def _review(
        self, last: Frame, aim: Aim, hologram: Hologram,
        iterations: int, timing_ms: dict[str, float], warnings: list[str],
    ) -> Frame:  # fmt: skip
        (mask, spots), traps = hologram, aim.traps
        figures = review.judge(aim, spots, last.field)
        if mask.flags.writeable:  # or else it is the last frame's
            self._optics.stop_down(mask).setflags(write=False)
        (field := spots.field[: len(traps.ids)]).setflags(write=False)
        return Frame(
            mask=mask,
            positions_um=traps.positions_um,
            amplitudes=traps.amplitudes,
            ids=traps.ids,
            field=field,
            iterations=iterations,
            uniformity=figures.uniformity,
            efficiency=figures.efficiency,
            q_min=figures.q_min,
            max_phase_step_rad=figures.max_phase_step_rad,
            timing_ms=timing_ms,
            warnings=(*warnings, *review.warnings(self._optics, aim, last.positions_um, figures)),
            handover=Handover(spots, aim.share, aim.gains, self._digest),
        )

    def _check_parking(self, parking_um: object) -> Floats:
        share = self.hold_efficiency
        if share is None:
            return np.empty((0, 3))
        if not 0 < share < 1:
            raise ValueError(f"hold_efficiency must be between 0 and 1, not {share}")
        if not isinstance(self._method, methods.Default):
            raise ValueError('hold_efficiency works with method "default" only')
        if parking_um is None:
            raise ValueError("hold_efficiency needs parking_um, the places for the surplus light")
        spots_um = check_positions(self._optics, parking_um, "parking_um")
        if pair := spacing.closest_pair(self._optics, spots_um):
            raise ValueError(f"parking_um: spots {pair[0]} and {pair[1]} overlap")
        return spots_um
