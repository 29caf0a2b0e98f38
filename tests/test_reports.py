"""`slmserver reproduce` and `slmserver report`, as a user runs them."""

import base64
import io
import json
import re
import tomllib
from dataclasses import asdict, replace
from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest
from matplotlib.quiver import Quiver
from PIL import Image
from scipy.stats import binom
from typer.testing import CliRunner

import full_lab
import oracle
from daemons import rig_in
from slmclient import Client, RequestError
from slmclient.cli import app as slmctl
from slmserver.analysis import reproduction
from slmserver.analysis.dynamics import Ensemble
from slmserver.analysis.report import paper, plots, sections
from slmserver.analysis.report.folder import Folder
from slmserver.analysis.report.page import Page
from slmserver.cli import app
from slmserver.cli.move_sources import Lab
from slmserver.config.tables import load_config
from slmserver.motion.tasks import Task
from slmserver.service.wire.access import make_keys
from slmserver.solver import Optics, Solver
from slmserver.testing import simulated_rig

CONFIG = """
[slm]
width = 96
height = 64
[solver]
backend = "direct"
hold_efficiency = 0.7
parking_um = [[80.0, 75.0]]
[calibration]
two_pi_grey = 220
[sequences]
frame_period_ms = 0.2
[driver]
rise_ms = 0.03
fall_ms = 0.05
"""
SMALL = Optics(width=64, height=64)
START_UM = oracle.scattered(6, 1, (60, 60, 0))
# Id 0 fades out, id 9 fades in, and two of the others move. The order differs too.
END_IDS = [5, 4, 3, 2, 1, 9]
END_UM = np.vstack([START_UM[:0:-1], [70, -70, 0]])
END_UM[:2, :2] += [[5.0, 0], [-2.0, 3.0]]


def slmserver(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)


def written(result, folder):
    assert result.exit_code == 0, result.output
    results = json.loads((folder / "results.json").read_text("utf-8"))
    assert results["format"] == 1
    return results, (folder / "report.html").read_text("utf-8")


def no_bars(label, total):
    return lambda done: None


@pytest.fixture
def lab(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "lab.toml").write_text(CONFIG)
    np.savetxt("start.csv", START_UM, delimiter=",", header="x,y,z", comments="")
    table = np.column_stack([END_UM, END_IDS])
    np.savetxt("a&amp;b.csv", table, "%.17g", ",", header="x,y,z,id", comments="")
    return ["start.csv", "a&amp;b.csv", "--config", "lab.toml", "--out", "out", "--atoms", 32]


@pytest.fixture
def no_plots(monkeypatch):
    """Drawing is most of a small report's time, and other tests do it."""
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda *_, **__: None)


@pytest.mark.slow
def test_reproduce_minimal(tmp_path, monkeypatch):
    # The paper's lens and spot size, on a sixteenth of the pixels.
    optics = Optics(width=256, height=256, pitch_um=68.0)
    monkeypatch.setattr(reproduction, "Optics", lambda: optics)
    monkeypatch.setattr(reproduction, "_BACKEND", "direct")
    result = slmserver("reproduce", "minimal", "--out", tmp_path, "--atoms", 32)
    results, html = written(result, tmp_path)

    path_um = np.array([[(x, y) for y in (-5, 0, 5) for x in (-5, 0, 5)]] * 11, float)
    path_um[:, 3:6] += 0.2 * np.arange(11)[:, None, None] * np.array([1, -1]) / np.sqrt(2)
    for method in ("wpgs", "default"):
        solver = Solver(optics, method=method, backend="direct")
        fields = [oracle.mask_field(optics, solver.update(p).mask, p) for p in path_um]
        lowest = np.min(list(map(oracle.lowest_intensity, fields, fields[1:])), axis=0)
        q_min = np.min(lowest / np.abs(fields[0]) ** 2)
        assert results[method]["q_min"] == pytest.approx(q_min, abs=2e-3)
        assert f"{results[method]['q_min']:.3f}" in html
        assert results[method]["phase_step_std_rad"] < results["wgs"]["phase_step_std_rad"]
    # Half-way, both spots are 0.1 um off along a diagonal.
    overlap = np.sinc(0.1 / np.sqrt(2) / optics.spot_width_um[0]) ** 4
    assert results["default"]["lowest_depth"]["leading"] == pytest.approx(overlap, rel=0.1)

    assert not re.search(r"https?:|<script|<link", html)
    pictures = re.findall(r'src="(.*?)"', html)
    assert len(pictures) == 6
    for picture in pictures:
        png = base64.b64decode(picture.removeprefix("data:image/png;base64,"))
        assert np.std(Image.open(io.BytesIO(png))) > 5


