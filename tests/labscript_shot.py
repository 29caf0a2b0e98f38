"""Compile shots with labscript and run them through the BLACS worker. Takes a folder."""

import json
import shutil
import sys
import threading
from itertools import accumulate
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
from labscript_utils.ls_zprocess import kill_lock  # noqa: E402
import numpy as np  # noqa: E402

from labfiles import mat_73  # noqa: E402
from slmclient.imaging import read_image  # noqa: E402
from slmclient.labscript.blacs_workers import SlmServerWorker  # noqa: E402
from slmclient.trapfiles import read_traps  # noqa: E402


def compile_shot(name, script):
    path = str(folder / f"{name}.h5")
    labscript.labscript_init(path, new=True)
    exec(script, {})
    labscript.labscript_cleanup()
    return path


def refusal(script):
    try:
        compile_shot("refused", script)
    except labscript.LabscriptError as error:
        labscript.labscript_cleanup()
        return str(error)


def edges(path):
    """The trigger line's first level, and the time and new level of each change."""
    with h5py.File(path, "r") as file:
        levels = file["devices/outputs/OUTPUTS"]["slm_trigger"].tolist()
        clock = file["devices/clock/PULSE_PROGRAM"][:].tolist()
    # The dummy clock counts in steps of 25 ns.
    times_s = [0, *accumulate(25e-9 * period for period, reps in clock for _ in range(reps))]
    changes = [k for k in range(1, len(levels)) if levels[k] != levels[k - 1]]
    return [levels[0], *([round(times_s[k], 7), levels[k]] for k in changes)]


def read_under_the_lock():
    """Read an image from a shot that is open, as an analysis script does, and a .mat file."""
    with h5py.File(shot := str(folder / "image.h5"), "w") as file:
        file["images/camera/atoms"] = np.arange(30).reshape(5, 6)
    with h5py.File(shot, "r"):
        counts = int(read_image(shot).sum())
    mat_73(folder / "traps.mat", traps=[[1.5, 2.0], [3.0, 4.5]])
    positions_um = read_traps(folder / "traps.mat").positions_um.tolist()
    return [counts, positions_um, kill_lock._n_acquires]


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
    swap = "[[20, 10], [10, 10]], detour=True"
    swapping = compile_shot("swapping", script.replace("[[10, 12], [20, 12]]", swap))
    to_pattern = compile_shot("pattern", script.replace("[[10, 12], [20, 12]]", 'pattern="end"'))
    refusals = [
        refusal(script.replace("[[10, 12], [20, 12]]", ends))
        for ends in ("None", "[[10, 12]], pattern='end'", "amplitudes=[1], pattern='end'")
    ]
    tab = get_BLACS_tab("SlmServer").__name__
    own_trigger = 'labscript.Trigger("slm_trigger", outputs, "port0/line0"), "trigger"'
    variants = {
        "rising": ("endpoint=", 'trigger_edge_type="rising", endpoint='),
        "falling": ("endpoint=", 'trigger_edge_type="falling", endpoint='),
        "shared": ('outputs, "port0/line0"', own_trigger),
        "at once": ("move(0.1", "move(0"),
    }
    pulses = {"default": edges(moving)} | {
        name: edges(compile_shot(name, "import labscript\n" + script.replace(*change)))
        for name, change in variants.items()
    }
    released = shutil.copy(Path(__file__).with_name("data") / "labscript-shot-v1.h5", folder)
    same_lab = compile_shot("same lab", (folder / "script.py").read_text())
    accepted = ConnectionTable(same_lab).compare_to(ConnectionTable(released))[0]

    worker, results = SlmServerWorker(), []
    vars(worker).update(ConnectionTable(moving).find_by_name("slm").properties)
    worker.init()
    run(moving, rig.slm.trigger)
    run(moving, rig.slm.trigger)
    run(moving, lambda: None)
    run(still, lambda: None)
    run(still, lambda: rig.client.rearrange([1, 0], [[10, 12]]))
    run(released, rig.slm.trigger)
    rig.client.save_pattern("end")
    saved_mask = rig.client.get_mask()
    run(to_pattern, rig.slm.trigger)
    run(to_pattern, rig.slm.trigger)
    same_mask = bool((rig.client.get_mask() == saved_mask).all())
    run(swapping, rig.slm.trigger)
    swapped_um = rig.client.get_traps().positions_um[:, 0].tolist()
    worker.transition_to_buffered("slm", moving, {}, fresh=True)
    worker.abort_buffered()
    state = rig.client.status().state
    worker.shutdown()
found = {"tab": tab, "pulses": pulses, "accepted": accepted, "shots": results, "state": state}
found["read"] = read_under_the_lock()
print(json.dumps(found | {"swapped_um": swapped_um, "same_mask": same_mask, "refusals": refusals}))
