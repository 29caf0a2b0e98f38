"""A synchronous client: one method for each op of docs/protocol.md."""

from __future__ import annotations

from dataclasses import fields
from typing import TYPE_CHECKING, Any, Literal, TypedDict, TypeVar, Unpack

from slmclient._connection import DEFAULT_ENDPOINT, Connection
from slmclient.replies import Move, Record, Status, Traps, Update

if TYPE_CHECKING:
    import numpy as np
    from numpy.typing import ArrayLike, NDArray

__all__ = ["DEFAULT_ENDPOINT", "Client"]

Reply = TypeVar("Reply")


class MoveOptions(TypedDict, total=False):
    """What `move` and `rearrange` share. None is the same as leaving one out."""

    step_um: float | None
    profile: Literal["linear", "minimum_jerk"] | None
    fade_frames: int | None
    min_distance_um: float | None
    prepare: bool
    frame_period_ms: float | None
    shot: str | int | None


class Client(Connection):
    """A connection to a daemon, for one thread at a time.

    Calls raise RequestError if the daemon refuses and NoReplyError after `timeout_s`, which each
    call can override. The client stays usable after both, and across a restart of the daemon.
    It never sends a request twice. To retry one safely, give both calls the same `request_id`.
    """

    def status(self, *, timeout_s: float | None = None) -> Status:
        return _as(Status, self._call("status", timeout_s))

    def set_traps(
        self,
        positions_um: ArrayLike,
        amplitudes: ArrayLike | None = None,
        ids: ArrayLike | None = None,
        *,
        request_id: str | None = None,
        timeout_s: float | None = None,
    ) -> Update:
        """Show traps at N x 2 or N x 3 positions, and return once the driver has the mask.

        `amplitudes` are relative field amplitudes. A trap keeps its phase by id; ids default to
        0..N-1.
        """
        keys: dict[str, Any] = {"positions_um": positions_um, "amplitudes": amplitudes, "ids": ids}
        return _as(Update, self._call("set_traps", timeout_s, id=request_id, **keys))

    def get_traps(
        self,
        sequence: Move | int | None = None,
        index: int | None = None,
        *,
        timeout_s: float | None = None,
    ) -> Traps:
        """The traps on the panel, or those of a sequence's frame: by default its last."""
        import numpy as np

        reply = self._call("get_traps", timeout_s, sequence=_number(sequence), index=index)
        return _as(Traps, {k: np.array(v) if isinstance(v, list) else v for k, v in reply.items()})

    def get_mask(
        self,
        sequence: Move | int | None = None,
        index: int | None = None,
        *,
        timeout_s: float | None = None,
    ) -> NDArray[np.uint8]:
        """The (height, width) grey levels that the driver was last given, or a sequence's."""
        import numpy as np

        reply = self._call("get_mask", timeout_s, sequence=_number(sequence), index=index)
        return np.frombuffer(bytearray(reply["data"]), np.uint8).reshape(reply["shape"])

    def move(
        self,
        positions_um: ArrayLike,
        amplitudes: ArrayLike | None = None,
        ids: ArrayLike | None = None,
        *,
        request_id: str | None = None,
        timeout_s: float | None = None,
        **options: Unpack[MoveOptions],
    ) -> Move:
        """Take the traps to new places, fading out those left out and fading in new ids.

        Returns as the move starts or, with `prepare=True`, once every frame is solved.
        """
        keys = {"positions_um": positions_um, "amplitudes": amplitudes, "ids": ids, **options}
        return self._plan("move", keys, request_id, timeout_s)

    def rearrange(
        self,
        occupied: ArrayLike,
        target_um: ArrayLike,
        amplitudes: ArrayLike | None = None,
        *,
        partial: bool = False,
        within_layers: bool = False,
        request_id: str | None = None,
        timeout_s: float | None = None,
        **options: Unpack[MoveOptions],
    ) -> Move:
        """Fill the targets with the atoms of the `occupied` traps. It returns as `move` does."""
        keys = {"occupied": occupied, "target_um": target_um, "amplitudes": amplitudes, **options}
        keys |= {"partial": partial, "within_layers": within_layers}
        return self._plan("rearrange", keys, request_id, timeout_s)

    def arm(
        self,
        sequence: Move | int,
        trigger: Literal["software", "hardware", "none"] = "software",
        *,
        each_frame: bool = False,
        trigger_timeout_s: float | None = None,
        frame_period_ms: float | None = None,
        shot: str | int | None = None,
        request_id: str | None = None,
        timeout_s: float | None = None,
    ) -> int:
        """Make a prepared sequence wait for its trigger. Returns how many it expects."""
        reply = self._call(
            "arm",
            timeout_s,
            patient=True,
            id=request_id,
            sequence=_number(sequence),
            trigger=trigger,
            each_frame=each_frame,
            trigger_timeout_s=trigger_timeout_s,
            frame_period_ms=frame_period_ms,
            shot=shot,
        )
        return int(reply["triggers_expected"])

    def trigger(
        self,
        sequence: Move | int | None = None,
        *,
        request_id: str | None = None,
        timeout_s: float | None = None,
    ) -> int:
        """Trigger the armed sequence, and return at once with how many triggers it has had."""
        reply = self._call("trigger", timeout_s, id=request_id, sequence=_number(sequence))
        return int(reply["triggers_seen"])

    def wait(self, sequence: Move | int | None = None, *, timeout_s: float | None = None) -> Record:
        """Wait for a run to end, by default the latest. Check the record's `outcome`."""
        return _as(Record, self._call("wait", timeout_s, patient=True, sequence=_number(sequence)))

    def abort(
        self, sequence: Move | int | None = None, *, timeout_s: float | None = None
    ) -> list[int]:
        """Stop or discard a sequence, by default whatever is under way. Returns those it ended."""
        return list(self._call("abort", timeout_s, sequence=_number(sequence))["aborted"])

    def reset(self, *, request_id: str | None = None, timeout_s: float | None = None) -> int:
        """Go back to the mask of the last `set_traps` in one step. Returns the frame's number."""
        return int(self._call("reset", timeout_s, id=request_id)["frame"])

    def _plan(
        self, op: str, keys: dict[str, Any], request_id: str | None, timeout_s: float | None
    ) -> Move:
        patient = bool(keys.get("prepare"))
        return _as(Move, self._call(op, timeout_s, patient=patient, id=request_id, **keys))


def _number(sequence: Move | int | None) -> int | None:
    return sequence.sequence if isinstance(sequence, Move) else sequence


def _as(kind: type[Reply], reply: dict[str, Any]) -> Reply:
    """A newer daemon may send more, and an older one less."""
    names = [field.name for field in fields(kind)]  # type: ignore[arg-type]
    return kind(**{name: reply[name] for name in names if name in reply})
