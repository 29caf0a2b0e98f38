"""What an open live page costs an experiment: `python tests/measure_view.py [ROUNDS]`.

It is a benchmark, and needs idle cores and Chromium. Each round runs the same shots with the page
shut and with it open, in turns. The pauses vary, so that the page's work falls anywhere in a shot.
"""

import shutil
import sys
import time

import numpy as np
from playwright.sync_api import sync_playwright

from slmclient import Client
from slmserver.benchmarks.measuring import config_text
from slmserver.motion.tasks import LAB_OPTICS, lab_shot
from slmserver.service.process import daemon_process
from viewing import viewing

LAYERS = {"two_pi_grey": 196, "top_grey": 255, "fill_factor": 0.95, "crosstalk_px": 0.15}
CONFIG = config_text(LAB_OPTICS, solver={"backend": "cpu", "low_flicker": True}, calibration=LAYERS)
SHOTS_A_ROUND, WARM_UP = 10, 3
LOADING_S, EXPERIMENT_S = (0.2, 0.4), (0.1, 0.3)
CASES = {
    "lab100, streamed": ("lab100", {}),  # with no frame period, so that no frame can be late
    "lab1024, streamed": ("lab1024", {}),
    "lab100, streamed at 250 Hz": ("lab100", {"frame_period_ms": 4.0}),
    "lab100, prepared and played at 1 kHz": ("lab100", {"prepare": True, "frame_period_ms": 1.0}),
}


def run_shot(client, task, keys, seed):
    """Its milliseconds from the request to the record, its late frames and all its frames."""
    (_, occupied, targets_um), pauses = lab_shot(task, seed), np.random.default_rng(seed)
    client.reset()
    time.sleep(pauses.uniform(*LOADING_S))
    began_s = time.perf_counter()
    move = client.rearrange(occupied, targets_um, floor=0.6, **keys)
    if keys.get("prepare"):
        client.arm(move, "none")
    record = client.wait(move)
    shot_ms = 1e3 * (time.perf_counter() - began_s)
    assert record.outcome == "done", record.reason
    time.sleep(pauses.uniform(*EXPERIMENT_S))
    return shot_ms, record.late_frames, record.frames


def measure(client, page, view, task, keys, rounds):
    """Rows of `run_shot`, with the page shut and with it open."""
    client.set_traps(lab_shot(task, 0).sites_um)
    rows = {"about:blank": [], view.address: []}
    for turn in range(rounds):
        for address in list(rows)[:: 1 if turn % 2 else -1]:
            page.goto(address)
            seeds = range(100 * turn, 100 * turn + WARM_UP + SHOTS_A_ROUND)
            rows[address] += [run_shot(client, task, keys, seed) for seed in seeds][WARM_UP:]
    return map(np.array, rows.values())


def main(rounds):
    with (
        daemon_process(config=CONFIG, quiet=True) as (endpoint, _),
        Client(endpoint, 60) as client,
        viewing(endpoint) as view,
        sync_playwright() as playwright,
    ):
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        page = browser.new_page(viewport={"width": 1500, "height": 860})
        for name, case in CASES.items():
            shut, opened = measure(client, page, view, *case, rounds)
            print(f"{name}, {len(shut)} shots each way")
            for way, rows in {"shut": shut, "open": opened}.items():
                times_ms, late, frames = rows.T
                print(
                    f"  {way}: median {np.median(times_ms):.1f} ms, mean {times_ms.mean():.1f} ms,"
                    f" {late.sum():.0f} of {frames.sum():.0f} frames late"
                )
            shut_ms, open_ms = (rows[:, 0].reshape(rounds, -1).mean(1) for rows in (shut, opened))
            ratios = open_ms / shut_ms
            error = ratios.std(ddof=1) / np.sqrt(rounds)
            print(
                f"  open / shut, mean of the rounds: {ratios.mean():.3f} +- {error:.3f}", flush=True
            )


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 16)
