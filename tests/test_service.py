import time

import numpy as np
import pytest
import zmq

import oracle
from daemons import SMALL
from gate import Gate, spoil_the_drive
from slmclient import RequestError
from slmserver.service.loop import jobs
from slmserver.solver import Optics, Solver
from slmserver.testing import simulated_rig

OPTICS = Optics(width=256, height=192)
TRAPS_UM = oracle.scattered(20, 0, (80, 80, 10))


def move(step, **more):
    return {"op": "set_traps", "positions_um": (TRAPS_UM + 0.1 * step).tolist(), "id": step, **more}


def test_a_new_daemon_shows_nothing(slm_rig):
    status = slm_rig.client.status()
    assert (status.protocol, status.backend, status.driver) == (1, "cpu", "simulated")
    assert (status.frame, status.state, status.traps, status.shape) == (0, "idle", 0, [192, 256])
    assert slm_rig.slm.frames == []
    for call in (slm_rig.client.get_mask, slm_rig.client.get_traps):
        with pytest.raises(RequestError) as caught:
            call()
        assert caught.value.code == "no_frame"


def test_replies_describe_the_light_on_the_panel(slm_rig):
    client, amplitudes, ids = slm_rig.client, np.linspace(1, 2, 20), np.arange(20)[::-1] * 3
    client.set_traps(TRAPS_UM, amplitudes, ids)
    before = slm_rig.slm.field(TRAPS_UM)
    update = client.set_traps(TRAPS_UM + 0.1, amplitudes, ids)
    after, traps = slm_rig.slm.field(TRAPS_UM + 0.1), client.get_traps()

    assert update.frame == traps.frame == client.status().frame == len(slm_rig.slm.frames) == 2
    np.testing.assert_array_equal(client.get_mask(), slm_rig.slm.frames[-1].mask)
    np.testing.assert_array_equal(traps.ids, ids)
    np.testing.assert_array_equal(traps.positions_um, TRAPS_UM + 0.1)
    np.testing.assert_array_equal(traps.amplitudes, amplitudes)
    np.testing.assert_allclose(
        np.sqrt(traps.intensities) * np.exp(1j * traps.phases_rad), after, rtol=1e-3
    )
    assert update.uniformity == pytest.approx(oracle.uniformity(after, amplitudes), abs=3e-4)
    assert update.efficiency == pytest.approx(np.sum(np.abs(after) ** 2), abs=1e-4)
    assert update.max_phase_step_rad == pytest.approx(
        np.abs(np.angle(after / before)).max(), abs=3e-4
    )
    assert list(update.timing_ms) == [
        "decode",
        "queue",
        "plan",
        "solve",
        "figures",
        "driver",
        "total",
    ]


@pytest.mark.parametrize("kind", [zmq.REQ, zmq.DEALER])
def test_a_bare_socket_can_do_everything(slm_rig, connect, kind):
    peer = connect(slm_rig.endpoint, kind)
    reply = peer.ask(move(0, id="shot 7"))
    assert (reply["ok"], reply["id"], reply["frame"], reply["warnings"]) == (True, "shot 7", 1, [])
    assert peer.ask({"op": "get_traps"})["positions_um"] == TRAPS_UM.tolist()
    assert peer.ask({"op": "get_mask"}) == {
        "ok": True, "frame": 1, "shape": [192, 256], "data": slm_rig.slm.frames[-1].mask.tobytes(),
    }  # fmt: skip
    assert peer.ask({"op": "nothing", "id": 2.5})["id"] == 2.5


def test_a_dealer_that_sends_a_delimiter_gets_one_back(slm_rig, connect):
    socket = connect(slm_rig.endpoint, zmq.DEALER).socket
    socket.send_multipart([b"", b"\x81\xa2op\xa6status"])
    delimiter, reply = socket.recv_multipart()
    assert delimiter == b""
    assert b"boot_id" in reply


def test_arrays_as_matlab_sends_them(slm_rig, connect):
    peer = connect(slm_rig.endpoint)
    assert peer.ask({"op": "set_traps", "positions_um": [5.0, 6.0], "amplitudes": 2.0, "ids": 7.0})[
        "ok"
    ]
    traps = peer.ask({"op": "get_traps"})
    assert (traps["positions_um"], traps["amplitudes"], traps["ids"]) == ([[5, 6, 0]], [2], [7])
    columns = {"positions_um": [[5, 6], [7, 8]], "amplitudes": None, "ids": [[7.0], [9.0]]}
    assert peer.ask({"op": "set_traps", **columns})["ok"]
    assert peer.ask({"op": "get_traps"})["ids"] == [7, 9]


@pytest.mark.parametrize(
    "dtype", ["float64", "float32", "<f8", ">f8", "f4", "int16", "|i1", "double", "single"]
)
def test_packed_arrays(slm_rig, connect, dtype):
    peer, positions_um = connect(slm_rig.endpoint), [[1, 2, 3], [-40, 50, -6]]
    packed = {"dtype": dtype, "shape": [2.0, 3], "data": np.array(positions_um, dtype).tobytes()}
    assert peer.ask({"op": "set_traps", "positions_um": packed})["ok"]
    assert peer.ask({"op": "get_traps"})["positions_um"] == positions_um


@pytest.mark.parametrize("slm_config", [{}])
def test_twenty_thousand_traps(slm_rig, connect):
    positions_um = oracle.grid(160, 125, 1.1) + np.random.default_rng(0).uniform(
        -0.2, 0.2, (20_000, 3)
    ) * [1, 1, 0]
    reply = connect(slm_rig.endpoint).ask(
        {"op": "set_traps", "positions_um": positions_um.tolist()}
    )
    assert reply["uniformity"] > 0.97
    np.testing.assert_allclose(
        slm_rig.client.get_traps().intensities[::50],
        slm_rig.slm.intensity(positions_um[::50]),
        rtol=2e-3,
    )


