"""The update rules, each defined once for all back ends.

They are NumPy code that never branches on a value or changes an array in place. On the host they
just run; the GPU back ends trace them into kernels.
"""

import math
from dataclasses import dataclass

import numpy as np

from slmserver.arrays import Complexes, Floats
from slmserver.backends.base import Light, Request, Spots
from slmserver.solver.anderson import Anderson, inner

# A mask's trap phases differ from its drive's. Turning the drive all the way to them, as the
# published update does, gains efficiency but makes that difference the next phase step.
_PHASE_FOLLOWING = 0.8
# The part of the first iteration's phase error that is taken out, if iterations are left to mend
# the depths afterwards.
_PHASE_FEEDBACK = 0.3
# Near a lattice the depths need every iteration, so the feedback fades out. The sign of it is a
# drive that differs from the amplitudes, to cancel ghost orders: at this rms it is down to half.
_GHOSTLY = 0.07
_LARGEST_TURN_RAD = 0.15
# Phase steps up to this size cost at most 1% of the depth and are left alone. Correcting them all
# would leave too few iterations for the depths, and diverges on a lattice.
_PHASE_SLACK_RAD = 0.2

_TINY = 1e-15  # its square is still a single-precision number


@dataclass(frozen=True)
class Method:
    """Called as a rule, this renders the request's seed as it is. The subclasses iterate."""

    iterations: int = 1
    parks: bool = False  # whether there are parking spots

    def __call__(self, light: Light, last: Spots, request: Request) -> Spots:
        return self.finish(light, request, request.seed)

    def amplitudes(self, request: Request, field: Complexes) -> Floats:
        """What to aim at, given how much light there is: parking spots take the surplus."""
        if not self.parks:
            return request.amplitudes
        share = request.share / np.maximum(inner(field, field), request.share)
        return request.amplitudes * np.sqrt(share) + request.parked * np.sqrt(1 - share)

    def residual(self, request: Request, phases: Complexes, field: Complexes) -> Complexes:
        """From the field to the nearest one with the right amplitudes and phases near `phases`."""
        amplitudes, size = self.amplitudes(request, field), np.abs(field)
        direction = field * ratio(1.0, size)
        slip = direction * phases.conj()
        cosine, sine = math.cos(_PHASE_SLACK_RAD), math.sin(_PHASE_SLACK_RAD)
        limit = phases * (cosine + 1j * np.copysign(sine, slip.imag))
        wanted = amplitudes * np.where(slip.real < cosine, limit, direction)
        return wanted - field * ratio(1.0, (size * amplitudes).sum())

    def finish(self, light: Light, request: Request, drive: Complexes) -> Spots:
        field = light.render(drive)
        return Spots(self.amplitudes(request, field), normalised(drive), field)


class Wpgs(Method):
    """The update as published: Huang et al., arXiv:2604.04600, Supplemental Material."""

    def __call__(self, light: Light, last: Spots, request: Request) -> Spots:
        amplitudes, weights = request.amplitudes, _last_weights(last)
        target = amplitudes * last_phases(last, request)
        field = light.measure()  # 1. forward
        for iteration in range(1, self.iterations + 1):
            weights = weights * ratio(amplitudes, np.abs(field))  # 2. weights
            weights = weights / weights.mean()
            scale = (target.conj() * weights * field).sum()  # 3. scale; the target has norm one
            drive = weights * unit(scale) * target  # only the phase of the scale reaches the mask
            if iteration < self.iterations:
                field = light.project(drive)  # 4. backward, and forward for the next round
        return self.finish(light, request, drive)


class Wgs(Method):
    """The baseline: weighted Gerchberg-Saxton with free trap phases, fixed in the last quarter."""

    def __call__(self, light: Light, last: Spots, request: Request) -> Spots:
        amplitudes, weights = request.amplitudes, _last_weights(last)
        field = light.measure()
        for iteration in range(1, self.iterations + 1):
            weights = weights * ratio(amplitudes, np.abs(field))
            weights = weights / weights.mean()
            if iteration <= self.iterations - self.iterations // 4:
                phases = unit(field)
            drive = weights * amplitudes * phases
            if iteration < self.iterations:
                field = light.project(drive)
        return self.finish(light, request, drive)


class Default(Method):
    """WPGS that back-propagates first, corrects the drive additively, and mixes its steps."""

    def __call__(self, light: Light, last: Spots, request: Request) -> Spots:
        phases, amplitudes = last_phases(last, request), self.amplitudes(request, last.field)
        # The last drive, adjusted for the new amplitudes and turned towards the realized phases.
        scale = ratio(
            (amplitudes * last.amplitudes).sum(), (last.amplitudes * last.amplitudes).sum()
        )
        drive: Complexes = scale * last.drive + (amplitudes - scale * last.amplitudes) * phases
        lag_rad = np.angle(phases * drive.conj())
        drive = _turned(drive, amplitudes, _PHASE_FOLLOWING * request.moving * lag_rad)

        mixer = Anderson()
        for iteration in range(1, self.iterations):
            field = light.project(drive)
            drive = mixer.step(drive, self.residual(request, phases, field))
            if iteration == 1 and self.iterations > 3:
                lag_rad = np.angle(phases * field.conj())
                ghosts = (np.abs(drive) - amplitudes) / _GHOSTLY
                feedback = _PHASE_FEEDBACK / (1 + (ghosts * ghosts).sum())
                drive = _turned(drive, amplitudes, feedback * request.moving * lag_rad)
        return self.finish(light, request, drive)


def ratio(wanted: Floats | float, got: Floats) -> Floats:
    return wanted / np.maximum(got, _TINY)


def unit(z: Complexes) -> Complexes:
    return z * ratio(1.0, np.abs(z))


def normalised(drive: Complexes) -> Complexes:
    return drive * ratio(1.0, np.sqrt(inner(drive, drive)))


def last_phases(last: Spots, request: Request) -> Complexes:
    """The realized phases, or the seed's for a spot that was dark or not there."""
    return np.where(last.amplitudes > 0, unit(last.field), request.seed)


def _last_weights(last: Spots) -> Floats:
    return np.where(last.amplitudes > 0, ratio(np.abs(last.drive), last.amplitudes), 1.0)


def _turned(drive: Complexes, amplitudes: Floats, angle_rad: Floats) -> Complexes:
    """Turn the part that makes the trap; the rest of a weak trap's drive cancels stray light."""
    angle_rad = np.minimum(np.maximum(angle_rad, -_LARGEST_TURN_RAD), _LARGEST_TURN_RAD)
    angle_rad = angle_rad * np.minimum(ratio(amplitudes, np.abs(drive)), 1.0)
    return drive * (1 - 0.5 * angle_rad * angle_rad + 1j * angle_rad)
