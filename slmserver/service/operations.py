"""What each op does. This runs on the socket thread, so nothing here waits."""

import time
import uuid
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from slmserver.optics import Optics
from slmserver.service import arguments, pipeline, protocol
from slmserver.service.arguments import Arguments, OfFrame, SetTraps
from slmserver.service.conductor import Conductor
from slmserver.service.faults import as_refusal
from slmserver.service.pipeline import Job, Pipeline
from slmserver.service.protocol import Outcome, Refusal
from slmserver.service.retries import Retries, Send
from slmserver.solver import Frame
from slmserver.solver.traps import check_traps

Handler = Callable[[Any, Job], None]


class Operations:
    def __init__(self, work: Pipeline, conductor: Conductor, optics: Optics, driver: str) -> None:
        self._work, self._panel, self._conductor = work, work.panel, conductor
        self._optics, self._retries = optics, Retries(pipeline.MAX_PENDING)
        self._identity = {
            "protocol": protocol.VERSION,
            "backend": work.solver.backend,
            "driver": driver,
            "boot_id": uuid.uuid4().hex,
            "shape": optics.shape,
            "field_of_view_um": optics.field_of_view_um,
        }
        self._queries: dict[str, Handler] = {
            "status": self._status,
            "get_traps": self._traps,
            "get_mask": self._mask,
            "wait": conductor.wait,
        }
        self._changes: dict[str, Handler] = {
            "set_traps": self._set_traps,
            "reset": self._reset,
            "move": conductor.move,
            "rearrange": conductor.move,
            "arm": conductor.arm,
            "trigger": conductor.trigger,
            "abort": conductor.abort,
        }

    def handle(self, frames: list[bytes], send: Send) -> None:
        """Call `send` once with the reply, now or later and from another thread."""
        request_id = None
        answer: Callable[[bytes, bool], None] | None = None

        def reply(outcome: Outcome) -> None:
            message = protocol.encode(outcome, request_id)
            if answer:
                answer(message, not isinstance(outcome, Refusal))
            else:
                send(message)

        job = Job(reply, time.perf_counter())
        try:
            request = protocol.decode(frames)
            request_id = request.get("id")
            op, given = arguments.parse(request)
            if op in self._queries:
                self._queries[op](given, job)
                return
            # Programs that stream a move shot after shot may number its frames the same each time.
            answer = self._retries.admit(request_id, frames[0], send, op == "set_traps")
            if answer:
                self._changes[op](given, job)
        except Exception as error:
            self._work.finish(job, as_refusal(error))

    def _set_traps(self, request: SetTraps, job: Job) -> None:
        traps = check_traps(self._optics, request.positions_um, request.amplitudes, request.ids)
        self._conductor.check_free()
        solve = partial(self._work.solver.update, traps.positions_um, traps.amplitudes, traps.ids)

        def keep(frame: Frame, figures: dict[str, Any]) -> dict[str, Any]:
            self._conductor.loading = frame
            return figures

        self._work.submit(job, partial(self._work.show, job, solve, keep))

    def _reset(self, request: Arguments, job: Job) -> None:
        def cached() -> Frame:
            self._work.settle()
            if (frame := self._conductor.loading) is None:
                raise Refusal("no_frame", "there is nothing to go back to; set_traps comes first")
            return frame

        self._conductor.check_free()
        show = partial(self._work.show, job, cached, lambda _, reply: {"frame": reply["frame"]})
        self._work.submit(job, show)

    def _status(self, request: Arguments, job: Job) -> None:
        (number, frame), run = self._panel.shown, self._conductor.active
        job.reply(
            {
                **self._identity,
                "frame": number,
                "state": run.state if run else "idle" if self._work.idle else "solving",
                "sequence": run.sequence if run else None,
                "traps": len(frame.ids) if frame else 0,
            }
        )

    def _traps(self, request: OfFrame, job: Job) -> None:
        number, frame = self._frame(request)
        job.reply(
            {
                "frame": number,
                "ids": frame.ids.tolist(),
                "positions_um": frame.positions_um.tolist(),
                "amplitudes": frame.amplitudes.tolist(),
                "intensities": (np.abs(frame.field) ** 2).tolist(),
                "phases_rad": np.angle(frame.field).tolist(),
            }
        )

    def _mask(self, request: OfFrame, job: Job) -> None:
        number, frame = self._frame(request)
        job.reply({"frame": number, "shape": frame.mask.shape, "data": frame.mask.tobytes()})

    def _frame(self, request: OfFrame) -> tuple[int, Frame]:
        if request.sequence is not None:
            sequence = self._conductor.sequences.find(request.sequence)
            index = sequence.length - 1 if request.index is None else request.index
            return index, sequence.frame(index)
        if request.index is not None:
            raise Refusal("bad_value", "index needs a sequence")
        number, frame = self._panel.shown
        if frame is None:
            raise Refusal("no_frame", "no traps have been set since the daemon started")
        return number, frame
