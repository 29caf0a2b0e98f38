"""The daemon's Windows branches, ours and pyzmq's, forced. Windows itself is not tested."""

import asyncio
import ctypes
import errno
import gc
import os
import socket
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import psutil
import pytest
import zmq
import zmq.asyncio

from daemons import SMALL_TOML, rig_in
from slmclient import Client, NoReplyError, SlmError
from slmserver.config.tables import ConfigError, ServerTable
from slmserver.service import process, scheduling
from slmserver.service.state import folder
from slmserver.service.wire import sockets
from slmserver.service.wire.access import check_access, make_keys
from windows import as_on_windows

TRAPS_UM = [[10, 10], [30, -20]]
#: For a daemon in a process of its own.
SITECUSTOMIZE = """
import os, windows, slmserver.service.process as process
process.sys = windows.SysOfWindows()
if os.environ.get("TEST_SUPERVISED"):
    os.environ[process.SUPERVISED] = "1"
"""


def test_keys_work_where_asyncio_cannot_watch_a_socket(tmp_path, monkeypatch):
    monkeypatch.setattr(zmq.asyncio, "_get_selector", zmq.asyncio._get_selector_windows)
    monkeypatch.setattr(asyncio, "ProactorEventLoop", asyncio.BaseEventLoop, raising=False)
    monkeypatch.setitem(sys.modules, "tornado.platform.asyncio", None)
    allowed, withdrawn = make_keys(tmp_path / "keys", ["a", "b"])
    (tmp_path / "keys/allowed/b.key").unlink()
    with rig_in(tmp_path / "state", {"keys_dir": str(tmp_path / "keys")}, allowed) as rig:
        assert rig.client.set_traps(TRAPS_UM).frame == 1
        with Client(rig.endpoint, 0.3, keys=withdrawn) as other, pytest.raises(NoReplyError):
            other.status()


def test_ipc_is_explained_where_zeromq_has_none(tmp_path, monkeypatch):
    monkeypatch.setattr(zmq, "has", lambda feature: feature != "ipc")
    endpoint = f"ipc://{tmp_path}/slm"
    for key in ("bind", "telemetry"):
        with pytest.raises(ConfigError, match=r"no ipc:// here.*tcp://"):
            check_access(ServerTable(**{key: endpoint}))
    with pytest.raises(SlmError, match=r"no ipc:// here.*tcp://"):
        Client(endpoint)


@pytest.mark.parametrize(("denied", "setting"), [(zmq.ROUTER, "--bind"), (zmq.PUB, "telemetry")])
def test_a_port_that_windows_reserves_gets_advice(denied, setting, monkeypatch):
    def bind(socket, endpoint, real=zmq.Socket.bind):
        if socket.type == denied:
            raise zmq.ZMQError(errno.EACCES)
        real(socket, endpoint)

    as_on_windows(monkeypatch, sockets)
    monkeypatch.setattr(zmq.Socket, "bind", bind)
    with (
        pytest.raises(ConfigError, match=f"denied; try another port with .*{setting}.*Hyper-V"),
        sockets.bound_sockets(ServerTable(bind=process.ANY_PORT)),
    ):
        pass


def test_ctrl_c_gets_its_turn_while_no_daemon_answers(monkeypatch):
    """On Windows it takes effect only when ZeroMQ returns, so no one wait may be long."""
    waits_ms = []

    def poll(socket, timeout, flags=zmq.POLLIN):
        waits_ms.append(timeout)
        if len(waits_ms) == 3:
            raise KeyboardInterrupt
        return 0

    monkeypatch.setattr(zmq.Socket, "poll", poll)
    with socket.create_server(("127.0.0.1", 0)) as silent:
        client = Client(f"tcp://127.0.0.1:{silent.getsockname()[1]}", timeout_s=600)
        with client, pytest.raises(KeyboardInterrupt):
            client.status()
    assert max(waits_ms) <= 100


