"""Triggers, pacing, aborts, memory and retries."""

import time

import numpy as np
import pytest
import zmq

import oracle
from gate import Gate, until
from slmclient import Client, RequestError
from slmserver.solver import Optics, Solver
from slmserver.testing import simulated_rig

START_UM = oracle.scattered(12)
END_UM = START_UM + [2.4, 0, 0]
FRAMES = 8


@pytest.fixture
def client(slm_rig):
    slm_rig.client.set_traps(START_UM)
    return slm_rig.client


def prepare(client, **options):
    return client.move(END_UM, step_um=0.3, **{"prepare": True} | options)


def refusal(call, *arguments, **keys):
    with pytest.raises(RequestError) as caught:
        call(*arguments, **keys)
    return caught.value


def assert_shown(rig, move, count):
    """The panel has had the loading mask and then just these frames, and the solver knows it."""
    shown = rig.slm.frames[1:]
    assert len(shown) == count == rig.client.status().frame - 1
    for index, frame in enumerate(shown):
        np.testing.assert_array_equal(frame.mask, rig.client.get_mask(move, index))
    np.testing.assert_array_equal(rig.client.get_mask(), rig.slm.frames[-1].mask)
    positions_um = rig.client.get_traps().positions_um
    np.testing.assert_allclose(positions_um, START_UM + [0.3 * count, 0, 0])
    before = rig.slm.field(positions_um)
    rig.client.set_traps(positions_um + 0.2)
    assert np.abs(oracle.phase_steps(before, rig.slm.field(positions_um + 0.2))).max() < 0.25


@pytest.mark.parametrize("prepared", [True, False])
def test_prepared_and_streamed_frames_are_the_solvers_own(slm_rig, client, prepared):
    move = prepare(client, prepare=prepared)
    if prepared:
        client.arm(move, "none")
    client.wait(move)
    solver = Solver(Optics(width=256, height=192), backend="cpu")
    solver.update(START_UM)
    for index in range(FRAMES):
        mask = solver.update(client.get_traps(move, index).positions_um).mask
        np.testing.assert_array_equal(client.get_mask(move, index), mask)
    assert_shown(slm_rig, move, FRAMES)
    assert refusal(client.get_mask, move, FRAMES).code == "no_frame"
    assert refusal(client.get_mask, 99).code == "no_sequence"


@pytest.mark.parametrize("trigger", ["software", "hardware"])
@pytest.mark.parametrize("each_frame", [False, True])
def test_triggers_and_one_too_many(slm_rig, client, trigger, each_frame):
    move = prepare(client)
    assert refusal(client.trigger, move).code == refusal(client.wait, move).code == "not_armed"
    expected = client.arm(move, trigger, each_frame=each_frame, shot=5)
    assert expected == (FRAMES if each_frame else 1)
    for count in range(expected):
        until(lambda count=count: client.status().frame == 1 + count)
        assert len(slm_rig.slm.frames) == 1 + count
        client.trigger() if trigger == "software" else slm_rig.slm.trigger()
    assert client.wait().triggers_seen == expected

    assert refusal(client.trigger, move).code == "not_armed"
    slm_rig.slm.trigger()
    record = client.wait(move)
    assert (record.outcome, record.shot, record.triggers_seen) == ("done", 5, expected + 1)
    if trigger == "hardware" and each_frame:
        times_s = np.array([frame.time_s for frame in slm_rig.slm.frames[1:]])
        np.testing.assert_allclose(record.frame_times_ms, 1e3 * (times_s - times_s[0]))
    assert_shown(slm_rig, move, FRAMES)


@pytest.mark.parametrize("trigger", ["software", "hardware"])
def test_no_trigger_times_out_and_the_sequence_can_be_armed_again(slm_rig, client, trigger):
    move = prepare(client)
    client.arm(move, trigger, trigger_timeout_s=0.05)
    record = client.wait(move)
    assert (record.outcome, record.frames_shown, record.triggers_seen) == ("timed_out", 0, 0)
    slm_rig.slm.trigger()
    assert len(slm_rig.slm.frames) == 1
    client.arm(move, "none")
    assert client.wait(move).outcome == "done"
    assert_shown(slm_rig, move, FRAMES)


