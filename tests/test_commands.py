"""The two commands, each in a process of its own."""

import json
import os
import signal
import subprocess
import sys
from importlib.util import find_spec

import numpy as np
import pytest

from slmclient import Client
from slmserver.service.process import daemon_process


def run(module, *arguments):
    command = [sys.executable, "-m", module, *map(str, arguments)]
    result = subprocess.run(
        command,
        capture_output=True,
        text=True,
        encoding="utf-8",
        timeout=600,
        env=os.environ | {"PYTHONUTF8": "1"},
    )
    assert "Traceback" not in result.stderr
    return result


@pytest.fixture
def slmctl(slm_rig):
    return lambda *arguments: run("slmclient", "--connect", slm_rig.endpoint, *arguments)


def test_status(slmctl):
    shown = slmctl("status").stdout
    assert "simulated" in shown
    assert "numerical_aperture  0.408\nspot_width_um       [0.7537, 1.005, " in shown
    for arguments in (["--json", "status"], ["status", "--json"]):
        assert json.loads(slmctl(*arguments).stdout)["state"] == "idle"


def test_grid(slmctl, slm_rig):
    assert (
        slmctl("grid", 3, 2, "--spacing-um", 4, "--center-um", 10, -20, "--z-um", 1).returncode == 0
    )
    expected = [[x, y, 1] for y in (-22, -18) for x in (6, 10, 14)]
    assert slm_rig.client.get_traps().positions_um.tolist() == expected
    assert slm_rig.slm.intensity(expected).min() > 0.13


@pytest.mark.parametrize("options", [[], ["--json"]])
@pytest.mark.slow
def test_set_and_saving_the_traps_for_later(slmctl, slm_rig, tmp_path, options):
    file = tmp_path / "traps.txt"
    file.write_text("X (µm);Y (µm);Intensity;id\n10,5;20;4;3\n-30;5;1;9\n", encoding="utf-16")
    assert "10.5,20.0,0.0,2.0,3" in slmctl("set", file, "--dry-run").stdout
    assert slm_rig.slm.frames == []
    assert json.loads(slmctl("set", file, "--json").stdout)["frame"] == 1
    strong, weak = slm_rig.slm.intensity([[10.5, 20], [-30, 5]])
    assert strong / weak == pytest.approx(4, rel=0.01)

    file.write_text(slmctl("traps", *options).stdout)
    assert "q_min" in slmctl("set", file).stdout
    np.testing.assert_array_equal(*(frame.mask for frame in slm_rig.slm.frames))
    assert slm_rig.client.get_traps().ids.tolist() == [3, 9]


def test_errors_are_one_line_and_an_exit_code(slmctl, tmp_path):
    refused = slmctl("--json", "grid", 2, "--spacing-um", 300)
    assert (refused.returncode, json.loads(refused.stdout)["error"]["code"]) == (1, "bad_traps")
    missing = slmctl("set", tmp_path / "none.csv")
    assert (missing.returncode, missing.stdout, missing.stderr.count("\n")) == (1, "", 1)
    assert "none.csv" in missing.stderr


@pytest.mark.slow
def test_a_daemon_stops_cleanly_and_slmctl_then_says_so():
    with daemon_process() as (endpoint, process):
        second = run("slmserver", "serve", "--bind", endpoint)
        assert second.returncode == 1
        assert "is another daemon running?" in second.stderr
        if sys.platform != "win32":
            process.send_signal(signal.SIGINT)
            assert process.wait(60) == 0
    result = run("slmclient", "--connect", endpoint, "--timeout", 0.2, "status")
    assert result.returncode == 3
    assert "found no daemon" in result.stderr


@pytest.mark.slow
def test_check_prints_the_config_or_its_mistake(tmp_path):
    file = tmp_path / "lab.toml"
    file.write_text("[slm]\nwidth = 1272")
    assert (
        json.loads(run("slmserver", "serve", "--config", file, "--check").stdout)["slm"]["width"]
        == 1272
    )
    file.write_text('[slm]\ndriver = "none"')
    result = run("slmserver", "serve", "--config", file, "--check")
    assert (result.returncode, result.stdout) == (1, "")
    assert "no driver is named 'none'" in result.stderr


