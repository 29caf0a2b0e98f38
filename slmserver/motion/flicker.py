"""How far each trap will dip in a refresh, and the light that makes up for it.

Half-way through, every pixel is half-way to its new grey. A fast trap then loses twice: its old and
new gratings disagree towards the beam's edge, and that is where it makes pixels wrap.

The beam is summed over a few patches. In each one the field is taken for speckle, as in
`optics.speckle.part_way`, whose sums are simpler half-way: the old hologram's share of the light is
then the conjugate of the new one's.
"""

import cmath
import math
from functools import lru_cache

import numpy as np

from slmserver.arrays import Floats
from slmserver.compiling import COMPLEX, POINTS, REAL, REALS, TABLES, summing, taking
from slmserver.optics import CalibratedOptics

_PATCHES = 6  # of the beam, along each side
# The part of the wraps that low_flicker leaves on a range of one wave, and how quickly spare range
# removes those. Both are fitted to rearrangements of 100 atoms.
_WRAPS_LEFT, _SAVED_BY_A_WAVE = 0.42, 1.7
_BOOST_EXPONENT = 1.4  # fast traps also scatter most about their mean dip
_LARGEST_BOOST = 1.6
# A pixel's step in phase is summed over these angles either side of the mean step.
_ANGLES = np.pi * (np.arange(8) + 0.5) / 8
_TANGENTS, _COSINES = np.tan(_ANGLES / 2), np.cos(_ANGLES)
_MOST_ALIKE = 0.9995


class Flicker:
    """A model of each spot's mean dip in a refresh, on these optics."""

    def __init__(self, optics: CalibratedOptics, low_flicker: bool) -> None:
        self.low_flicker = low_flicker
        spare_waves = optics.ramp.spare_waves
        self._wrapping = _WRAPS_LEFT / (1 + _SAVED_BY_A_WAVE * spare_waves) if low_flicker else 1.0
        (u, along_x), (v, along_y) = (_patches(axis.pixels, axis.beam) for axis in optics.axes)
        self._weights = np.outer(along_x, along_y)
        # A grating is a factor along x times one along y. These are the phases of both.
        tilt_x, tilt_y, curvature, piston = optics.grating_matrix[:, :3, None]
        turns = np.hstack([tilt_x * u + curvature * u**2 + piston, tilt_y * v + curvature * v**2])
        self._half_turns_per_um = np.ascontiguousarray(turns.T / 2)

    def boosts(self, steps_um: Floats, amplitudes: Floats) -> Floats:
        """What to multiply the amplitudes by, so that all dip alike. The least is 1."""
        return _boosts(self._gratings(steps_um), self._weights, _dense(amplitudes), self._wrapping)

    def floor_in_motion(self, steps_um: Floats, amplitudes: Floats, wraps_back: float) -> float:
        """The deepest mean dip in these steps, with the boosts that they would be given.

        The move has the part `wraps_back` of the wraps that low_flicker usually saves.
        """
        gratings = self._gratings(steps_um)
        aimed = amplitudes = amplitudes / amplitudes.max()
        if self.low_flicker:
            aimed = amplitudes * _boosts(gratings, self._weights, amplitudes, self._wrapping)
        wrapping = self._wrapping + wraps_back * (1 - self._wrapping)
        return _floor_in_motion(gratings, self._weights, amplitudes, aimed, wrapping)

    def kept_at_rest(self, alike: float) -> float:
        """The part of its mean amplitude that a spot has half-way, if only amplitudes change.

        `alike` is the cosine of the angle between the amplitudes before and those after.
        """
        return 2 * _new_share(complex(alike), self._wrapping).real

    def _gratings(self, steps_um: Floats) -> Floats:
        return _gratings(_dense(steps_um), self._half_turns_per_um)


@lru_cache(maxsize=2)
def flicker_model(optics: CalibratedOptics, low_flicker: bool) -> Flicker:
    """The model for a solver's optics, which is kept from move to move."""
    return Flicker(optics, low_flicker)


def _patches(pixels: Floats, beam: Floats) -> tuple[Floats, Floats]:
    """Gaussian quadrature for this beam, from the recurrence of its orthogonal polynomials."""
    scale, count = np.abs(pixels).max(), min(_PATCHES, int(np.count_nonzero(beam)))
    basis = np.linalg.qr(np.sqrt(beam)[:, None] * np.vander(pixels / scale, count, True))[0]
    places, vectors = np.linalg.eigh(np.einsum("pi,p,pj->ij", basis, pixels, basis))
    return places, vectors[0] ** 2


def _dense(values: Floats) -> Floats:
    return np.ascontiguousarray(values, float)


