"""The recommended lab of config/lab.toml and examples/, with the oracle as its masks' judge."""

import importlib
import re
import runpy
from contextlib import contextmanager
from unittest.mock import MagicMock

import numpy as np
import pytest

import slmserver.testing
from benches_lab import CONFIG, ROOT, TruePanel, played, uniformity
from daemons import rig_in
from slmclient.patterns import Lattice
from slmclient.replies import CALIBRATION_SHOT
from slmserver.motion.tasks import square

OCCUPIED = np.random.default_rng(0).permutation(64) < 35


@pytest.mark.slow
def test_the_recommended_lab_runs_even_shots_that_keep_their_floor(tmp_path, monkeypatch, capsys):
    runs, simulated_rig = [], slmserver.testing.simulated_rig

    @contextmanager
    def watched_rig(config):
        with simulated_rig(config) as rig:
            wait = rig.client.wait

            def wait_and_note(move):
                record = wait(move)
                if record.shot not in (None, CALIBRATION_SHOT):
                    runs.append((record, *played(rig, record)))
                return record

            rig.client.wait = wait_and_note
            yield rig

    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(ROOT / "examples")
    monkeypatch.setattr(slmserver.testing, "simulated_rig", watched_rig)
    script = runpy.run_path(str(ROOT / "examples" / "run_shots.py"), run_name="__main__")

    printed = capsys.readouterr().out
    assert "warning" not in printed
    assert re.findall(r"(\d+) of 25 targets hold", printed) == ["25", "25"]
    _, (_, masks, paths_um), _, (_, later_masks, _) = runs
    assert np.abs(paths_um[-1] - paths_um[0]).max() >= 5  # the second round had a hole to fill
    np.testing.assert_array_equal(masks[-1], later_masks[-1])

    panel, loading_mask = TruePanel(CONFIG), runs[0][1][0]
    panel.find_traps(loading_mask, script["LOADING_UM"])
    loading = panel.depths(loading_mask, script["LOADING_UM"])
    target = panel.depths(masks[-1], script["TARGET_UM"])
    assert min(uniformity(loading), uniformity(target)) > 0.99
    assert target.mean() == pytest.approx(loading.mean(), rel=0.02)
    # The daemon does not know of the light that the panel leaves unmodulated.
    steered = 1 - CONFIG["driver"]["unmodulated_share"]
    assert loading.sum() == pytest.approx(steered * CONFIG["solver"]["hold_efficiency"], rel=0.02)
    for record, masks, paths_um in runs:
        floor = panel.floor(masks, paths_um)
        assert floor > script["FLOOR"]
        assert record.floor == pytest.approx(floor, abs=0.06)
        assert record.end_uniformity > 0.99


@pytest.fixture
def script(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "examples")
    return importlib.import_module("run_shots")


def test_the_laser_is_low_for_the_camera_and_restored_for_the_atoms(script, monkeypatch, capsys):
    calls = MagicMock()
    old_feedback = "any feedback was for the old layers; clear it, or equalise again"
    calls.tune.return_value = MagicMock(strehl_before=1, strehl=1, warnings=[old_feedback, "dust"])
    calls.fit_detector.return_value.fidelity = 1
    for name in ("tune", "equalise_and_save", "fit_detector"):
        monkeypatch.setattr(script, name, getattr(calls, name))
    script.set_up(calls)

    watched = {"set_low_power", "tune", "equalise_and_save", "load_atoms"}
    assert [name for name, *_ in calls.mock_calls if name in watched][:6] == [
        "set_low_power",
        "tune",
        "equalise_and_save",
        "equalise_and_save",
        "set_low_power",
        "load_atoms",
    ]
    assert [call.args for call in calls.set_low_power.mock_calls] == [(True,), (False,)]
    assert re.findall("warning: (.*)", capsys.readouterr().out) == ["dust"]


@pytest.mark.slow
def test_a_chain_keeps_its_floor_when_the_script_prepares(script, monkeypatch, capsys):
    monkeypatch.setattr(script, "PREPARE", True)
    sites_um = Lattice("chain", 12, spacing_um=5, angle_deg=90).positions_um()
    config = CONFIG | {"driver": {}}
    with slmserver.testing.simulated_rig(config) as rig:
        rig.client.set_traps(sites_um)
        rig.client.wait(rig.client.rearrange(np.ones(12), sites_um[4:8]))
        rig.client.save_pattern("target")
        rig.client.reset()
        record = script.sort(rig.client, np.arange(12) % 3 != 1, 0, keep_spare=False)
        assert TruePanel(config).floor(*played(rig, record)) > script.FLOOR - 0.03
    assert "in doubt" not in capsys.readouterr().out


