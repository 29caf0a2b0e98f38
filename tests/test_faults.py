"""Drills: the last good mask stays up, status names the fault, and the daemon comes back."""

import errno
import os
import time

import numpy as np
import pytest
import zmq

import oracle
from daemons import SMALL, SMALL_TOML, rig_in
from gate import Gate, spoil_the_drive, until
from slmclient import Client, NoReplyError, RequestError
from slmdrivers import DriverError
from slmserver.service.loop import panel, saver
from slmserver.service.process import daemon_process
from slmserver.solver import Solver

TRAPS_UM = oracle.grid(3, 2, 20.0)
IMPATIENT = SMALL | {"slm": SMALL["slm"] | {"timeout_s": 0.5}}


@pytest.fixture
def slm_config():
    return SMALL


@pytest.fixture
def client(slm_rig, monkeypatch):
    monkeypatch.setattr(panel, "FIRST_RETRY_S", 0.02)
    slm_rig.client.set_traps(TRAPS_UM)
    return slm_rig.client


def assert_well(rig):
    until(lambda: not rig.client.status().faults)
    np.testing.assert_array_equal(rig.client.get_mask(), rig.slm.frames[-1].mask)
    positions_um = rig.client.get_traps().positions_um
    before = rig.slm.field(positions_um)
    rig.client.set_traps(positions_um * 1.01)
    assert np.abs(oracle.phase_steps(before, rig.slm.field(positions_um * 1.01))).max() < 0.22


class Cable:
    """Once pulled, the driver fails until the cable is back and the driver has been reopened."""

    def __init__(self, monkeypatch, slm):
        self.plugged, self.open, self.attempts, write = True, True, 0, slm._write

        def check():
            if not self.open:
                raise DriverError("the device has gone")

        def reopen():
            self.attempts += 1
            self.open = self.plugged
            check()
            return slm

        monkeypatch.setattr(slm, "_poll", check)
        monkeypatch.setattr(slm, "_write", lambda mask: check() or write(mask))
        monkeypatch.setattr(slm, "reopen", reopen)

    def pull(self):
        self.plugged = self.open = False


def test_a_vanished_panel_is_noticed_and_taken_back(slm_rig, client, monkeypatch):
    (cable := Cable(monkeypatch, slm_rig.slm)).pull()
    assert until(lambda: client.status().faults) == {"driver": "the device has gone"}
    with pytest.raises(RequestError, match="driver_error"):
        client.set_traps(TRAPS_UM + 1)
    until(lambda: cable.attempts >= 2)
    cable.plugged = True
    until(lambda: not client.status().faults)
    np.testing.assert_array_equal(*(frame.mask for frame in slm_rig.slm.frames))
    assert client.status().frame == 1
    assert_well(slm_rig)


def test_recover_does_not_wait_for_the_next_try(slm_rig, client, monkeypatch):
    monkeypatch.setattr(panel, "FIRST_RETRY_S", 1e3)
    assert (client.recover(), len(slm_rig.slm.frames)) == (False, 1)
    (cable := Cable(monkeypatch, slm_rig.slm)).pull()
    until(lambda: client.status().faults)
    with pytest.raises(RequestError, match="the device has gone"):
        client.recover()
    cable.plugged = True
    client.recover()
    assert client.status().faults == {}
    assert_well(slm_rig)


@pytest.mark.parametrize("slm_config", [IMPATIENT])
def test_a_hung_write_is_named_and_its_queue_is_dropped(slm_rig, client, connect, monkeypatch):
    gate, peer = Gate(monkeypatch, slm_rig.slm, "_write"), connect(slm_rig.endpoint, zmq.DEALER)
    for shift in (0.5, 1, 1.5):
        peer.send({"op": "set_traps", "positions_um": (TRAPS_UM + shift).tolist()})
    assert [peer.receive()["error"]["code"] for _ in range(3)] == ["driver_error"] * 3
    assert "has hung" in client.status().faults["driver"]
    with pytest.raises(RequestError, match="has hung"):
        client.set_traps(TRAPS_UM)
    gate.opened.set()
    until(lambda: client.status().frame == 2)
    np.testing.assert_array_equal(client.get_traps().positions_um, TRAPS_UM + 0.5)
    assert_well(slm_rig)
    assert len(slm_rig.slm.frames) == 3


@pytest.mark.parametrize("slm_config", [IMPATIENT])
def test_a_hang_in_a_run_answers_its_wait(slm_rig, client, monkeypatch):
    gate = Gate(monkeypatch, slm_rig.slm, "_write")
    record = client.wait(client.move(TRAPS_UM + 10))
    assert (record.outcome, "has hung" in record.reason) == ("failed", True)
    gate.opened.set()
    assert_well(slm_rig)