@pytest.fixture
def small_tasks(monkeypatch):
    start_um = oracle.scattered(6, 2, (70, 70, 0))
    start_um[:, 2] = [-30, 0, 30] * 2
    task = Task(np.linspace(start_um, start_um + np.array([2, 1, 0]), 3), np.ones(6))
    monkeypatch.setattr(reproduction, "make_task", lambda name, seed: task)
    monkeypatch.setattr(reproduction, "_BACKEND", "direct")
    return task, replace(reproduction.paper_judge(64, 32, 0), optics=SMALL)


def test_layers_add_up_and_stand_beside_the_papers(small_tasks, no_plots):
    results, verdicts = reproduction.reproduce("3d", small_tasks[1], no_bars)
    ours = results["wpgs"]
    assert ours["difference"]["q_min"] == pytest.approx(ours["q_min"] - 0.915)
    assert [layer["published"]["heating_kt"] for layer in ours["layers"]] == [0.454, 0.1376, 0.2048]
    assert min(layer["q_min"] for layer in ours["layers"]) == ours["q_min"]
    assert sum(layer["expected_loss"] for layer in ours["layers"]) == pytest.approx(
        ours["expected_loss"]
    )
    cells = f"<td>{ours['q_min']:.3f}</td><td>0.915</td><td>{ours['q_min'] - 0.915:+.3f}</td>"
    assert cells in paper.paper_page(results, verdicts).html()


def test_gaussian_radii_are_in_half_widths(small_tasks, no_plots, monkeypatch):
    task, judge = small_tasks
    monkeypatch.setattr(reproduction, "TASKS", ["interlayer"])
    results = reproduction.reproduce_gaussian(judge, no_bars)
    runs = results["default"]["runs"]
    solver = Solver(replace(SMALL, beam_radius_mm=0.5 * 32 * 0.017), backend="direct")
    least = min(solver.update(positions_um).efficiency for positions_um in task.frames_um)
    assert runs[0]["efficiency_min"] == pytest.approx(least, abs=1e-4)
    assert results["default"]["q_min"] == min(run["q_min"] for run in runs)
    assert "<td>0.923</td>" in paper.gaussian_page(results).html()


@pytest.mark.slow
def test_files_give_the_frames_that_the_daemon_prepares(lab, tmp_path, no_plots):
    planned = Lab(load_config(tmp_path / "lab.toml"), "minimum_jerk").from_files(
        [tmp_path / name for name in lab[:2]], None, None, step_um=1.5
    )
    options = [*lab[2:], "--no-sweep"]
    from_files = slmserver(
        "report", *lab[:2], *options, "--step-um", 1.5, "--profile", "minimum_jerk"
    )
    ours, _ = written(from_files, tmp_path / "out")
    with simulated_rig(tmp_path / "lab.toml") as rig:
        rig.client.set_traps(START_UM)
        move = rig.client.move(
            END_UM, ids=END_IDS, step_um=1.5, profile="minimum_jerk", prepare=True
        )
        masks = [rig.client.get_mask(), *(rig.client.get_mask(move, k) for k in range(move.frames))]
        np.testing.assert_array_equal([frame.mask for frame in planned.move.frames], masks)

        asking = ["report", "--sequence", move.sequence, "--connect", rig.endpoint]
        theirs, _ = written(slmserver(*asking, *options), tmp_path / "out")
        assert theirs["move"]["q_min"] == pytest.approx(move.q_min)
        assert theirs["move"]["lowest_depth"] == pytest.approx(ours["move"]["lowest_depth"])
        assert ours["move"]["record"] == {
            key: getattr(move, key) for key in ("floor", "end_uniformity", "stored_end")
        }
        assert theirs["move"]["record"]["floor"] == move.floor
        assert theirs["move"]["move_time_ms"] == pytest.approx(0.2 * move.frames)
        assert (theirs["settings"]["traps"], theirs["warnings"]) == (5, [])
        assert len(rig.slm.frames) == 1

        (tmp_path / "other.toml").write_text(CONFIG.replace("220", "256"))
        edited = slmserver(*asking, *options, "--config", "other.toml")
        assert written(edited, tmp_path / "out")[0]["move"] == theirs["move"]
        assert "no sequence 99" in slmserver(*asking, *options, "--sequence", 99).stderr

        blocked = CONFIG.replace("[[80.0, 75.0]]", str([END_UM[0].tolist()]))
        (tmp_path / "other.toml").write_text(blocked)
        swept = slmserver(*asking, *options, "--config", "other.toml", "--sweep")
        assert written(swept, tmp_path / "out")[0]["move"] == theirs["move"]
        assert "warning: there is no sweep" in swept.stderr

        rig.client.arm(move, "none")
        rig.client.wait(move)
        played = Lab(load_config(tmp_path / "lab.toml"), "linear").from_daemon(
            rig.client, move.sequence
        )
        assert played.move.refreshes == move.frames


