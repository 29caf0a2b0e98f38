"""The `floor` key through the daemon, judged by the light of the greys half-way between masks."""

import asyncio
import json
import re
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from rich.progress import Progress
from typer.testing import CliRunner

import oracle
import scaled_lab
from scaled_lab import CENTRE_UM, SITES_UM, SPARE_RANGE, chain
from slmclient import Client, RequestError
from slmclient.artiq import Controller
from slmclient.cli import app as slmctl_app
from slmdrivers.simulated_atoms import SimulatedAtoms
from slmserver.benchmarks.lab_shots import bench_lab_shots
from slmserver.cli import app as slmserver_app
from slmserver.motion import slowing
from slmserver.motion.flicker import Flicker
from slmserver.motion.tasks import lab_shot, square
from slmserver.optics.speckle import part_way
from slmserver.service.loop.runs import Run
from slmserver.solver import Solver
from slmserver.testing import simulated_rig

PLAIN = scaled_lab.config()
QUICK = scaled_lab.config(calibration=SPARE_RANGE, low_flicker=True)
HELD = scaled_lab.config(
    calibration=SPARE_RANGE, low_flicker=True, hold_efficiency=0.7, parking_um=[[-60.0, 50.0]]
)
REAL = scaled_lab.config(
    calibration=SPARE_RANGE | {"fill_factor": 0.95, "crosstalk_px": 0.15}, low_flicker=True
)
STRETCH = {"positions_um": chain(12, 6, 0)}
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


def floor_of(rig, move, config, amplitudes=None):
    """For traps of equal depth, or else with `amplitudes` in each frame from the one before."""
    optics, layers = scaled_lab.optics(config["slm"]["width"]), config["calibration"]
    rad_a_grey = 2 * np.pi / layers.get("two_pi_grey", 256)

    def light(greys, positions_um, amplitudes):
        if "fill_factor" in layers:
            pixels = layers["fill_factor"], layers["crosstalk_px"]
            field = oracle.real_field(optics, greys * rad_a_grey, positions_um, *pixels, cuts=4)
        else:
            field = oracle.Light(optics, positions_um, np.float32).field(greys * rad_a_grey)
        return np.abs(field / amplitudes) ** 2

    frames = [np.array(each, float) for each in scaled_lab.carried(rig, move)]
    frames.append(np.ones(move.frames + 1) if amplitudes is None else np.array(amplitudes))
    at_rest = np.array(list(map(light, *frames)))
    half_way = list(map(light, *((each[1:] + each[:-1]) / 2 for each in frames)))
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
def test_lab100_takes_21_frames_and_a_cross_fade_of_three(slm_rig):
    sites_um, occupied, targets_um = lab_shot("lab100")
    slm_rig.client.set_traps(sites_um)
    move, _ = play(slm_rig.client, {"occupied": occupied, "target_um": targets_um}, floor=0.6)
    assert move.warnings == []
    assert move.frames <= 21 + 3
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
    move, record = play(client, keys, floor=best)
    assert best > (0.88 if slm_config is QUICK else 0.8)  # which is all that the model promises
    assert floor_of(slm_rig, move, slm_config) >= best - 0.02
    assert move.floor == record.floor >= best - 0.01
    assert not record.stored_end


@pytest.mark.parametrize(
    ("slm_config", "floor"), [(PLAIN, 0.6), (PLAIN, 0.75), (QUICK, 0.8), (REAL, 0.6)]
)
def test_a_chain_in_line_with_the_zeroth_order_is_doubted_or_slowed(slm_rig, slm_config, floor):
    (client := slm_rig.client).set_traps(chain(12, 4, 0))
    move, record = play(client, STRETCH | {"prepare": True}, floor=floor)
    assert (kept := floor_of(slm_rig, move, slm_config)) >= floor - 0.03
    assert move.floor == record.floor == pytest.approx(kept, abs=0.02)
    assert record.frames_shown == move.frames == len(slm_rig.slm.frames) - 1
    assert (record.stored_end, [w for w in record.warnings if "floor" in w]) == (False, [])
    end = slm_rig.slm.frames[-1].mask
    client.reset()
    streamed, record = play(client, STRETCH, floor=floor)
    assert streamed.frames < move.frames < 4 * streamed.frames
    assert [w for w in streamed.warnings if "in doubt" in w and "prepare" in w]
    assert not [w for w in record.warnings if "in doubt" in w]
    np.testing.assert_array_equal(slm_rig.slm.frames[-1].mask, end)


@pytest.mark.parametrize(("slm_config", "doubted"), [(PLAIN, False), (QUICK, True), (REAL, True)])
def test_any_chain_is_doubted_with_low_flicker(slm_rig, slm_config, doubted):
    (client := slm_rig.client).set_traps(chain(12, 0, 5))
    keys = {"occupied": np.arange(12) % 3 != 1, "target_um": chain(6, 0, 5)}
    move, _ = play(client, keys, floor=0.6)
    assert any("in doubt" in warning for warning in move.warnings) == doubted
    assert doubted or floor_of(slm_rig, move, slm_config) >= 0.58


