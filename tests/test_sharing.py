"""Several clients, the lease, keys, and what the daemon tells the world."""

import json
import os
import shutil
import socket
import subprocess
import sys
import time
import urllib.request
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from itertools import takewhile
from pathlib import Path

import msgpack
import numpy as np
import pytest
import zmq

import oracle
from daemons import SMALL, SMALL_TOML, rig_in
from gate import until
from slmclient import Client, NoReplyError, RequestError, SlmError
from slmserver.config.tables import ConfigError, ServerTable
from slmserver.service.process import daemon_process
from slmserver.service.wire import sockets
from slmserver.service.wire.access import check_access, make_keys

TRAPS_UM = oracle.grid(3, 2, 20.0)
DEPLOY = Path(__file__).parents[1] / "deploy"


@pytest.fixture
def slm_config():
    return SMALL


def test_several_clients_each_get_their_own_frames(slm_rig):
    def stream(y_um):
        with Client(slm_rig.endpoint, 60) as client:
            return {client.set_traps([[k, y_um]]).frame: [k, y_um] for k in range(10, 25)}

    with ThreadPoolExecutor(4) as pool:
        asked = {k: v for each in pool.map(stream, [-30, -10, 10, 30]) for k, v in each.items()}
    assert sorted(asked) == [frame.number for frame in slm_rig.slm.frames] == list(range(1, 61))
    for frame in slm_rig.slm.frames:
        assert abs(oracle.mask_field(slm_rig.slm.setup, frame.mask, [asked[frame.number]])) > 0.99


def test_the_lease(slm_rig):
    operator = slm_rig.client
    with Client(slm_rig.endpoint, holder="sequencer") as sequencer:
        with pytest.raises(RequestError, match="needs holder"):
            operator.lease()
        sequencer.lease()
        sequencer.set_traps(TRAPS_UM)
        for call in (operator.reset, operator.abort, operator.release, operator.calibrate):
            with pytest.raises(RequestError, match=r"'sequencer' holds .* \(leased\)"):
                call()
        assert (operator.status().lease, operator.get_traps().frame) == ("sequencer", 1)
        operator.release(force=True)
        assert operator.reset() == 2

        sequencer.arm(sequencer.move(TRAPS_UM + 1, prepare=True))
        sequencer.lease(0.01)
        time.sleep(0.02)
        assert operator.status().lease == "sequencer", "it must outlast the run"
        sequencer.abort()
    until(lambda: operator.status().lease is None)
    assert operator.reset() == 3


@pytest.mark.parametrize("slm_config", [{"solver": {"backend": "cpu"}}])
def test_a_client_that_never_reads_is_refused_and_others_are_not(slm_rig, monkeypatch):
    monkeypatch.setattr(sockets, "MAX_UNREAD_BYTES", 4 * 2**20)
    slm_rig.client.set_traps(TRAPS_UM)
    with zmq.Context.instance().socket(zmq.DEALER) as deaf:
        deaf.linger, deaf.rcvhwm, deaf.rcvbuf, deaf.rcvtimeo = 0, 1, 4096, 60_000
        deaf.connect(slm_rig.endpoint)
        for request in [{"op": "get_mask"}] * 60 + [{"op": "reset"}]:
            deaf.send(msgpack.packb(request))
        until(lambda: slm_rig.client.status().frame == 2)
        assert slm_rig.client.get_mask().any()
        replies = [msgpack.unpackb(deaf.recv()) for _ in range(61)]
    assert sum(reply.get("error", {}).get("code") == "busy" for reply in replies) > 30


@pytest.mark.parametrize(
    ("message", "code"),
    [
        (b"\x91" * 100_000 + b"\0", "bad_request"),
        (b"\x81\xa1a" * 100_000 + b"\0", "bad_request"),
        (b"\xdd\xff\xff\xff\xff", "bad_request"),
        (b"\x82\xa2op\xa9calibrate\xa3off\xdd\x00\x80\x00\x00" + b"\x90" * 2**23, "too_large"),
        (msgpack.packb({"op": "status", "id": bytes(2**23)}), "too_large"),
    ],
    ids=["lists", "maps", "length", "many lists", "large id"],
)
def test_deep_and_large_messages(slm_rig, connect, message, code):
    assert connect(slm_rig.endpoint).ask(message)["error"]["code"] == code
    assert slm_rig.client.set_traps(TRAPS_UM).frame == 1


def listen(events, poke):
    """A subscription takes a moment to reach the daemon."""
    while next(events)[0] == "idle":
        poke()


def test_telemetry_and_a_subscriber_that_never_reads(slm_rig):
    client = slm_rig.client
    client.set_traps(TRAPS_UM)
    with zmq.Context.instance().socket(zmq.SUB) as deaf, closing(client.events(0.1)) as events:
        deaf.linger, deaf.rcvhwm, deaf.rcvbuf, deaf.subscribe = 0, 1, 1024, b""
        deaf.connect(client.status().telemetry)
        listen(events, client.reset)
        update = client.set_traps(TRAPS_UM * 1.01)
        fields = next(f for _, f in events if f.get("frame") == update.frame)
        assert (fields["uniformity"], fields["q_min"]) == (update.uniformity, update.q_min)
        assert 0 < fields["latency_ms"] <= update.timing_ms["total"]

        move = client.move(TRAPS_UM + [40, 0, 0], step_um=0.2, prepare=True, shot="s")
        for _ in range(12):
            client.arm(move, "none")
            assert client.wait().outcome == "done"
            assert next(f for topic, f in events if topic == "run")["shot"] == "s"
            client.reset()

        client.rearrange([1, 1, 1, 0, 0, 0], TRAPS_UM[:3])
        fading = takewhile(lambda event: event[0] != "run", events)
        assert min(f["q_min"] for _, f in fading if f.get("sequence")) > 0.9


