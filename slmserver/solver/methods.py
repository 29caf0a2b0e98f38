"""The update rules. Each takes a `Start` to a mask, by way of a back end's `Propagator`."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from slmserver.arrays import Bools, Complexes, Floats, Mask
from slmserver.backends import Propagator
from slmserver.solver.anderson import Anderson
from slmserver.solver.frame import Spots
from slmserver.solver.goal import Goal

# A mask's trap phases differ from its drive's. Turning the drive all the way to them, as the
# published update does, gains efficiency but makes that difference the next phase step.
_PHASE_FOLLOWING = 0.5
_LARGEST_TURN_RAD = 0.15
# The part of the first iteration's phase error that is taken out, if iterations are left to mend
# the depths afterwards.
_PHASE_FEEDBACK = 0.15
# Phase steps up to this size cost at most 1% of the depth and are left alone. Correcting them all
# would leave too few iterations for the depths, and diverges on a lattice.
_PHASE_SLACK_RAD = 0.2

# More would gain about 1% of efficiency at rest, which the first steps of a move lose again.
_FREE_ITERATIONS = 7
_MOST_ITERATIONS = 100
_PATIENCE = 8  # iterations without a tenth less error, as when traps overlap
_CONVERGED = 5e-4  # the largest relative error of a trap's amplitude


@dataclass(frozen=True, eq=False)
class Start:
    """The last frame, matched to this frame's spots. A new spot had no amplitude and no drive."""

    goal: Goal
    last: Spots
    phases: Complexes  # unit phasors: the last frame's realized ones, or random for a new spot
    mask: Mask | None
    changed: bool  # whether the request differs from the last at all


class Solution(NamedTuple):
    mask: Mask
    spots: Spots
    iterations: int


def unit(z: Complexes) -> Complexes:
    """z / abs(z), and 1 where z is zero."""
    size = np.abs(z)
    return np.divide(z, size, out=np.ones_like(z), where=size > 0)


def _inner(a: Floats, b: Floats) -> float:
    return float(np.einsum("i,i->", a, b))


def _render(light: Propagator, goal: Goal, drive: Complexes, iterations: int) -> Solution:
    mask, field = light.render(drive)
    drive = drive / np.sqrt(_inner(np.abs(drive), np.abs(drive)))
    return Solution(mask, Spots(goal.amplitudes_for(field), drive, field), iterations)


def _ratio(wanted: Floats, got: Floats) -> Floats:
    return wanted / np.maximum(got, 1e-12)


def _last_weights(last: Spots) -> Floats:
    return np.where(last.amplitudes > 0, _ratio(np.abs(last.drive), last.amplitudes), 1.0)


def wpgs(light: Propagator, start: Start, iterations: int) -> Solution:
    """The update as published: Huang et al., arXiv:2604.04600, Supplemental Material."""
    assert start.mask is not None
    amplitudes, weights = start.goal.trap_amplitudes, _last_weights(start.last)
    target = amplitudes * start.phases
    field = light.measure(start.mask)  # 1. forward
    for iteration in range(1, iterations + 1):
        weights = weights * _ratio(amplitudes, np.abs(field))  # 2. weights
        weights /= weights.mean()
        scale = (target.conj() * weights * field).sum() / _inner(amplitudes, amplitudes)  # 3. scale
        drive = weights * unit(scale) * target  # only the phase of the scale reaches the mask
        if iteration < iterations:
            field = light.project(drive)  # 4. backward, and forward for the next round
    return _render(light, start.goal, drive, iterations)


def wgs(light: Propagator, start: Start, iterations: int) -> Solution:
    """The baseline: weighted Gerchberg-Saxton with free trap phases, fixed in the last quarter."""
    assert start.mask is not None
    amplitudes, weights = start.goal.trap_amplitudes, _last_weights(start.last)
    field = light.measure(start.mask)
    for iteration in range(1, iterations + 1):
        weights = weights * _ratio(amplitudes, np.abs(field))
        weights /= weights.mean()
        if iteration <= iterations - iterations // 4:
            phases = unit(field)
        drive = weights * amplitudes * phases
        if iteration < iterations:
            field = light.project(drive)
    return _render(light, start.goal, drive, iterations)


