import asyncio
import inspect
import json
import os
import re
import socket
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import pytest

from gate import until
from slmclient.artiq import Controller

PAGE = (Path(__file__).parents[1] / "docs/how-to/sequencers.md").read_text("utf-8")


def test_the_controller_answers_during_a_wait(slm_rig):
    async def shot(slm):
        await slm.set_traps([[10, 10], [20, 10]])
        move = await slm.rearrange([0, 1], [[21, 10]], prepare=True)
        await slm.arm(move["sequence"], "software")
        waiting = asyncio.create_task(slm.wait())
        assert (await slm.status())["state"] == "armed"
        await slm.trigger()
        return await waiting

    record = asyncio.run(shot(Controller(slm_rig.endpoint)))
    assert (record["outcome"], 0 < record["floor"] <= 1) == ("done", True)
    assert slm_rig.slm.intensity([21, 10]) > 0.99


def test_sipyco_can_name_every_annotation():
    for _, method in inspect.getmembers(Controller(), inspect.ismethod):
        kinds = inspect.getfullargspec(method).annotations.values()
        assert method.__name__.startswith("_") or all(kind.__name__ for kind in kinds)


@pytest.mark.skipif(not find_spec("sipyco"), reason="sipyco comes with ARTIQ, not from pip")
def test_the_controller_under_sipyco(slm_rig):
    import numpy as np
    from sipyco.pc_rpc import Client

    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    options = ["-p", str(port), "--no-localhost-bind", "--bind", "127.0.0.1"]
    command = [sys.executable, "-m", "slmclient.artiq", "--connect", slm_rig.endpoint, *options]

    def listening():
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", port)) == 0

    with subprocess.Popen(command) as process:
        try:
            until(listening)
            slm = Client("127.0.0.1", port, timeout=60)
            assert slm.ping() is True
            assert "rearrange" in slm.get_rpc_method_list()["methods"]
            slm.set_traps(np.array([[10.0, 10], [20, 10]]))
            with pytest.raises(Exception, match="0 atoms for 1 targets"):
                slm.rearrange([False, False], [[21, 10]])
            slm.rearrange(np.array([0, 1], np.int32), [[21, 10]], shot=3)
            assert slm.wait()["shot"] == 3
            assert slm.get_traps()["ids"].tolist() == [1]
            slm.terminate()
            slm.close_rpc()
            assert process.wait(60) == 0
        finally:
            process.kill()
    assert slm_rig.slm.intensity([21, 10]) > 0.99


@pytest.mark.slow
def test_labscript_shots(need, tmp_path):
    need(all(map(find_spec, ["labscript", "blacs", "labscript_devices"])), "the extra `adapters`")
    (tmp_path / "script.py").write_text(re.search(r"```py\n(from labscript.*?)```", PAGE, re.S)[1])
    output = subprocess.check_output(
        [sys.executable, Path(__file__).with_name("labscript_shot.py"), tmp_path],
        env=os.environ | {"QT_QPA_PLATFORM": "offscreen"},
        timeout=300,
    )
    result = json.loads(output.splitlines()[-1])
    assert (result["tab"], result["state"]) == ("SlmServerTab", "idle")
    assert result["read"] == [435, [[1.5, 2, 0], [3, 4.5, 0]], 0]
    assert result["pulses"] == {
        "default": [0, [0.0999, 1], [0.1, 0]],
        "rising": [0, [0.1, 1], [0.1001, 0]],
        "falling": [1, [0.1, 0], [0.1001, 1]],
        "shared": [0, [0.1, 1], [0.1001, 0]],
        "at once": [1, [0.0001, 0]],
    }
    first, second, untriggered, still, by_camera, released, *to_pattern, swapped = result["shots"]
    assert [(shot["error"], shot["stored_end"]) for shot in to_pattern] == [(False, "True")] * 2
    assert to_pattern[0]["sequence"] == to_pattern[1]["sequence"]
    assert (result["same_mask"], float(to_pattern[1]["end_uniformity"]) > 0.98) == (True, True)
    assert ["pattern" in message for message in result["refusals"]] == [True] * 3
    assert (swapped["outcome"], result["swapped_um"]) == ("done", [20, 10])
    assert swapped["light"][0] > 0.35
    assert (result["accepted"], released["error"], released["outcome"]) == (True, False, "done")
    assert released["light"][1] > 0.35
    for number, shot in enumerate([first, second]):
        assert (shot["error"], shot["outcome"], shot["shot"]) == (False, "done", f"shot {number}")
        assert 0 < float(shot["floor"]) <= 1 < 2 * float(shot["depth_change"])
        assert (shot["sequence"], shot["times"]) == ("1", int(shot["frames"]))
        assert shot["light"][1] > 0.35
    assert (untriggered["triggers_seen"], "aborted" in untriggered["error"]) == ("0", True)
    assert untriggered["light"][0] > 0.35
    assert (still["error"], "outcome" in still) == (False, False)
    assert (by_camera["outcome"], by_camera["light"][1] > 0.99) == ("done", True)
