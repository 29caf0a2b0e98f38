"""`slmserver bench`.

The baseline and the daemon take turns, so that both meet the same clock speeds and neighbours.
"""

import json
import platform
import time
from contextlib import ExitStack
from importlib.util import find_spec
from itertools import cycle
from typing import Any

import numpy as np
from rich.progress import Progress

from slmclient import Client
from slmserver import console
from slmserver.arrays import Floats
from slmserver.backends.cpu.backend import usable_cores
from slmserver.benchmarks import measuring
from slmserver.benchmarks.baseline import Baseline
from slmserver.benchmarks.gpu_host import bench_gpu_host
from slmserver.benchmarks.installations import in_turns
from slmserver.benchmarks.lab_shots import bench_lab_shots
from slmserver.benchmarks.overhead import bench_overhead
from slmserver.benchmarks.scaling import bench_budget, bench_calibration, bench_panel, bench_scale
from slmserver.benchmarks.serial import bench_serial
from slmserver.benchmarks.shots import LABELS, bench_shot
from slmserver.config.tables import ConfigError
from slmserver.motion.tasks import LAB_TASKS, PAPER_MS, TASKS, make_task, task_optics
from slmserver.optics import Optics
from slmserver.service.process import daemon_process

_FRAMES_A_ROUND = 50
_WARM_UP_FRAMES = 3

_TABLES = {
    "scale": bench_scale,
    "calibration": bench_calibration,
    "budget": bench_budget,
    "panel": bench_panel,
    "serial": bench_serial,
    "gpu-host": bench_gpu_host,
}


def run_bench(
    names: list[str],
    rounds: int,
    backend: str,
    seed: int,
    peers: bool,
    against: str | None,
    as_json: bool,
) -> None:
    """`against` is the Python of another installation, to take turns with."""
    if peers and not (find_spec("slmsuite") and find_spec("finufft")):
        raise ConfigError(
            "--peers needs slmserver's extra `peers`, which brings slmsuite and finufft"
        )
    with console.progress_bar() as progress:
        settings = rounds, backend, seed, progress
        tasks = {
            name: _bench_task(name, *settings, peers, against)
            for name in names
            if name in TASKS + LAB_TASKS
        }
        tables = {name: _TABLES[name](*settings) for name in names if name in _TABLES}
        if "overhead" in names:
            tables["overhead"] = bench_overhead(*settings, against)
        shot = None
        if "shot" in names:
            tables |= bench_lab_shots(*settings, against)
            shot = bench_shot(*settings)
    machine = f"{platform.system()} {platform.machine()}, {usable_cores()} cores"
    if as_json:
        print(json.dumps({"machine": machine, "tasks": tasks, "shot": shot, **tables}))
        return
    if tasks:
        _print_tasks(tasks, machine)
    tables |= {f"{name} task, others": task["peers"] for name, task in tasks.items() if peers}
    for title, entries in tables.items():
        cells = [
            [f"{x:.4g}" if isinstance(x, float) else str(x) for x in e.values()] for e in entries
        ]
        lines = [list(entries[0]), *cells]
        if title in ("overhead", "lab_shots"):  # few cases, and many figures
            lines = [list(column) for column in zip(*lines, strict=True)]
        console.print_table(f"{title}: {machine}", lines[0], lines[1:])
    if shot:
        rows = [(label, f"{shot[key]:.4g}") for key, label in LABELS.items()]
        console.print_table(f"whole shots: {machine}", ["figure", "value"], rows)


def _print_tasks(tasks: dict[str, dict[str, Any]], machine: str) -> None:
    def row(label: str, key: str, style: str) -> list[str]:
        values = [result[key] for result in tasks.values()]
        return [label, *("" if value is None else style.format(value) for value in values)]

    rows = [
        row("back end", "backend", "{}"),
        row("traps", "traps", "{}"),
        row("round trips timed", "samples", "{}"),
        row("published update in NumPy (ms)", "baseline_ms", "{:.0f}"),
        row("round trip, median (ms)", "median_ms", "{:.1f}"),
        row("round trip, p99 (ms)", "p99_ms", "{:.1f}"),
        row("[bold]speed-up", "speedup", "[bold]{:.1f}x"),
        row("paper's update on an A800 (ms)", "paper_ms", "{:.2f}"),
        row("daemon's memory (MB)", "memory_mb", "{:.0f}"),
    ]
    if any("against_ms" in result for result in tasks.values()):
        rows.append(row("other installation, median (ms)", "against_ms", "{:.1f}"))
        rows.append(row("[bold]our speed over it", "speed_over_against", "[bold]{:.2f}x"))
    console.print_table(f"set_traps, five iterations: {machine}", ["", *tasks], rows)
    stages = [result["stages_ms"] for result in tasks.values()]
    rows = [[stage, *(f"{each[stage]:.2f}" for each in stages)] for stage in stages[0]]
    console.print_table("median of each stage (ms)", ["", *tasks], rows)


