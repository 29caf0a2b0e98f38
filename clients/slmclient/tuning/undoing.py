"""The lease, and the way back to what the daemon had before."""

import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np

from slmclient.client import Client
from slmclient.errors import RequestError, SlmError
from slmclient.replies import CALIBRATION_SHOT, Traps

# Long enough for the slowest computer's fit, in which nothing renews it.
_LEASE_S = 600.0


@contextmanager
def leased(client: Client, name: str) -> Iterator[None]:
    """A lease that the caller holds already is left as it is."""
    holder = client.holder
    if holder is not None and client.status().lease == holder:
        yield
        return
    client.holder = holder or f"{name} {uuid.uuid4().hex[:6]}"
    try:
        client.lease(_LEASE_S)
        try:
            yield
        finally:
            with suppress(SlmError):  # it lapses anyway, and another error may be on its way
                client.release()
    finally:
        client.holder = holder


class Undo:
    """On leaving, the old traps are back; after an exception, so are the old layers."""

    def __init__(self, client: Client) -> None:
        self._client = client
        self.layers = client.get_calibration(maps=True)
        self._touched: set[str] = set()
        self._shown: Traps | None = None
        # The patterns outlast a process that is killed, for its user to load.
        self._shown_name = time.strftime("before-tune-%Y%m%d-%H%M%S")
        self._loading_name = f"{self._shown_name}-loading"
        self._saved: list[str] = []

    def __enter__(self) -> "Undo":
        client = self._client
        if (status := client.status()).frame:
            self._shown = client.get_traps() if status.traps else None
            self._save(self._shown_name)
        # What `reset` goes back to can only be had by showing it.
        try:
            client.reset()
            self._save(self._loading_name)
        except BaseException as error:
            if not (isinstance(error, RequestError) and error.code == "no_frame"):
                self._put_back_traps()
                raise
        return self

    @property
    def has_traps(self) -> bool:
        """Whether there is anything to go back to."""
        return bool(self._saved)

    def calibrate(self, layers: dict[str, Any]) -> dict[str, Any]:
        """None switches a layer off."""
        self._touched |= layers.keys()
        return _calibrate(self._client, layers, [])

    def __exit__(self, kind: object, error: BaseException | None, trace: object) -> None:
        try:
            if error and self._touched:
                old, changed = self.layers | self.layers["maps"], set(self.layers["changed"])
                values = {name: old[name] for name in self._touched & changed}
                _calibrate(self._client, values, sorted(self._touched - changed))
            self._put_back_traps()
        except SlmError as second:
            advice = f"see `slmctl calibrate`, and the saved pattern {self._shown_name!r}"
            tell_not_back(error, second, advice)
            raise

    def _save(self, name: str) -> None:
        self._client.save_pattern(name, overwrite=True)
        self._saved.append(name)

    def _put_back_traps(self) -> None:
        client, shown = self._client, self._shown
        if self._loading_name in self._saved:
            client.load_pattern(self._loading_name)
        if self._shown_name in self._saved and not (
            shown and self._loading_name in self._saved and self._move(shown)
        ):
            client.load_pattern(self._shown_name)
        for name in self._saved:
            client.delete_pattern(name)

    def _move(self, to: Traps) -> bool:
        """Unlike loading a pattern, a move leaves `reset` its meaning. Returns if it was needed."""
        client = self._client
        now = client.get_traps()
        keys = ("ids", "positions_um", "amplitudes")
        if all(np.array_equal(getattr(now, key), getattr(to, key)) for key in keys):
            return False
        return jump(client, positions_um=to.positions_um, amplitudes=to.amplitudes, ids=to.ids)


def jump(client: Client, **target: Any) -> bool:
    """Move in as few frames as can be, and tell whether that worked."""
    try:
        step_um = client.status().field_of_view_um
        move = client.move(step_um=step_um, shot=CALIBRATION_SHOT, **target)
    except RequestError:
        return False
    return client.wait(move).outcome == "done"


def tell_not_back(error: BaseException | None, second: SlmError, advice: str) -> None:
    """Add to the message of an error that came in undoing another."""
    first = f"{error or 'interrupted'}. Then " if error and str(error) != str(second) else ""
    second.args = (f"{first}{second}. The old state is not back: {advice}",)
    if isinstance(second, RequestError):
        second.message = second.args[0]


def _calibrate(client: Client, layers: dict[str, Any], revert: list[str]) -> dict[str, Any]:
    off = [name for name, value in layers.items() if value is None]
    return client.calibrate(off=off, revert=revert, **layers)
