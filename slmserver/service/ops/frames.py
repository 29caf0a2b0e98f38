"""The ops that show one frame. The checks run on the socket thread, the rest on the solver's."""

import time
from dataclasses import replace

import numpy as np

from slmserver.arrays import Mask
from slmserver.config import layers
from slmserver.optics import Optics, zernike
from slmserver.service.loop.jobs import Job
from slmserver.service.loop.panel import described
from slmserver.service.loop.pipeline import Pipeline
from slmserver.service.state.setup import Setup
from slmserver.service.wire.arguments import Arguments, Calibrate, Feedback, SetTraps, ShowMask
from slmserver.service.wire.protocol import Refusal
from slmserver.solver import Frame, Solver, TrapError, feedback, spacing
from slmserver.solver.frame import bare_frame
from slmserver.solver.gains import MeasuredPatterns
from slmserver.solver.traps import Traps, check_traps

_STALE_SPOT_WIDTHS = 0.25


def check_set_traps(solver: Solver, request: SetTraps, job: Job) -> tuple[Traps, Optics]:
    """Check a request's traps, and give them with the optics that they were checked for."""
    optics = solver.optics
    return check_traps(optics, request.positions_um, request.amplitudes, request.ids), optics


def check_show_mask(shape: tuple[int, int], request: ShowMask, job: Job) -> tuple[Mask, bool]:
    """Check a request's mask, and give it with whether to apply the calibration."""
    if tuple(request.shape) != shape or len(request.data) != shape[0] * shape[1]:
        given = f"{' x '.join(map(str, request.shape[::-1]))} pixels in {len(request.data)} bytes"
        problem = f"the mask is {given} but the panel is {shape[1]} x {shape[0]} (width x height)"
        raise Refusal("bad_value", problem)
    mask = np.frombuffer(request.data, np.uint8).reshape(shape)
    if mask.min() == mask.max() and not request.allow_flat:
        problem = "a blank mask sends all the light into the zeroth order, which can do damage"
        raise Refusal("bad_value", f"{problem}; at low laser power, set allow_flat")
    return mask, request.calibrate


def check_feedback(request: Feedback, job: Job) -> Feedback:
    """Check that a request asks for just one kind of feedback."""
    if request.clear + request.best + (request.intensities is not None) != 1:
        raise Refusal("bad_value", "feedback needs either intensities or clear or best")
    return request


class FrameOps:
    """The handlers, on the solver's thread, of the ops that show one frame."""

    def __init__(self, work: Pipeline, setup: Setup) -> None:
        self._work, self._solver, self._panel, self._setup = work, work.solver, work.panel, setup

    def set_traps(self, checked: tuple[Traps, Optics], job: Job) -> None:
        """Solve and show a frame, with any gains that were measured at its sites."""
        traps, optics = checked
        if self._solver.optics is not optics:  # the offset may have changed since the check
            check_traps(self._solver.optics, traps.positions_um, None, None)
        measured = self._setup.measured
        gains = measured.find(traps.positions_um) if measured.tables else None
        self._work.show_next(job, self._solver.update_checked, traps, gains)

    def reset(self, request: Arguments, job: Job) -> None:
        """Show the loading pattern again."""
        self._work.wait_for_panel()
        if (frame := self._setup.loading) is None:
            raise Refusal("no_frame", "there is nothing to go back to; set_traps comes first")
        self.recall(frame, job)

    def show_mask(self, checked: tuple[Mask, bool], job: Job) -> None:
        """Show a client's own mask."""
        mask, calibrate = checked
        frame = bare_frame(self._solver.optics.encode(mask / 256) if calibrate else mask)
        self.recall(frame, job)

    def recall(self, frame: Frame, job: Job) -> None:
        """Show a frame that was made before."""
        self._solver.frame = frame = self._solver.fit_to_stay(frame)
        if not len(frame.ids):
            self._setup.mask_optics = self._solver.optics
        self._work.hand_over(self._panel.show, job, frame)

    def feedback(self, request: Feedback, job: Job) -> None:
        """Change the gains of the traps that are showing, and show the result."""
        solver, setup, before = self._solver, self._setup, self._work.traps_showing()
        began_s, correction = time.perf_counter(), None
        if request.best:
            correction = feedback.back_to_best(solver, before, setup.correction)
        elif not request.clear:
            given = request.intensities, request.strength
            correction = feedback.correct(solver, before, *given, setup.correction)
        frame = correction.frame if correction else solver.solve_again(before, None)
        measured = MeasuredPatterns()
        if frame.aim.gains is not None:
            measured = setup.measured.adding(frame.positions_um, frame.aim.gains)
        solved_s = time.perf_counter()
        self._work.wait_for(self._panel.write, job, frame)
        setup.measured, setup.correction = measured, correction
        if request.clear:
            setup.ends.forget_feedback()
        else:
            setup.ends.remember_feedback(frame)
        if setup.loading is before:
            setup.loading = frame
        elif request.clear and (loading := setup.loading) and loading.aim.gains is not None:
            # With no calibration to its name, it is solved again when it is needed.
            setup.loading = replace(loading, aim=replace(loading.aim, gains=None), calibration="")
        spread, warnings = (
            (correction.last.spread, correction.warnings) if correction else (None, [])
        )
        figures = described(job, self._panel.shown.number, frame, began_s, solved_s)
        job.reply(figures | {"spread": spread, "warnings": [*frame.warnings, *warnings]})

    def calibrate(self, request: Calibrate, job: Job) -> None:
        """Change calibration layers and show the same traps with them, or else change nothing."""
        values, revert = {name: layers.OFF[name] for name in request.off}, request.revert
        values |= {n: value for n in layers.OFF if (value := getattr(request, n)) is not None}
        solver, setup, before = self._solver, self._setup, self._work.wait_for_panel()
        old, optics = setup.layers, solver.optics
        warnings: list[str] = []
        try:
            new = old.changing(values, revert)
            if new.calibration.digest != old.calibration.digest:
                solver.calibrate(new.calibration)
        except ValueError as error:
            raise Refusal("bad_calibration", str(error)) from None
        try:
            if before and (frame := solver.fit_to_stay(before)) is not before:
                self._work.wait_for(self._panel.write, job, frame)
                setup.loading = frame if setup.loading is before else setup.loading
                warnings += frame.warnings
        except Exception as error:
            solver.calibrate(old.calibration)
            if isinstance(error, TrapError):
                raise Refusal("bad_calibration", str(error)) from None
            raise
        setup.layers = new
        if request.zernike_waves is not None:
            warnings += zernike.doubts(np.reshape(request.zernike_waves, (-1, 3)))
        moved_um = solver.optics.offset_um - optics.offset_um
        shifts_um = [moved_um, moved_um * [1, 1, 0] + solver.optics.tilt_um(optics)]
        jump, tilt = spacing.in_spot_widths(solver.optics, np.array(shifts_um))
        if before and len(before.ids) and jump > spacing.LONGEST_STEP:
            warnings.append("the offset moved the traps too far to carry atoms")
        if new.camera and "camera_points" not in {*values, *revert} and tilt > _STALE_SPOT_WIDTHS:
            warnings.append(
                f"the new layers tilt the light by {tilt:.2g} spot widths, so the camera's "
                "map is stale; measure camera_points again"
            )
        job.reply({**new.describe(), "frame": self._panel.shown.number, "warnings": warnings})
