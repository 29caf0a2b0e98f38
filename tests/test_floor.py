"""The `floor` key through the daemon, judged by the light of the greys half-way between masks."""

import asyncio
import json
import re
import sys

import numpy as np
import pytest
from rich.progress import Progress
from typer.testing import CliRunner

import oracle
import scaled_lab
from scaled_lab import CENTRE_UM, SITES_UM, SPARE_RANGE, chain
from slmclient import RequestError
from slmclient.artiq import Controller
from slmclient.cli import app as slmctl_app
from slmserver.benchmarks.lab_shots import bench_lab_shots
from slmserver.cli import app as slmserver_app
from slmserver.motion.tasks import lab_shot, square

PLAIN = scaled_lab.config()
QUICK = scaled_lab.config(calibration=SPARE_RANGE, low_flicker=True)
HELD = scaled_lab.config(
    calibration=SPARE_RANGE, low_flicker=True, hold_efficiency=0.7, parking_um=[[-60.0, 50.0]]
)
GRID_UM, ROW_UM = square(5, 5.0) + CENTRE_UM, chain(4, 0, 5)
SORTING = {"occupied": scaled_lab.loading(1), "target_um": square(6, 5.0) + CENTRE_UM}
MOVES = {
    "sort": (SITES_UM, SORTING),
    "prepared": (SITES_UM, SORTING | {"prepare": True}),
    "minimum jerk": (SITES_UM, SORTING | {"profile": "minimum_jerk"}),
    "shift": (GRID_UM, {"positions_um": GRID_UM + [4, 3, 0]}),
    "one atom": (ROW_UM[:1], {"positions_um": ROW_UM[:1] + [5, 2, 0]}),
    "spread": (GRID_UM, {"positions_um": square(5, 8.0) + CENTRE_UM}),
    "along z": (GRID_UM, {"positions_um": GRID_UM + np.outer(np.arange(25) % 2, [0, 0, 15])}),
    "detour": (ROW_UM, {"positions_um": ROW_UM[::-1], "detour": True}),
}


def play(client, keys, **more):
    move = (client.rearrange if "occupied" in keys else client.move)(**keys, **more)
    if keys.get("prepare"):
        client.arm(move, "none")
    return move, client.wait(move)


def floor_of(rig, move, config):
    """For traps of equal depth."""
    optics = scaled_lab.optics(config["slm"]["width"])
    rad_a_grey = 2 * np.pi / config["calibration"].get("two_pi_grey", 256)

    def light(greys, positions_um):
        return np.abs(oracle.Light(optics, positions_um, np.float32).field(greys * rad_a_grey)) ** 2

    masks, places_um = (np.array(each, float) for each in scaled_lab.carried(rig, move))
    at_rest = np.array(list(map(light, masks, places_um)))
    half_way = list(map(light, (masks[1:] + masks[:-1]) / 2, (places_um[1:] + places_um[:-1]) / 2))
    means = at_rest.mean(axis=1)
    lowest = np.minimum(half_way, at_rest[1:]).min(axis=1)
    return np.min(lowest / np.minimum(means[1:], means[:-1]))


@pytest.mark.parametrize(
    ("slm_config", "name"),
    [
        *((QUICK, name) for name in MOVES if name not in ("shift", "one atom")),
        (HELD, "sort"),
        (PLAIN, "sort"),
    ],
)
def test_a_floor_is_kept_in_fewer_frames(slm_rig, slm_config, name):
    (start_um, keys), client = MOVES[name], slm_rig.client
    client.set_traps(start_um)
    usual = play(client, keys)[0].frames
    client.reset()
    move, record = play(client, keys, floor=0.6)
    assert (floor := floor_of(slm_rig, move, slm_config)) >= 0.58
    assert record.floor == pytest.approx(floor, abs=0.02)
    assert move.frames < usual
    assert oracle.uniformity(slm_rig.slm.field(client.get_traps().positions_um)) >= 0.99


@pytest.mark.parametrize("slm_config", [QUICK, PLAIN])
@pytest.mark.parametrize("floor", [0.4, 0.6, 0.75])
def test_a_whole_array_shifts_slowly_enough(slm_rig, slm_config, floor):
    start_um, keys = MOVES["shift"]
    slm_rig.client.set_traps(start_um)
    move, _ = play(slm_rig.client, keys, floor=floor)
    assert floor_of(slm_rig, move, slm_config) >= floor - 0.02


LAB100 = scaled_lab.config(384, SPARE_RANGE, low_flicker=True)


@pytest.mark.parametrize("slm_config", [LAB100])
def test_lab100_takes_twenty_frames(slm_rig):
    sites_um, occupied, targets_um = lab_shot("lab100")
    slm_rig.client.set_traps(sites_um)
    move, _ = play(slm_rig.client, {"occupied": occupied, "target_um": targets_um}, floor=0.6)
    assert move.frames <= 20
    assert floor_of(slm_rig, move, LAB100) >= 0.58