def default(light: Propagator, start: Start, iterations: int) -> Solution:
    """WPGS that back-propagates first, corrects the drive additively, and mixes its steps."""
    drive, mixer = _carried_drive(start), Anderson()
    for iteration in range(iterations - 1):
        field = light.project(drive)
        drive = mixer.step(drive, _residual(start.goal, start.phases, field))
        if iteration == 0 and start.changed and iterations > 3:
            error_rad = np.angle(field * start.phases.conj())
            drive = _turned(drive, start.goal.amplitudes_for(field), -_PHASE_FEEDBACK * error_rad)
    return _render(light, start.goal, drive, iterations)


def converge(light: Propagator, start: Start, free: Bools) -> Solution:
    """Solve from nothing. The `free` spots first find phases that make good use of the light."""
    goal, phases = start.goal, start.phases
    drive: Complexes = goal.amplitudes(1.0) * phases
    iterations = _FREE_ITERATIONS if free.any() else 0
    for _ in range(iterations):
        field = light.project(drive)
        amplitudes = goal.amplitudes_for(field)
        phases = np.where(free, unit(field), phases)
        drive = np.abs(drive) * _ratio(amplitudes, np.abs(field)) ** 0.6 * phases
        drive /= np.sqrt(_inner(np.abs(drive), np.abs(drive)))

    mixer, best, least_error, last_gain = Anderson(), drive, np.inf, iterations
    traps = np.flatnonzero(goal.trap_amplitudes)
    while least_error > _CONVERGED and iterations < min(
        _MOST_ITERATIONS - 1, last_gain + _PATIENCE
    ):
        field = light.project(drive)
        iterations += 1
        residual = _residual(goal, phases, field)
        error = np.abs(residual[traps] / goal.trap_amplitudes[traps]).max()
        if error < 0.9 * least_error:
            last_gain = iterations
        if error < least_error:
            best, least_error = drive, error
        drive = mixer.step(drive, residual)
    return _render(light, goal, best, iterations + 1)


def _carried_drive(start: Start) -> Complexes:
    """The last drive, adjusted for the new amplitudes and turned towards the realized phases."""
    last = start.last
    if not start.changed:
        return last.drive
    amplitudes = start.goal.amplitudes_for(last.field)
    scale = _inner(amplitudes, last.amplitudes) / (_inner(last.amplitudes, last.amplitudes) + 1e-30)
    drive: Complexes = scale * last.drive + (amplitudes - scale * last.amplitudes) * start.phases
    return _turned(drive, amplitudes, _PHASE_FOLLOWING * np.angle(start.phases * drive.conj()))


def _turned(drive: Complexes, amplitudes: Floats, angle_rad: Floats) -> Complexes:
    """Turn the part that makes the trap; the rest of a weak trap's drive cancels stray light."""
    angle_rad = angle_rad.clip(-_LARGEST_TURN_RAD, _LARGEST_TURN_RAD)
    angle_rad *= np.minimum(_ratio(amplitudes, np.abs(drive)), 1)
    return drive * (1 - angle_rad**2 / 2 + 1j * angle_rad)


def _residual(goal: Goal, phases: Complexes, field: Complexes) -> Complexes:
    """From the field to the nearest one with the right amplitudes and phases near `phases`."""
    amplitudes, size = goal.amplitudes_for(field), np.abs(field)
    wanted = field * (1 / (size + 1e-300))
    slip = wanted * phases.conj()
    far = np.flatnonzero(slip.real < math.cos(_PHASE_SLACK_RAD))
    if len(far):
        wanted[far] = phases[far] * np.exp(1j * np.copysign(_PHASE_SLACK_RAD, slip.imag[far]))
    residual: Complexes = amplitudes * wanted - field * (1 / (_inner(size, amplitudes) + 1e-30))
    return residual
