"""The atom and its Gaussian well. Lengths are in um and times in us, so speeds are in m/s."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import constants

from slmserver.arrays import Floats
from slmserver.optics import Optics

MASSES_U = {
    "Li6": 6.015123,
    "Li7": 7.016003,
    "Na23": 22.989769,
    "K39": 38.963706,
    "K40": 39.963998,
    "Rb85": 84.911790,
    "Rb87": 86.909181,
    "Sr87": 86.908877,
    "Sr88": 87.905612,
    "Cs133": 132.905452,
    "Yb171": 170.936332,
    "Yb174": 173.938868,
}


def species_mass_u(species: str) -> float:
    """For a name such as Rb87 or 87Rb, or for a mass written out."""
    for name, mass_u in MASSES_U.items():
        element = name.rstrip("0123456789")
        if species.lower() in (name.lower(), (name.removeprefix(element) + element).lower()):
            return mass_u
    try:
        return float(species)
    except ValueError:
        raise ValueError(
            f"species must be a mass in u or one of {', '.join(MASSES_U)}, not {species!r}"
        ) from None


def spot_waist_um(optics: Optics) -> float:
    """The waist of the Gaussian with a spot's curvature: 2 / w**2 = pi**2 / (3 width**2)."""
    return float(np.sqrt(6 * optics.spot_width_um[:2].prod()) / np.pi)


@dataclass(frozen=True, kw_only=True)
class Atoms:
    """V = -depth * exp(-2 rho**2 / waist**2) / (1 + z**2 / rayleigh**2), as in arXiv:2604.04600."""

    mass_u: float
    depth_mk: float
    waist_um: float
    wavelength_nm: float
    temperature_uk: float

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if not 1e-6 < value < 1e6:
                raise ValueError(f"{name} must be a positive number of a likely size, not {value}")
        if self.temperature_uk >= 1e3 * self.depth_mk:
            raise ValueError(
                f"atoms at {self.temperature_uk:g} uK do not stay in a trap "
                f"{self.depth_mk:g} mK deep"
            )

    @property
    def rayleigh_um(self) -> float:
        return math.pi * self.waist_um**2 / (1e-3 * self.wavelength_nm)

    @property
    def depth_per_mass(self) -> float:
        """In (m/s)**2."""
        return constants.k * 1e-3 * self.depth_mk / (self.mass_u * constants.atomic_mass)

    @property
    def kt_per_mass(self) -> float:
        return self.depth_per_mass * 1e-3 * self.temperature_uk / self.depth_mk

    @property
    def frequencies_khz(self) -> Floats:
        """In x, y and z, for small swings at the full depth."""
        stiffness = np.array([4, 4, 2]) / np.square(
            [self.waist_um, self.waist_um, self.rayleigh_um]
        )
        return 1e3 * np.sqrt(self.depth_per_mass * stiffness) / (2 * np.pi)

    def thermal(self, depth: float, count: int, rng: np.random.Generator) -> Floats:
        """(count, 6) offsets and velocities in a harmonic well of this relative depth."""
        rad_per_us = 2e-3 * np.pi * self.frequencies_khz * math.sqrt(depth)
        widths = math.sqrt(self.kt_per_mass) * np.append(1 / rad_per_us, np.ones(3))
        return widths * rng.standard_normal((count, 6))
