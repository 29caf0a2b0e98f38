"""A call that may wait an hour tells a dead computer from a busy daemon."""

import select
import socket
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import pytest

from gate import Gate
from slmclient import Client, NoReplyError, _connection
from slmdrivers.simulated import SimulatedSLM

TRAPS_UM = [[10, 10], [30, -20]]


@pytest.fixture(autouse=True)
def _quick_pulse(monkeypatch):
    monkeypatch.setitem(_connection._HEARTBEAT_MS, "heartbeat_ivl", 50)
    monkeypatch.setitem(_connection._HEARTBEAT_MS, "heartbeat_timeout", 700)


@contextmanager
def cable_to(endpoint):
    """An endpoint that leads there, and an event that makes it fall silent and close nothing."""
    cut = threading.Event()
    with (
        socket.create_server(("127.0.0.1", 0)) as listener,
        socket.create_connection(("127.0.0.1", int(endpoint.rpartition(":")[2]))) as far,
        ThreadPoolExecutor(1) as pool,
    ):

        def carry():
            near = listener.accept()[0]
            while not cut.is_set():
                for end in select.select([near, far], [], [], 0.01)[0]:
                    (far if end is near else near).sendall(end.recv(1 << 16))
            return near

        listener.settimeout(60)
        carrying = pool.submit(carry)
        try:
            yield f"tcp://127.0.0.1:{listener.getsockname()[1]}", cut
        finally:
            cut.set()
            carrying.result().close()


def test_a_wait_ends_when_the_daemons_computer_falls_silent(slm_rig, monkeypatch):
    monkeypatch.setattr(_connection, "_PATIENT_S", 30)
    with cable_to(slm_rig.endpoint) as (endpoint, cut), Client(endpoint) as client:
        client.set_traps(TRAPS_UM)
        client.arm(client.move([[11, 10], [31, -20]], prepare=True), "software")
        threading.Timer(0.1, cut.set).start()
        with pytest.raises(NoReplyError, match="went away before it replied"):
            client.wait()


def test_a_daemon_that_is_only_busy_is_waited_for(slm_rig, monkeypatch):
    with Client(slm_rig.endpoint) as client:
        client.set_traps(TRAPS_UM)
        gate = Gate(monkeypatch, SimulatedSLM, "_write")
        threading.Timer(2, gate.opened.set).start()
        client.move([[11, 10], [31, -20]])
        assert client.wait().outcome == "done"
        assert gate.opened.is_set()
