"""Run by test_cuda.py in a process that has AddressSanitizer loaded.

python -m hostgpu.sanitized_move FOLDER [OLD NEW], where OLD is kernel text to replace by NEW.
"""

import sys

import numpy as np

import hostgpu
import oracle
from slmserver.backends import create_backend
from slmserver.backends.base import Setpoint
from slmserver.backends.cuda import lane
from slmserver.optics import Calibration, Optics
from slmserver.solver.methods import Default, Method, Wpgs

gpu = hostgpu.HostGpu(sys.argv[1], sanitize=True)
if len(sys.argv) > 2:
    gpu.edit = lambda code: code.replace(*sys.argv[2:])
sys.modules.update(gpu.modules())
lane.LEAST_CAPACITY = 41  # so that the arrays end with the last spot

optics = Optics(width=237, height=67, beam_radius_mm=1.5, beam_center_mm=(0.3, -0.1))
rng = np.random.default_rng(0)
correction = rng.random(optics.shape)
backend = create_backend(
    "cuda-fused", optics, Calibration(two_pi_grey=218, correction_waves=correction)
)

# Two planes, loose traps, footprints that wrap round the grid, and a parking spot.
positions_um = oracle.scattered(41, 3, (90, 90, 40))
positions_um[:30, 2] = 25 * (np.arange(30) % 2)
positions_um[:2, 0] = -0.2, 0.1
parked = (np.arange(41) == 40).astype(float)
seed = np.exp(2j * np.pi * rng.random(41))
setpoint = Setpoint(
    (1 - parked) / 40**0.5, parked, seed, np.ones(41), np.full(41, 0.7), np.full(41, 0.05)
)

light, wanted = backend.plan(positions_um), setpoint.amplitudes + parked / 2
drive = wanted * seed
for _ in range(12):  # weighted Gerchberg-Saxton
    field = light.project(drive)
    drive = np.abs(drive) * (wanted / np.abs(field)) ** 0.6 * field / np.abs(field)
    drive /= np.linalg.norm(drive)
last = light.advance(Method(), None, np.full(41, -1), setpoint._replace(seed=drive))
worst = 0
for rule in 3 * [Default(5, parks=True)] + [Wpgs(5), Default(5, True, True)]:
    positions_um[:40] += [0.2, -0.3, 0] * rng.uniform(0, 1, (40, 1))
    positions_um[30:40, 2] += 0.3
    before, light = last, backend.plan(positions_um)
    last = light.advance(rule, last, np.arange(41), setpoint)
    light.measure_midway(before.mask, last.mask)
    exact = oracle.Light(optics, positions_um).field(2 * np.pi * (last.mask / 218 - correction))
    worst = max(worst, np.abs(last.spots.field / exact - 1)[:40].max())
    assert oracle.uniformity(exact[:40]) > (0.98 if rule.parks and not rule.low_flicker else 0.9)
print(worst)
