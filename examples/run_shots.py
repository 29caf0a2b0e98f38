"""Tune a panel, even out the loading pattern and the target, and run shots of two rounds.

As it stands, `python examples/run_shots.py` simulates the lab of config/lab.toml, and writes its
files into the current folder. For your own lab, change the two numbered parts.
docs/how-to/run-shots.md explains the rest.
"""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from slmclient import Client, Record, RequestError
from slmclient.imaging import Detector, fit_detector
from slmclient.patterns import Lattice
from slmclient.tuning import equalise, tune


@dataclass(frozen=True, kw_only=True)
class Lab:
    """All that this script needs of the apparatus."""

    slm: Client
    set_low_power: Callable[[bool], object]  # True dims the laser, and False restores it
    image_traps: Callable[[float], ArrayLike]  # the traps' light, for an exposure in seconds
    load_atoms: Callable[[], object]  # returns once the traps that are showing have been loaded
    image_atoms: Callable[[], ArrayLike]  # the atoms' fluorescence
    settle_s: float = 0.2  # the wait from a new mask to its image


# ---- 1. Your experiment --------------------------------------------------------------------------

LOADING_UM = Lattice("square", 8, spacing_um=5).positions_um()
TARGET_UM = Lattice("square", 5, spacing_um=5).positions_um()
FLOOR = 0.6  # the least share of its depth that a trap is to keep in a move
PREPARE = False  # True checks each sort's floor before it starts, which takes longer
SHOTS = 2
FULL_SCALE = 4095  # the count at which the camera of `image_traps` saturates
ANGLE_DEG, MIRRORED = 0, False  # how the camera of `image_atoms` sees the traps


# ---- 2. Your apparatus ---------------------------------------------------------------------------


@contextmanager
def open_lab() -> Iterator[Lab]:
    """Connect to the daemon and the cameras. With real ones, the whole body is:

    import my_lab
    with Client("tcp://127.0.0.1:5555", timeout_s=120) as slm:
        yield Lab(
            slm=slm,
            set_low_power=my_lab.set_low_power,
            image_traps=my_lab.image_traps,
            load_atoms=my_lab.load_atoms,
            image_atoms=my_lab.image_atoms,
        )
    """
    import simulated_lab

    from slmserver.testing import simulated_rig

    with simulated_rig(simulated_lab.CONFIG) as rig:
        camera, atoms = simulated_lab.cameras(rig, LOADING_UM)
        yield Lab(
            slm=rig.client,
            set_low_power=lambda low: None,
            image_traps=camera,
            load_atoms=atoms.load,
            image_atoms=atoms.image,
            settle_s=0,
        )


# ---- Nothing below needs to change ---------------------------------------------------------------


def set_up(lab: Lab) -> None:
    """Tune the panel, save the patterns "loading" and "target", and write detector.npz."""
    lab.set_low_power(True)  # some of tune's masks send all the light to one spot
    tuned = tune(lab.slm, lab.image_traps, FULL_SCALE, settle_s=lab.settle_s)
    print(f"tuned: Strehl ratio {tuned.strehl_before:.2f} -> {tuned.strehl:.2f}")
    warn(warning for warning in tuned.warnings if "feedback" not in warning)  # cleared below

    lab.slm.set_traps(LOADING_UM)
    warn(lab.slm.feedback(clear=True).warnings)  # any gains are from before the tuning
    equalise_and_save(lab, "loading")

    # A sort gives the targets the depth of the loading traps, which `set_traps` would not.
    every_trap = np.ones(len(LOADING_UM), bool)
    lab.slm.wait(lab.slm.rearrange(every_trap, TARGET_UM, detour=True))
    equalise_and_save(lab, "target")

    lab.slm.load_pattern("loading")
    lab.set_low_power(False)
    images = []
    for _ in range(100):
        lab.load_atoms()
        images.append(lab.image_atoms())
    detector = fit_detector(np.array(images), LOADING_UM, angle_deg=ANGLE_DEG, mirrored=MIRRORED)
    detector.save("detector.npz")
    print(f"detector: fidelity {detector.fidelity:.4f}")
    warn(detector.warnings)


def equalise_and_save(lab: Lab, name: str) -> None:
    """Even out the depths of the traps that are showing, and keep that very mask."""
    result = equalise(lab.slm, lab.image_traps, FULL_SCALE, settle_s=lab.settle_s)
    lab.slm.save_pattern(name, overwrite=True)
    print(f"{name}: spread of the depths {result.spread_before:.1%} -> {result.spread:.1%}")
    warn(result.warnings)


def run_shots(lab: Lab) -> None:
    """Load, sort, fill the holes from the spare atoms, and count the atoms that arrived."""
    detector = Detector.load("detector.npz")
    at_target = detector.select(TARGET_UM)
    lab.slm.load_pattern("loading")
    for shot in range(SHOTS):
        lab.slm.reset()
        lab.load_atoms()
        try:
            sort(lab.slm, detector.occupied(lab.image_atoms()), shot, keep_spare=True)
            showing = detector.select(lab.slm.get_traps().positions_um)  # targets, then spares
            sort(lab.slm, showing.occupied(lab.image_atoms()), shot, keep_spare=False)
        except RequestError as error:  # as when no atom has loaded, or PREPARE cannot keep FLOOR
            warn([f"shot {shot} is left out: {error}"])
            continue
        # The saved target is showing now, and your experiment goes here.
        atoms = at_target.occupied(lab.image_atoms()).sum()
        print(f"shot {shot}: {atoms} of {len(TARGET_UM)} targets hold an atom")


def sort(slm: Client, occupied: ArrayLike, shot: int, *, keep_spare: bool) -> Record:
    """Move atoms into the saved target, and return once the last mask is up."""
    move = slm.rearrange(
        occupied,
        pattern="target",
        floor=FLOOR,
        prepare=PREPARE,
        keep_spare=keep_spare,
        detour=True,  # spare atoms go round those that are in place
        partial=True,  # too few atoms fill the middle of the target
        shot=shot,
    )
    if PREPARE:
        slm.arm(move, "none")  # which starts it without a trigger
    record = slm.wait(move)
    if record.outcome != "done":
        raise RuntimeError(f"shot {shot} ended as {record.outcome}: {record.reason}")
    print(
        f"shot {shot}: {np.sum(occupied)} atoms, {record.frames} frames, "
        f"floor {record.floor:.2f}, end_uniformity {record.end_uniformity:.3f}"
    )
    warn(dict.fromkeys(move.warnings + record.warnings))
    return record


def warn(warnings: Iterable[str]) -> None:
    """Print each warning on a line of its own."""
    for warning in warnings:
        print("warning:", warning)


if __name__ == "__main__":
    with open_lab() as lab:
        set_up(lab)  # a real daemon keeps what this makes, so later runs can leave it out
        run_shots(lab)
