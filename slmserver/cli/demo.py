"""`slmserver demo`."""

import json
from dataclasses import asdict
from pathlib import Path

import numpy as np

from slmclient import Client
from slmserver import console
from slmserver.analysis.published import FIGURES
from slmserver.analysis.quality import move_quality
from slmserver.arrays import Floats, Mask
from slmserver.benchmarks import measuring
from slmserver.config.tables import ConfigError
from slmserver.motion.tasks import make_task, task_optics
from slmserver.optics import Calibration, Optics, calibrated
from slmserver.service.process import daemon_process

_LABELS = {
    "q_min": "lowest transient depth, q_min",
    "phase_step_std_rad": "phase step std (rad)",
    "phase_step_max_rad": "largest phase step (rad)",
    "uniformity_min": "worst uniformity",
    "efficiency_min": "lowest efficiency",
    "median_ms": "round trip, median (ms)",
    "p99_ms": "round trip, p99 (ms)",
}
_MOST_PICTURES = 60


def run_demo(name: str, seed: int, as_json: bool, gif: Path | None = None) -> None:
    frames_um, amplitudes = make_task(name, seed)
    timings_ms, fields, masks = [], [], {}
    pictured = np.linspace(0, len(frames_um) - 1, _MOST_PICTURES if gif else 0).round()
    with (
        daemon_process(config=measuring.config_text(task_optics(name)), quiet=True) as (
            endpoint,
            _,
        ),
        Client(endpoint, measuring.TIMEOUT_S) as client,
        console.progress_bar() as progress,
    ):
        for number, positions_um in enumerate(
            progress.track(frames_um, description="moving atoms")
        ):
            timings_ms.append(measuring.timed_update(client, positions_um, amplitudes))
            fields.append(measuring.realized_field(client))
            if number in pictured:
                masks[number] = client.get_mask()
    if gif:  # only now, so that drawing does not disturb the timings
        _save_animation(gif, task_optics(name), masks, frames_um)

    # The first frame is the cold start.
    results = asdict(move_quality(np.array(fields), amplitudes)) | measuring.latency(timings_ms[1:])
    if as_json:
        print(
            json.dumps({"task": name, "traps": len(amplitudes), "frames": len(fields), **results})
        )
        return
    headings, rows = ["", "this run"], [[_LABELS[k], f"{x:.3g}"] for k, x in results.items()]
    if name in FIGURES:
        headings.append("paper")
        for row, key in zip(rows, results, strict=True):
            row.append(str(FIGURES[name]["wpgs"].get(key, "")))
    title = f"{name} task: {len(amplitudes)} traps, {len(fields)} frames, simulated SLM"
    console.print_table(title, headings, rows)


def _save_animation(path: Path, optics: Optics, masks: dict[int, Mask], frames_um: Floats) -> None:
    from slmserver.analysis.animation import animate  # Matplotlib is slow to import

    with console.progress_bar() as progress:
        drawn = progress.track(masks.items(), description="drawing")
        content = animate(calibrated(optics, Calibration()), drawn, frames_um)
    try:
        path.write_bytes(content)
    except OSError as error:
        raise ConfigError(f"cannot write {path}: {error.strerror or error}") from None
