"""The arithmetic of the update rules, between two sweeps.

Like the rules, it never branches on a value or changes an array in place.
"""

import math
from typing import Any

import numpy as np

from slmserver.arrays import Complexes, Floats

# A mask's trap phases differ from its drive's. Turning the drive all the way to them, as the
# published update does, gains efficiency but makes that difference the next phase step.
_PHASE_FOLLOWING = 0.8
# The part of the first iteration's phase error that is taken out, if iterations are left to mend
# the depths afterwards.
_PHASE_FEEDBACK = 0.3
# Near a lattice the depths need every iteration, so the feedback fades out. The sign of it is a
# drive that differs from the amplitudes, to cancel ghost orders: at this rms it is down to half.
_GHOST_ORDER_RMS = 0.07
_LARGEST_TURN_RAD = 0.15
_FIRM_STEERING_RAD, _MOST_STEERING_RAD = 0.12, 0.2  # in a frame
# Phase steps up to this size cost at most 1% of the depth and are left alone. Correcting them all
# would leave too few iterations for the depths, and diverges on a lattice.
PHASE_SLACK_RAD = 0.2

_TINY = 1e-15  # its square is still a single-precision number


def ratio(wanted: Floats | float, got: Floats) -> Floats:
    """A quotient that stays finite where `got` is zero."""
    return wanted / np.maximum(got, _TINY)


def size(z: Complexes) -> Floats:
    """The absolute value. np.abs also guards against overflow, at five times the cost."""
    return np.sqrt(z.real * z.real + z.imag * z.imag)


def unit(z: Complexes) -> Complexes:
    """The phase alone, as a number of size one."""
    return z * ratio(1.0, size(z))


def _turned(drive: Complexes, amplitudes: Floats, angle_rad: Floats) -> Complexes:
    """Turn the part that makes the trap; the rest of a weak trap's drive cancels stray light."""
    angle_rad = np.minimum(np.maximum(angle_rad, -_LARGEST_TURN_RAD), _LARGEST_TURN_RAD)
    angle_rad = angle_rad * np.minimum(ratio(amplitudes, size(drive)), 1.0)
    return drive * (1 - 0.5 * angle_rad * angle_rad + 1j * angle_rad)


def inner(a: Complexes, b: Complexes) -> Any:
    """The real inner product: the problem is linear over the reals only.

    Not np.vdot, since BLAS would wake its own threads, which then spin on the sweep's cores.
    """
    return (a.real * b.real + a.imag * b.imag).sum()


def plus(point: Complexes, weight: Any, step: Complexes) -> Complexes:
    """The point, moved by a weight times a step."""
    return point + weight * step


def steering_rad(field: Complexes, seed: Complexes, part: Floats) -> Floats:
    """The angle that takes each spot a part of the way from its phase to its seed's."""
    angle_rad = part * np.angle(seed * field.conj())
    return np.minimum(np.maximum(angle_rad, -_MOST_STEERING_RAD), _MOST_STEERING_RAD)


def phasor(angle_rad: Floats) -> Complexes:
    """exp(ia) for a small angle a, as (1 + ia/2) / (1 - ia/2), since a rule has no sine."""
    squared = 0.25 * angle_rad * angle_rad
    return (1 - squared + 1j * angle_rad) / (1 + squared)


def free_to_follow(angle_rad: Floats) -> Floats:
    """1 for a spot that is not steered, and 0 for one that must not be pulled from its course."""
    return np.maximum(1 - (angle_rad / _FIRM_STEERING_RAD) * (angle_rad / _FIRM_STEERING_RAD), 0.0)


def kept_phases(amplitudes: Floats, field: Complexes, seed: Complexes) -> Complexes:
    """The realized phases, or the seed's for a spot that was dark or not there."""
    return np.where(amplitudes > 0, unit(field), seed)


def first_drive(
    drive: Complexes, before: Floats, amplitudes: Floats, phases: Complexes, moving: Floats
) -> Complexes:
    """The last drive, adjusted for the new amplitudes and turned towards the realized phases."""
    scale = ratio((amplitudes * before).sum(), (before * before).sum())
    scaled = scale * drive + (amplitudes - scale * before) * phases
    return _turned(scaled, amplitudes, _PHASE_FOLLOWING * moving * np.angle(phases * scaled.conj()))


def residual(
    field: Complexes, amplitudes: Floats, phases: Complexes, slack_rad: float = PHASE_SLACK_RAD
) -> Complexes:
    """From the field to the nearest one with the right amplitudes and phases near `phases`."""
    sizes = size(field)
    direction = field * ratio(1.0, sizes)
    slip = direction * np.conjugate(phases)
    cosine, sine = math.cos(slack_rad), math.sin(slack_rad)
    limit = phases * (cosine + 1j * np.copysign(sine, slip.imag))
    wanted = amplitudes * np.where(slip.real < cosine, limit, direction)
    return wanted - field * ratio(1.0, (sizes * amplitudes).sum())


def fed_back(
    drive: Complexes, amplitudes: Floats, phases: Complexes, field: Complexes, moving: Floats
) -> Complexes:
    """The drive, turned against part of the field's phase error."""
    ghosts = (size(drive) - amplitudes) / _GHOST_ORDER_RMS
    feedback = _PHASE_FEEDBACK / (1 + (ghosts * ghosts).sum())
    return _turned(drive, amplitudes, feedback * moving * np.angle(phases * field.conj()))


def normalised(drive: Complexes) -> Complexes:
    """The drive, scaled so that its squares sum to one."""
    return drive * ratio(1.0, np.sqrt(inner(drive, drive)))
