import array
import subprocess
import sys

import numpy as np
import pytest

from slmclient import Client, NoReplyError, RequestError, SlmError
from slmserver.service.process import daemon_process


@pytest.mark.parametrize(
    "convert",
    [
        lambda rows: rows,
        lambda rows: tuple(map(tuple, rows)),
        lambda rows: np.array(rows, np.float32),
        lambda rows: np.asfortranarray(rows),
        lambda rows: list(np.array(rows)),
        lambda rows: [[np.int32(value) for value in row] for row in rows],
        lambda rows: memoryview(np.array(rows, float)),
    ],
)
def test_any_kind_of_array(slm_rig, convert):
    rows = [[1, 2, 3], [10, 20, 30], [-5, 40, 0], [60, 7, 1]]
    slm_rig.client.set_traps(convert(rows), array.array("d", [1, 2, 1, 1]), range(5, 9))
    traps = slm_rig.client.get_traps()
    assert traps.positions_um.tolist() == rows
    assert (traps.amplitudes.tolist(), traps.ids.tolist()) == ([1, 2, 1, 1], [5, 6, 7, 8])


def test_the_client_is_usable_after_an_error(slm_rig):
    with pytest.raises(RequestError, match="trap 1 has 3 values") as caught:
        slm_rig.client.set_traps([[1, 2], [3, 4, 5]])
    assert caught.value.code == "bad_traps"
    with pytest.raises(TypeError, match="real numbers"):
        slm_rig.client.set_traps([[1, 2]], [1j])
    assert slm_rig.client.set_traps([[1, 2]]).frame == 1


@pytest.mark.parametrize(
    "slm_config", [{"slm": {"width": 64, "height": 64}, "driver": {"write_latency_ms": 500}}]
)
def test_a_late_reply_is_not_taken_for_the_next(slm_rig):
    slm_rig.client.status()
    with pytest.raises(NoReplyError, match="may have been applied"):
        slm_rig.client.set_traps([[10, 20]], timeout_s=0.1)
    assert slm_rig.client.set_traps([[11, 20]]).frame == 2


@pytest.mark.slow
def test_the_client_outlives_the_daemon_and_leaves_nothing_queued():
    with daemon_process() as (endpoint, process):
        client = Client(endpoint, timeout_s=60)
        client.set_traps([[10, 20]])
        first = client.status()
        process.kill()
    with client:
        for _ in range(2):
            with pytest.raises(NoReplyError) as caught:
                client.set_traps([[30, 40]], timeout_s=0.2)
        assert "nothing was sent" in str(caught.value)
        with daemon_process(bind=endpoint):
            second = client.status()
            assert (second.frame, second.state) == (0, "idle")
        with daemon_process(bind=endpoint):  # a restart between calls goes unnoticed
            assert client.set_traps([[10, 20]]).frame == 1
            assert len({first.boot_id, second.boot_id, client.status().boot_id}) == 3


def test_bad_arguments():
    with pytest.raises(SlmError, match="an endpoint looks like"):
        Client("5555")
    with pytest.raises(ValueError, match="timeout_s"):
        Client(timeout_s=float("inf"))


def test_importing_the_client_is_light():
    code = "import sys, slmclient.cli; print(*{'numpy', 'slmserver'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == ""
