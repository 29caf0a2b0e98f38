"""How runs end, who waits for them, and how long work is stopped."""

import threading

import numpy as np
import pytest
import zmq

import oracle
from daemons import SMALL
from gate import Gate, until
from slmclient import NoReplyError, RequestError
from slmserver.interruption import checkpoint
from slmserver.motion.planning import Planner
from slmserver.service.loop import waiters
from slmserver.solver import Solver
from slmserver.solver import solver as solver_module
from slmserver.testing import simulated_rig

START_UM = oracle.grid(3, 2, 20.0)
END_UM = START_UM + [6, 0, 0]
MOVE = {"op": "move", "positions_um": END_UM.tolist()}
PREPARE = MOVE | {"prepare": True}
IMPATIENT = SMALL | {"slm": SMALL["slm"] | {"timeout_s": 0.5}}
TRANSMISSION = np.array([1.2, 1, 1, 0.8, 1, 1])  # of optics that the daemon knows nothing of


@pytest.fixture
def slm_config():
    return SMALL


@pytest.fixture
def client(slm_rig):
    slm_rig.client.set_traps(START_UM)
    return slm_rig.client


@pytest.fixture
def peer(slm_rig, connect):
    return connect(slm_rig.endpoint, zmq.DEALER)


class Endless:
    """Makes one call of a method loop on `checkpoint`, after `skip` calls that go through.

    With `held`, the call reaches no checkpoint until `released` is set.
    """

    def __init__(self, monkeypatch, owner, name, skip=0, held=False):
        self.entered, self.released = threading.Event(), threading.Event()
        real, calls = getattr(owner, name), []
        if not held:
            self.released.set()

        def endless(*arguments, **keys):
            calls.append(None)
            if len(calls) == skip + 1:
                self.entered.set()
                assert self.released.wait(60)
                until(checkpoint)
            return real(*arguments, **keys)

        monkeypatch.setattr(owner, name, endless)

    def wait_for_the_call(self):
        assert self.entered.wait(60)


def code(reply):
    return reply["error"]["code"]


def replies_by_id(peer, count):
    return {reply["id"]: reply for reply in (peer.receive() for _ in range(count))}


def assert_nothing_changed(rig):
    status = rig.client.status()
    assert (status.state, status.faults, len(rig.slm.frames)) == ("idle", {}, 1)
    rig.client.reset()
    np.testing.assert_array_equal(rig.slm.frames[1].mask, rig.slm.frames[0].mask)
    assert rig.client.wait(rig.client.move(END_UM)).outcome == "done"


@pytest.mark.parametrize("slm_config", [IMPATIENT])
@pytest.mark.parametrize("frames", [1, 4])
def test_a_hung_run_stays_failed_and_its_record_gains_the_late_frame(
    slm_rig, client, monkeypatch, frames
):
    gate = Gate(monkeypatch, slm_rig.slm, "_write")
    move = client.move(START_UM + [0.5 * frames, 0, 0], step_um=0.5)
    first = client.wait(move)
    assert (first.outcome, first.frames, first.frames_shown) == ("failed", frames, 0)
    gate.opened.set()
    until(lambda: client.wait(move).frames_shown)
    record = client.wait(move)
    assert (record.outcome, record.reason) == ("failed", first.reason)
    assert (record.frames_shown, record.frame, len(slm_rig.slm.frames)) == (1, 2, 2)
    true_uniformity = oracle.uniformity(slm_rig.slm.field(START_UM + [0.5, 0, 0]))
    assert record.uniformity == pytest.approx(true_uniformity, abs=0.01)
    assert (client.status().state, client.abort()) == ("idle", [])


def test_abort_does_not_claim_a_run_whose_last_frame_was_on_its_way(
    slm_rig, client, peer, monkeypatch
):
    gate = Gate(monkeypatch, slm_rig.slm, "_write")
    move = client.move(START_UM + [0.5, 0, 0], step_um=0.5)
    gate.wait_for_a_call()
    peer.send({"op": "abort"})
    assert peer.ask({"op": "status"})["state"] == "running"
    gate.opened.set()
    assert peer.receive() == {"ok": True, "aborted": [], "frame": 2}
    assert client.wait(move).outcome == "done"


def test_a_sequence_that_loses_its_frames_while_its_arm_is_queued_ends(connect, monkeypatch):
    with simulated_rig(SMALL | {"sequences": {"memory_mb": 0.06}}) as rig:
        client, peer = rig.client, connect(rig.endpoint, zmq.DEALER)
        client.set_traps(START_UM + 1)
        old = client.move(END_UM + 1, step_um=1.5, prepare=True)
        client.set_traps(START_UM)
        gate = Gate(monkeypatch, Planner, "plan")
        peer.send(PREPARE | {"step_um": 1.5, "id": "new"})
        peer.send({"op": "arm", "sequence": old.sequence, "id": "arm"})
        assert peer.ask({"op": "status"})["state"] == "armed"
        gate.opened.set()
        replies = replies_by_id(peer, 2)
        assert (replies["new"]["ok"], code(replies["arm"])) == (True, "not_prepared")
        record = client.wait(old)
        assert (record.outcome, "made room" in record.reason) == ("aborted", True)


