"""Figures of merit, as Huang et al. (arXiv:2604.04600) define them."""

import numpy as np

from slmserver.arrays import Complexes, Floats
from slmserver.compiling import COMPLEXES, REALS, taking


def uniformity(field: Complexes, amplitudes: Floats) -> float:
    """1 - (max - min) / (max + min) of the lit traps' intensities, relative to those requested."""
    if len(field) != len(amplitudes):
        raise ValueError("there must be an amplitude for each spot")
    return _uniformity(
        np.ascontiguousarray(field, complex), np.ascontiguousarray(amplitudes, float)
    )


@taking(COMPLEXES, REALS)
def _uniformity(field: Complexes, amplitudes: Floats) -> float:
    least, most, total = np.inf, 0.0, 0.0
    for spot in range(len(field)):
        if amplitudes[spot] > 0:
            depth = (field[spot].real ** 2 + field[spot].imag ** 2) / amplitudes[spot] ** 2
            least, most, total = min(least, depth), max(most, depth), total + depth
    return np.nan if np.isnan(total) else 2 * least / max(most + least, 1e-300)


def efficiency(field: Complexes) -> float:
    """The share of the light in the traps; cut off, as overlapping ones count light twice."""
    return min(float(np.sum(field.real**2 + field.imag**2)), 1.0)


def phase_steps_rad(before: Complexes, after: Complexes) -> Floats:
    steps: Floats = np.angle(after * before.conj())
    return steps


def lowest_intensities(before: Complexes, after: Complexes) -> Floats:
    """Each trap's least intensity while its field goes in a straight line from before to after."""
    change = after - before
    along = -(before * change.conj()).real / np.maximum(np.abs(change) ** 2, 1e-300)
    lowest: Floats = np.abs(before + along.clip(0, 1) * change) ** 2
    return lowest
