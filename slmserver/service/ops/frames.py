"""The ops that show one frame. Each is called on the socket thread, and queues its work."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from slmserver.arrays import Mask
from slmserver.config import layers
from slmserver.service.loop.pipeline import Job, Pipeline
from slmserver.service.state.setup import Setup, solve_again, up_to_date
from slmserver.service.wire.arguments import Arguments, Calibrate, Feedback, SetTraps, ShowMask
from slmserver.service.wire.protocol import Refusal
from slmserver.solver import Frame, TrapError, feedback, spacing
from slmserver.solver.frame import bare_frame
from slmserver.solver.traps import check_traps

_STALE_SPOT_WIDTHS = 0.25


class FrameOps:
    def __init__(self, work: Pipeline, setup: Setup) -> None:
        self._work, self._solver, self._setup = work, work.solver, setup

    def set_traps(self, request: SetTraps, job: Job) -> None:
        solver, optics = self._solver, self._solver.optics
        given = request.positions_um, request.amplitudes, request.ids
        traps = check_traps(optics, *given)

        def solve() -> Frame:
            if solver.optics is not optics:  # the offset may have changed since the check
                check_traps(solver.optics, traps.positions_um, None, None)
            gains = self._setup.measured.find(traps.positions_um)
            return solver.advance(traps, gains=gains, budgeted=True)

        def keep(frame: Frame, figures: dict[str, Any]) -> dict[str, Any]:
            self._setup.loading = frame
            return figures

        self._work.submit(job, partial(self._work.show, job, solve, keep))

    def reset(self, request: Arguments, job: Job) -> None:
        def cached() -> Frame:
            if (frame := self._setup.loading) is None:
                raise Refusal("no_frame", "there is nothing to go back to; set_traps comes first")
            return frame

        self.recall(job, cached)

    def recall(self, job: Job, find: Callable[[], Frame]) -> None:
        """Show a frame that was solved before, and make it the loading pattern."""

        def make() -> Frame:
            self._work.settle()
            return up_to_date(self._solver, find())

        def keep(frame: Frame, figures: dict[str, Any]) -> dict[str, Any]:
            if len(frame.ids):
                self._setup.loading = frame
            return {"frame": figures["frame"]}

        self._work.submit(job, partial(self._work.show, job, make, keep))

    def show_mask(self, request: ShowMask, job: Job) -> None:
        shape = self._solver.optics.shape
        if tuple(request.shape) != shape or len(request.data) != shape[0] * shape[1]:
            given = (
                f"{' x '.join(map(str, request.shape[::-1]))} pixels in {len(request.data)} bytes"
            )
            problem = (
                f"the mask is {given} but the panel is {shape[1]} x {shape[0]} (width x height)"
            )
            raise Refusal("bad_value", problem)
        mask: Mask = np.frombuffer(request.data, np.uint8).reshape(shape)
        if mask.min() == mask.max() and not request.allow_flat:
            problem = "a blank mask sends all the light into the zeroth order, which can do damage"
            raise Refusal("bad_value", f"{problem}; at low laser power, set allow_flat")
        self.recall(
            job,
            lambda: bare_frame(
                self._solver.optics.encode(mask / 256) if request.calibrate else mask
            ),
        )

    def feedback(self, request: Feedback, job: Job) -> None:
        if request.clear + request.best + (request.intensities is not None) != 1:
            raise Refusal("bad_value", "feedback needs either intensities or clear or best")
        setup = self._setup

        def correct() -> None:
            before = self._work.traps_showing()
            latest, measured = None, feedback.MeasuredPatterns()
            if request.clear:
                solve = partial(solve_again, self._solver, before.handing_over(gains=None))
            else:
                earlier = setup.feedback_round
                latest = (
                    feedback.best_round(earlier, before)
                    if request.best
                    else feedback.next_round(earlier, before, request.intensities, request.strength)
                )
                measured = setup.measured.adding(before.positions_um, latest.gains)
                solve = partial(solve_again, self._solver, before, latest.gains)

            def keep(frame: Frame, figures: dict[str, Any]) -> dict[str, Any]:
                setup.measured, setup.feedback_round = measured, latest
                if setup.loading is before:
                    setup.loading = frame
                elif setup.loading and request.clear:  # to be solved again when it is needed
                    setup.loading = setup.loading.handing_over(gains=None, calibration="")
                spread, warnings = (latest.last.spread, latest.warnings) if latest else (None, [])
                return figures | {"spread": spread, "warnings": [*frame.warnings, *warnings]}

            self._work.show(job, solve, keep)
            self._work.settle()  # so that the next request sees these gains

        self._work.submit(job, correct)

    def calibrate(self, request: Calibrate, job: Job) -> None:
        values = {name: layers.OFF[name] for name in request.off}
        values |= {n: value for n in layers.OFF if (value := getattr(request, n)) is not None}
        self._work.submit(job, partial(self._calibrate, values, request.revert, job))

    def _calibrate(self, values: dict[str, Any], revert: list[str], job: Job) -> None:
        solver, setup, before = self._solver, self._setup, self._work.settle()
        old, optics = setup.layers, solver.optics
        try:
            new = old.changing(values, revert)
            if new.calibration.digest != old.calibration.digest:
                solver.calibrate(new.calibration)
        except ValueError as error:
            raise Refusal("bad_calibration", str(error)) from None
        try:
            if before and (frame := up_to_date(solver, before)) is not before:
                self._work.put_up(job, frame)
                setup.loading = frame if setup.loading is before else setup.loading
        except Exception as error:
            solver.calibrate(old.calibration)
            if isinstance(error, TrapError):
                raise Refusal("bad_calibration", str(error)) from None
            raise
        setup.layers, warnings = new, []
        shifts_um = [solver.optics.offset_um - optics.offset_um, solver.optics.tilt_um(optics)]
        jump, tilt = spacing.in_spot_widths(solver.optics, np.array(shifts_um))
        if before and len(before.ids) and jump > spacing.LONGEST_STEP:
            warnings.append("the offset moved the traps too far to carry atoms")
        if new.camera and "camera_points" not in {*values, *revert} and tilt > _STALE_SPOT_WIDTHS:
            warnings.append(
                f"the new wavefront tilts the light by {tilt:.2g} spot widths, so the camera's "
                "map is stale; measure camera_points again"
            )
        number = self._work.panel.shown.number
        self._work.finish(job, {**new.describe(), "frame": number, "warnings": warnings})
