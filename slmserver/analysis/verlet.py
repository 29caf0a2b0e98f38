"""Velocity Verlet in a moving Gaussian well. Units are um and us, and energies are per mass."""

import numpy as np

from slmserver.arrays import Bools, Floats
from slmserver.compiling import cached

# Atoms go in batches. Fixed offsets into one flat array let LLVM vectorise the loop over a batch.
LANES = 32
_X, _Y, _Z, _VX, _VY, _VZ, _ENERGY, _LOST = range(0, 8 * LANES, LANES)

_CAPTURE = 1.5  # waists and Rayleigh lengths


@cached
def integrate(
    start: Floats,
    path_um: Floats,
    depths: Floats,
    hops: Bools,
    schedule: Floats,
    step_us: float,
    waist_um: float,
    rayleigh_um: float,
    energies: Floats,
) -> None:
    """Take a batch of atoms, (LANES, 6) at the start, through all of one trap's refreshes.

    `schedule` has the fractional sample at every time step of a refresh, with both ends.
    `energies`, (refreshes + 1, LANES), gets the energy above the bottom of the well at each frame,
    were the move to stop there. It is NaN once the atom has failed the capture condition.
    """
    state = np.zeros(8 * LANES)
    for lane in range(LANES):
        for row in range(6):
            state[row * LANES + lane] = start[lane, row]
    scales = 1 / waist_um**2, 1 / rayleigh_um**2
    for frame in range(len(energies)):
        refresh = max(frame - 1, 0)
        path = path_um[refresh]
        # Frame 0 is a step of no length, which only measures.
        for step in range(1 if frame else 0, len(schedule) if frame else 1):
            k = min(int(schedule[step]), len(path) - 2)
            part = schedule[step] - k
            depth = depths[refresh, k] + part * (depths[refresh, k + 1] - depths[refresh, k])
            rate = (schedule[step] - schedule[max(step - 1, 0)]) / step_us
            if hops[refresh, k]:  # no well ever lay in between, to carry the atom across
                part, rate = 1.0 if part > 0.5 else 0.0, 0.0
            dx, dy, dz = (
                path[k + 1, 0] - path[k, 0],
                path[k + 1, 1] - path[k, 1],
                path[k + 1, 2] - path[k, 2],
            )
            centre = path[k, 0] + part * dx, path[k, 1] + part * dy, path[k, 2] + part * dz
            velocity = rate * dx, rate * dy, rate * dz
            elapsed_us = step_us if frame else 0.0
            _step(state, centre, velocity, depth, scales, elapsed_us, step_us)
        for lane in range(LANES):
            energies[frame, lane] = np.nan if state[_LOST + lane] else state[_ENERGY + lane]


@cached
def _step(
    state: Floats,
    centre: tuple[float, float, float],
    velocity: tuple[float, float, float],
    depth: float,
    scales: tuple[float, float],
    elapsed_us: float,
    next_us: float,
) -> None:
    """Drift, kick, measure, and give the next step its first half kick."""
    before, both = elapsed_us / 2, (elapsed_us + next_us) / 2
    for i in range(LANES):
        vx, vy, vz = state[_VX + i], state[_VY + i], state[_VZ + i]
        x = state[_X + i] + elapsed_us * vx
        y = state[_Y + i] + elapsed_us * vy
        z = state[_Z + i] + elapsed_us * vz
        state[_X + i], state[_Y + i], state[_Z + i] = x, y, z
        x, y, z = x - centre[0], y - centre[1], z - centre[2]
        radial, axial = (x * x + y * y) * scales[0], z * z * scales[1]

        # exp(-2 radial) as the 16th power of a series, since a call to exp would not vectorise.
        # It is good to 1e-6 in the capture region.
        t = min(radial, 8.0) * -0.125
        t2 = t * t  # grouped by powers, for a shorter chain of dependent operations than Horner's
        tail = (1 / 24 + t * (1 / 120)) + t2 * (1 / 720)
        gauss = (1 + t) + t2 * (1 / 2 + t * (1 / 6)) + (t2 * t2) * tail
        for _ in range(4):
            gauss *= gauss
        lorentz = 1 / (1 + axial)
        binding = depth * gauss * lorentz

        pull = -4 * scales[0] * binding
        ax, ay, az = pull * x, pull * y, -2 * scales[1] * binding * lorentz * z
        state[_VX + i], state[_VY + i], state[_VZ + i] = (
            vx + both * ax,
            vy + both * ay,
            vz + both * az,
        )
        vx, vy, vz = vx + before * ax, vy + before * ay, vz + before * az
        state[_ENERGY + i] = (vx * vx + vy * vy + vz * vz) / 2 + depth - binding
        vx, vy, vz = vx - velocity[0], vy - velocity[1], vz - velocity[2]
        held = (vx * vx + vy * vy + vz * vz < 2 * binding) & (max(radial, axial) < _CAPTURE**2)
        state[_LOST + i] += 0.0 if held else 1.0