@pytest.mark.slow
def test_the_sweep_shows_where_a_longer_step_loses_the_atoms(lab, tmp_path):
    np.savetxt("a&amp;b.csv", START_UM[::-1, :2] + [9.5, 0], delimiter=",")
    result = slmserver("report", *lab, "--rearrange", "--species", "Cs133", "--depth-mk", 0.5)
    results, html = written(result, tmp_path / "out")
    assert results["settings"]["path_max_um"] == pytest.approx(9.5)
    assert results["settings"]["atoms"]["mass_u"] == pytest.approx(132.905, abs=1e-3)
    assert results["settings"]["response"] == {"refresh_ms": 0.2, "rise_ms": 0.03, "fall_ms": 0.05}
    sweep = results["sweep"]
    for row in sweep:
        assert row["move_time_ms"] == pytest.approx(0.2 * np.ceil(9.5 / row["step_um"]))
        assert row["lowest_depth"]["grey_range"] < row["q_min"]
    assert sweep[0]["survival"] == 1
    assert sweep[-1]["survival"] < 0.5
    assert sweep[-1]["split_traps"]["grey_range"] > 0
    assert "a&amp;amp;b.csv" in html
    assert (results["low_flicker"], "What low_flicker buys" in html) == (False, True)
    assert (
        results["other_sweep"][1]["lowest_depth"]["grey_range"]
        > sweep[1]["lowest_depth"]["grey_range"]
    )


@pytest.mark.slow
def test_the_sweep_of_a_move_along_z_goes_by_the_spots_length(lab, tmp_path, no_plots):
    length_um = Optics(width=96, height=64).spot_width_um[2]
    np.savetxt("a&amp;b.csv", START_UM + np.array([0, 0, 3 * length_um]), delimiter=",")
    sweep = written(slmserver("report", *lab), tmp_path / "out")[0]["sweep"]
    assert sweep[1]["step_um"] / length_um == pytest.approx(0.53, rel=0.1)
    assert sweep[0]["lowest_depth"]["grey_range"] > 2 * sweep[-1]["lowest_depth"]["grey_range"]


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        (["third.csv"], "two trap files"),
        (["--sequence", 1], "already planned"),
        (["--keys", "keys"], "or --sequence"),
        (["--config", "missing.toml"], "missing.toml"),
        (["--species", "Xx"], "species must be"),
        (["--depth-mk", "nan"], "depth_mk must be"),
        (["--waist-um", 0], "waist_um must be"),
        (["--temperature-uk", 2000], "do not stay"),
        (["--fall-ms", -1], "fall_ms must be"),
        (["--refresh-ms", 1e6], "check the units"),
        (["--step-um", 0], "step_um = 0"),
        (["--columns", "x,y"], "start.csv"),
        (["--out", "lab.toml"], "is a file"),
        (["--out", "."], "not written by slmserver"),
    ],
)
def test_bad_input_gets_one_line_and_changes_nothing(lab, tmp_path, extra, message):
    (tmp_path / "results.json").write_text("someone's measurements")
    before = {file: file.read_bytes() for file in tmp_path.iterdir()}
    result = slmserver("report", *lab, *extra)
    assert result.exit_code == 1
    assert re.fullmatch(f"error: .*{message}.*\n", result.output)
    assert {file: file.read_bytes() for file in tmp_path.iterdir()} == before


