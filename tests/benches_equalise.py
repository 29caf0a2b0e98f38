"""How often `equalise` refuses a healthy but noisy bench, and how often it passes a dead one.

python tests/benches_equalise.py --help
"""

import json

import numpy as np
import structlog
import typer
from scipy.ndimage import shift

from benches import SMALL_VIEW, make_bench
from slmclient.tuning import TuningError, equalise

SHAPES = [(2, 1), (3, 1), (2, 2), (8, 1), (4, 3), (6, 6)]


def run_equalise(seed, frozen=False):
    """A `frozen` camera goes on seeing the first mask, with fresh noise."""
    random = np.random.default_rng([seed, 2])
    bits = int(random.choice([8, 12]))
    flaws = {
        "bits": bits,
        "black_counts": 2**bits / 64,
        "read_noise_counts": 2**bits * random.uniform(0.001, 0.01),
        "full_well_electrons": 10 ** random.uniform(3.3, 4.3),
        "power_noise": random.uniform(0.01, 0.05),
        "lost_share": 0.02,
        "frozen_after_images": 1 if frozen else None,
    }
    columns, rows = SHAPES[seed % len(SHAPES)]
    grid = np.indices((columns, rows)).reshape(2, -1).T - [(columns - 1) / 2, (rows - 1) / 2]
    view = SMALL_VIEW | {"width": 130, "center_um": (28.0, 9.0)}
    positions_um = view["center_um"] + 4.0 * grid
    with make_bench(seed, 128, real=True, **view, **flaws) as bench:
        shake_px = random.uniform(0, 0.05) * bench.spot_width_um / view["pixel_um"]

        def camera(exposure_s):
            image = bench.grab(exposure_s).astype(np.float32)
            image = shift(image, random.normal(0, shake_px, 2), order=1, mode="nearest")
            return image.round()

        bench.calibrate_from_truth()
        bench.rig.client.set_traps(positions_um)
        bench.rig.client.feedback(random.uniform(0.85, 1.15, len(grid)))
        figures = {"seed": seed, "traps": len(grid), "spread_before": bench.spread(positions_um)}
        try:
            result = equalise(bench.rig.client, camera, bench.camera.full_scale, settle_s=0)
            figures |= {"exposures": result.exposures, "warnings": result.warnings}
        except TuningError as error:
            figures["refusal"] = str(error)
        return figures | {"spread": bench.spread(positions_um)}


def main(seeds: int = 120, first_seed: int = 0, frozen: bool = False):
    """Print one line for each bench, with its true spreads, and then the number of refusals."""
    structlog.configure(wrapper_class=structlog.make_filtering_bound_logger("error"))
    refusals = 0
    for seed in range(first_seed, first_seed + seeds):
        print(json.dumps(figures := run_equalise(seed, frozen)), flush=True)
        refusals += "refusal" in figures
    print(f"{refusals} of {seeds} were refused")


if __name__ == "__main__":
    typer.run(main)