@pytest.mark.slow
def test_a_driver_plugs_in_by_entry_point(tmp_path, monkeypatch):
    (tmp_path / "file_panel.py").write_text(
        "import pathlib, slmdrivers\n"
        "class Panel(slmdrivers.Driver):\n"
        "    class Options(slmdrivers.DriverOptions):\n"
        "        path: str\n"
        "    def _write(self, mask):\n"
        "        pathlib.Path(self.options.path).write_bytes(mask.tobytes())\n"
    )
    package = tmp_path / "file_panel-1.dist-info"
    package.mkdir()
    (package / "METADATA").write_text("Name: file-panel\nVersion: 1\n")
    (package / "entry_points.txt").write_text("[slmserver.drivers]\nfile = file_panel:Panel\n")
    (tmp_path / "lab.toml").write_text(
        f"[slm]\ndriver = 'file'\n[driver]\npath = '{tmp_path / 'mask'}'"
    )
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    with (
        daemon_process("--config", str(tmp_path / "lab.toml")) as (endpoint, _),
        Client(endpoint, 60) as client,
    ):
        client.set_traps([[10, 20], [30, 40]])
        assert client.status().driver == "file"
        assert (tmp_path / "mask").read_bytes() == client.get_mask().tobytes()


@pytest.mark.slow
def test_selftest(tmp_path):
    (tmp_path / "lab.toml").write_text(
        "[slm]\nwidth = 300\nheight = 200\n[optics]\nbeam_radius_mm = 2"
    )
    result = run("slmserver", "selftest", "--config", tmp_path / "lab.toml", "--json")
    backends = json.loads(result.stdout)["backends"]
    assert result.returncode == 0
    assert backends["cpu"]["result"] == backends["direct"]["result"] == "passed"
    assert 0 < backends["cpu"]["field_error"] < 1e-3
    assert backends["cpu"]["frame_ms"].keys() == {"2d", "3d", "interlayer", "lab100", "lab1024"}
    checks = json.loads(result.stdout)["checks"]
    assert {name: check["result"] for name, check in checks.items()} == dict.fromkeys(
        ["keys", "saved_state", "restart", "pacing"], "passed"
    )
    assert checks["pacing"]["every_10_ms"]["frames"] >= 50


@pytest.mark.slow
def test_demo():
    result = json.loads(run("slmserver", "demo", "--json").stdout)
    assert (result["traps"], result["frames"]) == (1024, 182)
    assert result["q_min"] >= 0.88
    assert result["p99_ms"] >= result["median_ms"]


@pytest.mark.slow
def test_demo_on_a_labs_optics():
    result = json.loads(run("slmserver", "demo", "lab100", "--json").stdout)
    assert result["traps"] == 100
    assert result["uniformity_min"] > 0.95


@pytest.mark.slow
def test_bench_reports_a_ratio_of_its_own_timings():
    result = json.loads(run("slmserver", "bench", "interlayer", "--rounds", 1, "--json").stdout)
    task = result["tasks"]["interlayer"]
    assert task["speedup"] == pytest.approx(task["baseline_ms"] / task["median_ms"])
    assert {"plan", "solve", "driver", "client_and_sockets"} < task["stages_ms"].keys()
    assert 50 < task["memory_mb"] < 500


@pytest.mark.slow
def test_bench_sets_small_panels_against_an_echo_and_another_installation():
    options = "--rounds", 1, "--against", sys.executable, "--json"
    small, large = json.loads(run("slmserver", "bench", "overhead", *options).stdout)["overhead"]
    assert (small["case"], large["case"]) == ("100 traps, 64 x 64", "1024 traps, 128 x 128")
    for case in (small, large):
        assert 0 < case["without_solver"] < case["times_echo"]
        assert case["speed_over_against"] > 0
    assert "is none" in run("slmserver", "bench", "lab100", "--against", "no-such-python").stderr