@pytest.mark.slow
@pytest.mark.parametrize(
    ("table", "edit"),
    [
        ("solver", {"parking_um": [[-35.0, -4.0]]}),
        ("solver", {"hold_efficiency": 0.5}),
        ("calibration", {"offset_um": [35.0, -8.0]}),
    ],
    ids=str,
)
def test_saved_patterns_keep_their_depth_and_floor_after_an_edit(script, tmp_path, table, edit):
    config = CONFIG | {"driver": {}}
    with rig_in(tmp_path, **config) as rig:
        rig.client.set_traps(script.LOADING_UM)
        rig.client.save_pattern("loading")
        rig.client.wait(rig.client.rearrange(np.ones(64), script.TARGET_UM, detour=True))
        rig.client.save_pattern("target")

    config |= {table: config[table] | edit}
    panel, depth = TruePanel(config), config["solver"]["hold_efficiency"] / 64

    def mean_depth():
        return panel.depths(rig.client.get_mask(), rig.client.get_traps().positions_um).mean()

    with rig_in(tmp_path, **config) as rig:
        assert mean_depth() == pytest.approx(depth, rel=0.03)
        rig.client.load_pattern("loading")
        script.sort(rig.client, OCCUPIED, 0, keep_spare=True)
        record = script.sort(rig.client, np.arange(35) % 9 != 3, 0, keep_spare=False)
        assert mean_depth() == pytest.approx(depth, rel=0.03)
        assert panel.floor(*played(rig, record)) > script.FLOOR
        assert record.warnings == []


def test_the_judge_follows_a_trap_out_of_the_plane():
    config, sites_um = CONFIG | {"driver": {}}, np.array([[0, 0, 0], [7, 3, 12.0]])
    with slmserver.testing.simulated_rig(config) as rig:
        rig.client.set_traps(sites_um)
        depths = TruePanel(config).depths(rig.client.get_mask(), sites_um)
    assert depths == pytest.approx(CONFIG["solver"]["hold_efficiency"] / 2, rel=0.02)


def sort_with_parking(parking_um):
    """The second round's doubts, and the true floors of both rounds, on a panel that is known."""
    solver = CONFIG["solver"] | {"parking_um": [parking_um]}
    config, floors = CONFIG | {"solver": solver, "driver": {}}, []
    with slmserver.testing.simulated_rig(config) as rig:
        rig.client.set_traps(square(8, 5.0))
        keys = {"target_um": square(5, 5.0), "floor": 0.6, "detour": True}
        for occupied in (OCCUPIED, np.arange(35) % 9 != 3):
            move = rig.client.rearrange(occupied, keep_spare=not floors, **keys)
            floors.append(TruePanel(config).floor(*played(rig, rig.client.wait(move))))
    return [warning for warning in move.warnings if "in doubt" in warning], floors


@pytest.mark.slow
def test_the_recommended_parking_spot_is_not_doubted_and_keeps_the_floor():
    doubts, floors = sort_with_parking(*CONFIG["solver"]["parking_um"])
    assert doubts == []
    assert min(floors) > 0.6


@pytest.mark.slow
@pytest.mark.parametrize(
    ("parking_um", "why"),
    [([60.0, 91.0], "far from the zeroth order"), ([-35.0, 5.0], "fits their lattice")],
)
def test_a_parking_spot_that_spoils_the_floor_is_doubted(parking_um, why):
    (doubt,), floors = sort_with_parking(parking_um)
    assert why in doubt
    assert min(floors) < 0.6


@pytest.mark.parametrize(
    ("solver", "keys", "why"),
    [
        ({"parking_um": [[-35.0, 2.5]]}, {}, "fits their lattice"),
        ({"parking_um": [[-35.0, 4.0], [-35.0, -4.0]]}, {}, "parking spots are bright"),
        ({"hold_efficiency": 0.02}, {}, "far from the zeroth order"),
        ({}, {"amplitudes": [0.3] + [1] * 24}, "far from the zeroth order"),
        ({}, {"floor": 0.7}, "only a floor of up to 0.6"),
    ],
)
def test_parking_is_doubted_where_it_was_not_found_safe(solver, keys, why):
    config = CONFIG | {"solver": CONFIG["solver"] | solver}
    with slmserver.testing.simulated_rig(config) as rig:
        rig.client.set_traps(square(8, 5.0))
        move = rig.client.rearrange(OCCUPIED, square(5, 5.0), **{"floor": 0.6} | keys)
    assert [why in warning for warning in move.warnings if "in doubt" in warning] == [True]