def test_a_pipe_in_a_western_code_page_takes_any_name(slm_rig, tmp_path):
    def piped(*command):
        environment = os.environ | {"PYTHONIOENCODING": "cp1252"}
        return subprocess.check_output([sys.executable, "-m", *command], env=environment)

    slm_rig.client.set_traps(TRAPS_UM)
    slm_rig.client.save_pattern("5 µm, λ")
    listed = piped("slmclient", "--connect", slm_rig.endpoint, "pattern", "list")
    assert listed.decode("cp1252").strip() == r"5 µm, \u03bb"
    assert rb"\u03bb" in piped("slmserver", "keygen", tmp_path / "λ", "operator")


def test_threads_switch_at_a_whole_tick_of_a_fine_timer(monkeypatch):
    calls = []

    def set_information(handle, kind, state, size):
        calls.append((kind, list(state), size))

    windll = SimpleNamespace(
        winmm=SimpleNamespace(timeBeginPeriod=calls.append),
        kernel32=SimpleNamespace(SetProcessInformation=set_information),
    )
    monkeypatch.setattr(ctypes, "windll", windll, raising=False)
    monkeypatch.setattr(gc, "freeze", lambda: None)
    as_on_windows(monkeypatch, scheduling)
    before_s = sys.getswitchinterval()
    try:
        scheduling.keep_threads_prompt()
        assert round(1e6 * sys.getswitchinterval()) // 1000 == 1  # as CPython divides it there
    finally:
        sys.setswitchinterval(before_s)
    assert calls == [1, (4, [1, 1, 0], 12), (4, [1, 5, 0], 12)]


@pytest.mark.parametrize(("refusals", "kept"), [(2, b"new"), (99, b"old")])
def test_a_file_that_a_scanner_has_open_is_waited_for(tmp_path, monkeypatch, refusals, kept):
    errors, replace = [PermissionError(13, "Access is denied")] * refusals, Path.replace

    def scanned(new, old):
        if errors:
            raise errors.pop()
        return replace(new, old)

    as_on_windows(monkeypatch, folder)
    monkeypatch.setattr(Path, "replace", scanned)
    (path := tmp_path / "state.npz").write_bytes(b"old")
    try:
        folder.write_atomically(path, lambda file: file.write(b"new"))
    except PermissionError:
        assert kept == b"old"
    else:
        assert kept == b"new"
    assert (path.read_bytes(), list(tmp_path.iterdir())) == (kept, [path])


@pytest.fixture
def windows_daemons(tmp_path, monkeypatch):
    (tmp_path / "sitecustomize.py").write_text(SITECUSTOMIZE)
    monkeypatch.setenv("PYTHONPATH", f"{tmp_path}{os.pathsep}{Path(__file__).parent}")
    as_on_windows(monkeypatch, process)


@pytest.mark.slow
def test_a_supervised_daemon_leaves_its_restart_to_the_supervisor(windows_daemons, monkeypatch):
    monkeypatch.setenv("TEST_SUPERVISED", "1")
    with process.daemon_process(config=SMALL_TOML) as (endpoint, first), Client(endpoint) as client:
        assert client.recover(restart=True)
        assert first.wait(60) == 75
        assert first.stdout.read() == ""  # a successor would have this pipe, and say it is ready


def test_the_logon_task_says_that_it_supervises():
    script = (Path(__file__).parents[1] / "deploy/install-logon-task.ps1").read_text()
    assert f"`$env:{process.SUPERVISED} = '1'" in script


@pytest.mark.slow
def test_an_unsupervised_daemon_has_a_successor_which_is_ended_too(windows_daemons, monkeypatch):
    monkeypatch.setenv(process.SUPERVISED, "1")  # which is about us, not about our daemon
    with process.daemon_process(config=SMALL_TOML) as (endpoint, first):
        with Client(endpoint, 60) as client:
            client.set_traps(TRAPS_UM)
            mask = client.get_mask()
            client.recover(restart=True)
        assert first.wait(60) == 0
        assert endpoint in first.stdout.readline()
        with Client(endpoint, 60) as client:
            np.testing.assert_array_equal(client.get_mask(), mask)
        state = first.args[first.args.index("--state-dir") + 1]
        everyone = psutil.process_iter(["cmdline"])
        (successor,) = (each for each in everyone if state in (each.info["cmdline"] or ()))
    assert not successor.is_running() or successor.status() == psutil.STATUS_ZOMBIE
    assert not Path(state).exists()
