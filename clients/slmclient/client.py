"""A synchronous client: its methods are ops of docs/reference/protocol.md."""

from __future__ import annotations

from collections.abc import Generator, Iterable
from dataclasses import fields
from functools import cache
from typing import TYPE_CHECKING, Any, Literal, TypedDict, TypeVar, Unpack

import msgpack
import zmq

from slmclient._connection import DEFAULT_ENDPOINT, Connection
from slmclient.replies import Correction, Move, Record, Status, Traps, Update

if TYPE_CHECKING:
    import numpy as np
    from numpy.typing import ArrayLike, NDArray

__all__ = ["DEFAULT_ENDPOINT", "Client"]

Reply = TypeVar("Reply")


class MoveOptions(TypedDict, total=False):
    """What `move` and `rearrange` share. None is the same as leaving one out."""

    pattern: str | None  # a saved one to end on, in place of the positions and amplitudes
    step_um: float | None
    profile: Literal["linear", "minimum_jerk"] | None
    fade_frames: int | None
    min_distance_um: float | None
    floor: float | None
    detour: bool
    within_layers: bool
    prepare: bool
    frame_period_ms: float | None
    shot: str | int | None


class Client(Connection):
    """A connection to a daemon, for one thread at a time.

    Calls raise RequestError if the daemon refuses and NoReplyError after `timeout_s`, which each
    call can override. The client stays usable after both, and across a restart of the daemon.
    It never sends a request twice. To retry one safely, give both calls the same `request_id`.

    `keys` is a client's folder from `slmserver keygen`. `holder` is its name for the lease.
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
        positions_um: ArrayLike | None = None,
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
        target_um: ArrayLike | None = None,
        amplitudes: ArrayLike | None = None,
        *,
        partial: bool = False,
        keep_spare: bool = False,
        species: ArrayLike | None = None,
        target_species: ArrayLike | None = None,
        request_id: str | None = None,
        timeout_s: float | None = None,
        **options: Unpack[MoveOptions],
    ) -> Move:
        """Fill the targets with the atoms of the `occupied` traps. It returns as `move` does.

        With `pattern`, the reply's `ids` are those of all the pattern's traps, in its order. After
        a `partial` fill the atoms are then in the traps `ids[k] for k in filled`.
        """
        keys = {"occupied": occupied, "target_um": target_um, "amplitudes": amplitudes, **options}
        keys |= {"partial": partial, "keep_spare": keep_spare}
        keys |= {"species": species, "target_species": target_species}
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

    def feedback(
        self,
        intensities: ArrayLike | None = None,
        *,
        strength: float | None = None,
        clear: bool = False,
        best: bool = False,
        request_id: str | None = None,
        timeout_s: float | None = None,
    ) -> Correction:
        """Correct the depths by each trap's measured intensity, in any unit; NaN skips a trap.

        Or else `clear` all gains, or go back to the `best`: those that gave the least spread.
        """
        keys: dict[str, Any] = {"intensities": intensities, "strength": strength, "clear": clear}
        keys |= {"best": True} if best else {}  # an older daemon does not know the key
        return _as(Correction, self._call("feedback", timeout_s, id=request_id, **keys))

    def calibrate(
        self,
        *,
        off: Iterable[str] = (),
        revert: Iterable[str] = (),
        timeout_s: float | None = None,
        **layers: Any,
    ) -> dict[str, Any]:
        """Set layers, switch them `off`, or `revert` them to the config's. Returns them all."""
        names = {"off": off, "revert": revert}
        layers |= {key: [x] if isinstance(x, str) else list(x) for key, x in names.items()}
        return _fields(self._call("calibrate", timeout_s, patient=True, **layers))

    def get_calibration(
        self, *, maps: bool = False, timeout_s: float | None = None
    ) -> dict[str, Any]:
        """The layers in force. With `maps`, the key of that name has the large ones as arrays."""
        reply = _fields(self._call("get_calibration", timeout_s, maps=maps or None))
        if maps:
            import numpy as np

            reply["maps"] = {
                name: np.frombuffer(bytearray(packed["data"]), "<f4").reshape(packed["shape"])
                for name, packed in reply["maps"].items()
            }
        return reply

    def from_camera(
        self, positions_px: ArrayLike, *, timeout_s: float | None = None
    ) -> NDArray[np.float64]:
        """N x 2 columns and rows of the camera, as N x 2 micrometres."""
        import numpy as np

        reply = self._call("from_camera", timeout_s, positions_px=positions_px)
        return np.array(reply["positions_um"])

    def show_mask(
        self,
        mask: ArrayLike,
        *,
        calibrate: bool = False,
        allow_flat: bool = False,
        timeout_s: float | None = None,
    ) -> int:
        """Show (height, width) uint8 levels as they are, or calibrated as 256ths of a wave.

        A mask of one level focuses the whole beam into one spot, and so needs `allow_flat`.
        """
        import numpy as np

        greys = np.asarray(mask)
        if greys.dtype != np.uint8:
            raise TypeError(f"a mask must be uint8, not {greys.dtype}")
        keys: dict[str, Any] = {"shape": greys.shape, "data": greys.tobytes()}
        keys |= {"allow_flat": True} if allow_flat else {}  # an older daemon does not know the key
        return int(self._call("show_mask", timeout_s, calibrate=calibrate, **keys)["frame"])

    def get_focal_plane(
        self,
        z_um: float = 0.0,
        *,
        window_um: list[float] | None = None,
        timeout_s: float | None = None,
    ) -> tuple[NDArray[np.float32], list[float]]:
        """The computed intensity in a plane, and its left, right, top and bottom edges in um.

        `window_um` gives those edges for a close-up, in place of the whole field of view.
        """
        import numpy as np

        keys: dict[str, Any] = {} if window_um is None else {"window_um": window_um}
        reply = self._call("get_focal_plane", timeout_s, z_um=z_um, **keys)
        image = np.frombuffer(bytearray(reply["data"]), "<f4").reshape(reply["shape"])
        return image, reply["extent_um"]

    def save_pattern(
        self, name: str, *, overwrite: bool = False, timeout_s: float | None = None
    ) -> None:
        """Keep the mask and the traps that are showing, across restarts."""
        self._call("save_pattern", timeout_s, name=name, overwrite=overwrite)

    def load_pattern(self, name: str, *, timeout_s: float | None = None) -> int:
        """Show a saved pattern in one step, as the loading pattern. Returns the frame's number."""
        return int(self._call("load_pattern", timeout_s, name=name)["frame"])

    def delete_pattern(self, name: str, *, timeout_s: float | None = None) -> None:
        self._call("delete_pattern", timeout_s, name=name)

    def list_patterns(self, *, timeout_s: float | None = None) -> list[str]:
        return list(self._call("list_patterns", timeout_s)["names"])

    def lease(
        self, duration_s: float = 60.0, *, force: bool = False, timeout_s: float | None = None
    ) -> None:
        """Let only this client's `holder` change anything, until it is idle for `duration_s`."""
        self._call("lease", timeout_s, duration_s=duration_s, force=force)

    def release(self, *, force: bool = False, timeout_s: float | None = None) -> None:
        """End the lease; with `force`, somebody else's too."""
        self.lease(0, force=force, timeout_s=timeout_s)

    def recover(self, *, restart: bool = False, timeout_s: float | None = None) -> bool:
        """Mend whatever fault there is. Returns whether the daemon is restarting to do so."""
        return bool(self._call("recover", timeout_s, patient=True, restart=restart)["restarting"])

    def events(self, idle_s: float = 1.0) -> Generator[tuple[str, dict[str, Any]], None, None]:
        """The telemetry's topics and fields, for ever, with ("idle", {}) after a quiet `idle_s`.

        It follows the daemon across a restart, and raises NoReplyError if that stays away.
        """
        while True:
            status = self.status()
            endpoint = status.telemetry or ""
            if endpoint.startswith("tcp") and self.endpoint.startswith("tcp"):
                endpoint = f"{self.endpoint.rpartition(':')[0]}:{endpoint.rpartition(':')[2]}"
            with self._open(zmq.SUB, endpoint, subscribe=b"") as socket:
                while True:
                    while socket.poll(int(1e3 * idle_s)):
                        topic, fields = socket.recv_multipart()
                        yield topic.decode(), msgpack.unpackb(fields)
                    yield "idle", {}
                    if self.status().boot_id != status.boot_id:
                        break

    def _plan(
        self, op: str, keys: dict[str, Any], request_id: str | None, timeout_s: float | None
    ) -> Move:
        patient = bool(keys.get("prepare"))
        for flag in ("detour", "keep_spare", "within_layers"):  # which an older daemon may lack
            keys[flag] = keys.get(flag) or None
        return _as(Move, self._call(op, timeout_s, patient=patient, id=request_id, **keys))


def _fields(reply: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in reply.items() if key not in ("ok", "id")}


def _number(sequence: Move | int | None) -> int | None:
    return sequence.sequence if isinstance(sequence, Move) else sequence


def _as(kind: type[Reply], reply: dict[str, Any]) -> Reply:
    """A newer daemon may send more, and an older one less."""
    return kind(**{name: reply[name] for name in _names(kind) if name in reply})  # type: ignore[arg-type]


@cache
def _names(kind: Any) -> list[str]:
    return [field.name for field in fields(kind)]