def test_polling_times_out_in_the_client_and_fills_no_list(client, peer, monkeypatch):
    monkeypatch.setattr(waiters, "MAX_PENDING", 4)
    client.arm(client.move(END_UM, prepare=True))
    for _ in range(10):
        with pytest.raises(NoReplyError):
            client.wait(timeout_s=0.03)
    peer.send({"op": "wait"})
    assert peer.ask({"op": "status"})["state"] == "armed"
    client.trigger()
    assert peer.receive()["outcome"] == "done"


def test_expired_waits_are_the_first_to_give_way(client, peer, monkeypatch):
    monkeypatch.setattr(waiters, "MAX_PENDING", 4)
    client.arm(client.move(END_UM, prepare=True))
    for request in [{"op": "wait"}] * 3 + [{"op": "wait", "deadline_ms": 1e-6}] * 10:
        peer.send(request)
    assert [code(peer.receive()) for _ in range(10)] == ["expired"] * 10
    client.trigger()
    assert [peer.receive()["outcome"] for _ in range(3)] == ["done"] * 3


def test_a_wait_expires_and_the_run_goes_on(client, peer):
    client.arm(client.move(END_UM, prepare=True))
    assert code(peer.ask({"op": "wait", "deadline_ms": 1})) == "expired"
    client.trigger()
    assert client.wait().outcome == "done"


def test_waits_of_peers_that_hung_up_keep_nobody_out(slm_rig, client, peer, connect):
    client.arm(client.move(END_UM, prepare=True))
    peer.send({"op": "wait", "id": "before"})
    peer.ask({"op": "status"})
    for _ in range(3):
        gone = connect(slm_rig.endpoint, zmq.DEALER)
        for _ in range(100):
            gone.send({"op": "wait"})
        gone.send({"op": "status"})
        until(lambda gone=gone: gone.receive()["ok"])
        gone.socket.close()
    peer.send({"op": "wait", "id": "after"})
    assert peer.ask({"op": "status"})["state"] == "armed"
    client.trigger()
    replies = replies_by_id(peer, 2)
    assert replies["before"]["outcome"] == replies["after"]["outcome"] == "done"


@pytest.mark.parametrize(
    ("request_", "owner", "name"),
    [(MOVE, Planner, "plan"), (PREPARE, Planner, "plan"), (PREPARE, Solver, "advance")],
)
def test_abort_stops_the_work_and_replies_only_then(
    slm_rig, client, peer, monkeypatch, request_, owner, name
):
    work = Endless(monkeypatch, owner, name, held=True)
    peer.send(request_ | {"id": "move"})
    work.wait_for_the_call()
    peer.send({"op": "abort", "id": "abort"})
    assert peer.ask({"op": "status", "id": "status"})["id"] == "status"
    work.released.set()
    replies = replies_by_id(peer, 2)
    assert (code(replies["move"]), replies["abort"]["aborted"]) == ("aborted", [1])
    assert_nothing_changed(slm_rig)


def test_abort_stops_a_stream_in_the_middle_of_a_frame(slm_rig, client, peer, monkeypatch):
    work = Endless(monkeypatch, Solver, "advance", skip=2, held=True)
    move = client.move(END_UM, step_um=0.5)
    work.wait_for_the_call()
    until(lambda: client.status().frame == 3)
    peer.send({"op": "abort"})
    assert client.wait(move).outcome == "aborted"
    assert peer.ask({"op": "status", "id": "status"})["id"] == "status"
    work.released.set()
    assert peer.receive() == {"ok": True, "aborted": [move.sequence], "frame": 3}
    assert (client.reset(), client.status().faults) == (4, {})


def test_a_queued_move_is_aborted_without_waiting_for_the_one_before(
    slm_rig, client, peer, monkeypatch
):
    work = Endless(monkeypatch, Planner, "plan")
    peer.send(PREPARE)
    peer.send(MOVE)
    work.wait_for_the_call()
    peer.ask({"op": "status"})
    assert (client.abort(2), code(peer.receive())) == ([2], "aborted")
    assert client.status().state == "solving"
    assert (client.abort(), code(peer.receive())) == ([1], "aborted")
    assert_nothing_changed(slm_rig)


@pytest.mark.parametrize(
    ("request_", "owner", "name"),
    [
        (MOVE, Planner, "plan"),
        (PREPARE, Solver, "advance"),
        (MOVE | {"op": "set_traps"}, Solver, "advance"),
        ({"op": "feedback", "intensities": TRANSMISSION.tolist()}, Solver, "advance"),
    ],
)
def test_a_deadline_stops_the_work(slm_rig, client, peer, monkeypatch, request_, owner, name):
    with monkeypatch.context() as patch:
        Endless(patch, owner, name)
        assert code(peer.ask(request_ | {"deadline_ms": 200})) == "expired"
    assert_nothing_changed(slm_rig)