@pytest.mark.slow
@pytest.mark.parametrize("kind", full_lab.KINDS)
def test_a_lab_with_every_layer(kind, tmp_path, no_plots):
    start_um = oracle.grid(3, 2)
    end_um = start_um + np.outer(np.arange(6) == 4, [1.0, 1.5, 0])
    for name, positions_um in (("start.csv", start_um), ("end.csv", end_um)):
        np.savetxt(tmp_path / name, positions_um, delimiter=",", header="x,y,z", comments="")
    files, config = [tmp_path / "start.csv", tmp_path / "end.csv"], full_lab.write(tmp_path, kind)
    options = ["--config", config, "--out", tmp_path, "--atoms", 32, "--no-sweep"]
    results, html = written(slmserver("report", *files, *options), tmp_path)

    source = Lab(load_config(config), "linear").from_files(files, None, None)
    frames = list(source.move.frames)
    fields = [full_lab.field(kind, frame.mask, frame.positions_um) for frame in frames]
    lowest = np.min(list(map(oracle.lowest_intensity, fields, fields[1:])), axis=0)
    move, layers = results["move"], results["settings"]["optics"]["calibration"]
    assert move["q_min"] == pytest.approx(np.min(lowest / np.abs(fields[0]) ** 2), abs=2e-3)
    assert move["efficiency_min"] == pytest.approx(np.sum(np.abs(fields) ** 2, 1).min(), abs=2e-3)
    # Half-way through each refresh, the moving trap's peak is searched for on a grid.
    near_um, peaks = np.pad(oracle.grid(11, 11, 0.04)[:, :2] - [2.98, 6.98], [(0, 0), (0, 1)]), []
    for old, new in pairwise(frames):
        around_um = (old.positions_um[4] + new.positions_um[4]) / 2 + near_um
        halves = (full_lab.field(kind, frame.mask, around_um) / 2 for frame in (old, new))
        peaks.append(np.abs(sum(halves) / fields[0][4]).max() ** 2)
    assert move["lowest_depth"]["leading"] == pytest.approx(min(peaks), abs=0.01)
    assert move["survival"] == 1
    assert (layers["correction_waves"], layers["offset_um"]) == (True, full_lab.OFFSET_UM)
    assert ("measured beam" in html) == (kind == "measured")
    assert "zernike_waves, zernike_radius_mm, offset_um" in html


def keys_of(value, path=()):
    """The path to every figure, through the first row of each table."""
    if isinstance(value, list) and value and isinstance(value[0], dict):
        value = {0: value[0]}
    if not isinstance(value, dict):
        return {path}
    return set().union(*(keys_of(each, (*path, key)) for key, each in value.items()))


@pytest.mark.slow
def test_results_keep_every_key_of_the_first_release(lab, tmp_path, no_plots):
    released = json.loads((Path(__file__).with_name("data") / "results-v1.json").read_text("utf-8"))
    results, _ = written(slmserver("report", *lab), tmp_path / "out")
    assert keys_of(released) <= keys_of(results)
    for figures in results["move"], *results["sweep"]:
        assert figures["floor"] == figures["lowest_depth"]


def test_results_hold_whatever_numpy_gives(tmp_path):
    figures = {"a": [np.float32(0.5), np.arange(2)], "b": (np.nan, np.True_)}
    Folder(tmp_path).save(figures, Page("title"))
    results = json.loads((tmp_path / "results.json").read_text("utf-8"))
    assert (results["a"], results["b"]) == ([0.5, [0, 1]], [None, True])


@pytest.mark.slow
def test_traps_that_stay_keep_their_depth_on_real_pixels(tmp_path, no_plots):
    np.savetxt(file := tmp_path / "traps.csv", oracle.grid(3, 2)[:, :2], delimiter=",")
    options = ["--config", full_lab.write(tmp_path, "real pixels"), "--out", tmp_path]
    result = slmserver("report", file, file, *options, "--atoms", 32, "--no-sweep")
    assert written(result, tmp_path)[0]["move"]["lowest_depth"]["leading"] == pytest.approx(
        1, abs=0.04
    )


def files_in(folder):
    return {file.name: file.read_bytes() for file in folder.iterdir()}


@pytest.mark.parametrize("fault", [PermissionError(13, "Access is denied"), KeyboardInterrupt()])
@pytest.mark.parametrize("earlier", [True, False])
def test_both_files_are_replaced_or_neither_whichever_step_fails(
    tmp_path, monkeypatch, fault, earlier
):
    folder, steps_left = Folder(tmp_path), [-1]
    if earlier:
        folder.save({"run": "first"}, Page("first"))
    before = files_in(tmp_path)

    def failing(real):
        def step(*arguments):
            steps_left[0] -= 1
            if steps_left[0] == 0:
                raise fault
            real(*arguments)
            shown = [file.read_text() for file in (folder.results, folder.report) if file.exists()]
            assert len({"second" in text for text in shown}) < 2, "a kill here would mix them"

        return step

    for name in ("write_text", "replace"):
        monkeypatch.setattr(Path, name, failing(getattr(Path, name)))
    for number in range(1, 7 if earlier else 5):
        steps_left[0] = number
        with pytest.raises(ValueError if isinstance(fault, OSError) else KeyboardInterrupt):
            folder.save({"run": "second"}, Page("second"))
        assert files_in(tmp_path) == before
    folder.save({"run": "second"}, Page("second"))
    assert [b"second" in content for content in files_in(tmp_path).values()] == [True, True]