@pytest.mark.parametrize("slm_config", [QUICK])
@pytest.mark.parametrize(
    ("centre_um", "rows", "why"),
    [
        ((40, 25), np.s_[2:6], None),
        ((40, 25), np.s_[:5], "one way"),
        ((40, 25), np.s_[3:5], "symmetric"),
        ((1, 1), np.s_[2:6], "near the zeroth order"),
    ],
)
def test_the_sorts_that_may_miss_their_floor_say_so(slm_rig, slm_config, centre_um, rows, why):
    sites_um = 5 * (np.indices((8, 8)).T - 3.5) + centre_um
    (client := slm_rig.client).set_traps(sites_um.reshape(-1, 2))
    occupied = np.random.default_rng(0).permutation(64) < 38
    keys = {"occupied": occupied, "target_um": sites_um[rows, rows].reshape(-1, 2)}
    move, _ = play(client, keys, floor=0.6)
    assert [why in w for w in move.warnings if "in doubt" in w] == [True] * bool(why)
    assert why or floor_of(slm_rig, move, slm_config) >= 0.57
    client.reset()
    move, _ = play(client, keys | {"prepare": True}, floor=0.6)
    assert floor_of(slm_rig, move, slm_config) >= 0.57


@pytest.mark.parametrize("slm_config", [PLAIN])
def test_the_end_is_solved_once_for_all_tries(slm_rig, monkeypatch):
    slm_rig.client.set_traps(chain(12, 4, 0))
    efforts, advance = [], Solver.advance
    monkeypatch.setattr(Solver, "advance", lambda *a: efforts.append(a[2]) or advance(*a))
    move = slm_rig.client.move(**STRETCH, floor=0.75, prepare=True)
    assert len(efforts) > 1.5 * move.frames
    assert sum(effort.at_rest for effort in efforts) == 1


@pytest.mark.parametrize("slm_config", [PLAIN])
def test_a_slowed_move_keeps_its_length_and_floor_after_feedback(slm_rig, slm_config):
    (client := slm_rig.client).set_traps(GRID_UM)
    move, _ = play(client, MOVES["spread"][1] | {"prepare": True}, floor=0.83)
    client.feedback(np.linspace(0.97, 1.03, 25))
    end = slm_rig.slm.frames[-1].mask
    client.reset()
    client.arm(move, "none")
    assert (record := client.wait(move)).frames_shown == move.frames
    assert record.floor >= 0.82
    assert floor_of(slm_rig, move, slm_config) >= 0.8
    np.testing.assert_array_equal(slm_rig.slm.frames[-1].mask, end)


@pytest.mark.parametrize("slm_config", [PLAIN | {"sequences": {"memory_mb": 5}}])
def test_slowing_counts_against_the_memory(slm_rig):
    (client := slm_rig.client).set_traps(chain(12, 4, 0))
    with pytest.raises(RequestError, match="memory_mb has no room") as refusal:
        client.move(**STRETCH, floor=0.8, prepare=True)
    assert refusal.value.code == "floor_too_high"
    assert client.move(**STRETCH, floor=0.6, prepare=True).frames > 36  # over half of it
    with pytest.raises(RequestError) as refusal:
        client.move(**STRETCH, floor=0.6, prepare=True)
    assert refusal.value.code in ("no_memory", "floor_too_high")
    assert "memory_mb" in str(refusal.value)


@pytest.mark.parametrize("slm_config", [PLAIN])
def test_abort_stops_a_streamed_move_that_is_being_measured(slm_rig, monkeypatch):
    slm_rig.client.set_traps(GRID_UM)
    measure, began, aborted = slowing.measure_dips, threading.Event(), threading.Event()

    def measure_after_abort(*arguments):
        began.set()
        assert aborted.wait(60)
        return measure(*arguments)

    monkeypatch.setattr(slowing, "measure_dips", measure_after_abort)
    abort = Run.abort
    monkeypatch.setattr(Run, "abort", lambda run: abort(run) or aborted.set())
    with ThreadPoolExecutor(1) as pool, Client(slm_rig.endpoint, 60) as other:
        asking = pool.submit(other.move, GRID_UM + 1, floor=0.99)
        assert began.wait(60)
        slm_rig.client.abort()
        assert asking.exception().code == "aborted"
    assert len(slm_rig.slm.frames) == 1