@pytest.mark.slow
def test_bench_times_the_hosts_share_of_a_gpu_frame_with_no_gpu():
    rows = json.loads(run("slmserver", "bench", "gpu-host", "--rounds", 1, "--json").stdout)
    assert [row.pop("case") for row in rows["gpu-host"]] == ["2d", "3d", "lab100", "lab1024"]
    assert all(value > 0 for row in rows["gpu-host"] for value in row.values())


@pytest.mark.slow
def test_a_shot_from_the_command_line(slmctl, slm_rig, tmp_path):
    (occupied := tmp_path / "atoms.csv").write_text("occupied\n1\n0\n1\n0\n")
    (targets := tmp_path / "targets.csv").write_text("x_um,y_um\n0,5\n0,-5\n")
    slm_rig.client.set_traps([[3, 5], [-3, 5], [3, -5], [-3, -5]])
    move = json.loads(slmctl("rearrange", occupied, targets, "--prepare", "--json").stdout)
    assert (move["ids"], len(slm_rig.slm.frames)) == ([0, 2], 1)
    assert slmctl("arm", move["sequence"], "--each-frame").returncode == 0
    assert slmctl("trigger").stdout.split() == ["triggers_seen", "1"]
    assert slmctl("abort").returncode == 0
    stopped = slmctl("wait")
    assert (stopped.returncode, "aborted" in stopped.stdout) == (1, True)
    assert slmctl("reset").returncode == 0
    moved = slmctl("move", targets, "--profile", "minimum_jerk", "--shot", "a", "--json")
    assert (moved.returncode, json.loads(moved.stdout)["shot"]) == (0, "a")
    assert list(json.loads(moved.stdout))[:3] == ["ok", "floor", "depth_change"]
    assert slm_rig.slm.intensity([[0, 5], [0, -5]]).min() > 0.35


@pytest.mark.parametrize("name", ["mask.png", "mask.BMP", "mask.npy"])
@pytest.mark.slow
def test_a_saved_mask_shows_again_byte_for_byte(slmctl, slm_rig, tmp_path, name):
    slm_rig.client.calibrate(two_pi_grey=200, zernike_waves=[[2, 0, 0.3]])
    slm_rig.client.set_traps([[10, 20], [-30, 5]])
    assert slmctl("save", tmp_path / name).returncode == 0
    slm_rig.client.set_traps([[1, 2]])
    assert "pass --force" in slmctl("save", tmp_path / name).stderr
    assert slmctl("show", tmp_path / name).returncode == 0
    np.testing.assert_array_equal(slm_rig.slm.frames[-1].mask, slm_rig.slm.frames[0].mask)
    assert slm_rig.client.status().traps == 0
    assert slm_rig.client.set_traps([[10, 20], [-30, 5]]).uniformity > 0.99


@pytest.mark.slow
def test_bringing_up_a_panel(slmctl, slm_rig, tmp_path):
    reply = json.loads(slmctl("grating", "--period-px", 8, "--angle-deg", 90, "--json").stdout)
    assert reply["deflection_um"] == pytest.approx(820 * 4 / 17 / 8)
    assert slm_rig.slm.intensity([0, reply["deflection_um"]]) > 0.99
    np.save(blank := tmp_path / "blank.npy", np.zeros((192, 256), "u1"))
    assert "zeroth order" in slmctl("show", blank).stderr
    np.save(small := tmp_path / "small.npy", np.eye(9, dtype="u1"))
    assert "9 x 9 pixels in 81 bytes but the panel is 256 x 192" in slmctl("show", small).stderr

    points = [f"--camera-point={p}" for p in ("0,0,-50,-50", "200,0,50,-50", "0,200,-50,50")]
    assert slmctl("calibrate", *points, "--offset-um", 5, 0, 0).returncode == 0
    assert json.loads(slmctl("calibrate", "--json").stdout)["offset_um"] == [5, 0, 0]
    (traps := tmp_path / "pixels.csv").write_text("x,y\n120,140\n40,100\n160,30\n")
    assert slmctl("set", traps, "--pixels").returncode == 0
    (counts := tmp_path / "counts.txt").write_text("counts\n1100\n1000\nNaN\n")
    assert slmctl("feedback", counts).returncode == 0
    first, second, _ = slm_rig.slm.intensity([[15, 20], [-25, 0], [35, -35]])
    assert second / first == pytest.approx(1.1, rel=0.01)


