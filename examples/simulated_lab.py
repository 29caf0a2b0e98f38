"""Stand-ins for the cameras and the atoms of run_shots.py. A real lab needs none of this."""

from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from slmdrivers.simulated_atoms import SimulatedAtoms
from slmdrivers.simulated_camera import SimulatedCamera
from slmserver.testing import Rig

CONFIG = Path(__file__).parents[1] / "config" / "lab.toml"
LOADED, LOST = 0.55, 0.08  # the chances that a trap catches an atom, and that a sort loses it


class Atoms:
    """Atoms of which a few are gone by the second image, so that there are holes to fill."""

    def __init__(self, rig: Rig, sites_um: NDArray[np.float64], centre_um: list[float]) -> None:
        self._atoms = SimulatedAtoms(rig.slm, width=80, height=80, center_um=centre_um)
        self._sites_um, self._images = sites_um[:, :2] + centre_um, 0
        self._random = np.random.default_rng(0)

    def load(self) -> None:
        """Replace the atoms with new ones in the loading pattern."""
        self._atoms.load(self._sites_um, self._random.random(len(self._sites_um)) < LOADED)
        self._images = 0

    def image(self) -> NDArray[np.uint16]:
        """Give an image of the atoms that the masks have carried so far."""
        self._images += 1
        if self._images == 2 and len(places_um := self._atoms.positions_um):
            self._atoms.load(places_um, self._random.random(len(places_um)) > LOST)
        return self._atoms.image()


def cameras(rig: Rig, sites_um: NDArray[np.float64]) -> tuple[SimulatedCamera, Atoms]:
    """Give a camera in the focal plane and the atoms, both centred on the traps' origin."""
    centre_um = rig.client.get_calibration()["offset_um"][:2]
    view = {"width": 220, "height": 220, "pixel_um": 0.35, "center_um": centre_um}
    camera = SimulatedCamera(rig.slm, angle_deg=20, power_noise=0.01, **view)
    return camera, Atoms(rig, sites_um, centre_um)
