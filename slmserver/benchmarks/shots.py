"""`slmserver bench shot`: planning, constant depth, playback and reset, through the daemon."""

import time
from typing import Any

import numpy as np
from rich.progress import Progress

from slmclient import Client
from slmserver.arrays import Bools
from slmserver.benchmarks import measuring
from slmserver.motion.tasks import square
from slmserver.service.process import daemon_process

_CONFIG = "[solver]\nhold_efficiency = 0.76\nparking_um = [[94.0, 93.5]]\n"
_FILLING = 0.79
_PLAYS_A_ROUND = 5

LABELS = {
    "frame_ms": "one frame's solve, median (ms)",
    "plan_ms": "planning 1024 atoms, median (ms)",
    "plan_frames": "    in frames",
    "plan_10000_ms": "planning 10,000 atoms, median (ms)",
    "reset_ms": "reset round trip, median (ms)",
    "reset_frames": "    in frames",
    "q_min": "q_min through fade and move, worst",
    "depth_given_up": "depth given up at the end",
    "frames_played": "frames played at 1 kHz",
    "late_percent": "    late (%)",
}


def bench_shot(rounds: int, backend: str, seed: int, progress: Progress) -> dict[str, Any]:
    """Each round loads 36 x 36 sites anew, prepares the way to 32 x 32, and plays it."""
    rng = np.random.default_rng(seed)
    frame_ms, plan_ms, large_ms, reset_ms, records = [], [], [], [], []
    with (
        daemon_process("--backend", backend, config=_CONFIG, quiet=True) as (endpoint, _),
        Client(endpoint, measuring.TIMEOUT_S) as client,
    ):
        client.set_traps(square(36, 5.0))
        for _ in progress.track(range(rounds), description="shot"):
            occupied, began_s = _load(rng, 36), time.perf_counter()
            move = client.rearrange(occupied, square(32, 5.0), prepare=True)
            solving_ms = 1e3 * (time.perf_counter() - began_s) - move.plan_ms
            frame_ms.append(solving_ms / move.frames)
            plan_ms.append(move.plan_ms)
            for _ in range(_PLAYS_A_ROUND):
                client.arm(move, frame_period_ms=1.0)
                client.trigger(move)
                records.append(client.wait(move))
                began_s = time.perf_counter()
                client.reset()
                reset_ms.append(1e3 * (time.perf_counter() - began_s))
        for _ in range(rounds):
            client.set_traps(square(113, 1.6))
            large_ms.append(client.rearrange(_load(rng, 113), square(100, 1.6)).plan_ms)
            client.abort()
    frame, plan, large, reset = (
        float(np.median(x)) for x in (frame_ms, plan_ms, large_ms, reset_ms)
    )
    played = sum(record.frames_shown for record in records)
    return {
        "frame_ms": frame,
        "plan_ms": plan,
        "plan_frames": plan / frame,
        "plan_10000_ms": large,
        "reset_ms": reset,
        "reset_frames": reset / frame,
        "q_min": min(record.q_min or 0 for record in records),
        "depth_given_up": max(record.depth_given_up or 0 for record in records),
        "frames_played": played,
        "late_percent": 100 * sum(record.late_frames for record in records) / played,
    }


def _load(rng: np.random.Generator, side: int) -> Bools:
    return rng.permutation(side**2) < round(_FILLING * side**2)
