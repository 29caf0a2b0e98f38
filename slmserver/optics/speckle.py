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
    size, mean_rad = np.minimum(np.abs(correlation), _MOST_ALIKE), np.angle(correlation)
    # Weighted by the field's size, a step has the density 1 / (1 - size * cos(d - mean))**2.
    squeeze = np.sqrt((1 - size) / (1 + size))[..., None]
    step_rad = mean_rad[..., None] + 2 * np.arctan(squeeze * np.tan(_ANGLES / 2))
    step_rad -= 2 * np.pi * np.rint(step_rad / (2 * np.pi))
    weights = (1 + size[..., None] * np.cos(_ANGLES)) / len(_ANGLES)
    part = np.asarray(part)[..., None]
    chance, long_way = wrapping * np.abs(step_rad) / (2 * np.pi), np.copysign(2 * np.pi, step_rad)
    light = weights * phasors(part * step_rad) * (1 - chance + chance * phasors(-part * long_way))
    with_first, with_second = light.sum(axis=-1), (light * phasors(-step_rad)).sum(axis=-1)
    alike, apart = size * np.exp(1j * mean_rad), 1 - size**2
    return (with_first - with_second * alike) / apart, (
        with_second - with_first * alike.conj()
    ) / apart
