"""Atoms in the simulated SLM's light, and a camera that sees their fluorescence.

It is for trying out a control program, and says nothing of real survival. An atom has no mass or
temperature here. After each mask it goes to the nearest peak of the settled light.
"""

import cmath
import math
from typing import Annotated, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from pydantic import Field
from scipy.spatial import KDTree
from scipy.special import ndtr

from slmdrivers._light import beam_of, field_at
from slmdrivers.base import DriverOptions, Mask
from slmdrivers.simulated import SimulatedSLM

Floats = NDArray[np.float64]

# Lengths are in spot widths, or along z in as much defocus as dims a spot alike.
_PROBE, _LONGEST_CLIMB, _ARRIVED = 0.2, 0.45, 0.15
_REACH, _ONE_WELL = 1.0, 0.5
_CLIMBS = 5
_STENCIL = _PROBE * np.vstack([np.zeros(3), np.eye(3), -np.eye(3)])
_LEAST_CONTRAST = 8.0  # of a trap, over the light spread evenly


class AtomOptions(DriverOptions):
    width: int = Field(default=128, ge=8, le=8192)
    height: int = Field(default=128, ge=8, le=8192)
    pixel_um: float = Field(default=0.8, gt=0)  # as seen at the atoms
    center_um: Annotated[tuple[float, float], Field(strict=False)] = (0.0, 0.0)
    angle_deg: float = 0.0  # of +x in the image, as slmclient.imaging has it
    mirrored: bool = False
    atom_width_px: float = Field(default=1.1, gt=0)
    photons: float = Field(default=200.0, ge=0, le=1e9)  # that are detected, from an atom
    stray_photons: float = Field(default=1.0, ge=0, le=1e9)  # in a pixel
    black_counts: float = Field(default=100.0, ge=0)
    read_noise_counts: float = Field(default=1.5, ge=0)
    least_depth: float = Field(default=0.3, gt=0, lt=1)  # of an atom's depth as it was loaded
    seed: int = Field(default=0, ge=0)