@pytest.mark.parametrize(
    ("slm_config", "name"),
    [(QUICK, "sort"), (PLAIN, "sort"), (QUICK, "spread"), (PLAIN, "detour"), (PLAIN, "one atom")],
)
def test_too_high_a_floor_is_refused_with_one_that_holds(slm_rig, slm_config, name):
    (start_um, keys), client = MOVES[name], slm_rig.client
    client.set_traps(start_um)
    with pytest.raises(RequestError) as refusal:
        play(client, keys, floor=0.99)
    assert refusal.value.code == "floor_too_high"
    assert (client.status().state, len(slm_rig.slm.frames)) == ("idle", 1)
    best = float(re.search(r"this move is (0\.\d\d)", str(refusal.value))[1])
    move, _ = play(client, keys, floor=best)
    assert best >= 0.8
    assert floor_of(slm_rig, move, slm_config) >= best - 0.02


@pytest.mark.parametrize("slm_config", [QUICK])
def test_a_given_step_and_fade_are_limits(slm_rig):
    (client := slm_rig.client).set_traps(SITES_UM)

    def pace(**keys):
        move = client.rearrange(**SORTING, floor=0.6, prepare=True, **keys)
        counts = [len(client.get_traps(move, index).ids) for index in range(move.frames)]
        places_um = [client.get_traps(move, i).positions_um for i in range(move.frames)]
        steps_um = np.diff([p for p in places_um if len(p) == 36], axis=0)
        return counts.index(36) + 1, np.linalg.norm(steps_um, axis=2).max()

    fade, step_um = pace()
    assert fade < 7
    assert step_um > 0.5
    assert pace(fade_frames=1, step_um=50.0) == (fade, step_um)
    fade, step_um = pace(fade_frames=7, step_um=0.4)
    assert fade == 7
    assert 0.35 < step_um <= 0.4 + 1e-9


@pytest.fixture
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.savetxt("start.csv", GRID_UM, delimiter=",", header="x,y,z", comments="")
    np.savetxt("end.csv", GRID_UM + [4, 3, 0], delimiter=",", header="x,y,z", comments="")
    np.savetxt("occupied.txt", np.ones(25), "%d")


@pytest.mark.parametrize("slm_config", [PLAIN])
def test_slmctl_and_artiq_take_a_floor(slm_rig, files):
    def slmctl(line):
        return CliRunner().invoke(slmctl_app, [*line.split(), "--connect", slm_rig.endpoint])

    slmctl("set start.csv")
    for command in ("move end.csv", "rearrange occupied.txt start.csv"):
        assert "cannot be held" in slmctl(f"{command} --floor 1").output
        assert slmctl(f"{command} --floor 0.7").exit_code == 0
        assert slm_rig.client.wait().floor >= 0.68
    with pytest.raises(RequestError, match="cannot be held"):
        asyncio.run(Controller(slm_rig.endpoint).move(GRID_UM + 1, floor=1))


@pytest.mark.slow
def test_report_keeps_a_floor_and_sweeps_past_it(files, tmp_path, monkeypatch):
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda *_, **__: None)
    (tmp_path / "lab.toml").write_text(
        "[slm]\nwidth = 128\nheight = 128\n[optics]\nfocal_length_mm = 2.7\n"
    )
    line = "report start.csv end.csv --config lab.toml --out out --traps 4 --atoms 16"
    line += " --refresh-ms 0.02 --rise-ms 0.005 --fall-ms 0.005 --floor"
    assert "cannot be held" in CliRunner().invoke(slmserver_app, f"{line} 1".split()).output
    result = CliRunner().invoke(slmserver_app, f"{line} 0.7".split())
    assert result.exit_code == 0, result.output
    results = json.loads((tmp_path / "out/results.json").read_text())
    assert results["move"]["floor"]["grey_range"] > 0.65
    assert results["sweep"][-1]["floor"]["grey_range"] < 0.3


@pytest.mark.slow
def test_the_benchmark_sets_shots_against_another_installation():
    names = "lab100", "36 x 36 into 32 x 32"
    settings = 1, "cpu", 0, Progress(disable=True), sys.executable, scaled_lab.optics(), names
    tables = bench_lab_shots(*settings)
    other, default, quick = tables["lab_shots"]
    assert other["frames"] == default["frames"] == quick["frames"] * quick["times_fewer_frames"]
    assert quick["times_fewer_frames"] >= 1.8
    for row in (default, quick):
        assert 0 < row["first_mask_ms"] < row["shot_ms"]
        assert row["end_uniformity"] >= 0.99
    assert [row["daemon"] for row in tables["planning"]] == ["other", "default"]
