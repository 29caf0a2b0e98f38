"""Every command and every op, on the lab that has every layer.

A new command needs a line in SCRIPT, a new op a command there that sends it, and a new layer a
place in full_lab.py. Until then this file fails.
"""

import json
import tomllib

import numpy as np
import pytest
import typer
from typer.testing import CliRunner

import full_lab
import oracle
import slmclient.cli
import slmserver.cli
from slmclient import Client
from slmclient.replies import CALIBRATION_SHOT
from slmclient.view.link import Link
from slmserver.config.layers import OFF, Layers
from slmserver.config.tables import CalibrationTable, OpticsTable, load_config
from slmserver.service.process import daemon_process
from slmserver.service.wire import arguments
from slmserver.testing import simulated_rig
from viewing import viewing

APPS = {"slmctl": slmclient.cli.app, "slmserver": slmserver.cli.app}
# These bring their own optics, or need none.
WITHOUT_A_CONFIG = {"bench", "demo", "displays", "keygen", "reproduce", "soak"}

GRID_UM = np.array([[x, y, 0.0] for y in (-3, 3) for x in (-6, 0, 6)])
HEXAGON_UM = 6 * np.array([[np.cos(a), np.sin(a), 0] for a in np.radians(range(0, 360, 60))])
MOVED_UM = GRID_UM + [1.0, 0.5, 0.4]
LOADED = np.random.default_rng(0).random((100, 6)) < 0.5
FILES = {
    "moved.csv": "x,y,z\n" + "".join(f"{x},{y},{z}\n" for x, y, z in MOVED_UM),
    "grid.csv": "x,y,z\n" + "".join(f"{x},{y},{z}\n" for x, y, z in GRID_UM),
    "pixels.csv": "x,y\n100,50\n124,74\n",
    "occupied.csv": "occupied\n1\n0\n1\n0\n1\n1\n",
    "targets.csv": "x,y\n-6,-3\n0,-3\n6,-3\n",
    "even.csv": "intensity\n" + "7\n" * 6,
    "eye.py": "from slmserver.testing import simulated_camera\n"
    "grab = simulated_camera('lab.toml', '{endpoint}', width=150, height=120, pixel_um=0.35, "
    "center_um=(17, -3))\n",
}
_CAMERA = "--camera eye.py:grab --full-scale 4095 --settle-s 0"
_REPORT = "--config lab.toml --out report --atoms 32 --no-sweep"

