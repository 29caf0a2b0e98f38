"""docs/tutorial.md runs as it stands, but for the install, which .ci/run does, and the port.

A block whose first line is `# NAME.EXT` is saved as that file, and each line of an sh block is run.
"""

import json
import re
import shlex
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from typer.testing import CliRunner

import oracle
import slmclient.cli
import slmserver.cli
from slmclient import DEFAULT_ENDPOINT, Client
from slmserver.analysis.animation import animate
from slmserver.optics import Calibration, Optics, calibrated
from slmserver.service.process import daemon_process
from slmserver.solver import Solver

PAGE = Path(__file__).parents[1] / "docs" / "tutorial.md"
APPS = {"slmctl": slmclient.cli.app, "slmserver": slmserver.cli.app}
OPTICS = Optics(
    width=512, height=512, pitch_um=15.0, wavelength_nm=813, focal_length_mm=8, beam_radius_mm=3
)


def run(line, endpoint):
    """What it prints."""
    command, _, file = line.partition(" > ")
    program, *words = shlex.split(command, comments=True)
    if program == "python":
        return subprocess.check_output([sys.executable, *words], text=True, timeout=300)
    if program == "slmctl" or "--sequence" in words:
        words += ["--connect", endpoint]
    result = CliRunner().invoke(APPS[program], words, catch_exceptions=False)
    assert result.exit_code == 0, f"{line}: {result.output}"
    assert "warning" not in result.stderr, line
    if file:
        Path(file).write_text(result.stdout)
    return result.stdout


def figures(printed):
    return dict(line.split()[:2] for line in printed.splitlines() if len(line.split()) > 1)


@pytest.mark.slow
def test_tutorial(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    _install, *blocks = re.findall(r"```(\w+)\n(.*?)```", PAGE.read_text("utf-8"), re.S)
    endpoint, printed, masks = None, {}, {}
    with ExitStack() as daemon:
        for language, text in blocks:
            if named := re.match(r"# (\w+\.\w+)\n", text):
                Path(named[1]).write_text(text.replace(DEFAULT_ENDPOINT, str(endpoint)), "utf-8")
                continue
            assert language == "sh", f"nothing runs this block: {text}"
            for line in text.splitlines():
                if line.startswith("slmserver serve") and "--check" not in line:
                    daemon.close()
                    endpoint, _ = daemon.enter_context(daemon_process(*line.split()[2:]))
                    continue
                printed[line] = run(line, endpoint)
                if line.startswith("slmctl snapshot"):
                    with Client(endpoint, 60) as client:
                        masks[line.split()[2]] = client.get_mask()

    derived = json.loads(printed["slmserver serve --config tutorial.toml --check"])["derived"]
    assert derived["numerical_aperture"] == pytest.approx(0.48, abs=0.005)
    assert derived["spot_width_um"][:2] == pytest.approx([1.06, 1.06], abs=0.005)
    assert derived["field_of_view_um"] == pytest.approx(434, abs=0.5)
    for picture, side in (("loading.png", 6), ("sorted.png", 4)):
        sites_um = oracle.grid(side, side) + [50 - 0.5, -4.5, 0]  # centred on the offset
        depths = np.abs(oracle.mask_field(OPTICS, masks[picture], sites_um)) ** 2
        np.testing.assert_allclose(depths, 0.8 / 36, rtol=0.03)
        with Image.open(picture) as image:
            assert np.std(image) > 5
    loading = figures(printed["slmctl grid 6 6 --spacing-um 5"])
    assert float(loading["efficiency"]) == pytest.approx(0.8, abs=0.005)
    assert float(loading["uniformity"]) > 0.99
    record = figures(printed["slmctl rearrange occupied.csv targets.csv --floor 0.6"])
    assert record["outcome"] == "done"
    assert 0.6 < float(record["floor"]) < 0.75
    assert float(record["end_uniformity"]) > 0.99
    assert "late_frames" in record
    prepared = figures(printed["slmctl rearrange occupied.csv targets.csv --floor 0.6 --prepare"])
    assert prepared["sequence"] == "2"
    move = json.loads(Path("report/results.json").read_text("utf-8"))["move"]
    assert move["lowest_depth"]["grey_range"] < move["q_min"] - 0.1
    assert move["record"]["floor"] > 0.6
    shots = re.findall(r"done: floor (\S+), end (\S+)", printed["python shots.py"])
    assert (np.array(shots, float) > [0.6, 0.99]).tolist() == [[True, True]] * 3


def test_the_animation_shows_the_light_where_the_traps_are(tmp_path):
    optics = calibrated(Optics(width=96, height=64, focal_length_mm=1.5), Calibration())
    frames_um = np.array([[[10, 0, 0], [20, y, 0]] for y in (4.0, 7.0, 10.0)])
    masks = [Solver(optics).update(positions_um).mask for positions_um in frames_um]
    (tmp_path / "a.gif").write_bytes(animate(optics, enumerate(masks), frames_um))
    with Image.open(tmp_path / "a.gif") as gif:
        assert gif.n_frames == 3
        for number, y_um in enumerate((4, 7, 10)):
            gif.seek(number)
            right = np.asarray(gif.convert("L"), float)[:-30, 256:]  # above the labels
            centre_px = np.argwhere(right > 0.8 * right.max()).mean(axis=0) + [0.5, 256.5]
            assert centre_px / 512 * 26 + [-8, 2] == pytest.approx([y_um, 20], abs=0.15)
    refused = CliRunner().invoke(slmserver.cli.app, ["demo", "--gif", str(tmp_path / "a.gif")])
    assert refused.exit_code == 2