def test_a_large_step_is_applied_with_a_warning(slm_rig):
    slm_rig.client.set_traps(TRAPS_UM)
    moved_um = TRAPS_UM + np.outer(np.arange(20) == 7, [3, 0, 0])
    (warning,) = slm_rig.client.set_traps(moved_um).warnings
    assert "1 of 20 traps: trap 7 (id 7) moved 3 um" in warning
    assert oracle.uniformity(slm_rig.slm.field(moved_um)) > 0.98


def test_status_and_refusals_do_not_wait_for_a_solve(slm_rig, connect, monkeypatch):
    gate, peer = Gate(monkeypatch, Solver, "advance"), connect(slm_rig.endpoint)
    peer.send(move(0))
    gate.wait_for_a_call()
    status = slm_rig.client.status()
    assert (status.state, status.frame) == ("solving", 0)
    with pytest.raises(RequestError, match="outside the field of view"):
        slm_rig.client.set_traps([[500, 0]])
    gate.opened.set()
    assert peer.receive()["frame"] == 1
    assert slm_rig.client.status().state == "idle"


def test_a_frame_is_solved_while_the_one_before_is_written(slm_rig, connect, monkeypatch):
    solves, writes = Gate(monkeypatch, Solver, "advance"), Gate(monkeypatch, slm_rig.slm, "_write")
    solves.opened.set()
    peer = connect(slm_rig.endpoint, zmq.DEALER)
    for step in range(6):
        peer.send(move(step))
    for gate in (writes, solves, solves):
        gate.wait_for_a_call()
    assert not peer.socket.poll(0), "the reply must wait until the driver has the mask"
    writes.opened.set()
    assert [(reply["id"], reply["frame"]) for reply in (peer.receive() for _ in range(6))] == [
        (k, k + 1) for k in range(6)
    ]
    solver = Solver(OPTICS, backend="cpu")
    for step, frame in enumerate(slm_rig.slm.frames):
        np.testing.assert_array_equal(frame.mask, solver.update(TRAPS_UM + 0.1 * step).mask)


def test_after_a_failed_write_the_next_frame_follows_the_one_on_the_panel(
    slm_rig, connect, monkeypatch
):
    peer = connect(slm_rig.endpoint, zmq.DEALER)
    peer.ask(move(0))
    solves = Gate(monkeypatch, Solver, "advance")
    writes = Gate(monkeypatch, slm_rig.slm, "_write", OSError("cable pulled"))
    solves.opened.set()
    peer.send(move(1))
    peer.send(move(2))
    for gate in (writes, solves, solves):
        gate.wait_for_a_call()
    writes.opened.set()
    failed, shown = peer.receive(), peer.receive()
    assert (failed["id"], failed["error"]["code"]) == (1, "driver_error")
    assert "cable pulled" in failed["error"]["message"]
    assert (shown["id"], shown["frame"]) == (2, 2)
    solver = Solver(OPTICS, backend="cpu")
    solver.update(TRAPS_UM)
    np.testing.assert_array_equal(slm_rig.client.get_mask(), solver.update(TRAPS_UM + 0.2).mask)


def test_a_solve_that_is_not_finite_never_reaches_the_panel(slm_rig, monkeypatch):
    slm_rig.client.set_traps(TRAPS_UM)
    with monkeypatch.context() as patch:
        spoil_the_drive(patch)
        with pytest.raises(RequestError, match=r"not finite \(internal_error\)"):
            slm_rig.client.set_traps(TRAPS_UM + 0.1)
    assert len(slm_rig.slm.frames) == 1
    assert slm_rig.client.set_traps(TRAPS_UM + 0.1).q_min > 0.9


def test_a_full_queue_refuses_and_stopping_answers_everyone(slm_config, connect, monkeypatch):
    monkeypatch.setattr(jobs, "MAX_PENDING", 3)
    with simulated_rig(slm_config) as rig:
        gate, peer = Gate(monkeypatch, Solver, "advance"), connect(rig.endpoint, zmq.DEALER)
        for step in range(4):
            peer.send(move(step))
        refused = peer.receive()
        assert (refused["id"], refused["error"]["code"]) == (3, "busy")
        gate.wait_for_a_call()
        gate.opened.set()
        first = peer.receive()
    replies = {reply["id"]: reply for reply in (first, peer.receive(), peer.receive())}
    assert replies[0]["ok"]
    assert all(reply["ok"] or reply["error"]["code"] == "stopping" for reply in replies.values())
    assert len(rig.slm.frames) == sum(reply["ok"] for reply in replies.values())


@pytest.mark.parametrize("slm_config", [SMALL | {"driver": {"frame_period_ms": 0.0}}])
def test_no_request_is_left_unread_when_it_comes_as_a_reply_leaves(slm_rig, connect):
    """A send from the driver's thread can swallow ZeroMQ's only notice of the next request."""
    slm_rig.client.set_traps(TRAPS_UM)
    peer, rng = connect(slm_rig.endpoint, zmq.DEALER), np.random.default_rng(0)
    for pause_s in rng.uniform(0, 4e-4, 1000):
        peer.send({"op": "reset"})
        due_s = time.perf_counter() + pause_s
        while time.perf_counter() < due_s:
            time.sleep(0)
        peer.send({"op": "status"})
        assert peer.receive()["ok"]
        assert peer.receive()["ok"]
    assert slm_rig.client.status().frame == 1001
