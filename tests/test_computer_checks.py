"""The checks of `selftest` can fail, and the driver's shows only holograms.

test_commands.py runs the whole command.
"""

import numpy as np
import pytest

from daemons import SMALL, rig_in
from slmdrivers import DriverError
from slmdrivers.simulated import SimulatedSLM
from slmserver.cli import computer_checks
from slmserver.config.tables import Config, validate

LAB = {
    "slm": {"width": 160, "height": 128},
    "optics": {"focal_length_mm": 2.2, "beam_radius_mm": 0.9},
    "calibration": {"offset_um": [45.0, 0.0]},
}


def time_driver(tables, state_dir):
    config = validate(Config, tables | {"server": {"state_dir": str(state_dir)}})
    return computer_checks.attempt(computer_checks.chosen(config)["driver"])


def test_no_panel_is_opened_unasked():
    assert list(computer_checks.chosen(None)) == ["keys", "saved_state", "restart", "pacing"]


def test_the_driver_is_timed_on_masks_that_spread_the_light(tmp_path, monkeypatch):
    masks = []
    monkeypatch.setattr(SimulatedSLM, "_write", lambda self, mask: masks.append(mask.copy()))
    findings = time_driver(LAB, tmp_path)
    assert (findings["result"], len({mask.tobytes() for mask in masks})) == ("passed", 31)
    assert 0 < findings["write"]["median_ms"] <= findings["write"]["longest_ms"]
    for mask in masks:
        light = np.abs(np.fft.fft2(np.exp(2j * np.pi * mask / 256)) / mask.size) ** 2
        assert light.max() < 0.03  # a blank mask gives 1


def test_a_running_daemons_panel_is_left_alone(tmp_path):
    with rig_in(tmp_path):
        findings = time_driver(SMALL, tmp_path)
    assert findings["result"] == "FAILED"
    assert "another daemon is using" in findings["reason"]


def test_a_failure_is_in_the_text(tmp_path, monkeypatch):
    def unplugged(self, mask):
        raise DriverError("the cable is out")

    monkeypatch.setattr(SimulatedSLM, "_write", unplugged)
    checks = {"driver": time_driver(LAB, tmp_path)}
    text = computer_checks.as_text(computer_checks.versions(), checks)
    assert " ".join(text.split()).endswith("driver FAILED reason: DriverError: the cable is out")
    assert f"numpy        {np.__version__}\n" in text


@pytest.mark.slow
def test_a_daemon_that_admits_anybody_fails(tmp_path, monkeypatch):
    (tmp_path / "sitecustomize.py").write_text(
        "from slmserver.service.wire.access import Keys\nKeys.callback = lambda *_: True"
    )
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    assert computer_checks.attempt(computer_checks.chosen(None)["keys"]) == {
        "result": "FAILED",
        "reason": "a client whose key was withdrawn got in",
    }
