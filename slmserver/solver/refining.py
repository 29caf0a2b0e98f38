"""More iterations, for a frame that its usual ones leave uneven. The host decides when to stop."""

from collections.abc import Callable

import numpy as np

from slmserver.arrays import Complexes, Floats
from slmserver.backends.base import Setpoint, Spots
from slmserver.solver import steps
from slmserver.solver.anderson import Anderson
from slmserver.solver.figures import uniformity
from slmserver.solver.methods import Method

# A thin pattern, such as a chain, may have no even hologram near its present phases. So each round
# after the first lets them go further, towards those that use the light best. The last costs 15%.
_SLACKS_RAD = (steps.PHASE_SLACK_RAD, 0.3, 0.45, 0.6, 0.7, 0.8, 0.8, 0.8)
_FREE_ITERATIONS, _FREE_GAIN, _MIXED_ITERATIONS = 8, 0.4, 12
_CAREFUL_ITERATIONS, _CAREFUL_GAIN = 60, 0.12
_WORTH_A_TURN = 0.8  # of the unevenness, which larger phase steps must leave to be kept


def refine(
    sweep: Callable[[Complexes], Complexes],
    method: Method,
    setpoint: Setpoint,
    phases: Complexes,
    spots: Spots,
    watched: Floats,
    goal: float,
    rounds: int,
) -> tuple[Complexes, int]:
    """The best drive that was found, and the iterations it took.

    `sweep` gives a drive's field. `phases` are the last frame's, and `watched` has the amplitudes
    of the spots whose uniformity is to reach `goal`, with zeros for the others.
    """
    drive, field, iterations = spots.drive, spots.field, 0
    best, its_field, error = drive, field, 1 - uniformity(field, watched)
    for number, slack_rad in enumerate(_SLACKS_RAD[:rounds]):
        needed = error * (_WORTH_A_TURN if number else 1)
        for _ in range(_FREE_ITERATIONS if number else 0):
            turned = phases * np.exp(
                1j * np.angle(field * phases.conj()).clip(-slack_rad, slack_rad)
            )
            correction = (
                steps.ratio(method.amplitudes(setpoint, field), np.abs(field)) ** _FREE_GAIN
            )
            drive = steps.normalised(np.abs(drive) * correction * turned)
            field, iterations = sweep(drive), iterations + 1
        mixer = Anderson()
        for _ in range(_MIXED_ITERATIONS):
            amplitudes = method.amplitudes(setpoint, field)
            drive = mixer.step(drive, steps.residual(field, amplitudes, phases, slack_rad))
            field, iterations = sweep(drive), iterations + 1
            if (now := 1 - uniformity(field, watched)) < needed:
                best, its_field, error, needed = drive, field, now, now
            if error <= 1 - goal:
                return best, iterations
    # Pixels that low_flicker holds make the light jump, which misleads the mixer. Small steps in
    # the weights alone are slow, but sure.
    drive, field, gain, now = best, its_field, _CAREFUL_GAIN, error
    for _ in range(_CAREFUL_ITERATIONS if rounds >= len(_SLACKS_RAD) else 0):
        correction = steps.ratio(method.amplitudes(setpoint, field), np.abs(field)) ** gain
        drive = steps.normalised(drive * correction)
        field, iterations = sweep(drive), iterations + 1
        before, now = now, 1 - uniformity(field, watched)
        if now > 1.1 * before:  # it overshot
            gain = max(0.7 * gain, _CAREFUL_GAIN / 4)
        if now < error:
            best, error = drive, now
        if error <= 1 - goal:
            break
    return best, iterations
