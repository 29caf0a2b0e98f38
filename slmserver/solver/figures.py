"""The figures of merit, as Huang et al. (arXiv:2604.04600) define them. Each is written once."""

from typing import NamedTuple

import numpy as np

from slmserver.arrays import Complexes, Floats
from slmserver.compiling import COMPLEXES, REALS, inner, summing, taking

_NO_FIELD, _NO_REFERENCE = np.empty(0, complex), np.empty(0)


class Figures(NamedTuple):
    """How even a frame's traps are, and how they fare in the refresh that leads to it."""

    uniformity: float
    q_min: float  # infinite if no trap has a reference
    max_phase_step_rad: float


def compare(field: Complexes, amplitudes: Floats, before: Complexes, reference: Floats) -> Figures:
    """The figures of a field against the amplitudes asked for, and against the field before it.

    A trap's q is its lowest intensity in the refresh over its `reference` intensity. A trap whose
    reference is zero has no q and no phase step. All four arrays must be contiguous.
    """
    return Figures(*_compare(field, amplitudes, before, reference))


def uniformity(field: Complexes, amplitudes: Floats) -> float:
    """1 - (max - min) / (max + min) of the lit traps' intensities, relative to those requested."""
    field, amplitudes = (
        np.ascontiguousarray(field, complex),
        np.ascontiguousarray(amplitudes, float),
    )
    return _compare(field, amplitudes, _NO_FIELD, _NO_REFERENCE)[0]


def efficiency(field: Complexes) -> float:
    """The share of the light in the traps; cut off, as overlapping ones count light twice."""
    return min(power(field), 1.0)


def power(values: Floats | Complexes) -> float:
    """The sum of the squared sizes. np.vdot would wake BLAS's threads, which then spin."""
    if values.dtype.kind == "c":
        values = np.ascontiguousarray(values, complex).view(float)
    return _sum_of_squares(np.ascontiguousarray(values, float).ravel())


@summing(REALS)
def _sum_of_squares(values: Floats) -> float:
    total = 0.0
    for value in values:
        total += value * value
    return total


@inner
def intensities(field: Complexes | Floats) -> Floats:
    """Each trap's share of the light."""
    return field.real**2 + field.imag**2


@inner
def phase_steps_rad(before: Complexes, after: Complexes) -> Floats:
    """How far each trap's phase turns in a refresh."""
    return np.angle(after * np.conj(before))


@inner
def lowest_intensities(before: Complexes, after: Complexes) -> Floats:
    """Each trap's least intensity while its field goes in a straight line from before to after."""
    change = after - before
    along = -(before * np.conj(change)).real / np.maximum(intensities(change), 1e-300)
    return intensities(before + np.minimum(np.maximum(along, 0.0), 1.0) * change)


@taking(COMPLEXES, REALS, COMPLEXES, REALS)
def _compare(
    field: Complexes, amplitudes: Floats, before: Complexes, reference: Floats
) -> tuple[float, float, float]:
    if len(field) != len(amplitudes) or not len(before) == len(reference) <= len(field):
        raise ValueError("there must be an amplitude for each field")
    least, most, total = np.inf, 0.0, 0.0
    for trap in range(len(field)):
        if amplitudes[trap] > 0:
            depth = float(intensities(field[trap]) / amplitudes[trap] ** 2)
            least, most, total = min(least, depth), max(most, depth), total + depth
    q_min, step_rad = np.inf, 0.0
    for trap in range(len(before)):
        if reference[trap] > 0:
            q_min = min(q_min, lowest_intensities(before[trap], field[trap]) / reference[trap])
            step_rad = max(step_rad, abs(float(phase_steps_rad(before[trap], field[trap]))))
    return np.nan if np.isnan(total) else 2 * least / max(most + least, 1e-300), q_min, step_rad
