"""Shots of examples/run_shots.py over many loadings, judged by the oracle on the true panel.

`python tests/benches_lab.py` prints the figures of docs/how-to/run-shots.md. With `--known-panel`
the panel is just as the config describes it, so the cameras are left out.
"""

import argparse
import contextlib
import io
import sys
import tempfile
import time
import tomllib
from collections import Counter
from pathlib import Path
from types import SimpleNamespace

import numpy as np
from scipy.optimize import minimize

import oracle
from slmserver.testing import simulated_rig

ROOT = Path(__file__).parents[1]
CONFIG = tomllib.loads((ROOT / "config" / "lab.toml").read_text("utf-8"))


class TruePanel:
    """The panel of a config with the flaws of its [driver] table, sharing no product code."""

    def __init__(self, config):
        slm = config["slm"]
        self._truth = truth = config["optics"] | config["calibration"] | config["driver"]
        self._optics = SimpleNamespace(**{"beam_center_mm": (0, 0)} | truth | slm)
        x = (np.arange(slm["width"]) - (slm["width"] - 1) / 2) / (slm["width"] / 2)
        y = x[:, None]
        r2 = x**2 + y**2
        terms = {
            (2, 0): 3**0.5 * (2 * r2 - 1),
            (2, 2): 6**0.5 * (x**2 - y**2),
            (3, -1): 8**0.5 * (3 * r2 - 2) * y,
            (4, 0): 5**0.5 * (6 * r2**2 - 6 * r2 + 1),
        }
        flaws = truth.get("zernike_waves", [])
        self._waves = sum((rms * terms[n, m] for n, m, rms in flaws), np.zeros_like(r2))
        self._shift_um = np.array(truth["offset_um"], float)

    def find_traps(self, mask, positions_um):
        """Follow the shift of all traps by the aberration's tilt, which tuning leaves alone."""

        def darkness(shift_um):
            return -np.log(self.depths(mask, positions_um + [*shift_um, 0]).sum())

        search = {"initial_simplex": [[0, 0], [0.3, 0], [0, 0.3]], "xatol": 0.005}
        self._shift_um += minimize(darkness, [0, 0], method="Nelder-Mead", options=search).x

    def depths(self, greys, positions_um):
        """Each trap's share of the light, at N x 3 positions. The greys need not be whole."""
        truth, at_um = self._truth, positions_um + [*self._shift_um, 0]

        def field(waves, crosstalk_px):
            pixels = truth["fill_factor"], crosstalk_px, 6 if crosstalk_px else 1
            return oracle.real_field(self._optics, 2 * np.pi * waves, at_um, *pixels)

        share = truth.get("unmodulated_share", 0)
        steered = field(self._waves + greys / truth["two_pi_grey"], truth["crosstalk_px"])
        return np.abs((1 - share) ** 0.5 * steered + share**0.5 * field(self._waves, 0)) ** 2

    def floor(self, masks, paths_um):
        """The deepest dip, in the frames and half-way through each refresh."""
        masks, paths_um = np.array(masks, np.float32), np.array(paths_um)
        still = np.array(list(map(self.depths, masks, paths_um)))
        halfway = map(self.depths, *((x[1:] + x[:-1]) / 2 for x in (masks, paths_um)))
        lowest, means = np.minimum(list(halfway), still[1:]).min(axis=1), still.mean(axis=1)
        return (lowest / np.minimum(means[1:], means[:-1])).min()


def played(rig, record):
    """The latest run's masks, from the one before it, and where the atoms are in each."""
    masks = [frame.mask for frame in rig.slm.frames[-record.frames - 1 :]]
    traps = [rig.client.get_traps(record.sequence, k) for k in range(-1, record.frames)]
    ids = np.intersect1d(traps[0].ids, traps[-1].ids)
    rows = [np.intersect1d(each.ids, ids, return_indices=True)[1] for each in traps]
    return masks, [each.positions_um[row] for each, row in zip(traps, rows, strict=True)]


