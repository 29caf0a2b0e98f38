"""Compile shots with labscript and run them through the BLACS worker. Takes a folder."""

import json
import shutil
import sys
import threading
from pathlib import Path

import labscript_profile
from zprocess.zlock.server import ZMQLockServer

from slmserver.testing import simulated_rig

# A lab configuration and a lock server of this test's own.
folder = labscript_profile.LABSCRIPT_SUITE_PROFILE = Path(sys.argv[1])
locks = ZMQLockServer(bind_address="tcp://127.0.0.1", silent=True)
threading.Thread(target=locks.run, daemon=True).start()
locks.started.wait()
(config := labscript_profile.default_labconfig_path()).parent.mkdir()
config.write_text(
    "[DEFAULT]\napparatus_name = test\nuser_devices = slmclient.labscript\n"
    f"[paths]\nshared_drive = {folder}\n"
    f"[servers]\nzlock = 127.0.0.1\n[ports]\nzlock = {locks.port}\n"
    "[security]\nallow_insecure = True\n"
)

import labscript_utils.h5_lock  # noqa: E402, F401, I001
import h5py  # noqa: E402
import labscript  # noqa: E402
from labscript_utils.connections import ConnectionTable  # noqa: E402
from labscript_utils.device_registry import get_BLACS_tab  # noqa: E402

from slmclient.labscript.blacs_workers import SlmServerWorker  # noqa: E402


def compile_shot(name, script):
    path = str(folder / f"{name}.h5")
    labscript.labscript_init(path, new=True)
    exec(script, {})
    labscript.labscript_cleanup()
    return path


def run(path, during):
    path = shutil.copy(path, folder / f"shot {len(results)}.h5")
    worker.transition_to_buffered("slm", str(path), {}, fresh=False)
    during()
    try:
        error = not worker.transition_to_manual()
    except RuntimeError as raised:
        error = str(raised)
    with h5py.File(path, "r") as file:
        group = file.get("data/slm")
        record = {key: str(value) for key, value in group.attrs.items()} if group else {}
        times = len(group["frame_times_ms"]) if group else 0
    light = rig.slm.intensity([[10, 10], [10, 12]]).tolist()
    results.append({"error": error, "times": times, "light": light, **record})


with simulated_rig({"slm": {"width": 256, "height": 256}, "solver": {"backend": "cpu"}}) as rig:
    script = (folder / "script.py").read_text().replace("tcp://127.0.0.1:5555", rig.endpoint)
    moving = compile_shot("moving", script)
    still = compile_shot("still", script.replace("slm.move(", "# "))
    tab = get_BLACS_tab("SlmServer").__name__
    with h5py.File(moving, "r") as file:
        pulse = file["devices/outputs/OUTPUTS"]["slm_trigger"].tolist()

    worker, results = SlmServerWorker(), []
    vars(worker).update(ConnectionTable(moving).find_by_name("slm").properties)
    worker.init()
    run(moving, rig.slm.trigger)
    run(moving, rig.slm.trigger)
    run(moving, lambda: None)
    run(still, lambda: None)
    run(still, lambda: rig.client.rearrange([1, 0], [[10, 12]]))
    worker.transition_to_buffered("slm", moving, {}, fresh=True)
    worker.abort_buffered()
    state = rig.client.status().state
    worker.shutdown()
print(json.dumps({"tab": tab, "pulse": pulse, "shots": results, "state": state}))