@summing(POINTS, POINTS)
def _gratings(steps_um: Floats, half_turns_per_um: Floats) -> Floats:
    """The cosine and the sine of half of each step's grating, as patches x 2 x spots."""
    spots, along = len(steps_um), steps_um.T.copy()
    gratings = np.empty((len(half_turns_per_um), 2, spots), np.float32)
    for patch in range(len(gratings)):
        (x, y, z), cosines, sines = half_turns_per_um[patch], gratings[patch, 0], gratings[patch, 1]
        for spot in range(spots):
            turns = x * along[0, spot] + y * along[1, spot] + z * along[2, spot]
            # Taylor's series for a quarter of the angle, unlike a call of sin, can be vectorised.
            angle = (turns - np.rint(turns)) * (np.pi / 2)
            square = angle * angle
            cosine = 1 + square * (-1 / 2 + square * (1 / 24 - square * (1 / 720 - square / 40320)))
            sine = angle * (1 + square * (-1 / 6 + square * (1 / 120 - square * (1 / 5040))))
            cosine, sine = cosine * cosine - sine * sine, 2 * cosine * sine
            cosines[spot], sines[spot] = cosine * cosine - sine * sine, 2 * cosine * sine
    return gratings


@taking(COMPLEX, REAL)
def _new_share(alike: complex, wrapping: float) -> complex:
    """The new hologram's share of the light half-way, where the two have this correlation."""
    size, mean_rad = min(abs(alike), _MOST_ALIKE), cmath.phase(alike)
    narrowing, half_mean, light = (
        math.sqrt((1 - size) / (1 + size)),
        cmath.rect(1.0, mean_rad / 2),
        0j,
    )
    for k in range(len(_TANGENTS)):
        tangent = narrowing * _TANGENTS[k]
        spread_rad = 2 * math.atan(tangent)
        weight = (1 + size * _COSINES[k]) / (2 * len(_TANGENTS) * math.sqrt(1 + tangent * tangent))
        for side in (-1.0, 1.0):
            # A pixel that wraps is opposite to the others. So is the half of a step beyond pi.
            step_rad = abs(mean_rad + side * spread_rad)
            kept = 1 - wrapping * min(step_rad, 2 * np.pi - step_rad) / np.pi
            light += weight * (kept if step_rad <= np.pi else -kept) * complex(1, side * tangent)
    light *= half_mean
    return (light.conjugate() - light * size * half_mean.conjugate() ** 2) / (1 - size * size)


@summing(TABLES, POINTS, REALS, REAL)
def _kept(gratings: Floats, weights: Floats, amplitudes: Floats, wrapping: float) -> Floats:
    """The part of its amplitude that each spot has half-way, between frames of equal amplitudes."""
    (across, down), spots, power = weights.shape, len(amplitudes), 0.0
    for spot in range(spots):
        power += amplitudes[spot] ** 2
    shares, kept = np.empty(spots, np.float32), np.zeros(spots, np.float32)
    for spot in range(spots):
        shares[spot] = amplitudes[spot] ** 2 / power
    cosines, sines = np.empty(spots, np.float32), np.empty(spots, np.float32)
    for i in range(across):
        for j in range(down):
            x, y, real, imag = gratings[i], gratings[across + j], np.float32(0), np.float32(0)
            for spot in range(spots):
                cosine = cosines[spot] = x[0, spot] * y[0, spot] - x[1, spot] * y[1, spot]
                sine = sines[spot] = x[0, spot] * y[1, spot] + x[1, spot] * y[0, spot]
                real += shares[spot] * (cosine * cosine - sine * sine)
                imag += shares[spot] * (cosine * sine)
            share = 2 * weights[i, j] * _new_share(complex(real, 2 * imag), wrapping)
            real, imag = np.float32(share.real), np.float32(share.imag)
            for spot in range(spots):
                kept[spot] += real * cosines[spot] - imag * sines[spot]
    return np.abs(kept)


@summing(TABLES, POINTS, REALS, REAL)
def _boosts(gratings: Floats, weights: Floats, amplitudes: Floats, wrapping: float) -> Floats:
    boosts, aimed, most = np.ones(len(amplitudes)), np.empty(len(amplitudes)), amplitudes.max()
    for _ in range(2):
        for spot in range(len(boosts)):
            aimed[spot] = amplitudes[spot] / most * boosts[spot]
        kept = _kept(gratings, weights, aimed, wrapping)
        best = kept.max()
        for spot in range(len(boosts)):
            boost = (best / max(kept[spot], np.float32(1e-3))) ** np.float32(_BOOST_EXPONENT)
            boosts[spot] = min(boost, _LARGEST_BOOST)
    return boosts


@summing(TABLES, POINTS, REALS, REALS, REAL)
def _floor_in_motion(
    gratings: Floats, weights: Floats, amplitudes: Floats, aimed: Floats, wrapping: float
) -> float:
    kept, least, total, lit = _kept(gratings, weights, aimed, wrapping), np.inf, 0.0, 0
    for spot in range(len(amplitudes)):
        if amplitudes[spot] > 0:
            depth = (aimed[spot] / amplitudes[spot]) ** 2
            least, total, lit = min(least, depth * min(kept[spot], 1) ** 2), total + depth, lit + 1
    return least * lit / total