def test_a_panel_with_no_trigger_input_refuses(slm_rig, client):
    slm_rig.slm.has_trigger, move = False, prepare(client)
    assert "no trigger input" in refusal(client.arm, move, "hardware").message
    assert client.status().state == "idle"
    assert client.arm(move) == 1


def test_a_late_frame_is_held_and_counted_and_nothing_catches_up(slm_rig, client, monkeypatch):
    real = slm_rig.slm._select

    def slow(index):
        real(index)
        if index == 2:
            until(lambda: time.perf_counter() > slm_rig.slm.frames[-1].time_s + 0.05)

    monkeypatch.setattr(slm_rig.slm, "_select", slow)
    client.arm(move := prepare(client, frame_period_ms=20), "none")
    record = client.wait()
    assert 3 in record.late_indices
    assert record.late_frames == len(record.late_indices)
    assert np.diff(record.frame_times_ms).min() >= 0.75 * 20
    assert_shown(slm_rig, move, FRAMES)


def test_nothing_else_changes_the_panel_during_a_run(slm_rig, client):
    other, move = prepare(client), prepare(client)
    client.arm(move)
    for call in (
        lambda: client.set_traps(START_UM),
        lambda: client.move(END_UM),
        lambda: client.arm(other),
        client.reset,
    ):
        error = refusal(call)
        assert (error.code, f"sequence {move.sequence} is armed" in str(error)) == ("running", True)
    assert (client.status().sequence, len(slm_rig.slm.frames)) == (move.sequence, 1)


def test_a_sequence_plays_only_from_the_mask_it_was_prepared_from(slm_rig, client):
    move = prepare(client)
    for _ in range(2):
        client.arm(move, "none")
        assert client.wait().outcome == "done"
        assert "reset first (stale_sequence)" in str(refusal(client.arm, move))
        client.reset()
    client.set_traps(START_UM + 0.1)
    assert "prepare it again (stale_sequence)" in str(refusal(client.arm, move))
    assert refusal(client.arm, prepare(client, prepare=False)).code in ("running", "not_prepared")


@pytest.mark.parametrize("trigger", ["software", "hardware"])
@pytest.mark.parametrize("count", [0, 3])
def test_aborting_an_armed_run(slm_rig, client, trigger, count):
    client.arm(move := prepare(client), trigger, each_frame=True)
    for _ in range(count):
        client.trigger() if trigger == "software" else slm_rig.slm.trigger()
    until(lambda: client.status().frame == 1 + count)
    assert client.abort() == [move.sequence]
    slm_rig.slm.trigger()
    record = client.wait()
    assert (record.outcome, record.frames_shown) == ("aborted", count)
    assert client.abort() == client.abort(move) == []
    assert_shown(slm_rig, move, count)


def test_aborting_a_stream_drops_the_frames_solved_ahead(slm_rig, client):
    move = prepare(client, prepare=False, frame_period_ms=10_000)
    until(lambda: client.status().frame == 2 and solved(client, move, FRAMES - 1))
    client.abort(move)
    assert client.wait().frames_shown == 1
    assert_shown(slm_rig, move, 1)


def solved(client, move, index):
    try:
        return client.get_traps(move, index).frame == index
    except RequestError:
        return False


def test_aborting_while_preparing_and_after(slm_rig, client, connect, monkeypatch):
    move = prepare(client)
    gate, peer = Gate(monkeypatch, Solver, "advance"), connect(slm_rig.endpoint)
    peer.send({"op": "move", "positions_um": END_UM.tolist(), "prepare": True})
    gate.wait_for_a_call()
    (aborter := connect(slm_rig.endpoint, zmq.DEALER)).send({"op": "abort"})
    assert aborter.ask({"op": "status"})["state"] == "solving"
    gate.opened.set()
    assert aborter.receive()["aborted"] == [move.sequence + 1]
    assert peer.receive()["error"]["code"] == "aborted"
    assert client.abort(move) == [move.sequence]
    assert refusal(client.arm, move).code == "not_prepared"
    assert_shown(slm_rig, move, 0)


@pytest.mark.parametrize("prepared", [False, True])
def test_a_failed_write_ends_the_run_on_the_last_good_frame(slm_rig, client, monkeypatch, prepared):
    real = slm_rig.slm._show

    def failing(*arguments):
        if len(slm_rig.slm.frames) == 4:
            raise OSError("cable pulled")
        real(*arguments)

    with monkeypatch.context() as patch:
        patch.setattr(slm_rig.slm, "_show", failing)
        move = prepare(client, prepare=prepared)
        if prepared:
            client.arm(move, "none")
        record = client.wait()
    assert (record.outcome, "cable pulled" in record.reason) == ("failed", True)
    assert_shown(slm_rig, move, 3)


