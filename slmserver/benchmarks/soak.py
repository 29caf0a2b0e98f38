"""`slmserver soak`: many frames through a real daemon, to show that nothing is lost or leaks."""

import json
import time
from array import array
from contextlib import suppress

import numpy as np

from slmclient import Client, SlmError
from slmserver import console
from slmserver.benchmarks import measuring
from slmserver.motion.tasks import square
from slmserver.service.process import daemon_process

_CONFIG = """
slm = { width = 128, height = 128 }
solver = { backend = "cpu" }
driver = { frame_period_ms = 0.0, history_frames = 16 }
"""
_PARTS = 20  # the memory is read after each; the first two are the warm-up
_FLAT_MB = 5.0


def run_soak(frames: int, as_json: bool) -> bool:
    """Whether every frame was shown, in order, in flat memory."""
    sites_um, latencies_ms, memory_mb, shown = square(4, 20.0), array("d"), [], 0
    with (
        daemon_process(config=_CONFIG, quiet=True) as (endpoint, process),
        Client(endpoint, measuring.TIMEOUT_S) as client,
        console.progress_bar() as progress,
    ):
        last = client.set_traps(sites_um).frame
        for part in progress.track(range(_PARTS), description="soaking"):
            for step in range(part * frames // _PARTS, (part + 1) * frames // _PARTS):
                positions_um = sites_um * (1 + 0.2 * np.sin(step / 50))
                began_s = time.perf_counter()
                with suppress(SlmError):
                    number = client.set_traps(positions_um).frame
                    shown, last = shown + (number == last + 1), number
                latencies_ms.append(1e3 * (time.perf_counter() - began_s))
            memory_mb.append(measuring.memory_mb(process.pid))
        faults = client.status().faults

    p50, p99, most = np.percentile(latencies_ms, [50, 99, 100]).tolist()
    results = {
        "frames": frames,
        "lost": frames - shown,
        "p50_ms": p50,
        "p99_ms": p99,
        "max_ms": most,
        "memory_mb": memory_mb[-1],
        "memory_growth_mb": memory_mb[-1] - memory_mb[1],
    }
    passed = shown == frames and not faults and results["memory_growth_mb"] < _FLAT_MB
    if as_json:
        print(json.dumps({**results, "faults": faults, "passed": passed}))
    else:
        rows = [(key, f"{value:.6g}") for key, value in results.items()]
        rows += [*faults.items(), ("result", "passed" if passed else "FAILED")]
        console.print_table("soak, 128 x 128 panel", ["", ""], rows)
    return passed
