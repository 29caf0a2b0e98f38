"""The device's worker in BLACS: program the daemon before a shot, and save its record after."""

import json
from dataclasses import asdict
from pathlib import Path
from typing import Any

import labscript_utils.h5_lock  # noqa: F401 - it must be imported before h5py
from blacs.tab_base_classes import Worker

from slmclient import Client, NoReplyError, Record, RequestError

FORMAT = 1
_TRIGGER_GRACE_S = 0.5  # a run that is still armed this long after the shot got no trigger


class SlmServerWorker(Worker):  # type: ignore[misc]
    endpoint: str
    trigger_timeout_s: float
    keys: str | None
    holder: str | None

    def init(self) -> None:
        self.client = Client(self.endpoint, keys=self.keys, holder=self.holder)
        self.client.status()
        # While nobody else changes the panel, the same program needs no solving.
        self._cached: tuple[dict[str, Any], str, int] | None = None
        self._sequence: int | None = None

    def program_manual(self, values: dict[str, Any]) -> dict[str, Any]:
        return {}

    def transition_to_buffered(
        self, device_name: str, h5file: str, initial_values: dict[str, Any], fresh: bool
    ) -> dict[str, Any]:
        import h5py

        self._shot_file, self._name, client = h5file, device_name, self.client
        with h5py.File(h5file, "r") as file:
            group = file["devices"][device_name]
            if group.attrs["format"] > FORMAT:
                raise ValueError(f"{h5file} was compiled for a newer slmserver")
            self._program = {op: json.loads(group[op][()]) for op in group}

        if self.holder:
            client.lease(self.trigger_timeout_s)
        status, cached, self._cached = client.status(), self._cached, None
        same = not fresh and cached == (self._program, status.boot_id, status.frame)
        if "set_traps" in self._program and same:
            client.reset()
        else:
            self._sequence = None
            if "set_traps" in self._program:
                client.set_traps(**self._program["set_traps"])
        self._first_frame = client.status().frame
        if "move" in self._program:
            self._arm()
        return {}

    def transition_to_manual(self) -> bool:
        record = self._record()
        if record is not None:
            self._save(record)
            if record.outcome != "done":
                raise RuntimeError(f"the move ended as {record.outcome}: {record.reason}")
        status = self.client.status()
        if status.frame == (record.frame if record else self._first_frame):
            self._cached = self._program, status.boot_id, status.frame
        return True

    def abort_buffered(self) -> bool:
        self.client.abort()
        return True

    def abort_transition_to_buffered(self) -> bool:
        return self.abort_buffered()

    def shutdown(self) -> None:
        self.client.close()

    def _arm(self) -> None:
        if self._sequence is None:
            self._sequence = self.client.move(**self._program["move"], prepare=True).sequence
        shot, timeout_s = Path(self._shot_file).stem[-256:], self.trigger_timeout_s
        self.client.arm(self._sequence, "hardware", trigger_timeout_s=timeout_s, shot=shot)

    def _record(self) -> Record | None:
        """Of this shot's move, or of a run that another program started during the shot."""
        try:
            try:
                record = self.client.wait(self._sequence, timeout_s=_TRIGGER_GRACE_S)
            except NoReplyError:
                if self.client.status().state == "armed":
                    self.client.abort()
                record = self.client.wait(self._sequence)
        except RequestError as error:
            if error.code == "no_sequence" and self._sequence is None:
                return None
            raise
        return record if self._sequence or record.frame > self._first_frame else None

    def _save(self, record: Record) -> None:
        import h5py

        with h5py.File(self._shot_file, "r+") as file:
            group = file.require_group("data").create_group(self._name)
            group.attrs["format"] = FORMAT
            for key, value in asdict(record).items():
                if key == "warnings":
                    group.attrs[key] = "\n".join(value)
                elif isinstance(value, list):
                    group[key] = value
                elif value is not None:
                    group.attrs[key] = value
