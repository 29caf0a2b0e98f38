"""`slmserver bench serial`: the part of a frame that more cores would not shorten.

A back end that is given no rows to sweep does all the rest of a frame, so that is what is timed.
"""

import time
from itertools import cycle, islice
from typing import Any

import numpy as np
from rich.progress import Progress

from slmserver.backends.base import Hologram, Setpoint
from slmserver.backends.cpu import CpuBackend
from slmserver.benchmarks import measuring
from slmserver.motion.tasks import LAB_TASKS, TASKS, make_task, task_optics
from slmserver.solver import Solver
from slmserver.solver.methods import Default

_FRAMES_A_ROUND = 5


def bench_serial(rounds: int, backend: str, seed: int, progress: Progress) -> list[dict[str, Any]]:
    names = progress.track(TASKS + LAB_TASKS, description="serial")
    return [_task(name, rounds, seed) for name in names]


def _task(name: str, rounds: int, seed: int) -> dict[str, Any]:
    frames_um, amplitudes = make_task(name, seed)
    path = cycle(measuring.there_and_back(measuring.middle_half(frames_um)))
    solver = Solver(task_optics(name), backend="cpu", threads=1)
    (idle := CpuBackend(solver.optics, threads=1)).runs = np.zeros(2, np.int64)
    solver.update(next(path), amplitudes)
    origin, ones, whole_ms, serial_ms = np.arange(len(amplitudes)), np.ones(len(amplitudes)), [], []
    for positions_um in islice(path, rounds * _FRAMES_A_ROUND):
        began_s = time.perf_counter()
        frame = solver.update(positions_um, amplitudes)
        whole_ms.append(1e3 * (time.perf_counter() - began_s))

        spots, light = frame.spots, idle.plan(positions_um)
        setpoint = Setpoint(spots.amplitudes, 0 * ones, spots.drive, ones, ones, 0 * ones)
        began_s = time.perf_counter()
        light.advance(Default(frame.iterations), Hologram(frame.mask, spots), origin, setpoint)
        between_sweeps_ms = 1e3 * (time.perf_counter() - began_s)
        serial_ms.append(whole_ms[-1] - frame.timing_ms["solve"] + between_sweeps_ms)
    return {
        "task": name,
        "one_thread_ms": float(np.median(whole_ms)),
        "serial_ms": float(np.median(serial_ms)),
        "serial_percent": 100 * float(np.median(np.divide(serial_ms, whole_ms))),
    }