@pytest.mark.slow
def test_patterns_and_the_lease_with_awkward_names(slmctl, slm_rig):
    name = "a\x1b[31m\nb"
    slm_rig.client.set_traps([[10, 20]])
    assert slmctl("pattern", "save", name).returncode == 0
    assert slmctl("pattern", "list").stdout == "a\\x1b[31m\\nb\n"
    assert slmctl("--holder", name, "lease").stdout.split() == ["lease", "a\\x1b[31m\\nb"]
    assert slmctl("pattern", "load", name).returncode == 1
    assert slmctl("release", "--force").returncode == 0
    assert json.loads(slmctl("pattern", "load", name, "--json").stdout)["frame"] == 2


@pytest.mark.slow
def test_the_focal_plane_and_its_snapshot(slmctl, slm_rig, tmp_path):
    slm_rig.client.calibrate(offset_um=[7, 0, 0])
    slm_rig.client.set_traps([[30, -20, 50], [-40, 10, 0]], [2, 1])
    for z_um, (x_um, y_um), share in [(50, (30, -20), 0.7), (0, (-40, 10), 0.18)]:
        image, (left, right, top, bottom) = slm_rig.client.get_focal_plane(z_um)
        row, column = (np.array(np.unravel_index(image.argmax(), image.shape)) + 0.5) / 1024
        found_um = left + column * (right - left), top + row * (bottom - top)
        assert found_um == pytest.approx((x_um, y_um), abs=0.2)
        exact = slm_rig.slm.intensity([found_um[0] + 7, found_um[1], z_um])[0]
        assert image.max() == pytest.approx(exact, rel=1e-3)
        assert exact == pytest.approx(share, rel=0.15)
    assert slmctl("snapshot", tmp_path / "a.png").returncode == 0
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")


def test_watch(slm_rig):
    command = [sys.executable, "-m", "slmclient", "--connect", slm_rig.endpoint, "watch"]
    with subprocess.Popen([*command, "--duration-s", "2"], stdout=subprocess.PIPE, text=True) as p:
        while p.poll() is None:
            update = slm_rig.client.set_traps([[10, 20], [-30, 5]])
        heading, *rows = p.stdout.read().splitlines()
    assert (p.returncode, "q_min" in heading) == (0, True)
    assert float(rows[-1].split()[-4]) == pytest.approx(update.uniformity, abs=2e-3)


@pytest.mark.slow
def test_soak():
    result = json.loads(run("slmserver", "soak", "--frames", 300, "--json").stdout)
    assert (result["frames"], result["lost"], result["faults"]) == (300, 0, {})
    assert result["p50_ms"] <= result["p99_ms"] <= result["max_ms"]


@pytest.mark.slow
def test_slmsuites_position_error_is_that_of_its_grid(need):
    need(find_spec("slmsuite"), "the extra peers")
    code = (
        "import numpy as np; from slmserver.benchmarks.peers import *\n"
        "peer = SlmsuiteFrames(Optics(width=64, height=64), np.ones(2), 2)\n"
        "print(peer.time_frame(np.array([[10.0, 0, 0], [0, -30.2, 0]]))['position_error_um'])"
    )
    cell_um = 820 * 4 / 17 / 128
    printed = subprocess.check_output([sys.executable, "-c", code])
    assert float(printed) == pytest.approx(7 * cell_um - 10)


@pytest.mark.slow
def test_bench_gives_the_serial_part_and_the_cost_of_a_real_panel():
    result = json.loads(
        run("slmserver", "bench", "serial", "panel", "--rounds", 1, "--json").stdout
    )
    assert [row["task"] for row in result["serial"]][::4] == ["2d", "lab1024"]
    assert all(row["serial_ms"] > 0 for row in result["serial"])
    assert [row["relative"] for row in result["panel"]][::3] == [1, 1]