HANGING = """
import ctypes, pathlib
from slmdrivers.simulated import SimulatedSLM

class Hanging(SimulatedSLM):
    def _write(self, mask):
        if (flag := pathlib.Path(__file__).with_name("hang")).exists():
            flag.unlink()
            ctypes.CDLL(None).sleep(600)
        super()._write(mask)
"""


@pytest.mark.skipif(os.name != "posix", reason="it hangs in the C library's sleep")
@pytest.mark.slow
def test_one_command_restarts_a_daemon_that_hangs_in_a_library(tmp_path, monkeypatch):
    (tmp_path / "hanging.py").write_text(HANGING)
    (info := tmp_path / "hanging-1.dist-info").mkdir()
    (info / "METADATA").write_text("Name: hanging\nVersion: 1\n")
    (info / "entry_points.txt").write_text("[slmserver.drivers]\nhanging = hanging:Hanging\n")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    config = SMALL_TOML.replace("width", 'driver = "hanging", timeout_s = 0.5, width')
    with daemon_process(config=config) as (endpoint, process), Client(endpoint, 60) as client:
        client.set_traps(TRAPS_UM)
        mask, boot_id = client.get_mask(), client.status().boot_id
        (tmp_path / "hang").touch()
        with pytest.raises(RequestError, match="has hung"):
            client.set_traps(TRAPS_UM + 1)
        assert client.recover()
        assert endpoint in process.stdout.readline()
        assert (client.status().boot_id != boot_id, client.status().faults) == (True, {})
        np.testing.assert_array_equal(client.get_mask(), mask)
        assert client.set_traps(TRAPS_UM + 1).q_min > 0.95


def test_a_solver_that_yields_nan(slm_rig, client, monkeypatch):
    with monkeypatch.context() as patch:
        spoil_the_drive(patch)
        assert client.wait(client.move(TRAPS_UM * 1.2)).outcome == "failed"
    assert "not finite" in until(lambda: client.status().faults)["solver"]
    assert len(slm_rig.slm.frames) == 1
    client.recover()
    assert_well(slm_rig)


def test_a_full_disk_costs_no_frame_and_not_the_last_state(tmp_path, monkeypatch):
    def full(file):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(saver, "_EVERY_S", 0.02)
    with rig_in(tmp_path) as rig:
        rig.client.set_traps(TRAPS_UM)
        until((tmp_path / "state.npz").exists)
        saved = (tmp_path / "state.npz").read_bytes()
        with monkeypatch.context() as patch:
            patch.setattr(os, "fsync", full)
            rig.client.set_traps(TRAPS_UM + 1)
            assert "No space left" in until(lambda: rig.client.status().faults)["state"]
            with pytest.raises(RequestError, match=r"No space left.*storage_error"):
                rig.client.save_pattern("a")
            assert rig.client.set_traps(TRAPS_UM + 2).frame == 3
            assert (tmp_path / "state.npz").read_bytes() == saved
        assert_well(rig)
        assert (tmp_path / "state.npz").read_bytes() != saved
    assert list(tmp_path.rglob("*.partial")) == []


def test_a_client_that_dies_in_mid_request(slm_rig, client, connect, monkeypatch):
    gate, peer = Gate(monkeypatch, Solver, "advance"), connect(slm_rig.endpoint)
    peer.send({"op": "set_traps", "positions_um": (TRAPS_UM + 1).tolist()})
    gate.wait_for_a_call()
    peer.socket.close()
    gate.opened.set()
    until(lambda: client.status().frame == 2)
    assert_well(slm_rig)


def test_a_request_that_its_client_gave_up_on_is_not_shown(slm_rig, client, connect, monkeypatch):
    gate, peer = Gate(monkeypatch, Solver, "advance"), connect(slm_rig.endpoint, zmq.DEALER)
    peer.send({"op": "set_traps", "positions_um": [5, 5], "deadline_ms": 200})
    gate.wait_for_a_call()
    peer.send({"op": "move", "positions_um": TRAPS_UM.tolist(), "deadline_ms": 1, "prepare": True})
    with pytest.raises(NoReplyError):
        client.set_traps(TRAPS_UM + 1, timeout_s=0.1)
    with pytest.raises(NoReplyError):
        client.reset(timeout_s=0.2)
    time.sleep(0.2)  # for the last deadline, which runs from its arrival
    gate.opened.set()
    assert [peer.receive()["error"]["code"] for _ in range(2)] == ["expired"] * 2
    until(lambda: client.status().state == "idle")
    assert len(slm_rig.slm.frames) == 1
    assert_well(slm_rig)
