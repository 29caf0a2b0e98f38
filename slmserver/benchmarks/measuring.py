"""What the demo and the benchmark share."""

import json
import time
from collections.abc import Sequence
from typing import Any

import numpy as np
import psutil
from numpy.typing import ArrayLike

from slmclient import Client
from slmserver.arrays import Complexes, Floats
from slmserver.optics import Optics

TIMEOUT_S = 120.0
BLAS_SPIN_S = 0.3  # BLAS threads spin for a while after a product, on the cores to be timed


def config_text(optics: Optics, **tables: dict[str, Any]) -> str:
    """A daemon's config file, for these optics and with these other tables."""
    settings = optics.settings()
    panel = {key: settings.pop(key) for key in ("width", "height", "pitch_um")}
    return "".join(
        f"{table}.{key} = {json.dumps(value)}\n"
        for table, keys in {"slm": panel, "optics": settings, **tables}.items()
        for key, value in keys.items()
        if value is not None
    )


def timed_update(client: Client, positions_um: Floats, amplitudes: Floats) -> dict[str, float]:
    """One set_traps: the milliseconds of each stage and, as "round_trip", of the whole call."""
    began_s = time.perf_counter()
    update = client.set_traps(positions_um, amplitudes)
    round_trip_ms = 1e3 * (time.perf_counter() - began_s)
    stages_ms = dict(update.timing_ms)
    in_daemon_ms = stages_ms.pop("total")
    return {
        **stages_ms,
        "client_and_sockets": round_trip_ms - in_daemon_ms,
        "round_trip": round_trip_ms,
    }


def middle_half(frames_um: Floats) -> Floats:
    """The part of a move in which no trap is on a lattice."""
    return frames_um[len(frames_um) // 4 : 3 * len(frames_um) // 4]


def there_and_back(frames_um: Floats) -> Floats:
    """A path that can be gone through again and again with no jump."""
    return np.concatenate([frames_um, frames_um[-2:0:-1]])


def typical_ratio(turns_ms: ArrayLike, other_turns_ms: ArrayLike) -> float:
    """Of (turns, frames) times. Each turn is set against its neighbour, as clocks drift."""
    ours, theirs = (np.median(np.asarray(ms), axis=1) for ms in (turns_ms, other_turns_ms))
    return float(np.median(ours / theirs))


def latency(timings_ms: Sequence[dict[str, float]]) -> dict[str, float]:
    median, p99 = np.percentile([timing["round_trip"] for timing in timings_ms], [50, 99]).tolist()
    return {"median_ms": median, "p99_ms": p99}


def realized_field(client: Client) -> Complexes:
    traps = client.get_traps()
    return np.sqrt(traps.intensities) * np.exp(1j * traps.phases_rad)


def memory_mb(pid: int) -> float:
    # In a Windows virtual environment, python.exe is a launcher and the daemon is its child.
    process = psutil.Process(pid)
    return sum(p.memory_info().rss for p in [process, *process.children(recursive=True)]) / 1e6