def test_keys_admit_the_allowed_client_alone(tmp_path):
    keys, foreign = tmp_path / "keys", tmp_path / "foreign"
    (allowed, revoked), (stranger,) = make_keys(keys, ["a", "b"]), make_keys(foreign, ["c"])
    shutil.copy(keys / "server.key", stranger)
    with rig_in(tmp_path / "state", {"keys_dir": str(keys)}, allowed) as rig:
        (keys / "allowed" / "b.key").unlink()
        assert rig.client.set_traps(TRAPS_UM).frame == 1
        for folder in (None, stranger, revoked):
            with Client(rig.endpoint, 0.3, keys=folder) as other, pytest.raises(NoReplyError):
                other.set_traps(TRAPS_UM + 1)
        with (
            Client(rig.endpoint, keys=stranger) as other,
            other._open(zmq.SUB, rig.client.status().telemetry, subscribe=b"") as foreign,
            zmq.Context.instance().socket(zmq.SUB) as plain,
            closing(rig.client.events(0.1)) as events,
        ):
            plain.linger, plain.subscribe = 0, b""
            plain.connect(rig.client.status().telemetry)
            listen(events, rig.client.reset)
            rig.client.reset()
            assert (plain.poll(200), foreign.poll(0)) == (0, 0)
        np.testing.assert_array_equal(rig.client.get_traps().positions_um, TRAPS_UM)
        with Client(rig.endpoint, keys=make_keys(keys, ["d"])[0]) as late:
            assert late.status().traps == 6
    if os.name == "posix":
        assert {path.stat().st_mode & 0o77 for path in keys.rglob("*.key_secret")} == {0}
    with pytest.raises(ConfigError, match="has keys already"):
        make_keys(keys, ["a"])
    with pytest.raises(SlmError, match=r"cannot read .*client\.key_secret"):
        Client(rig.endpoint, keys=tmp_path)


def test_what_other_addresses_need(tmp_path):
    """This checks the rules alone, and binds nothing."""
    make_keys(tmp_path, ["a"])
    for key in ("bind", "telemetry"):
        check_access(ServerTable(**{key: "tcp://*:5555"}, keys_dir=tmp_path))
        with pytest.raises(ConfigError, match="--keys"):
            check_access(ServerTable(**{key: "tcp://*:5555"}))
    with pytest.raises(ConfigError, match=r"keys do not cover server\.metrics"):
        check_access(ServerTable(metrics="0.0.0.0:9105", keys_dir=tmp_path))
    with pytest.raises(ConfigError, match="keygen"):
        check_access(ServerTable(keys_dir=tmp_path / "none"))


def test_metrics(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as probe:
        address = f"127.0.0.1:{probe.getsockname()[1]}"

    def page():
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(
            f"http://{address}/metrics"
        ) as reply:
            return reply.read().decode()

    with rig_in(tmp_path, {"metrics": address}) as rig:
        rig.client.set_traps(TRAPS_UM)
        record = rig.client.wait(rig.client.move(TRAPS_UM + 3))
        until(lambda: 'slmserver_runs_total{outcome="done"} 1.0' in page())
        assert f"slmserver_frames_total {record.frame}.0" in page()
        assert 'slmserver_requests_total{code="ok",op="set_traps"} 1.0' in page()


@pytest.mark.parametrize("as_json", [True, False])
@pytest.mark.slow
def test_the_log_and_systemds_notifications(tmp_path_factory, monkeypatch, capfd, need, as_json):
    need(hasattr(socket, "AF_UNIX"), "Unix sockets")
    shot = "12\n\x1b[2Jforged"
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind(path := str(tmp_path_factory.mktemp("s") / "notify"))
        systemd.settimeout(60)
        monkeypatch.setenv("NOTIFY_SOCKET", path)
        options = ["--log-json"] * as_json
        with (
            daemon_process(*options, config=SMALL_TOML) as (endpoint, _),
            Client(endpoint) as client,
        ):
            heard = set()
            while not heard >= {b"READY=1", b"WATCHDOG=1"}:
                heard.add(systemd.recv(99))
            client.set_traps(TRAPS_UM, request_id="first")
            client.wait(client.move(TRAPS_UM + 1, shot=shot, request_id="second"))
        while (last := systemd.recv(99)) == b"WATCHDOG=1":
            pass
        assert last == b"STOPPING=1"
    log = capfd.readouterr().err
    assert "\x1b" not in log
    (line,) = [line for line in log.splitlines() if "forged" in line and "outcome" in line]
    assert "12" in line
    if as_json:
        requests = [x for x in map(json.loads, log.splitlines()) if x["event"] == "request"]
        assert [(x["id"], x.get("shot")) for x in requests] == [("first", None), ("second", shot)]


@pytest.mark.parametrize("unit", sorted(DEPLOY.glob("*.service")), ids=lambda path: path.name)
def test_the_units_verify_and_their_commands_parse(need, unit):
    need(shutil.which("systemd-analyze"), "systemd")
    result = subprocess.run(["systemd-analyze", "verify", unit], capture_output=True, text=True)
    assert (result.returncode, unit.name in result.stderr) == (0, False), result.stderr
    options = unit.read_text().partition("ExecStart=")[2].partition("\n")[0].split()[2:]
    assert subprocess.call([sys.executable, "-m", "slmserver", *options, "--help"]) == 0
