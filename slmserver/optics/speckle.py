"""What a hologram does on average, taking its field for speckle: a complex Gaussian.

Two models rest on this. In both a pixel's grey is part of the way to another: a neighbour's, for
crosstalk, or the next frame's, in a refresh.
"""

import numpy as np

from slmserver.arrays import Complexes, Floats
from slmserver.optics.phasors import phasors

_ANGLES = 2 * np.pi * ((np.arange(16) + 0.5) / 16 - 0.5)
_MOST_ALIKE = 0.9995


def part_way(
    correlation: Complexes, part: Floats | float, wrapping: float = 1.0
) -> tuple[Complexes, Complexes]:
    """The light of a pixel that has gone `part` of the way from one hologram's grey to another's.

    It is a times the first one's light plus b times the second's, plus a rest that is scattered.
    This gives a and b, for fields with <second * conj(first)> = `correlation`. A step in phase of
    d crosses the end of the range, and so goes the long way round, with a chance of
    `wrapping` * |d| / 2 pi.
    """
    step_rad, weights = _steps(correlation)
    part = np.asarray(part)[..., None]
    chance, long_way = wrapping * np.abs(step_rad) / (2 * np.pi), np.copysign(2 * np.pi, step_rad)
    light = phasors(part * step_rad) * (1 - chance + chance * phasors(-part * long_way))
    return _shares(correlation, step_rad, weights * light)


def mirrored_part_way(correlation: Complexes, part: Floats) -> tuple[Complexes, Complexes]:
    """The same for the conjugates of the two lights, which come up as pixels wrap at phase 0."""
    step_rad, weights = _steps(correlation)
    part, long_way = part[..., None], np.copysign(2 * np.pi, step_rad)
    light = phasors((part - 1) * step_rad) * (phasors(-part * long_way) - 1)
    light *= np.abs(np.sin(step_rad)) / (2 * np.pi)
    first, second = _shares(correlation, step_rad, weights * light.conj())
    return first.conj(), second.conj()


def _steps(correlation: Complexes) -> tuple[Floats, Floats]:
    """Steps in phase, and their weights: by the field's size, 1 / (1 - size * cos(d - mean))**2."""
    size = np.minimum(np.abs(correlation), _MOST_ALIKE)[..., None]
    spread_rad = 2 * np.arctan(np.sqrt((1 - size) / (1 + size)) * np.tan(_ANGLES / 2))
    step_rad = np.angle(correlation)[..., None] + spread_rad
    step_rad -= 2 * np.pi * np.rint(step_rad / (2 * np.pi))
    return step_rad, (1 + size * np.cos(_ANGLES)) / len(_ANGLES)


def _shares(
    correlation: Complexes, step_rad: Floats, light: Complexes
) -> tuple[Complexes, Complexes]:
    """Least squares, for weighted `light` that is relative to the first hologram's."""
    first, second = light.sum(axis=-1), (light * phasors(-step_rad)).sum(axis=-1)
    size = np.minimum(np.abs(correlation), _MOST_ALIKE)
    alike, apart = size * np.exp(1j * np.angle(correlation)), 1 - size**2
    return (first - second * alike) / apart, (second - first * alike.conj()) / apart
