"""Seeded optical benches for `tune`, and their judge, which is the simulated SLM's plain sum.

python tests/benches.py --help
"""

import json
import sys
import tempfile
import time
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
import structlog
import typer
from scipy.optimize import brentq

from slmclient.tuning import tune
from slmdrivers import Setup
from slmdrivers.simulated import SimulatedOptions, SimulatedSLM
from slmdrivers.simulated_camera import SimulatedCamera
from slmserver.testing import Rig, simulated_rig

WAVELENGTH_NM, FOCAL_LENGTH_MM, SIDE_MM = 813.0, 17.4, 17.408  # NA 0.5, whatever the pixel count
SMALL_VIEW = {"width": 170, "height": 130, "pixel_um": 0.36, "center_um": (22.0, 5.0)}


@dataclass
class Bench:
    rig: Rig
    truth: SimulatedSLM  # the panel as it is, which the daemon is not told
    camera: SimulatedCamera
    two_pi_grey: float
    spot_width_um: float
    spent_s: float = 0.0  # of CPU time, in simulating the camera

    def grab(self, exposure_s):
        began_s = time.process_time()
        image = self.camera(exposure_s)
        self.spent_s += time.process_time() - began_s
        return image

    def calibrate_from_truth(self):
        """Give the daemon what `tune` would find, but for the crosstalk and a bent grey scale."""
        setup, corners = self.truth.setup, np.array([[0, 0], [100, 0], [0, 100]])
        self.rig.client.calibrate(
            correction_waves=setup.correction_waves,
            beam_amplitude=setup.beam_amplitude,
            two_pi_grey=round(self.two_pi_grey),
            camera_points=np.hstack([corners, self.camera.to_um(corners)]),
        )

    def spread(self, positions_um):
        """Of the true depths of the traps that are showing there."""
        depths = self.peaks(self.rig.client.get_mask(), positions_um)[1]
        return float(np.ptp(depths) / (depths.max() + depths.min()))

    def peaks(self, mask, near_um):
        """The place and the share of the light of the maximum near each point."""
        self.truth.write(mask)
        steps = np.stack(np.meshgrid([-1, 0, 1], [-1, 0, 1]), axis=-1).reshape(-1, 2)
        places = np.array(near_um, float)
        for scale in (0.3, 0.1):  # a parabola through the logarithms, along each axis
            around = (places[:, None] + scale * self.spot_width_um * steps).reshape(-1, 2)
            logs = np.log(self.truth.intensity(around)).reshape(-1, 9)
            low, high, middle = logs[:, [3, 1]], logs[:, [5, 7]], logs[:, [4]]
            moves = (high - low) / np.maximum(2 * (2 * middle - low - high), 1e-3)
            places += scale * self.spot_width_um * moves.clip(-3, 3)
        return places, self.truth.intensity(places)

    def strehl(self, mask, near_um):
        """The peak of a lone spot, over that of a mask which is made from the truth."""
        setup = self.truth.setup
        x, y = (
            np.arange(n) * setup.pitch_um / FOCAL_LENGTH_MM / WAVELENGTH_NM
            for n in mask.shape[::-1]
        )
        waves = near_um[0] * x + near_um[1] * y[:, None] + setup.correction_waves
        ideal = np.rint(np.interp(waves % 1, setup.grey_waves, np.arange(256))).astype(np.uint8)
        self.truth.write(mask)
        grid = np.stack(np.meshgrid(*[np.linspace(-3, 3, 13)] * 2), axis=-1).reshape(-1, 2)
        grid = near_um + self.spot_width_um * grid
        start = grid[self.truth.intensity(grid).argmax()]
        return float(self.peaks(mask, [start])[1][0] / self.peaks(ideal, [near_um])[1][0])

    def array_px(self):
        """A 6 x 6 array of camera pixels, five spot widths apart and clear of the zeroth order."""
        options = self.camera.options
        step_px = 5 * self.spot_width_um / options.pixel_um
        grid = step_px * (np.stack(np.meshgrid(range(6), range(6)), axis=-1).reshape(-1, 2) - 2.5)
        for shift in (0, 3.5, -3.5):
            pixels = grid + [options.width / 2 + shift * step_px, options.height / 2]
            if np.linalg.norm(self.camera.to_um(pixels), axis=1).min() > 4.5 * self.spot_width_um:
                return pixels
        raise AssertionError("the array does not fit")

    def judge(self):
        """The daemon's traps, in the true light."""
        client, pixels = self.rig.client, self.array_px()
        asked_um = self.camera.to_um(pixels)
        client.set_traps(client.from_camera(pixels[:1]), ids=[99])
        strehl = self.strehl(client.get_mask(), asked_um[0])
        client.set_traps(client.from_camera(pixels))
        places_um, depths = self.peaks(client.get_mask(), asked_um)
        return {
            "strehl": strehl,
            "error": np.linalg.norm(places_um - asked_um, axis=1).max() / self.spot_width_um,
            "uniformity": 1 - np.ptp(depths) / (depths.max() + depths.min()),
        }


