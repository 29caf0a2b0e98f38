"""What one open page is told, found by asking the daemon a few times a second.

It does not subscribe to the telemetry, which would give both processes work for each frame of a
move. While the same traps are up, it asks for the status alone.
"""

from dataclasses import replace
from typing import Any

from slmclient.errors import NoReplyError, RequestError
from slmclient.replies import CALIBRATION_SHOT
from slmclient.view.controls import slider_values
from slmclient.view.link import Link, Reply
from slmclient.view.scenes import NO_TRAPS, scene, traps_between_runs

EVERY_S = 0.3
_GONE_AFTER_S = 2.0

News = dict[str, Any]


class Feed:
    """A connection to the daemon, and what the page knows already. It is for one thread."""

    def __init__(self, link: Link) -> None:
        self._line = replace(link, timeout_s=_GONE_AFTER_S).open()
        self._told: News = {}
        self._boot_id: str | None = None
        self._runs = 0
        self._frame: int | None = None
        self._was_busy = False

    def close(self) -> None:
        """Drop the connection."""
        self._line.close()

    def news(self) -> News:
        """Give those of `gone`, `status`, `records`, `scene` and `sliders` that are new."""
        found: News = {}
        try:
            self._look(found)
        except NoReplyError:
            found["gone"] = (
                f"No daemon answers at {self._line.endpoint}. It is off, or needs --keys."
            )
        except RequestError as error:
            if error.code not in ("busy", "expired", "no_frame"):  # which the next look mends
                found["gone"] = f"The daemon refuses this page: {error.message}"
        news = {k: v for k, v in found.items() if k not in self._told or self._told[k] != v}
        self._told |= news
        return news

    def _look(self, found: News) -> None:
        status = self._line.ask("status")
        del status["id"]
        if "runs" not in status:
            found["gone"] = "The daemon is older than this page. Update it and start it again."
            return
        busy, was_busy = status["state"] != "idle", self._was_busy
        self._was_busy = busy
        if busy and not was_busy and self._told:
            return  # the browser should not draw during a shot, which is over by the next look
        if status["boot_id"] != self._boot_id:
            self._boot_id, self._runs, self._frame = status["boot_id"], 0, None
        found |= {"gone": None, "status": status}
        if status["runs"] > self._runs:
            records = self._line.ask("get_records", after=self._runs)["records"]
            shots = [record for record in records if record["shot"] != CALIBRATION_SHOT]
            found["records"] = [_for_page(record, status["boot_id"]) for record in shots]
            self._runs = records[-1]["run"] if records else self._runs
        # With no traps to solve again, a change of calibration makes no new frame.
        if status["frame"] != self._frame or not status["traps"]:
            self._look_at_panel(status, found)

    def _look_at_panel(self, status: Reply, found: News) -> None:
        calibration = self._line.ask("get_calibration")
        found["sliders"] = slider_values(calibration)
        if status["state"] not in ("idle", "armed"):
            return
        if status["traps"]:
            traps, identity = traps_between_runs(self._line), None
        else:
            traps = NO_TRAPS | {"frame": status["frame"]}
            identity = [status["boot_id"], status["frame"]]
        if traps["frame"] == status["frame"]:  # or else the calibration may be an earlier one
            found["scene"], self._frame = scene(traps, calibration, identity), status["frame"]


def _for_page(record: Reply, boot_id: str) -> dict[str, Any]:
    """A shot's id becomes text, since a browser would round a large number."""
    shot = record["shot"]
    return record | {"shot": None if shot is None else str(shot), "boot_id": boot_id}
