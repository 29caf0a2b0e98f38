"""`slmserver bench scale`, `budget`, `calibration` and `panel`: how the cost varies.

The cases take turns, a few frames at a time, so that their ratios hold on a noisy machine.
"""

import json
import time
from collections.abc import Iterator
from contextlib import ExitStack
from itertools import cycle
from typing import Any, NamedTuple

import numpy as np
from rich.progress import Progress

from slmclient import Client
from slmserver.analysis.quality import move_quality
from slmserver.arrays import Floats
from slmserver.benchmarks import measuring
from slmserver.motion.tasks import LAB_OPTICS, LAB_TASKS, make_task, square
from slmserver.service.process import daemon_process

Rows = list[dict[str, Any]]

_FRAMES_A_TURN = 12
_WIDE_PANEL = {"slm": {"width": 1920, "height": 1152, "pitch_um": 9.2}}


class _Case(NamedTuple):
    name: str
    frames_um: Floats
    tables: dict[str, dict[str, Any]] | None = None
    layers: dict[str, Any] | None = None


def bench_scale(rounds: int, backend: str, seed: int, progress: Progress) -> Rows:
    rng = np.random.default_rng(seed)

    def scattered(count: int, depth_um: float = 0.0) -> Floats:
        """No two share an x, and each drifts its own way."""
        side = int(np.ceil(np.sqrt(count)))
        spread_um = np.array([0.2 * 160 / side, 0.2 * 160 / side, depth_um])
        start_um = square(side, 160 / side)[:count] + spread_um * rng.uniform(-1, 1, (count, 3))
        step_um = rng.uniform(-0.02, 0.02, (count, 3)) * (spread_um > 0)
        return start_um + np.arange(10)[:, None, None] * step_um

    thousand = scattered(1000)
    cases = [
        _Case("1,000 scattered in a plane", thousand),
        _Case("10,000 scattered in a plane", scattered(10_000)),
        _Case("1,000 on 1920 x 1152, 2.11x the pixels", thousand, _WIDE_PANEL),
        _Case("1,000, each at its own z in +-30 um", scattered(1000, 30.0)),
        _Case("1,000 with one thread", thousand, {"solver": {"threads": 1}}),
    ]
    return _compare(cases, rounds, backend, progress)


def bench_calibration(rounds: int, backend: str, seed: int, progress: Progress) -> Rows:
    rows, columns = (np.indices((1024, 1024)) - 511.5) / 512
    greys = np.arange(256)
    layers = {
        "correction_waves": np.sin(3 * rows * columns).astype(np.float32),
        "phase_table_rad": np.column_stack([greys, 7 * (greys / 255) ** 1.3]),
        "phase_sign": -1,
        "zernike_waves": [[2, 2, 0.2], [4, 0, 0.1]],
        "offset_um": [1.0, 2.0, 3.0],
        "beam_amplitude": np.exp(-((rows + columns / 3) ** 2) - columns**2).astype(np.float32),
        "aperture_radius_mm": 8.5,
    }
    frames_um = measuring.middle_half(make_task("2d", seed).frames_um)
    cases = [
        _Case("2d, no calibration", frames_um),
        _Case("2d, every layer", frames_um, None, layers),
    ]
    return _compare(cases, 3 * rounds, backend, progress)


def bench_panel(rounds: int, backend: str, seed: int, progress: Progress) -> Rows:
    """What real pixels and low_flicker cost a frame in mid-move."""
    optics = {
        key: getattr(LAB_OPTICS, key)
        for key in ("wavelength_nm", "focal_length_mm", "beam_radius_mm")
    }
    plain, rows = {"optics": optics}, []
    for name in LAB_TASKS:
        frames_um = measuring.middle_half(make_task(name, seed).frames_um)
        cases = [
            _Case(name, frames_um, plain),
            _Case("with crosstalk", frames_um, plain, {"fill_factor": 0.95, "crosstalk_px": 0.2}),
            _Case("with low_flicker", frames_um, plain | {"solver": {"low_flicker": True}}),
        ]
        rows += _compare(cases, 3 * rounds, backend, progress)
    return rows


def bench_budget(rounds: int, backend: str, seed: int, progress: Progress) -> Rows:
    """The whole 2d move with one to five iterations."""
    frames_um, amplitudes = make_task("2d", seed)
    with ExitStack() as stack:
        clients = [_client(stack, backend, {"solver": {"iterations": n}}) for n in range(1, 6)]
        times_ms, fields = ([[] for _ in clients] for _ in range(2))  # type: ignore[var-annotated]
        for first in progress.track(range(0, len(frames_um), _FRAMES_A_TURN), description="budget"):
            for k, client in enumerate(clients):
                for positions_um in frames_um[first : first + _FRAMES_A_TURN]:
                    times_ms[k].append(measuring.timed_update(client, positions_um, amplitudes))
                    fields[k].append(measuring.realized_field(client))
    qualities = [move_quality(np.array(each), amplitudes) for each in fields]
    return [
        {
            "iterations": k + 1,
            "median_ms": measuring.latency(times_ms[k])["median_ms"],
            "q_min": quality.q_min,
            "uniformity_min": quality.uniformity_min,
        }
        for k, quality in enumerate(qualities)
    ]


def _compare(cases: list[_Case], rounds: int, backend: str, progress: Progress) -> Rows:
    """Round trips, and their cost relative to the first case's in the same round."""
    with ExitStack() as stack:
        runners = [_turns(_client(stack, backend, case.tables or {}), case) for case in cases]
        turns_ms = np.array(
            [list(map(next, runners)) for _ in progress.track(range(rounds), description="cases")]
        )
    medians, ratios = np.median(turns_ms, axis=0), np.median(turns_ms / turns_ms[:, :1], axis=0)
    return [
        {"case": case.name, "median_ms": float(ms), "relative": float(ratio)}
        for case, ms, ratio in zip(cases, medians, ratios, strict=True)
    ]


def _turns(client: Client, case: _Case) -> Iterator[float]:
    """The median round trip of each turn."""
    if case.layers:
        client.calibrate(**case.layers)
    path = cycle([*case.frames_um, *case.frames_um[-2:0:-1]])
    while True:
        times_s = []
        for _ in range(_FRAMES_A_TURN):
            positions_um, began_s = next(path), time.perf_counter()
            client.set_traps(positions_um)
            times_s.append(time.perf_counter() - began_s)
        yield 1e3 * float(np.median(times_s))


def _client(stack: ExitStack, backend: str, tables: dict[str, dict[str, Any]]) -> Client:
    config = "".join(
        f"{table}.{key} = {json.dumps(value)}\n"
        for table, keys in ({"driver": {"history_frames": 2}} | tables).items()
        for key, value in keys.items()
    )
    endpoint, _ = stack.enter_context(
        daemon_process("--backend", backend, config=config, quiet=True)
    )
    return stack.enter_context(Client(endpoint, measuring.TIMEOUT_S))