def true_setup(random, width, height, strehl, two_pi_grey, bend):
    x, y = np.meshgrid(*((np.arange(n) - (n - 1) / 2) / (width / 2) for n in (width, height)))
    (x0, y0), radii = random.uniform(-0.2, 0.2, 2), random.uniform(0.7, 0.95, 2)
    beam = np.exp(-(((x - x0) / radii[0]) ** 2) - ((y - y0) / radii[1]) ** 2)
    beam *= 1 + 0.08 * np.sin(random.normal(0, 4) * x + random.normal(0, 4) * y)

    # Polynomials to the fourth degree, and as much again in bumps a fifth of the panel wide.
    low = sum(random.normal() * x**i * y**j for i in range(5) for j in range(5) if 2 <= i + j <= 4)
    bumps = sum(
        random.normal() * np.exp(-((x - a) ** 2 + (y - b) ** 2) / random.uniform(0.15, 0.3) ** 2)
        for a, b in random.uniform(-1, 1, (25, 2))
    )
    plane = np.column_stack([beam.ravel() ** 0.5 * term.ravel() for term in (x**0, x, y)])
    shape = 0
    for part in (low, bumps):
        a, b, c = np.linalg.lstsq(plane, (beam**0.5 * part).ravel())[0]
        part = part - a - b * x - c * y
        shape = shape + part / np.sqrt(np.average(part**2, weights=beam))
    few = np.s_[:: max(height // 64, 1), :: max(width // 64, 1)]

    def excess(scale):
        spot = np.fft.fft2((beam * np.exp(2j * np.pi * scale * shape))[few], (512, 512))
        return (np.abs(spot).max() / beam[few].sum()) ** 2 - strehl

    greys = np.arange(256) / two_pi_grey
    return Setup(
        width=width,
        height=height,
        pitch_um=1e3 * SIDE_MM / width,
        wavelength_nm=WAVELENGTH_NM,
        focal_length_mm=FOCAL_LENGTH_MM,
        correction_waves=brentq(excess, 0, 2, xtol=1e-3) * shape,
        grey_waves=greys + bend * np.sin(2 * np.pi * greys) + bend * greys * (1 - greys),
        beam_amplitude=beam,
    )


@contextmanager
def make_bench(seed, size=256, rows=None, strehl=0.2, real=False, tables=None, **changes):
    """A `real` panel has square pixels, crosstalk, unmodulated light and a bent grey scale."""
    random, width, height = np.random.default_rng(seed), size, rows or size
    two_pi_grey = changes.pop("two_pi_grey", random.uniform(170, 250))
    setup = true_setup(
        random, width, height, strehl, two_pi_grey, real * random.uniform(-0.04, 0.04)
    )
    pixels = {
        "fill_factor": 0.95,
        "crosstalk_px": random.uniform(0.1, 0.25),
        "unmodulated_share": random.uniform(0.02, 0.08),
    }
    truth = SimulatedSLM(setup, SimulatedOptions(**pixels if real else {}))
    cell_um = WAVELENGTH_NM * FOCAL_LENGTH_MM / SIDE_MM / 1e3
    view_cells, cell_px = min(0.45 * width, 220), random.uniform(2, 3.5)
    options = {
        "width": round(view_cells * cell_px),
        "height": round(0.75 * view_cells * cell_px),
        "pixel_um": cell_um / cell_px,
        "center_um": tuple(random.uniform(-0.4, 0.4, 2) * view_cells * cell_um),
        "angle_deg": random.uniform(0, 360),
        "mirrored": bool(random.integers(2)),
        "electrons_per_s": 10 ** random.uniform(10, 11.3),
        "read_noise_counts": 6.0,
        "power_noise": 0.01,
        "seed": seed,
    }
    config = {
        "slm": {"width": width, "height": height, "pitch_um": setup.pitch_um},
        "optics": {"wavelength_nm": WAVELENGTH_NM, "focal_length_mm": FOCAL_LENGTH_MM},
        "solver": {"backend": "cpu", "threads": 1},
        "driver": {"frame_period_ms": 0.0, "history_frames": 2},
    }
    profile = setup.beam_amplitude.sum(axis=0)
    spot_width_um = cell_um * width / np.sqrt(12 * np.cov(np.arange(width), aweights=profile))
    with simulated_rig(config | (tables or {})) as rig:
        camera = SimulatedCamera(truth, lambda: rig.slm.frames[-1].mask, **options | changes)
        yield Bench(rig, truth, camera, two_pi_grey, spot_width_um)


def run_tune(bench):
    with tempfile.TemporaryDirectory() as folder:
        began_s = time.process_time()
        result = tune(bench.rig.client, bench.grab, 4095, out=folder, settle_s=0)
        cpu_s = time.process_time() - began_s - bench.spent_s
    return {
        "exposures": result.exposures,
        **bench.judge(),
        "two_pi_grey": [result.two_pi_grey, bench.two_pi_grey],  # found, and true
        "crosstalk_px": [result.crosstalk_px, bench.truth.options.crosstalk_px],
        "cpu_s": cpu_s,
    }


def main(
    seeds: int = 10,
    first_seed: int = 0,
    size: int = 256,
    real: bool = False,
    strehl: float = 0.2,
    superpixels: list[int] | None = None,
):
    """Print one line for each bench. With `superpixels` along a side, slmsuite has a turn too."""
    structlog.configure(wrapper_class=structlog.make_filtering_bound_logger("error"))
    view = {}
    if superpixels:
        sys.modules["cupy"] = None  # or slmsuite fails where there is CuPy and no GPU
        from benches_slmsuite import VIEW, run_slmsuite

        view = VIEW
    for seed in range(first_seed, first_seed + seeds):
        with make_bench(seed, size, strehl=strehl, real=real, **view) as bench:
            figures = {"seed": seed, **run_tune(bench)}
            for count in superpixels or ():
                figures[f"slmsuite {count} x {count}"] = run_slmsuite(bench, count)
        print(json.dumps(figures), flush=True)


if __name__ == "__main__":
    typer.run(main)
