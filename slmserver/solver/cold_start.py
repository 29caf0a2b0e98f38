"""A converged hologram from nothing. It decides when to stop, so it runs on the host."""

import numpy as np

from slmserver.arrays import Bools, Complexes
from slmserver.backends.base import Propagator, Setpoint
from slmserver.solver.anderson import Anderson
from slmserver.solver.methods import Method
from slmserver.solver.steps import normalised, ratio, unit

# More would gain about 1% of efficiency at rest, which the first steps of a move lose again.
_FREE_ITERATIONS = 7
_FREE_GAIN = 0.6  # the full correction oscillates when there are few traps
_MOST_ITERATIONS = 100
_PATIENCE = 8  # iterations without a tenth less error, as when traps overlap
_CONVERGED = 5e-4  # the largest relative error of a trap's amplitude


def converge(
    light: Propagator,
    setpoint: Setpoint,
    phases: Complexes,
    free: Bools,
) -> tuple[Complexes, int]:
    """The drive and the iterations it took. The `free` spots first find efficient phases."""
    method = Method(parks=bool(setpoint.parked.any()))
    drive: Complexes = method.amplitudes(setpoint, normalised(phases)) * phases
    iterations = _FREE_ITERATIONS if free.any() else 0
    for _ in range(iterations):
        field = light.project(drive)
        phases = np.where(free, unit(field), phases)
        correction = ratio(method.amplitudes(setpoint, field), np.abs(field)) ** _FREE_GAIN
        drive = normalised(np.abs(drive) * correction * phases)

    mixer, best, least_error, last_gain = Anderson(), drive, np.inf, iterations
    traps = np.flatnonzero(setpoint.amplitudes)
    while least_error > _CONVERGED and iterations < min(
        _MOST_ITERATIONS - 1, last_gain + _PATIENCE
    ):
        residual = method.residual(setpoint, phases, light.project(drive))
        iterations += 1
        error = np.abs(residual[traps] / setpoint.amplitudes[traps]).max()
        if error < 0.9 * least_error:
            last_gain = iterations
        if error < least_error:
            best, least_error = drive, error
        drive = mixer.step(drive, residual)
    return best, iterations
