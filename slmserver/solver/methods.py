"""The update rules, each defined once for all back ends.

They are NumPy code that never branches on a value or changes an array in place. On the host they
just run; the GPU back ends trace them into kernels.
"""

from dataclasses import dataclass

import numpy as np

from slmserver.arrays import Complexes, Floats
from slmserver.backends.base import Light, Setpoint, Spots
from slmserver.solver import steps
from slmserver.solver.anderson import Anderson
from slmserver.solver.steps import inner, normalised, ratio, unit


@dataclass(frozen=True)
class Method:
    """An update rule. This one renders the setpoint's seed as it is, and its subclasses iterate."""

    iterations: int = 1
    parks: bool = False  # whether there are parking spots
    low_flicker: bool = False  # whether each grey is chosen with its last one in mind

    def __call__(self, light: Light, last: Spots, setpoint: Setpoint) -> Spots:
        return self._finish(light, setpoint, setpoint.seed)

    @property
    def ending(self) -> "Method":
        """The rule that renders the drive of a frame that has stopped iterating."""
        return Method(parks=self.parks, low_flicker=self.low_flicker)

    def amplitudes(self, setpoint: Setpoint, field: Complexes) -> Floats:
        """What to aim at, given how much light there is: parking spots take the surplus."""
        if not self.parks:
            return setpoint.amplitudes
        share = setpoint.share / np.maximum(inner(field, field), setpoint.share)
        return setpoint.amplitudes * np.sqrt(share) + setpoint.parked * np.sqrt(1 - share)

    def _residual(self, setpoint: Setpoint, phases: Complexes, field: Complexes) -> Complexes:
        return steps.residual(field, self.amplitudes(setpoint, field), phases)

    def _finish(self, light: Light, setpoint: Setpoint, drive: Complexes) -> Spots:
        field = light.render_low_flicker(drive) if self.low_flicker else light.render(drive)
        return Spots(self.amplitudes(setpoint, field), normalised(drive), field)


class Wpgs(Method):
    """The update as published: Huang et al., arXiv:2604.04600, Supplemental Material."""

    def __call__(self, light: Light, last: Spots, setpoint: Setpoint) -> Spots:
        amplitudes, weights = setpoint.amplitudes, _last_weights(last)
        target = amplitudes * last_phases(steered(last, setpoint), setpoint)
        field = light.measure()  # 1. forward
        for iteration in range(1, self.iterations + 1):
            weights = weights * ratio(amplitudes, np.abs(field))  # 2. weights
            weights = weights / weights.mean()
            scale = (target.conj() * weights * field).sum()  # 3. scale; the target has norm one
            drive = weights * unit(scale) * target  # only the phase of the scale reaches the mask
            if iteration < self.iterations:
                field = light.project(drive)  # 4. backward, and forward for the next round
        return self._finish(light, setpoint, drive)


class Wgs(Method):
    """The baseline: weighted Gerchberg-Saxton with free trap phases, fixed in the last quarter."""

    def __call__(self, light: Light, last: Spots, setpoint: Setpoint) -> Spots:
        amplitudes, weights = setpoint.amplitudes, _last_weights(last)
        field = light.measure()
        for iteration in range(1, self.iterations + 1):
            weights = weights * ratio(amplitudes, np.abs(field))
            weights = weights / weights.mean()
            if iteration <= self.iterations - self.iterations // 4:
                phases = unit(field)
            drive = weights * amplitudes * phases
            if iteration < self.iterations:
                field = light.project(drive)
        return self._finish(light, setpoint, drive)


class Default(Method):
    """WPGS that back-propagates first, corrects the drive additively, and mixes its steps.

    It starts from the last frame's drive, since sampling the old mask at the new positions makes
    every moving trap look dim, and costs a sweep. It adds the field's error to the drive where the
    paper multiplies weights, since ghost orders add to a trap's field. That converges faster on a
    lattice, and can cancel the ghost on a weak or dark trap. Anderson mixing combines the
    iterations so far. The drive's phase goes only part of the way to the realized phase, and a part
    of the first iteration's phase error is fed back; `steps` has those parts.
    """

    def __call__(self, light: Light, last: Spots, setpoint: Setpoint) -> Spots:
        turn_rad = steps.steering_rad(last.field, setpoint.seed, setpoint.steer)
        last, following = _turned(last, turn_rad), setpoint.moving * steps.free_to_follow(turn_rad)
        phases, amplitudes = last_phases(last, setpoint), self.amplitudes(setpoint, last.field)
        drive = steps.first_drive(last.drive, last.amplitudes, amplitudes, phases, following)
        mixer = Anderson()
        has_trial, projections = self.low_flicker and self.iterations > 1, self.iterations - 1
        if has_trial:  # which takes the time of two projections, and their place if there are many
            projections -= 2 if projections > 2 else 1
        for iteration in range(1, projections + 1):
            field = light.project(drive)
            drive = mixer.step(drive, self._residual(setpoint, phases, field))
            if iteration == 1 and self.iterations > 3:
                moving = setpoint.moving * light.room_for(2)
                drive = steps.fed_back(drive, amplitudes, phases, field, moving)
        if has_trial:  # to make up for the pixels that are held
            drive = mixer.step_alone(
                drive, self._residual(setpoint, phases, light.trial_render(drive))
            )
        return self._finish(light, setpoint, drive)


def steered(last: Spots, setpoint: Setpoint) -> Spots:
    """The last frame's spots, turned as far towards their seeds' phases as this frame is to go."""
    return _turned(last, steps.steering_rad(last.field, setpoint.seed, setpoint.steer))


def _turned(last: Spots, angle_rad: Floats) -> Spots:
    turn = steps.phasor(angle_rad)
    return Spots(last.amplitudes, last.drive * turn, last.field * turn)


def last_phases(last: Spots, setpoint: Setpoint) -> Complexes:
    """The phases to hold the spots at: those of the last frame, or the seed's for a new spot."""
    return steps.kept_phases(last.amplitudes, last.field, setpoint.seed)


def _last_weights(last: Spots) -> Floats:
    return np.where(last.amplitudes > 0, ratio(np.abs(last.drive), last.amplitudes), 1.0)
