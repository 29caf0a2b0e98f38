"""What the daemon offers a monitor: past records, and queries that give way to an experiment."""

import time

import numpy as np
import pytest
import zmq

import oracle
from daemons import SMALL
from gate import Gate, until
from slmserver.optics import focal_plane
from slmserver.testing import simulated_rig

TRAPS_UM = oracle.grid(3, 2, 20.0)


@pytest.fixture
def rig():
    with simulated_rig(SMALL) as rig:
        rig.client.set_traps(TRAPS_UM)
        yield rig


def test_the_last_thousand_records_are_kept(rig, connect):
    peer, move = connect(rig.endpoint), rig.client.move(TRAPS_UM + 0.1, prepare=True)
    assert peer.ask({"op": "get_records"})["records"] == []
    for shot in range(1003):
        rig.client.reset()
        rig.client.arm(move, "none", shot=shot)
        last = rig.client.wait()
    until(lambda: peer.ask({"op": "status"})["runs"] == 1003)

    records = peer.ask({"op": "get_records"})["records"]
    assert [(r["run"], r["shot"]) for r in records] == [(k + 1, k) for k in range(3, 1003)]
    assert (records[-1]["floor"], records[-1]["outcome"]) == (last.floor, "done")
    assert records[-1]["duration_ms"] == last.frame_times_ms[-1]
    assert peer.ask({"op": "get_records", "after": 1001})["records"] == records[-2:]


@pytest.mark.parametrize("op", ["get_traps", "get_mask", "get_focal_plane"])
def test_when_idle_is_refused_while_a_run_is_armed(rig, connect, op):
    peer = connect(rig.endpoint)
    rig.client.arm(rig.client.move(TRAPS_UM + 1, prepare=True))
    assert peer.ask({"op": op, "when_idle": True})["error"]["code"] == "busy"
    assert peer.ask({"op": op})["ok"]
    rig.client.abort()
    assert peer.ask({"op": op, "when_idle": True})["ok"]


@pytest.fixture
def held_up(rig, connect, monkeypatch):
    """A picture that had begun when a run was armed, and the calls that it has made."""

    def held_up(**keys):
        move, peer = rig.client.move(TRAPS_UM + 1, prepare=True), connect(rig.endpoint, zmq.DEALER)
        gate, calls = Gate(monkeypatch, focal_plane, "_blurred"), []
        gated = focal_plane._blurred
        monkeypatch.setattr(
            focal_plane, "_blurred", lambda *a, **k: calls.append(1) or gated(*a, **k)
        )
        peer.send({"op": "get_focal_plane", "when_idle": True, **keys})
        gate.wait_for_a_call()
        rig.client.arm(move)
        gate.opened.set()
        return peer, calls

    return held_up


def test_a_picture_waits_for_the_end_of_a_run_and_keeps_no_other_out(rig, held_up):
    peer, calls = held_up()
    time.sleep(0.3)
    assert len(calls) == 1
    usual, _ = rig.client.get_focal_plane()  # as `slmctl snapshot` asks

    rig.client.trigger()
    reply = peer.receive()
    assert reply["frame"] == 1
    np.testing.assert_array_equal(np.frombuffer(reply["data"], "<f4"), usual.ravel())


def test_a_picture_that_waits_keeps_its_deadline(rig, held_up):
    peer, _ = held_up(deadline_ms=200)
    assert peer.receive()["error"]["code"] == "expired"
    rig.client.abort()
    assert peer.ask({"op": "get_focal_plane", "when_idle": True})["ok"]
