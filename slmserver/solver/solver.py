"""From one frame to the next: match the traps by id, run a method, and judge the result."""

import time
from collections.abc import Iterable, Iterator
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from slmserver.arrays import Complexes, Floats, Mask
from slmserver.backends import HOST_BACKENDS
from slmserver.backends.base import Hologram
from slmserver.backends.cuda import CudaBackend
from slmserver.optics import CalibratedOptics, Calibration, Optics, calibrated
from slmserver.solver import feedback, methods, review, spacing
from slmserver.solver.aim import Aim, Order, take_aim
from slmserver.solver.batches import Pending, in_batches
from slmserver.solver.budget import Budget
from slmserver.solver.figures import uniformity
from slmserver.solver.flicker import Flicker
from slmserver.solver.frame import Frame, Handover, bare_frame
from slmserver.solver.matching import match_traps
from slmserver.solver.pixel_factors import foreseen_factors, image_warnings, meets_its_image
from slmserver.solver.selection import choose_backend
from slmserver.solver.solving import (
    WORTH_A_NEW_MASK,
    Solved,
    Solving,
    falls_short,
    starts_cold,
    stays,
)
from slmserver.solver.traps import Traps, check_positions, check_traps

# The rule and its usual number of iterations.
METHODS = {"default": (methods.Default, 5), "wpgs": (methods.Wpgs, 5), "wgs": (methods.Wgs, 26)}

_EVEN = 0.98  # under this, a repeated request tries again to make up for crosstalk
_NOTHING = bare_frame(np.empty((0, 0), np.uint8))