def uniformity(depths):
    return oracle.uniformity(np.sqrt(depths))


def main():
    sys.path.insert(0, str(ROOT / "examples"))
    import run_shots
    import simulated_lab

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--loadings", type=int, default=30)
    parser.add_argument("--known-panel", action="store_true")
    parser.add_argument("--size", type=int, default=CONFIG["slm"]["width"])
    parser.add_argument("--floor", type=float, default=run_shots.FLOOR)
    parser.add_argument("--hold-efficiency", type=float)
    parser.add_argument("--parking-um", type=float, nargs=2)
    parser.add_argument("--prepare", action="store_true")
    parser.add_argument("--records-only", action="store_true", help="leave out the true floor")
    given = parser.parse_args()

    slm, solver = CONFIG["slm"], CONFIG["solver"]
    slm |= {"pitch_um": slm["pitch_um"] * slm["width"] / given.size}
    slm |= {"width": given.size, "height": given.size}
    solver["hold_efficiency"] = given.hold_efficiency or solver["hold_efficiency"]
    solver["parking_um"] = [given.parking_um] if given.parking_um else solver["parking_um"]
    CONFIG["driver"] = ({} if given.known_panel else CONFIG["driver"]) | {"history_frames": 300}
    panel, sites_um, targets_um = TruePanel(CONFIG), run_shots.LOADING_UM, run_shots.TARGET_UM

    with (
        tempfile.TemporaryDirectory() as folder,
        contextlib.chdir(folder),
        simulated_rig(CONFIG) as rig,
    ):
        client = rig.client
        if given.known_panel:
            print("the loading pattern's efficiency:", client.set_traps(sites_um).efficiency)
            client.wait(client.rearrange(np.ones(len(sites_um)), targets_um))
            client.save_pattern("target")
        else:
            camera, atoms = simulated_lab.cameras(rig, sites_um)
            parts = {"image_traps": camera, "load_atoms": atoms.load, "image_atoms": atoms.image}
            parts["set_low_power"] = lambda low: None
            run_shots.set_up(run_shots.Lab(slm=client, settle_s=0, **parts))
            panel.find_traps(client.get_mask(), sites_um)
        run_shots.PREPARE = given.prepare

        random, rows, warnings = np.random.default_rng(0), {True: [], False: []}, Counter()
        for shot in range(given.loadings):
            client.reset()
            occupied = random.random(len(sites_um)) < simulated_lab.LOADED
            for first, figures in rows.items():
                run_shots.FLOOR, began_s = given.floor, time.perf_counter()
                with contextlib.redirect_stdout(io.StringIO()) as printed:
                    record = run_shots.sort(client, occupied, shot, keep_spare=first)
                seconds = time.perf_counter() - began_s
                warnings.update(line[:100] for line in printed.getvalue().splitlines()[1:])
                masks, paths_um = played(rig, record)
                end = client.get_traps().positions_um
                figures.append(
                    {
                        "floor": record.floor,
                        "true floor": np.nan
                        if given.records_only
                        else panel.floor(masks, paths_um),
                        "end_uniformity": record.end_uniformity,
                        "true uniformity": uniformity(panel.depths(masks[-1], end)),
                        "depth_change": record.depth_change,
                        "stored_end": record.stored_end,
                        "frames": record.frames,
                        "seconds": seconds,
                    }
                )
                occupied = random.random(len(end)) > simulated_lab.LOST

    for first, figures in rows.items():
        print(f"{'first' if first else 'second'} round: least, median, most")
        for name in figures[0]:
            values = np.percentile([float(row[name]) for row in figures], [0, 50, 100])
            print(f"  {name:16}", *(f"{value:7.3f}" for value in values))
    for warning, count in warnings.items():
        print(f"{count} x {warning}")


if __name__ == "__main__":
    main()