def test_a_failed_solve_ends_a_stream(slm_rig, client, monkeypatch):
    Gate(monkeypatch, Solver, "advance", FloatingPointError("not finite")).opened.set()
    record = client.wait(move := prepare(client, prepare=False))
    assert (record.outcome, record.q_min, "not finite" in record.reason) == ("failed", None, True)
    assert_shown(slm_rig, move, 0)


def test_stopping_the_daemon_answers_a_wait(slm_config, connect):
    with simulated_rig(slm_config) as rig:
        rig.client.set_traps(START_UM)
        rig.client.arm(prepare(rig.client))
        peer = connect(rig.endpoint, zmq.DEALER)
        peer.send({"op": "wait"})
        assert peer.ask({"op": "status"})["state"] == "armed"
    assert peer.receive()["reason"] == "the daemon is stopping"


@pytest.mark.parametrize(
    "slm_config", [{"slm": {"width": 256, "height": 192}, "sequences": {"memory_mb": 1}}]
)
def test_the_memory_cap(slm_rig, client):
    first, second = prepare(client), prepare(client)
    error = refusal(prepare, client)
    assert (error.code, "not yet played (1, 2)" in error.message) == ("no_memory", True)
    client.arm(first, "none")
    client.wait()
    client.reset()
    prepare(client)
    assert "made room" in refusal(client.arm, first).message
    assert client.wait(first).outcome == "done"
    assert client.get_mask(second, 0).any()

    long = client.move(START_UM + [12, 0, 0], step_um=0.3)
    assert client.wait().frames_shown == 40
    assert refusal(client.get_mask, long, 0).code == "no_frame"
    assert oracle.uniformity(slm_rig.slm.field(START_UM + [12, 0, 0])) > 0.98


def test_a_retry_is_answered_again_and_not_applied_again(slm_rig, client):
    move = prepare(client, request_id="a")
    client.arm(move, each_frame=True, request_id="b")
    assert client.trigger(request_id="c") == 1
    with Client(slm_rig.endpoint) as again:
        assert again.trigger(request_id="c") == 1
        assert again.arm(move, each_frame=True, request_id="b") == FRAMES
        assert prepare(again, request_id="a") == move
    assert client.trigger(request_id="d") == 2
    until(lambda: client.status().frame == 3)
    client.abort()
    assert_shown(slm_rig, move, 2)


def test_a_retry_of_a_request_in_hand_gets_the_same_reply(slm_rig, connect, monkeypatch):
    gate, peer = Gate(monkeypatch, Solver, "advance"), connect(slm_rig.endpoint, zmq.DEALER)
    request = {"op": "set_traps", "positions_um": [5, 5], "id": 1}
    peer.send(request)
    peer.send(request)
    assert peer.ask({"op": "status"})["state"] == "solving"
    gate.opened.set()
    assert peer.receive() == peer.receive() == peer.ask(request)
    assert len(slm_rig.slm.frames) == 1


def test_reused_ids_and_refused_requests_are_not_retries(slm_rig, connect):
    ask = connect(slm_rig.endpoint).ask
    assert ask({"op": "reset", "id": "r"})["error"]["code"] == "no_frame"
    for number, (x_um, id_) in enumerate([(5, 0), (5.1, 1), (5, 0), (5.1, 0), (5, 0)], 1):
        assert ask({"op": "set_traps", "positions_um": [x_um, 5], "id": id_})["frame"] == number
    assert ask({"op": "reset", "id": "r"})["frame"] == 6


def test_a_retry_may_have_another_deadline_and_outlasts_refusals(slm_rig, connect):
    ask = connect(slm_rig.endpoint).ask
    request = {"op": "set_traps", "positions_um": [5, 5], "id": "s"}
    assert ask(request) == ask(request | {"deadline_ms": 9000})
    first = ask({"op": "reset", "id": "r"})
    for number in range(1100):
        assert ask({"op": "trigger", "id": number})["error"]["code"] == "no_sequence"
    assert (ask({"op": "reset", "id": "r"}), len(slm_rig.slm.frames)) == (first, 2)