@pytest.mark.slow
def test_a_page_that_cannot_be_drawn_leaves_the_last_report_whole(lab, tmp_path, monkeypatch):
    Folder(tmp_path / "out").save({}, Page("the last one"))
    before = files_in(tmp_path / "out")
    monkeypatch.setattr(plots, "lowest_depths", lambda _: float("no picture"))
    assert slmserver("report", *lab, "--no-sweep").exit_code == 1
    assert files_in(tmp_path / "out") == before


@pytest.mark.slow
def test_a_sequence_is_judged_with_the_daemons_calibration_and_keys(
    lab, tmp_path, no_plots, monkeypatch
):
    (keys,) = make_keys(tmp_path / "keys", ["operator"])
    server, tables = {"keys_dir": str(tmp_path / "keys")}, tomllib.loads(CONFIG)
    rows, columns = np.indices((64, 96))
    layers = {
        "correction_waves": 0.7 * np.sin(rows / 9) * np.cos(columns / 14),
        "beam_amplitude": 1 + 0.5 * np.cos(columns / 20),
        "zernike_waves": [[2, 2, 0.3]],
        "offset_um": [4.0, -3.0],
        "two_pi_grey": 200,
    }
    with rig_in(tmp_path / "state", server, keys, **tables) as rig:

        def report(move, config="lab.toml"):
            asking = ["--sequence", move.sequence, "--connect", rig.endpoint, "--keys", keys]
            return slmserver("report", *asking, *lab[2:], "--no-sweep", "--config", config)

        rig.client.set_traps(START_UM)
        early = rig.client.move(START_UM + 1, prepare=True)
        rig.client.calibrate(**layers)
        move = rig.client.move(START_UM + 1, prepare=True)
        # The files that a daemon's config names need not be on this computer.
        remote = CONFIG.replace("[calibration]", "[calibration]\ncorrection_file = 'there.npy'")
        (tmp_path / "remote.toml").write_text(remote)
        results, _ = written(report(move, "remote.toml"), tmp_path / "out")
        used = results["settings"]["optics"]["calibration"]
        assert used.items() <= rig.client.get_calibration().items()
        assert results["move"]["record"]["floor"] == move.floor
        assert (results["move"]["survival"], results["warnings"]) == (1, [])

        results, _ = written(report(early), tmp_path / "out")
        assert results["settings"]["optics"]["calibration"]["two_pi_grey"] == 220
        assert "calibration has changed" in results["warnings"][0]

        rig.client.calibrate(zernike_waves=[[2, 2, -0.3]])
        assert "calibration has changed" in (refusal := report(move).stderr)
        assert "prepare the move again" in refusal
        move = rig.client.move(START_UM + 1, prepare=True)
        for other in (CONFIG.replace("96", "128"), CONFIG + "[optics]\nfocal_length_mm = 4.4"):
            (tmp_path / "other.toml").write_text(other)
            assert "for other optics" in report(move, "other.toml").stderr

        def too_old(*_, **__):
            raise RequestError("bad_request", "unknown key maps")

        rig.client.calibrate(revert=list(layers))
        monkeypatch.setattr("slmclient.Client.get_calibration", too_old)
        move = rig.client.move(START_UM + 1, prepare=True)
        assert written(report(move), tmp_path / "out")[0]["warnings"] == []


def outcome(lost, atoms_per_trap, weights=1.0):
    held = atoms_per_trap - np.array(lost, float)[:, None]
    weights = np.broadcast_to(weights, len(held))
    return Ensemble(held, 0 * held, weights, atoms_per_trap).outcome(round(weights.sum()))


@pytest.mark.parametrize("lost", [[0, 0, 0, 0], [1, 0, 0, 0], [32, 3, 0, 0], [32, 32, 32, 31]])
def test_under_the_bound_so_few_losses_have_a_chance_of_one_in_twenty(lost):
    found = outcome(lost, 32)
    assert binom.cdf(sum(lost), 128, 1 - found.survival_bound) == pytest.approx(0.05)
    assert found.expected_loss_bound == pytest.approx(4 * (1 - found.survival_bound))


