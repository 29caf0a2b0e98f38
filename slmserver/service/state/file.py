"""The format of the saved state and of named patterns. See docs/reference/trap-files.md.

Every version that was released must stay readable; tests/data has a file of each.
"""

import io
import json
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from slmserver.arrays import Floats
from slmserver.backends.base import Spots
from slmserver.solver import Frame, Solver, figures
from slmserver.solver.aim import Aim
from slmserver.solver.traps import Traps

VERSION = 2  # 1 is the same, but for a frame's `factors`, `exact` and `boosts`
_FIGURES = ("iterations", "uniformity", "efficiency", "q_min", "max_phase_step_rad")
_SHOWN, _LOADING = "shown", "loading"


class StateError(ValueError):
    """A file that this daemon cannot use. The message completes "the file ..."."""


@dataclass(frozen=True, eq=False)
class State:
    """The contents of a state file or of a pattern's file."""

    shown: Frame | None = None
    loading: Frame | None = None
    measured: tuple[Floats, ...] = ()
    #: For each changed layer: its value, and the digest of the config's when it was changed.
    layers: dict[str, tuple[Any, str]] = field(default_factory=dict)
    name: str | None = None  # of a pattern


def write_state(file: Any, state: State, solver: Solver) -> None:
    """Write a state to an open file, with the optics that it is for."""
    arrays: dict[str, Any] = {f"measured.{k}": table for k, table in enumerate(state.measured)}
    frames: dict[str, Any] = {}
    for key, frame in ((_SHOWN, state.shown), (_LOADING, state.loading)):
        if frame is not None and key == _LOADING and frame is state.shown:
            frames[key] = _SHOWN
        elif frame is not None:
            frames[key] = _pack(frame, key, arrays)
    for name, (value, _) in state.layers.items():
        if value is not None:
            arrays[f"layer.{name}"] = value
    header = {
        "version": VERSION,
        "name": state.name,
        "optics": solver.optics.settings(),
        "parking": _parking(solver),
        "frames": frames,
        "measured": len(state.measured),
        "layers": {name: digest for name, (_, digest) in state.layers.items()},
    }
    np.savez(file, header=np.frombuffer(json.dumps(header).encode(), np.uint8), **arrays)


def read_state(data: bytes, solver: Solver) -> State:
    """Read a file's bytes, or raise StateError. The archive's checksums find any damage."""
    try:
        with np.load(io.BytesIO(data), allow_pickle=False) as archive:
            arrays = dict(archive)
        header = json.loads(arrays["header"].tobytes())
        if header["version"] not in range(1, VERSION + 1):
            raise StateError(f"has format {header['version']}, from a newer slmserver")
        for key, value in json.loads(json.dumps(solver.optics.settings())).items():
            if (saved := header["optics"][key]) != value:
                raise StateError(f"is for other optics: its {key} is {saved}, not {value}")
        frames: dict[str, Frame] = {}
        for key, entry in header["frames"].items():
            frames[key] = frames[entry] if entry == _SHOWN else _unpack(entry, key, arrays, solver)
            if entry != _SHOWN and header["parking"] != _parking(solver):
                frames[key] = _reparked(frames[key], header["parking"]["hold_efficiency"], solver)
        return State(
            frames.get(_SHOWN),
            frames.get(_LOADING),
            tuple(arrays[f"measured.{k}"] for k in range(header["measured"])),
            {
                name: (_plain(arrays.get(f"layer.{name}")), d)
                for name, d in header["layers"].items()
            },
            header["name"],
        )
    except StateError:
        raise
    except Exception as error:
        raise StateError(f"is damaged ({type(error).__name__}: {error})") from None


def read_name(file: Any) -> str:
    """Read only the name from a pattern's file."""
    with np.load(file, allow_pickle=False) as archive:
        return str(json.loads(archive["header"].tobytes())["name"])


def _plain(array: Any) -> Any:
    return array if array is None or array.ndim else array.item()


def _parking(solver: Solver) -> dict[str, Any]:
    return {"hold_efficiency": solver.hold_efficiency, "parking_um": solver.parking_um.tolist()}


def _pack(frame: Frame, key: str, arrays: dict[str, Any]) -> dict[str, Any]:
    aim = frame.aim
    values = {"mask": frame.mask, **aim.traps._asdict()}
    values |= {f"spot_{name}": array for name, array in frame.spots._asdict().items()}
    values |= {"gains": aim.gains, "factors": aim.pixel_factors, "boosts": aim.boosts}
    arrays |= {f"{key}.{name}": array for name, array in values.items() if array is not None}
    entry = {"share": aim.share, "calibration": frame.calibration, "exact": aim.crosstalk_measured}
    return {name: getattr(frame, name) for name in _FIGURES} | entry


def _unpack(entry: dict[str, Any], key: str, arrays: dict[str, Any], solver: Solver) -> Frame:
    own = {name.partition(".")[2]: a for name, a in arrays.items() if name.startswith(key + ".")}
    for array in own.values():
        array.flags.writeable = False
    spots, count = Spots(*(own[f"spot_{name}"] for name in Spots._fields)), len(own["ids"])
    if own["mask"].shape != solver.optics.shape or own["mask"].dtype != np.uint8:
        raise ValueError("the mask does not fit the panel")
    if not all(len(array) >= count and np.isfinite(array).all() for array in spots):
        raise ValueError("the traps' fields are not all there")
    if own["positions_um"].shape != (count, 3) or own["amplitudes"].shape != (count,):
        raise ValueError("the traps are not all there")
    aim = Aim(
        Traps(*(own[name] for name in Traps._fields)),
        gains=own.get("gains"),
        share=entry["share"],
        boosts=own["boosts"] if np.any(own.get("boosts", 1) != 1) else None,
        pixel_factors=own.get("factors"),
        crosstalk_measured=entry.get("exact", False),
    )
    stored, real = {name: entry[name] for name in _FIGURES}, aim.real(spots.field)[:count]
    if aim.boosts is not None:  # some files have the uniformity against the boosted depths
        stored["uniformity"] = figures.uniformity(real, aim.wanted)
    return Frame(
        mask=own["mask"],
        field=real,
        timing_ms={},
        aim=aim,
        spots=spots,
        calibration=entry["calibration"],
        **stored,
    )


def _reparked(frame: Frame, old_hold_efficiency: float | None, solver: Solver) -> Frame:
    """The same traps with the solver's parking spots, still dark, to be solved again.

    All frames' shares of the light scale alike, so a sort's end stays as deep as its start. That
    needs the old share to have been held, since a pattern's file lacks its start's efficiency.
    """
    if not len(frame.ids):
        return frame
    origin = np.append(np.arange(len(frame.ids)), np.full(len(solver.parking_um), -1))
    held = solver.hold_efficiency
    share = frame.aim.share * held / (old_hold_efficiency or 1.0) if held else 1.0
    aim = Aim(frame.aim.traps, frame.aim.gains, share)
    return replace(frame, aim=aim, spots=frame.spots.carried(origin), calibration="")