# Each command, and either the traps that must then be lit or a part of its reply.
SCRIPT = [
    ("slmserver serve --config lab.toml --check", {}),
    ("slmctl grating --period-px 6", {"deflection_um": pytest.approx(813 * 1.2 / 12.5 / 6)}),
    ("slmctl set pixels.csv --pixels", np.array([[0, 0, 0], [-6, 6, 0]])),
    ("slmctl grid 6 --lattice ring --spacing-um 6", HEXAGON_UM),
    ("slmctl grid 3 2 --spacing-um 6", GRID_UM),
    ("slmctl status", {"traps": 6, "shape": [88, 120], "faults": {}}),
    ("slmctl traps", {"positions_um": GRID_UM.tolist()}),
    ("slmctl calibrate", {"offset_um": full_lab.OFFSET_UM, "correction_waves": True}),
    ("slmctl calibrate --zernike 2,0,0.3", {"changed": ["zernike_waves"]}),
    ("slmctl calibrate --revert zernike_waves", GRID_UM),
    ("slmctl feedback even.csv", GRID_UM),
    ("slmctl atoms calibrate shots.npy --angle-deg 0 --not-mirrored", {}),
    ("slmctl atoms read shot.npy", {"occupied": LOADED[0].tolist()}),
    ("slmctl snapshot", {"file": "snapshot.png", "warnings": []}),
    ("slmctl pattern save loading", {"name": "loading"}),
    ("slmctl save mask.png", {"file": "mask.png"}),
    ("slmctl move moved.csv", MOVED_UM),
    ("slmctl show mask.png", GRID_UM),
    ("slmctl pattern list", {"names": ["loading"]}),
    ("slmctl pattern load loading", GRID_UM),
    ("slmctl rearrange occupied.csv targets.csv --fade-frames 3 --prepare", {"sequence": 2}),
    (f"slmserver report --sequence 2 --connect {{endpoint}} {_REPORT}", {}),
    (f"slmserver report grid.csv moved.csv {_REPORT}", {}),
    ("slmctl arm 2", {"triggers_expected": 1}),
    ("slmctl trigger", {"triggers_seen": 1}),
    ("slmctl wait", GRID_UM[:3]),
    ("slmctl reset", GRID_UM),
    ("slmctl move moved.csv --prepare", {"sequence": 3}),
    ("slmctl abort 3", {"aborted": [3]}),
    ("slmctl move moved.csv", MOVED_UM),
    ("slmctl move --pattern loading", {"stored_end": True}),
    ("slmctl rearrange occupied.csv --pattern loading --partial --prepare", {"sequence": 6}),
    (f"slmserver report --sequence 6 --connect {{endpoint}} {_REPORT}", {}),
    (f"slmserver report grid.csv moved.csv --stored-end {_REPORT}", {}),
    ("slmctl arm 6 --trigger none", {"sequence": 6}),
    ("slmctl wait", GRID_UM),
    ("slmctl pattern delete loading", {"name": "loading"}),
    ("slmctl lease --holder us", {"lease": "us"}),
    ("slmctl release --holder us", {"lease": None}),
    ("slmctl recover", {"restarting": False}),
    ("slmctl watch --duration-s 0", {}),
]
# These take long, so one kind of lab does.
SLOW_SCRIPT = [
    ("slmctl grid 3 2 --spacing-um 6", GRID_UM),
    (f"slmctl tune {_CAMERA}", {"two_pi_grey": pytest.approx(full_lab.TWO_PI_GREY, abs=2)}),
    (f"slmctl equalise {_CAMERA} --goal 0.02", {}),
    ("slmctl move moved.csv --prepare", {"sequence": 9}),  # after equalise's eight probes
    (f"slmserver report --sequence 9 --connect {{endpoint}} {_REPORT}", {}),
    ("slmserver selftest --config lab.toml --time-driver", {}),
]


def commands(group, words):
    """By their full names."""
    found = {}
    for name, command in group.commands.items():
        inner = hasattr(command, "commands")
        found |= commands(command, f"{words} {name}") if inner else {f"{words} {name}": command}
    return found


@pytest.mark.parametrize("program", APPS)
def test_the_script_has_every_command(program):
    for name, command in commands(typer.main.get_command(APPS[program]), program).items():
        if program == "slmserver" and command.name in WITHOUT_A_CONFIG:
            assert "config" not in [parameter.name for parameter in command.params]
        elif name != "slmctl view":  # which runs until it is stopped, so `play` ends with it
            lines = [f"{line} " for line, _ in SCRIPT + SLOW_SCRIPT]
            assert any(line.startswith(f"{name} ") for line in lines), f"add {name} to SCRIPT"


def test_the_labs_have_every_layer(tmp_path):
    keys, layers = set(), set()
    for kind in full_lab.ALL_KINDS:
        path = full_lab.write(tmp_path, kind)
        tables = tomllib.loads(path.read_text())
        keys |= tables["calibration"].keys() | tables["optics"].keys()
        values = Layers.from_config(load_config(path).calibration).values
        layers |= {name for name, value in values.items() if not np.array_equal(value, OFF[name])}
    assert keys == CalibrationTable.model_fields.keys() | OpticsTable.model_fields.keys()
    assert layers == OFF.keys()


def assert_lit(kind, mask, positions_um):
    """Evenly and at the loading depth, in light that is worked out apart from the product."""
    field = full_lab.field(kind, mask, positions_um)
    if kind == "real pixels":  # ideal ones would waste less light, and favour no trap
        assert oracle.uniformity(field) > 0.8
        assert np.sum(np.abs(field) ** 2) > 0.25
        return
    assert oracle.uniformity(field) > 0.97
    depth = 0.6 / (2 if len(field) == 2 else 6)
    np.testing.assert_allclose(np.abs(field) ** 2, depth, rtol=0.05)