@pytest.mark.parametrize("traps", [70, 100, 1000])
@pytest.mark.parametrize("fate", ["a few lose all", "many lose all", "each loses some"])
def test_the_bound_of_a_sample_holds_for_traps_that_differ(fate, traps):
    rng = np.random.default_rng(0)
    chances = {  # of losing an atom, in each trap
        "a few lose all": np.arange(traps) < 0.02 * traps,
        "many lose all": np.arange(traps) < 0.2 * traps,
        "each loses some": rng.beta(1, 12, traps),
    }[fate]
    samples = (rng.binomial(512, rng.choice(chances, 64, replace=False)) for _ in range(500))
    bounds = np.array([outcome(lost, 512, traps / 64).survival_bound for lost in samples])
    survival = 1 - chances.mean()
    assert np.mean(bounds <= survival) >= 0.95
    assert np.median(bounds) > survival - 0.11


def test_the_bound_allows_for_the_trap_that_stands_for_most_others():
    assert outcome([0, 0], 64, [99.0, 1.0]).survival_bound < 0.1


def test_survival_is_never_printed_as_certain():
    def cells(lost):
        figures = asdict(outcome(lost, 32))
        return [sections.cell(figures, key) for key in ("survival", "expected_loss")]

    assert cells([0, 0, 0, 0]) == ["1.000 (>0.976)", "0.00 (<0.10)"]
    assert cells([32, 32, 32, 32]) == ["0.00000", "4.00"]
    one_lost = asdict(outcome([1] + 63 * [0], 512, 16.0))
    assert sections.cell(one_lost, "survival").startswith("0.99997 (>0.95")


def test_arrows_point_along_the_paths_and_y_as_in_a_snapshot(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    bent = [[[0, 0, 0], [5, 0, 0]], [[-2, 1, 0], [5, 0, 0]], [[-2, 3, 0], [5, 0, 0]]]
    axes = plots.paths(np.array([*bent, bent[-1]], float)).axes[0]
    (heads,) = (each for each in axes.collections if isinstance(each, Quiver))
    np.testing.assert_allclose([heads.X, heads.Y, heads.U, heads.V], [[-2], [3], [0], [1]])
    assert heads.angles == "xy"  # or the heads would not turn over with the axis

    drawn = []
    monkeypatch.setattr(
        "matplotlib.figure.Figure.savefig", lambda self, *_, **__: drawn.append(self)
    )
    with simulated_rig({"slm": {"width": 96, "height": 64}}) as rig:
        rig.client.set_traps(START_UM)
        CliRunner().invoke(slmctl, ["--connect", rig.endpoint, "snapshot"], catch_exceptions=False)
    planes = [each for each in drawn[0].axes if each.get_ylabel() == axes.get_ylabel()]
    assert {bool(each.yaxis_inverted()) for each in planes} == {bool(axes.yaxis_inverted())}


def test_a_daemon_that_tells_no_floor_is_reported_all_the_same(
    lab, tmp_path, no_plots, monkeypatch
):
    get_traps = Client.get_traps
    monkeypatch.setattr(Client, "get_traps", lambda *a: replace(get_traps(*a), floor=None))
    with simulated_rig(tmp_path / "lab.toml") as rig:
        rig.client.set_traps(START_UM)
        move = rig.client.move(START_UM + 1, prepare=True)
        assert get_traps(rig.client, move).floor == move.floor
        asking = ["--sequence", move.sequence, "--connect", rig.endpoint, *lab[2:], "--no-sweep"]
        results, page = written(slmserver("report", *asking), tmp_path / "out")
    assert results["move"]["record"]["floor"] is None
    assert "its floor is not known" in page


def test_a_floor_that_leaves_out_the_parking_spots_crosstalk_is_doubted(lab, tmp_path):
    layers = "[calibration]\nfill_factor = 0.95\ncrosstalk_px = 0.15"
    (config := tmp_path / "lab.toml").write_text(CONFIG.replace("[calibration]", layers))
    ours = Lab(load_config(config), "linear")
    with simulated_rig(config) as rig:
        rig.client.set_traps(START_UM)
        move = rig.client.move(START_UM + 1, prepare=True)
        asked = ours.from_daemon(rig.client, move.sequence)
    assert asked.move.record.floor == move.floor
    files = [tmp_path / name for name in lab[:2]]
    sources = (
        asked,
        ours.from_files(files, None, None),
        ours.from_files(files, None, None, floor=0.3),
    )
    doubted = [any("scatters the parking" in w for w in each.warnings) for each in sources]
    assert doubted == [True, True, False]
