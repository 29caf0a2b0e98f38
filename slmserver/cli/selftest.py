"""`slmserver selftest`: the tasks on each back end, judged by the simulated SLM's light."""

import json
import time
from pathlib import Path
from typing import Any

import numpy as np

from slmdrivers.simulated import SimulatedSLM
from slmserver import console
from slmserver.backends import GPU_BACKENDS, HOST_BACKENDS, BackendError
from slmserver.backends.cuda.device import Device
from slmserver.backends.cuda.paths import fused_source
from slmserver.backends.startup import AGREEMENT
from slmserver.benchmarks import measuring
from slmserver.cli import computer_checks
from slmserver.config.assembly import optics_and_calibration, panel_setup
from slmserver.config.tables import Config, load_config
from slmserver.motion.tasks import LAB_TASKS, PAPER_MS, TASKS, make_task, task_optics
from slmserver.optics import Calibration, Optics, calibrated
from slmserver.solver import Frame, Solver

_FRAMES = 30
_ENOUGH_S = 2.0  # for one back end on one task


def run_selftest(path: Path | None, time_driver: bool, as_json: bool) -> bool:
    """Whether all that can run here passed."""
    config = Config() if path is None else load_config(path)
    optics, calibration = optics_and_calibration(config)
    results: dict[str, dict[str, Any]] = {}
    gpu = None
    try:
        gpu = Device().name
        fused_source(calibrated(optics, calibration))
    except BackendError as error:
        absent = ["cuda-fused"] if gpu else GPU_BACKENDS
        results = {name: {"result": "not available", "reason": str(error)} for name in absent}

    names = [name for name in (*HOST_BACKENDS, *GPU_BACKENDS) if name not in results]
    with console.progress_bar() as progress:
        moves = {task: _move(task, optics, calibration) for task in TASKS + LAB_TASKS}
        for name in progress.track(names, description="back ends"):
            try:
                results[name] = _test(name, optics, calibration, moves)
            except (BackendError, FloatingPointError) as error:
                results[name] = {"result": "FAILED", "reason": str(error)}
        chosen = computer_checks.chosen(config if time_driver else None)
        checks = {
            name: computer_checks.attempt(chosen[name])
            for name in progress.track(chosen, description="this computer")
        }

    computer = computer_checks.versions()
    if as_json:
        found = {"backends": results, "computer": computer, "checks": checks}
        print(json.dumps({"gpu": gpu, "paper_ms": PAPER_MS, **found}))
    else:
        _print(results, f"{optics.width} x {optics.height} panel, {gpu or 'no GPU'}")
        print(computer_checks.as_text(computer, checks))
    return all(result["result"] != "FAILED" for result in (results | checks).values())


def _move(task: str, optics: Optics, calibration: Calibration) -> tuple[Frame, Any]:
    """A frame from the middle of a task and the positions after it, scaled to the optics."""
    frames_um, amplitudes = make_task(task)
    scale = optics.field_of_view_um / task_optics(task).field_of_view_um
    z_scale = min(scale**2, optics.z_limit_um / 100)
    frames_um = frames_um[len(frames_um) // 2 :][: 1 + _FRAMES] * [scale, scale, z_scale]
    first_um, *later_um = frames_um - calibrated(optics, calibration).offset_um
    return Solver(optics, calibration=calibration, backend="cpu").update(
        first_um, amplitudes
    ), later_um


def _test(
    name: str, optics: Optics, calibration: Calibration, moves: dict[str, tuple[Frame, Any]]
) -> dict[str, Any]:
    solver = Solver(optics, calibration=calibration, backend=name)
    slm = SimulatedSLM(panel_setup(optics, calibration))
    frame_ms, errors = {}, []
    for task, (frame, later_um) in moves.items():
        time.sleep(measuring.BLAS_SPIN_S)
        solver.frame, times_s = frame, []
        for positions_um in later_um:
            began_s = time.perf_counter()
            frame = solver.update(positions_um, frame.amplitudes)
            times_s.append(time.perf_counter() - began_s)
            if sum(times_s) > _ENOUGH_S:
                break
        frame_ms[task] = 1e3 * float(np.median(times_s))
        slm.write(frame.mask)
        errors.append(
            np.abs(frame.field / slm.field(frame.positions_um + solver.optics.offset_um) - 1).max()
        )
    error = float(np.max(errors))
    return {
        "result": "passed" if error <= AGREEMENT else "FAILED",
        "field_error": error,
        "frame_ms": frame_ms,
    }


def _print(results: dict[str, dict[str, Any]], title: str) -> None:
    rows = []
    for name in (*HOST_BACKENDS, *GPU_BACKENDS):
        result = results[name]
        rows.append([name, result["result"]])
        if "frame_ms" in result:
            rows[-1] += [
                f"{result['field_error']:.1e}",
                *(f"{ms:.2f}" for ms in result["frame_ms"].values()),
            ]
    rows.append(["paper (A800, 1024 x 1024)", "", "", *(f"{PAPER_MS[task]:.2f}" for task in TASKS)])
    times = [f"{task} (ms)" for task in TASKS + LAB_TASKS]
    console.print_table(title, ["back end", "result", "field error", *times], rows)
    for reason in dict.fromkeys(r["reason"] for r in results.values() if "reason" in r):
        print(reason)