class SimulatedAtoms:
    """For one thread at a time. The keywords are those of AtomOptions."""

    def __init__(self, slm: SimulatedSLM, **options: Any) -> None:
        self.options, self._slm = AtomOptions(**options), slm
        self._random = np.random.default_rng(self.options.seed)
        self._positions_um, self._depths = np.empty((0, 3)), np.empty(0)
        self._frame = 0
        self._wells: tuple[tuple[int, bytes], Floats, Floats] | None = None
        setup, beam = slm.setup, beam_of(slm._truth)
        sides_px = np.array(
            [
                math.sqrt(12 * np.cov(np.arange(len(profile)), aweights=profile, ddof=0))
                for profile in (beam.sum(axis=0), beam.sum(axis=1))
            ]
        )
        widths_um = setup.wavelength_nm * setup.focal_length_mm / setup.pitch_um / sides_px
        depth_um = 5.5e3 / setup.wavelength_nm / np.sqrt(np.mean(widths_um**-4.0))
        self._units_um, self._even = np.append(widths_um, depth_um), 1 / sides_px.prod()

    def load(self, sites_um: ArrayLike, probability: ArrayLike = 0.5) -> NDArray[np.bool_]:
        """Drop all atoms, and load new ones at the N x 2 or N x 3 sites that have a trap now.

        `probability` is one for all or one for each. Returns which sites got an atom.
        """
        sites = np.atleast_2d(np.asarray(sites_um, float))
        if sites.ndim != 2 or sites.shape[1] not in (2, 3) or not sites.size:
            raise ValueError(f"sites_um must be N x 2 or N x 3, not {sites.shape}")
        chances = np.asarray(probability, float).ravel()
        if len(chances) not in (1, len(sites)) or not ((chances >= 0) & (chances <= 1)).all():
            raise ValueError("probability is from 0 to 1: one number, or one for each site")
        if not (frames := self._slm.frames):
            raise LookupError("no mask is up, so there are no traps to load")
        key = frames[-1].number, sites.tobytes()
        if self._wells is None or self._wells[0] != key:
            sites = np.pad(sites, [(0, 0), (0, 3 - sites.shape[1])])
            self._wells = key, *self._climb(frames[-1].mask, sites)
        _, peaks_um, depths = self._wells
        least = max(
            self.options.least_depth * np.percentile(depths, 90), _LEAST_CONTRAST * self._even
        )
        loaded = (self._random.random(len(sites)) < chances) & (depths > least)
        loaded[loaded] = self._alone(peaks_um[loaded])
        self._positions_um, self._depths = peaks_um[loaded], depths[loaded]
        self._frame = frames[-1].number
        return loaded

    @property
    def positions_um(self) -> Floats:
        """N x 3, of the atoms that are left after every mask so far, from the zeroth order.

        Raises LookupError if masks have left the SLM's history since the last look.
        """
        for frame in self._slm.frames:
            if frame.number <= self._frame or not len(self._depths):
                continue
            if frame.number > self._frame + 1:
                raise LookupError("masks that the atoms must follow are gone; raise history_frames")
            peaks_um, depths = self._climb(frame.mask, self._positions_um)
            held = depths > self.options.least_depth * self._depths
            held[held] = self._alone(peaks_um[held])
            self._positions_um, self._depths = peaks_um[held], self._depths[held]
            self._frame = frame.number
        return self._positions_um.copy()

    def image(self) -> NDArray[np.uint16]:
        """A count for each photon. Every atom is in focus, and imaging loses none."""
        options = self.options
        places_px = self.to_px(self.positions_um)
        across, down = (
            np.diff(ndtr((np.arange(count + 1) - 0.5 - at[:, None]) / options.atom_width_px))
            for count, at in zip((options.width, options.height), places_px.T, strict=True)
        )
        photons = self._random.poisson(options.photons * down.T @ across + options.stray_photons)
        counts = self._random.normal(photons + options.black_counts, options.read_noise_counts)
        return np.rint(counts).clip(0, 2**16 - 1).astype(np.uint16)

    def to_px(self, positions_um: ArrayLike) -> Floats:
        """The columns and rows at which N x 2 or N x 3 points appear."""
        options = self.options
        x, y = (np.atleast_2d(positions_um)[:, :2] - options.center_um).T / options.pixel_um
        places = (x + (-1j if options.mirrored else 1j) * y) * cmath.rect(
            1, math.radians(options.angle_deg)
        )
        middle_px = np.array([options.width - 1, options.height - 1]) / 2
        return np.column_stack([places.real, places.imag]) + middle_px

    def _climb(self, mask: Mask, starts_um: Floats) -> tuple[Floats, Floats]:
        """The peaks uphill of these points and their intensities, which are 0 if out of reach."""
        places, depths = starts_um / self._units_um, np.zeros(len(starts_um))
        greys, moving = mask.astype(float), np.arange(len(places))
        for _ in range(_CLIMBS):
            points_um = (_STENCIL[:, None] + places[moving]).reshape(-1, 3) * self._units_um
            light = np.abs(field_at(self._slm._truth, greys, points_um)).reshape(7, -1).T ** 2
            logs = np.log(light + 1e-30)
            # Newton's step on the logarithm, which is exact for a Gaussian spot.
            slopes = (logs[:, 1:4] - logs[:, 4:]) / (2 * _PROBE)
            curvatures = (2 * logs[:, :1] - logs[:, 1:4] - logs[:, 4:]) / _PROBE**2
            steps = (slopes / np.maximum(curvatures, 1)).clip(-_LONGEST_CLIMB, _LONGEST_CLIMB)
            places[moving] += steps
            depths[moving] = light[:, 0]
            if not len(moving := moving[np.abs(steps).max(axis=1) > _ARRIVED]):
                break
        depths[np.linalg.norm(places - starts_um / self._units_um, axis=1) > _REACH] = 0
        return places * self._units_um, depths

    def _alone(self, peaks_um: Floats) -> NDArray[np.bool_]:
        """Two atoms in one well are both lost, as the imaging light would see to."""
        alone = np.ones(len(peaks_um), bool)
        pairs = KDTree(peaks_um / self._units_um).query_pairs(_ONE_WELL, output_type="ndarray")
        alone[pairs.ravel()] = False
        return alone
