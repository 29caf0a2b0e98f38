"""Changes to the depths of the traps that are showing, and the way back from them."""

import time
from contextlib import suppress

import numpy as np

from slmclient.client import Client
from slmclient.errors import SlmError, TuningError
from slmclient.replies import CALIBRATION_SHOT
from slmclient.tuning.camera import Array
from slmclient.tuning.spots import spread
from slmclient.tuning.undoing import Undo, jump, tell_not_back

_NO_STRENGTH = 1e-30  # feedback refuses zero


class Trial:
    """A context in which to change the depths. After an exception the old ones are back.

    `vary` changes only the mask that is up. `feedback` also changes the gains of its sites, the
    remembered end of moves to them, and the loading pattern if that is showing.
    """

    def __init__(self, client: Client) -> None:
        self._client, self._traps, self._mask = client, client.get_traps(), client.get_mask()
        # The pattern outlasts a process that is killed, for its user to load.
        self._name = time.strftime("before-equalise-%Y%m%d-%H%M%S")
        self._is_varied = self._is_loading = False
        self._evenest: Array | None = None  # of the measurements that are still to be undone

    def __enter__(self) -> "Trial":
        self._client.save_pattern(self._name, overwrite=True)
        return self

    def vary(self, rows: Array, factors: Array) -> None:
        """Show the traps with the depths of these rows multiplied, until `undo`."""
        traps, amplitudes = self._traps, self._traps.amplitudes.copy()
        amplitudes[rows] *= np.sqrt(factors / np.average(factors, weights=amplitudes[rows] ** 2))
        self._is_varied = True
        move = self._client.move(traps.positions_um, amplitudes, traps.ids, shot=CALIBRATION_SHOT)
        if (outcome := self._client.wait(move).outcome) != "done":
            raise TuningError(f"the move that varies the traps' depths ended as {outcome!r}")

    def feedback(self, intensities: Array, strength: float) -> None:
        """Send one round. `vary` and `undo` come first, and find out what it will change."""
        known = [intensities] if self._evenest is None else [intensities, self._evenest]
        self._evenest = min(known, key=self._spread)
        self._client.feedback(intensities, strength=strength)

    def undo(self) -> str:
        """Bring back what was there, and say how exactly."""
        outcome = "the old depths are back"
        if self._is_varied:
            self._undo_moves()
        if self._evenest is not None and not self._undo_feedback(self._evenest):
            outcome += ", though moves to these traps end on a new mask with the old gains"
        self._is_varied, self._evenest = False, None
        return outcome

    def __exit__(self, kind: object, error: BaseException | None, trace: object) -> None:
        if error:
            try:
                outcome = self.undo()
            except SlmError as second:
                advice = f"clear the feedback, and load the saved pattern {self._name!r}"
                tell_not_back(error, second, advice)
                raise
            if isinstance(error, TuningError):
                error.args = (f"{error}; {outcome}",)
        with suppress(SlmError):  # a pattern that is left over does no harm
            self._client.delete_pattern(self._name)

    def _undo_moves(self) -> None:
        client, to = self._client, self._traps
        client.abort()  # Ctrl-C may have left one under way
        client.reset()  # the only way to learn whether these traps are the loading pattern
        self._is_loading = self._shows_old_mask()
        if not (
            self._is_loading
            or self._show_saved()
            or jump(client, positions_um=to.positions_um, amplitudes=to.amplitudes, ids=to.ids)
        ):
            client.load_pattern(self._name)

    def _undo_feedback(self, evenest: Array) -> bool:
        """Show the old gains and have the daemon keep them. Tell whether it kept the mask too.

        Feedback that changes nothing makes them the sites' gains, and its mask their end. With the
        evenest measurement they are the daemon's `best` gains as well.
        """
        client = self._client
        if not self._show_saved():
            with Undo(client):
                client.load_pattern(self._name)
                client.feedback(evenest, strength=_NO_STRENGTH)
            return False
        client.feedback(evenest, strength=_NO_STRENGTH)
        if not (is_kept := self._shows_old_mask()):  # the daemon has made it a little more even
            self._show_saved()
        return is_kept

    def _show_saved(self) -> bool:
        """Show the old mask and keep the loading pattern. The method "wgs" may not allow both."""
        if self._is_loading:
            self._client.load_pattern(self._name)
        return self._is_loading or jump(self._client, pattern=self._name, ids=self._traps.ids)

    def _shows_old_mask(self) -> bool:
        return np.array_equal(self._client.get_mask(), self._mask)

    def _spread(self, intensities: Array) -> float:
        known = ~np.isnan(intensities)
        return spread(intensities[known] / self._traps.amplitudes[known] ** 2)
