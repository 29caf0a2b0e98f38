"""The ops that change nothing. They are answered on the socket thread, whatever else goes on."""

import threading
import time
from functools import partial
from typing import Any

import numpy as np

from slmserver.interruption import Check, interruptible
from slmserver.optics.calibration import real_array
from slmserver.optics.focal_plane import focal_plane
from slmserver.service.loop.jobs import Job
from slmserver.service.loop.pipeline import Pipeline
from slmserver.service.loop.sequences import Sequences
from slmserver.service.monitoring.faults import as_refusal
from slmserver.service.ops.lease import Lease
from slmserver.service.state.setup import Setup
from slmserver.service.wire.arguments import (
    Arguments,
    FocalPlane,
    FromCamera,
    GetCalibration,
    GetRecords,
    OfFrame,
)
from slmserver.service.wire.protocol import Outcome, Refusal
from slmserver.solver import Frame

_LOOK_AGAIN_S = 0.1  # whether the daemon is idle; each look takes the interpreter from its work


class Queries:
    """The handlers of the ops that change nothing."""

    def __init__(
        self,
        work: Pipeline,
        sequences: Sequences,
        setup: Setup,
        lease: Lease,
        identity: dict[str, Any],
    ) -> None:
        self._work, self._panel, self._sequences = work, work.panel, sequences
        self._setup, self._lease, self._identity = setup, lease, identity
        # By `when_idle`, so that a picture which is held up does not keep out one that is wanted.
        self._picturing = {False: threading.Lock(), True: threading.Lock()}

    def status(self, request: Arguments, job: Job) -> None:
        """Reply with what the daemon is, what it is doing, and its faults."""
        (number, frame), run = self._panel.shown, self._sequences.active
        state = "solving" if self._work.backlog.pending else "idle"
        job.reply(
            {
                **self._identity,
                **self._work.solver.optics.figures(),
                "frame": number,
                "state": run.state.value if run else state,
                "sequence": run.sequence if run else None,
                "traps": len(frame.ids) if frame else 0,
                "faults": self._panel.faults.current,
                "lease": self._lease.holder,
                "runs": self._panel.events.runs,
            }
        )

    def get_traps(self, request: OfFrame, job: Job) -> None:
        """Reply with a frame's traps and their light."""
        number, frame = self._frame(request)
        if not len(frame.ids):
            raise Refusal("no_frame", "a mask is showing that was not made from traps")
        reply = {
            "frame": number,
            "ids": frame.ids.tolist(),
            "positions_um": frame.positions_um.tolist(),
            "amplitudes": frame.amplitudes.tolist(),
            "intensities": (np.abs(frame.field) ** 2).tolist(),
            "phases_rad": np.angle(frame.field).tolist(),
            "uniformity": frame.uniformity,
            "efficiency": frame.efficiency,
            "parking_um": self._work.solver.parking_um.tolist(),
            "recalibrated": frame.calibration != self._work.solver.optics.calibration.digest,
            "warnings": frame.warnings,
        }
        if request.sequence is not None and (
            step := self._sequences.find(request.sequence).steps.get(number)
        ):
            reply["floor"] = step.figures.floor
        job.reply(reply)

    def get_records(self, request: GetRecords, job: Job) -> None:
        """Reply with the records of the latest runs."""
        records = self._panel.events.records
        job.reply({"records": [record for record in records if record["run"] > request.after]})

    def get_mask(self, request: OfFrame, job: Job) -> None:
        """Reply with a frame's mask."""
        number, frame = self._frame(request)
        job.reply({"frame": number, "shape": frame.mask.shape, "data": frame.mask.tobytes()})

    def get_calibration(self, request: GetCalibration, job: Job) -> None:
        """Reply with the calibration layers, and their maps if asked."""
        reply = self._setup.layers.describe()
        if request.maps:
            reply["maps"] = {
                name: {"shape": values.shape, "data": values.astype("<f4", copy=False).tobytes()}
                for name, values in self._work.solver.optics.maps().items()
            }
        job.reply(reply)

    def from_camera(self, request: FromCamera, job: Job) -> None:
        """Reply with the places in the focal plane of some camera pixels."""
        if (camera := self._setup.layers.camera) is None:
            raise Refusal("bad_calibration", "the calibration has no camera_points")
        try:
            positions_px = np.atleast_2d(real_array("positions_px", request.positions_px))
        except ValueError as error:
            raise Refusal("bad_value", str(error)) from None
        if positions_px.shape[1:] != (2,) or np.abs(positions_px).max(initial=0) > 1e9:
            raise Refusal("bad_value", "positions_px must be N x 2: a column and a row for each")
        job.reply({"positions_um": camera.to_um(positions_px).tolist()})

    def get_focal_plane(self, request: FocalPlane, job: Job) -> None:
        """Reply with a picture of the light, from a thread of its own since that is slow."""
        (number, frame), optics = self._frame(request), self._work.solver.optics
        if abs(request.z_um) > optics.z_limit_um:
            raise Refusal("bad_value", f"z_um is beyond +-{optics.z_limit_um:.6g} um")
        if window := request.window_um:
            sides_um = window[1] - window[0], window[3] - window[2]
            if not all(1e-6 < side_um / optics.field_of_view_um < 1.001 for side_um in sides_um):
                problem = "left, right, top and bottom, at most a field of view apart"
                raise Refusal("bad_value", f"window_um must be {problem}")
        if not (picturing := self._picturing[request.when_idle]).acquire(blocking=False):
            raise Refusal("busy", "another focal plane is being computed")
        pause = partial(self._wait_until_idle, job) if request.when_idle else None
        given = job, picturing, pause, number, optics, frame.mask, request.z_um, window
        threading.Thread(target=_send_picture, args=given, name="slm-picture", daemon=True).start()

    @property
    def _idle(self) -> bool:
        return not (self._sequences.active or self._work.backlog.pending)

    def _wait_until_idle(self, job: Job) -> None:
        while not self._idle:
            time.sleep(_LOOK_AGAIN_S)
            job.check_wanted()
            self._work.backlog.check_running()

    def _frame(self, request: OfFrame) -> tuple[int, Frame]:
        if request.when_idle and not self._idle:
            raise Refusal("busy", "the daemon is not idle")
        if request.sequence is not None:
            sequence = self._sequences.find(request.sequence)
            index = max(sequence.length - 1, 0) if request.index is None else request.index
            return index, sequence.frame(index)
        if request.index is not None:
            raise Refusal("bad_value", "index needs a sequence")
        number, frame = self._panel.shown
        if frame is None:
            raise Refusal("no_frame", "no traps have been set since the daemon started")
        return number, frame


def _send_picture(
    job: Job, picturing: threading.Lock, pause: Check | None, number: int, *view: Any
) -> None:
    outcome: Outcome
    try:
        with interruptible(pause):
            image, extent_um = focal_plane(*view)
        data = image.astype("<f4").tobytes()
        outcome = {"frame": number, "shape": image.shape, "data": data, "extent_um": extent_um}
    except Exception as error:
        outcome = as_refusal(error)
    picturing.release()
    job.reply(outcome)