@pytest.mark.parametrize("slm_config", [PLAIN])
@pytest.mark.parametrize("prepare", [False, True])
def test_a_ramp_is_slow_enough(slm_rig, slm_config, prepare):
    (client := slm_rig.client).set_traps(grid_um := square(7, 5.0) + CENTRE_UM)
    keys = {"positions_um": grid_um, "amplitudes": np.linspace(0.3, 1, 49), "prepare": prepare}
    move, _ = play(client, keys, floor=0.8)
    ramp = [client.get_traps(move, index).amplitudes for index in range(-1, move.frames)]
    ramp /= np.linalg.norm(ramp, axis=1, keepdims=True)
    assert floor_of(slm_rig, move, slm_config, ramp) >= 0.8


@pytest.mark.parametrize("slm_config", [QUICK])
@pytest.mark.parametrize("seed", range(1, 4))
def test_atoms_follow_a_detour_among_others(slm_rig, seed):
    slm_rig.client.set_traps(grid_um := square(6, 5.0) + CENTRE_UM)
    (atoms := SimulatedAtoms(slm_rig.slm)).load(grid_um, 1)
    rows, ends_um = np.random.default_rng(seed).choice(36, 4, replace=False), grid_um.copy()
    ends_um[rows] = grid_um[np.roll(rows, 1)]
    play(slm_rig.client, {"positions_um": ends_um, "detour": True}, floor=0.7)
    np.testing.assert_allclose(atoms.positions_um[:, :2], ends_um[:, :2], atol=0.2)


@pytest.mark.parametrize("slm_config", [PLAIN, HELD])
@pytest.mark.parametrize("prepare", [False, True])
def test_the_first_reply_says_that_new_traps_take_the_atoms_light(slm_rig, slm_config, prepare):
    slm_rig.client.set_traps(GRID_UM[:5])
    move, _ = play(slm_rig.client, {"positions_um": GRID_UM, "prepare": prepare}, floor=0.6)
    rad_a_grey = 2 * np.pi / slm_config["calibration"].get("two_pi_grey", 256)
    light, frames = oracle.Light(scaled_lab.optics(), GRID_UM[:5]), slm_rig.slm.frames
    first, last = (np.mean(abs(light.field(frames[k].mask * rad_a_grey)) ** 2) for k in (0, -1))
    (told,) = (w for w in move.warnings if "depth" in w)
    assert float(re.search(r"0\.\d\d", told)[0]) == pytest.approx(last / first, abs=0.04)


def test_the_compiled_model_is_the_speckle_sum():
    optics = Solver(scaled_lab.optics(64), backend="direct").optics
    steps_um = np.random.default_rng(0).normal(0.1, 0.3, (40, 3))
    pixels = oracle.MappedLight(optics, np.outer(*(a.beam for a in optics.axes)), steps_um / 2)
    new = part_way(np.mean(pixels.matrix**2, axis=0), 0.5)[1] * pixels.beam
    kept = np.abs(2 * np.sum(pixels.matrix * new, axis=(1, 2)).real)
    floor = Flicker(optics, False).floor_in_motion(steps_um, np.ones(40), 0)
    assert floor == pytest.approx(kept.min() ** 2, abs=0.01)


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
    rows = {(row["lab"], row["daemon"]): row for row in tables["lab_shots"]}
    assert len(rows) == 6
    for (lab, _), row in rows.items():
        assert row["frames"] == rows[lab, "other"]["frames"]
        assert 0 < row["first_mask_ms"] < row["shot_ms"]
        assert row["end_uniformity"] >= 0.99
    before_the_cross_fade = rows["real layers", "this"]["frames"] - 3
    assert rows["defaults", "this"]["frames"] / before_the_cross_fade >= 1.8
    assert [row["daemon"] for row in tables["planning"]] == ["this", "other"]


@pytest.mark.parametrize("crosstalk_px", [0.15, 0.3])
def test_a_parking_spots_crosstalk_counts_in_a_prepared_floor(crosstalk_px):
    pixels = {"fill_factor": 0.95, "crosstalk_px": crosstalk_px, "offset_um": [60.0, 50.0]}
    config = {
        "slm": {"width": 160, "height": 128},
        "solver": {"low_flicker": True, "hold_efficiency": 0.5, "parking_um": [[-20.0, 45.0]]},
        "calibration": SPARE_RANGE | pixels,
    }
    sites_um = square(4, 8.0)
    keys = {"occupied": np.random.default_rng(1).permutation(16) < 9, "target_um": sites_um[4:10]}
    with simulated_rig(config) as rig:
        rig.client.set_traps(sites_um)
        if crosstalk_px == 0.3:  # a direct sum gives 0.51 where the mean loss alone gives 0.76
            with pytest.raises(RequestError, match=r"best that was reached for this move is 0\.5"):
                play(rig.client, keys | {"prepare": True}, floor=0.6)
        else:
            assert play(rig.client, keys | {"prepare": True}, floor=0.6)[1].floor >= 0.6
            rig.client.reset()
        assert any("in doubt" in w for w in play(rig.client, keys, floor=0.6)[0].warnings)