def _bench_task(
    name: str,
    rounds: int,
    backend: str,
    seed: int,
    progress: Progress,
    peers: bool,
    against: str | None,
) -> dict[str, Any]:
    frames_um, amplitudes = make_task(name, seed)
    optics, path_um = task_optics(name), measuring.there_and_back(measuring.middle_half(frames_um))
    path, config = cycle(path_um), measuring.config_text(optics, solver={"backend": backend})
    timings_ms, baseline_ms, memory_mb = [], [], 0.0
    others = _peers(optics, path_um[0], amplitudes) if peers else {}
    theirs: dict[str, list[dict[str, float]]] = {label: [] for label in others}
    with ExitStack() as stack:
        endpoint, process = stack.enter_context(daemon_process(config=config, quiet=True))
        client = stack.enter_context(Client(endpoint, measuring.TIMEOUT_S))
        in_use = client.status().backend
        client.set_traps(next(path), amplitudes)
        for _ in progress.track(range(rounds), description=name):
            pixels = np.exp(2j * np.pi / 256 * client.get_mask())
            baseline = Baseline(optics, pixels, measuring.realized_field(client))
            positions_um = next(path)
            began_s = time.perf_counter()
            baseline.update(positions_um, amplitudes)
            baseline_ms.append(1e3 * (time.perf_counter() - began_s))
            for label, other in others.items():
                time.sleep(measuring.BLAS_SPIN_S)
                theirs[label].append(other.time_frame(positions_um))
            time.sleep(measuring.BLAS_SPIN_S)
            client.set_traps(positions_um, amplitudes)
            for frame in range(_WARM_UP_FRAMES + _FRAMES_A_ROUND):
                timing_ms = measuring.timed_update(client, next(path), amplitudes)
                if frame >= _WARM_UP_FRAMES:
                    timings_ms.append(timing_ms)
            memory_mb = max(memory_mb, measuring.memory_mb(process.pid))
    latency = measuring.latency(timings_ms)
    stages = [stage for stage in timings_ms[0] if stage != "round_trip"]
    result = {
        "backend": in_use,
        "traps": len(amplitudes),
        "samples": len(timings_ms),
        "baseline_ms": float(np.median(baseline_ms)),
        **latency,
        "speedup": float(np.median(baseline_ms)) / latency["median_ms"],
        "paper_ms": PAPER_MS.get(name),
        "memory_mb": memory_mb,
        "stages_ms": {s: float(np.median([timing[s] for timing in timings_ms])) for s in stages},
        "peers": [
            _summary(label, frames, latency["median_ms"]) for label, frames in theirs.items()
        ],
    }
    if against:
        ours_ms, against_ms = in_turns(against, config, path_um, amplitudes, rounds)
        result["against_ms"] = float(np.median(against_ms))
        result["speed_over_against"] = measuring.typical_ratio(against_ms, ours_ms)
    return result


def _peers(optics: Optics, positions_um: Floats, amplitudes: Floats) -> dict[str, Any]:
    from slmserver.benchmarks.peers import FinufftFrames, SlmsuiteFrames

    others: dict[str, Any] = {"FINUFFT": FinufftFrames(optics, positions_um, amplitudes)}
    if not positions_um[:, 2].any():
        for padding in (1, 2, 4):
            label = f"slmsuite, {padding}x padding" if padding > 1 else "slmsuite, no padding"
            others[label] = SlmsuiteFrames(optics, amplitudes, padding)
    return others


def _summary(label: str, frames: list[dict[str, float]], ours_ms: float) -> dict[str, Any]:
    median_ms = float(np.median([frame["ms"] for frame in frames]))
    error_um = max(frame["position_error_um"] for frame in frames)
    return {
        "peer": label,
        "median_ms": median_ms,
        "times_ours": median_ms / ours_ms,
        "position_error_um": error_um,
    }