class Solver:
    """Turns trap positions into masks, each in phase with the one before.

    `method` is "default", "wpgs" (the published update) or "wgs"; `iterations` defaults to the
    method's own. `backend` is "auto", "cpu", "cuda" or "direct"; `threads` limits the cpu one.
    `seed` fixes the phases that new traps start from. With `hold_efficiency` the traps get that
    share of the light and the rest goes to spots at `parking_um`. A frame stops short of
    `iterations` to end within `budget_ms`, or on reaching `uniformity_goal`. `low_flicker`
    chooses each grey with its last one in mind, and gives fast traps more light. Bad settings raise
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
        self.flicker = Flicker(self._optics, self.low_flicker)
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
        self.flicker = Flicker(optics, self.low_flicker)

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
        return self.advance(Order(traps, efficiency), budgeted=True)

    def advance(self, order: Order, budgeted: bool = False) -> Frame:
        """`update` for checked traps. The time budget holds only if `budgeted`."""
        began_s, last = time.perf_counter(), self._last()
        on_host = self.backend in HOST_BACKENDS
        if order.iterations and not on_host:  # another count would be another kernel to compile
            order = order._replace(iterations=0)
        aim, spots_um, warnings = self._aim(last.traps, last.handover, order)
        light = self._backend.plan(spots_um)

        planned_s = time.perf_counter()
        if budget := self._budget if budgeted and on_host else None:
            budget.begin(began_s, aim.request.amplitudes)
        if (solved := self._still_good(last, aim)) is None:
            making = Solving(self._optics, self._method, light, spots_um, self._start(last))
            solved = making.solve(aim, budget)
        return self._review(last, solved, 1e3 * (planned_s - began_s), planned_s, warnings)

    def advance_through(self, orders: Iterable[Order], budgeted: bool = False) -> Iterator[Frame]:
        """`advance` for each order, with the same results. A GPU works ahead of what is taken.

        Nothing but `measure_midway` may be used until the caller has ended or given up.
        """
        if isinstance(gpu := self._backend, CudaBackend):
            return in_batches(
                orders, partial(self._queue, gpu), partial(self._collect, gpu), self.advance
            )
        return (self.advance(order, budgeted) for order in orders)

    def measure_midway(self, before: Mask, after: Mask, positions_um: Floats) -> Complexes:
        """The field when each grey is half-way from one mask to the other, on point pixels."""
        return self._backend.plan(positions_um).measure_midway(before, after)

    def _queue(self, gpu: CudaBackend, order: Order, before: Pending | None) -> Pending | None:
        began_s, last = time.perf_counter(), self._last()
        known = before.foreseen() if before else (last.traps, last.handover)
        aim, spots_um, warnings = self._aim(*known, order)
        ours = isinstance(self._method, methods.Default)
        if starts_cold(self._method, aim) or (ours and (stays(aim) or order.at_rest)):
            return None
        if not self.low_flicker and meets_its_image(self._optics, spots_um):
            return None  # it needs the phases of the frame before
        start = before.queued if before else self._start(last)
        queued = gpu.queue(spots_um, self._method, start, aim.origin, aim.request)
        return Pending(order, aim, queued, warnings, 1e3 * (time.perf_counter() - began_s))

    def _collect(self, gpu: CudaBackend, pending: Pending) -> Frame | None:
        began_s, (_, aim, queued, warnings, plan_ms) = time.perf_counter(), pending
        solved = Solved(aim, gpu.collect(queued), self._method.iterations)
        if isinstance(self._method, methods.Default) and falls_short(aim, solved.hologram):
            return None
        return self._review(self._last(), solved, plan_ms, began_s, warnings)

    def _last(self) -> Frame:
        return self.frame if self.frame and len(self.frame.ids) else _NOTHING

    def _with_parking(self, positions_um: Floats) -> Floats:
        parking_um = self.parking_um
        return np.concatenate([positions_um, parking_um]) if len(parking_um) else positions_um

    def _aim(self, last: Traps, handover: Handover, order: Order) -> tuple[Aim, Floats, list[str]]:
        """With the positions of all spots, and warnings about them."""
        optics, traps = self._optics, order.traps
        spots_um = self._with_parking(traps.positions_um)
        warnings = review.check_spacing(optics, spots_um, len(traps.ids))
        match = match_traps(optics, last, traps)
        if order.gains is None and handover.gains is not None:
            order = order._replace(gains=feedback.carried_gains(handover.gains, traps, match))
        if order.boosts is None and self.low_flicker:
            order = order._replace(
                boosts=self.flicker.boosts_after(last.positions_um, traps, match)
            )
        share = order.efficiency or self.hold_efficiency or 1.0
        moving = not match.rigid or share != handover.share
        was = handover.spots.amplitudes
        aim = take_aim(order, share, len(self.parking_um), match, was, moving, self._seed)
        if optics.pixels:
            # With low_flicker, pixels wrap at all sorts of phases, and so make no mirror image.
            spots = None if self.low_flicker else handover.spots
            aim = aim.through(foreseen_factors(optics, aim, spots_um, spots))
        return aim, spots_um, warnings

    def _still_good(self, last: Frame, aim: Aim) -> Solved | None:
        """The last hologram, if its light with crosstalk is known and is what is asked for."""
        handover = last.handover
        if not (handover.exact and handover.calibration == self._digest and stays(aim)):
            return None
        assert handover.factors is not None
        aim = aim.through(handover.factors[aim.origin])._replace(exact=True)
        spots = handover.spots.carried(aim.origin)
        if uniformity(spots.field, aim.watched) < max(last.uniformity - WORTH_A_NEW_MASK, _EVEN):
            return None
        return Solved(aim, Hologram(last.mask, spots), 0)

    def _start(self, last: Frame) -> Hologram | None:
        """The last frame's hologram, as the present calibration renders it."""
        if last is _NOTHING:
            return None
        spots = last.handover.spots
        if last.handover.calibration == self._digest:
            return Hologram(last.mask, spots)
        light = self._backend.plan(self._with_parking(last.positions_um))
        mask, field = (
            light.render_low_flicker(spots.drive, last.mask)
            if self.low_flicker
            else light.render(spots.drive)
        )
        return Hologram(mask, spots._replace(field=field))

    def _review(
        self, last: Frame, solved: Solved, plan_ms: float, planned_s: float, warnings: list[str]
    ) -> Frame:
        solved_s, (aim, (mask, spots), iterations) = time.perf_counter(), solved
        traps, gains, boosts = aim.traps, aim.order.gains, aim.order.boosts
        handover = Handover(spots, aim.share, gains, self._digest, aim.factors, aim.exact, boosts)
        figures = review.judge(aim, spots.drive, field := handover.field, last.field)
        if mask.flags.writeable:  # or else it is the last frame's
            self._optics.stop_down(mask).setflags(write=False)
        (field := field[: len(traps.ids)]).setflags(write=False)
        if aim.factors is not None and not aim.exact:
            warnings += image_warnings(self._optics, traps.positions_um)
        timing_ms = {"plan": plan_ms, "solve": 1e3 * (solved_s - planned_s)}
        self.frame = Frame(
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
            handover=handover,
        )
        timing_ms["figures"] = 1e3 * (time.perf_counter() - solved_s)
        return self.frame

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
