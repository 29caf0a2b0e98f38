"""What each op does. This runs on the socket thread, so nothing here waits."""

import time
import uuid
from collections.abc import Callable
from typing import Any

import numpy as np

from slmserver.optics import Optics
from slmserver.service import protocol
from slmserver.service.pipeline import Job, Pipeline, as_refusal
from slmserver.service.protocol import Refusal
from slmserver.solver import Frame
from slmserver.solver.traps import check_traps


class Operations:
    def __init__(self, pipeline: Pipeline, optics: Optics, backend: str, driver: str) -> None:
        self._pipeline, self._optics = pipeline, optics
        self._identity = {
            "protocol": protocol.VERSION,
            "backend": backend,
            "driver": driver,
            "boot_id": uuid.uuid4().hex,
            "shape": optics.shape,
            "field_of_view_um": optics.field_of_view_um,
        }
        self._queries = {"status": self._status, "get_traps": self._traps, "get_mask": self._mask}

    def handle(self, frames: list[bytes], send: Callable[[bytes], None]) -> None:
        """Call `send` once with the reply, now or later and from another thread."""
        received_s = time.perf_counter()
        request: dict[str, Any] = {}

        def reply(outcome: dict[str, Any] | Refusal) -> None:
            send(protocol.encode(outcome, request.get("id")))

        try:
            request = protocol.decode(frames)
            op = protocol.check_op(request)
            if op in self._queries:
                reply(self._queries[op]())
                return
            arrays = (protocol.array_argument(request, field) for field in protocol.OPS[op])
            traps = check_traps(self._optics, *arrays)
            request = {"id": request.get("id")}  # a waiting job keeps its arrays, not the lists
            self._pipeline.submit(Job(traps, received_s, time.perf_counter(), reply))
        except Exception as error:
            reply(as_refusal(error))

    def _status(self) -> dict[str, Any]:
        state = "idle" if self._pipeline.idle else "solving"
        number, frame = self._pipeline.shown
        return {
            **self._identity,
            "frame": number,
            "state": state,
            "traps": len(frame.ids) if frame else 0,
        }

    def _traps(self) -> dict[str, Any]:
        number, frame = self._shown()
        return {
            "frame": number,
            "ids": frame.ids.tolist(),
            "positions_um": frame.positions_um.tolist(),
            "amplitudes": frame.amplitudes.tolist(),
            "intensities": (np.abs(frame.field) ** 2).tolist(),
            "phases_rad": np.angle(frame.field).tolist(),
        }

    def _mask(self) -> dict[str, Any]:
        number, frame = self._shown()
        return {"frame": number, "shape": frame.mask.shape, "data": frame.mask.tobytes()}

    def _shown(self) -> tuple[int, Frame]:
        number, frame = self._pipeline.shown
        if frame is None:
            raise Refusal("no_frame", "no traps have been set since the daemon started")
        return number, frame