def test_a_stream_that_has_started_outlasts_its_deadline(client, peer, monkeypatch):
    real, gate = Solver.advance, Gate(monkeypatch, Solver, "advance")
    assert peer.ask(MOVE | {"deadline_ms": 1000})["ok"]
    gate.wait_for_a_call()
    monkeypatch.setattr(Solver, "advance", lambda *given: checkpoint() or real(*given))
    assert code(peer.ask({"op": "wait", "deadline_ms": 1000})) == "expired"
    gate.opened.set()
    assert client.wait().outcome == "done"


def test_an_expired_calibrate_is_rolled_back_in_full(slm_rig, client, peer, monkeypatch):
    real = solver_module.choose_backend
    with monkeypatch.context() as patch:
        patch.setattr(solver_module, "choose_backend", lambda *given: checkpoint() or real(*given))
        Endless(patch, Solver, "advance")
        request = {"op": "calibrate", "offset_um": [9, 0], "deadline_ms": 1000}
        assert code(peer.ask(request)) == "expired"
    assert_nothing_changed(slm_rig)
    assert slm_rig.slm.intensity(END_UM).sum() > 0.7


@pytest.mark.parametrize(
    ("request_", "owner", "name"),
    [(PREPARE, Planner, "plan"), (MOVE | {"op": "set_traps"}, Solver, "advance")],
)
def test_a_shutdown_stops_the_work(connect, monkeypatch, request_, owner, name):
    with simulated_rig(SMALL) as rig:
        rig.client.set_traps(START_UM)
        work, peer = Endless(monkeypatch, owner, name), connect(rig.endpoint)
        peer.send(request_)
        work.wait_for_the_call()
    assert (code(peer.receive()), len(rig.slm.frames)) == ("stopping", 1)


def test_a_shutdown_aborts_a_stream(connect, monkeypatch):
    with simulated_rig(SMALL) as rig:
        rig.client.set_traps(START_UM)
        work, peer = Endless(monkeypatch, Solver, "advance"), connect(rig.endpoint, zmq.DEALER)
        rig.client.move(END_UM)
        work.wait_for_the_call()
        peer.send({"op": "wait"})
        peer.ask({"op": "status"})
    record = peer.receive()
    assert (record["outcome"], record["reason"]) == ("aborted", "the daemon is stopping")


def play(client, move):
    client.arm(move, "none")
    assert client.wait(move).outcome == "done"


def spread_at_the_atoms(rig):
    depths = TRANSMISSION * rig.slm.intensity(END_UM)
    return np.ptp(depths) / depths.mean()


@pytest.fixture
def corrected_move(slm_rig, client):
    """A move that was prepared before feedback evened out its end. Its start is on the panel."""
    play(client, move := client.move(END_UM, prepare=True))
    assert spread_at_the_atoms(slm_rig) > 0.35
    for _ in range(2):
        client.feedback(TRANSMISSION * slm_rig.slm.intensity(END_UM))
    assert spread_at_the_atoms(slm_rig) < 0.03
    client.reset()
    return move


def test_arm_solves_again_once_after_feedback(slm_rig, client, corrected_move, monkeypatch):
    play(client, corrected_move)
    assert spread_at_the_atoms(slm_rig) < 0.03
    np.testing.assert_array_equal(client.get_mask(corrected_move), slm_rig.slm.frames[-1].mask)
    client.reset()
    Gate(monkeypatch, Solver, "advance", AssertionError("solved once more")).opened.set()
    play(client, corrected_move)
    assert spread_at_the_atoms(slm_rig) < 0.03


@pytest.mark.parametrize("cause", ["abort", "error"])
def test_an_arm_that_is_stopped_while_solving_leaves_the_sequence_whole(
    slm_rig, client, peer, corrected_move, monkeypatch, cause
):
    def masks():
        return [client.get_mask(corrected_move, index) for index in range(corrected_move.frames)]

    before, shown = masks(), len(slm_rig.slm.frames)
    if cause == "abort":
        work = Endless(monkeypatch, Solver, "advance", skip=1)
        peer.send({"op": "arm", "sequence": corrected_move.sequence})
        work.wait_for_the_call()
        assert (client.abort(), code(peer.receive())) == ([corrected_move.sequence], "aborted")
    else:
        Gate(monkeypatch, Solver, "advance", FloatingPointError("not finite")).opened.set()
        with pytest.raises(RequestError, match="not finite"):
            client.arm(corrected_move)
    np.testing.assert_array_equal(masks(), before)
    assert (client.status().state, len(slm_rig.slm.frames)) == ("idle", shown)
    play(client, corrected_move)
    assert spread_at_the_atoms(slm_rig) < 0.03
