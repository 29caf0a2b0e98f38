"""The update rules, each defined once for all back ends.

They are NumPy code that never branches on a value or changes an array in place. On the host they
just run; the GPU back ends trace them into kernels.
"""

from dataclasses import dataclass

import numpy as np

from slmserver.arrays import Complexes, Floats
from slmserver.backends.base import Light, Request, Spots
from slmserver.solver import steps
from slmserver.solver.anderson import Anderson
from slmserver.solver.steps import inner, normalised, ratio, unit


@dataclass(frozen=True)
class Method:
    """Called as a rule, this renders the request's seed as it is. The subclasses iterate."""

    iterations: int = 1
    parks: bool = False  # whether there are parking spots
    follows: bool = False  # low_flicker: whether each grey is chosen with its last one in mind

    def __call__(self, light: Light, last: Spots, request: Request) -> Spots:
        return self.finish(light, request, request.seed)

    @property
    def ending(self) -> "Method":
        return Method(parks=self.parks, follows=self.follows)

    def amplitudes(self, request: Request, field: Complexes) -> Floats:
        """What to aim at, given how much light there is: parking spots take the surplus."""
        if not self.parks:
            return request.amplitudes
        share = request.share / np.maximum(inner(field, field), request.share)
        return request.amplitudes * np.sqrt(share) + request.parked * np.sqrt(1 - share)

    def residual(self, request: Request, phases: Complexes, field: Complexes) -> Complexes:
        return steps.residual(field, self.amplitudes(request, field), phases)

    def finish(self, light: Light, request: Request, drive: Complexes) -> Spots:
        field = light.follow(drive) if self.follows else light.render(drive)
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
        drive = steps.first_drive(last.drive, last.amplitudes, amplitudes, phases, request.moving)
        mixer = Anderson()
        rehearses = self.follows and self.iterations > 2
        # A rehearsal takes the time of two projections, and their place too.
        for iteration in range(1, max(self.iterations - 2, 2) if rehearses else self.iterations):
            field = light.project(drive)
            drive = mixer.step(drive, self.residual(request, phases, field))
            if iteration == 1 and self.iterations > 3:
                moving = request.moving * light.room_for(2)
                drive = steps.fed_back(drive, amplitudes, phases, field, moving)
        if rehearses:  # to make up for the pixels that are held
            drive = mixer.step_alone(drive, self.residual(request, phases, light.rehearse(drive)))
        return self.finish(light, request, drive)


def last_phases(last: Spots, request: Request) -> Complexes:
    return steps.kept_phases(last.amplitudes, last.field, request.seed)


def _last_weights(last: Spots) -> Floats:
    return np.where(last.amplitudes > 0, ratio(np.abs(last.drive), last.amplitudes), 1.0)