def fluorescence():
    """An image of each row of LOADED, with a pixel for each micrometre."""
    x, y = np.meshgrid(np.arange(32) - 16, np.arange(24) - 12)
    spots = [np.exp(-((x - x_um) ** 2 + (y - y_um) ** 2) / 2) for x_um, y_um, _ in GRID_UM]
    return np.random.default_rng(1).poisson(5 + 60 * np.tensordot(LOADED, spots, 1))


def play(script, kind, folder, monkeypatch):
    monkeypatch.chdir(folder)
    monkeypatch.syspath_prepend(folder)  # so that the path is put back after --camera
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda *_, **__: None)  # it is slow
    np.save("shots.npy", images := fluorescence().astype(np.uint16))
    np.save("shot.npy", images[0])
    with simulated_rig(full_lab.write(folder, kind)) as rig:
        for name, text in FILES.items():
            (folder / name).write_text(text.format(endpoint=rig.endpoint))
        for line, expected in script:
            program, *words = line.format(endpoint=rig.endpoint).split()
            words += ["--json", "--connect", rig.endpoint] * (program == "slmctl")
            result = CliRunner().invoke(APPS[program], words, catch_exceptions=False)
            assert result.exit_code == 0, f"{line}: {result.output}"
            if isinstance(expected, np.ndarray):
                assert_lit(kind, rig.slm.frames[-1].mask, expected)
            elif expected:
                reply = json.loads(result.stdout)
                assert {key: reply[key] for key in expected} == expected, line
        assert_the_live_page_follows(rig)


def assert_the_live_page_follows(rig):
    with viewing(rig.endpoint) as view:
        news = view.news("scene")
        mask, _ = view.picture("mask", frame=news["scene"]["frame"])
        np.testing.assert_array_equal(mask, rig.slm.frames[-1].mask)
        assert view.picture("light", frame=news["scene"]["frame"])[0].max() == 255
    with Link(rig.endpoint, 60).open() as line:
        runs = line.ask("get_records")["records"]
    assert len(runs) == news["status"]["runs"]
    shots = [record["run"] for record in runs if record["shot"] != CALIBRATION_SHOT]
    assert [record["run"] for record in news.get("records", [])] == shots


@pytest.mark.slow
@pytest.mark.parametrize("kind", full_lab.ALL_KINDS)
def test_every_op(kind, tmp_path, monkeypatch):
    sent, parse = set(), arguments.parse
    monkeypatch.setattr(arguments, "parse", lambda asked: sent.add(asked["op"]) or parse(asked))
    play(SCRIPT, kind, tmp_path, monkeypatch)
    assert sent == arguments.OPS.keys()


@pytest.mark.slow
def test_the_slow_commands(tmp_path, monkeypatch):
    for check in ("_keys", "_saved_state", "_restart", "_pacing"):  # they never see the config
        monkeypatch.setattr(f"slmserver.cli.computer_checks.{check}", dict)
    play(SLOW_SCRIPT, "gaussian", tmp_path, monkeypatch)


@pytest.mark.slow
def test_serve_shows_the_same_mask_after_a_restart(tmp_path):
    options = "--config", str(full_lab.write(tmp_path, "measured")), "--state-dir", str(tmp_path)
    with daemon_process(*options) as (endpoint, _), Client(endpoint, 60) as client:
        client.set_traps(GRID_UM)
        client.calibrate(camera_points=[[0, 0, 0, 0], [1, 0, 1, 0], [0, 1, 0, 1]])
        mask = client.get_mask()
    with daemon_process(*options) as (endpoint, _), Client(endpoint, 60) as client:
        np.testing.assert_array_equal(client.get_mask(), mask)
        assert client.get_calibration()["changed"] == ["camera_points"]
        client.wait(client.move(MOVED_UM))
        assert_lit("measured", client.get_mask(), MOVED_UM)
