"""The paper's three tasks, streamed through the daemon and judged from the 8-bit masks."""

import numpy as np
import pytest

import oracle
from slmserver.analysis.quality import move_quality
from slmserver.benchmarks.baseline import Baseline
from slmserver.motion.tasks import make_task
from slmserver.solver import Optics, Solver

# q_min, phase step std and max, worst uniformity, lowest efficiency
TARGETS = {
    "2d": (0.88, 0.029, 0.38, 0.95, 0.80),
    "3d": (0.915, 0.04, 0.49, 0.95, 0.78),
    "interlayer": (0.955, 0.0214, 0.30, 0.975, 0.83),
}


@pytest.fixture
def slm_config():
    return {}


@pytest.mark.parametrize("name", TARGETS)
@pytest.mark.slow
def test_quality_targets(slm_rig, name):
    frames_um, amplitudes = make_task(name, seed=1)
    masks, updates = [], []
    for positions_um in frames_um:
        updates.append(slm_rig.client.set_traps(positions_um, amplitudes))
        masks.append(slm_rig.slm.frames[-1].mask)
    assert {update.iterations for update in updates[1:]} == {5}
    assert [update.warnings for update in updates if update.warnings] == []

    # Single precision is good to 1e-6 here, and takes a third of the time.
    pairs = zip(masks, frames_um, strict=True)
    fields = np.array([oracle.mask_field(Optics(), *pair, np.float32) for pair in pairs], complex)
    steps = oracle.phase_steps(fields[:-1], fields[1:])
    lowest = np.min(list(map(oracle.lowest_intensity, fields[:-1], fields[1:])), axis=0)
    q_min = np.min(lowest / np.abs(fields[0]) ** 2)
    uniformity = min(oracle.uniformity(field, amplitudes) for field in fields)
    efficiency = np.sum(np.abs(fields) ** 2, axis=1).min()

    least_q, most_std, most_step, least_uniformity, least_efficiency = TARGETS[name]
    assert q_min >= least_q
    assert steps.std() <= most_std
    assert np.abs(steps).max() <= most_step
    assert uniformity >= least_uniformity
    assert efficiency >= least_efficiency
    reported = list(vars(move_quality(fields, amplitudes)).values())
    assert reported == pytest.approx(
        [q_min, steps.std(), np.abs(steps).max(), uniformity, efficiency], abs=1e-4
    )


def test_the_2d_task_has_the_papers_path_lengths():
    frames_um = make_task("2d").frames_um
    lengths_um = np.linalg.norm(frames_um[-1] - frames_um[0], axis=1)
    assert lengths_um.mean() == pytest.approx(8.24, abs=0.1)
    assert lengths_um.max() == pytest.approx(18.03, abs=0.01)
    assert np.linalg.norm(np.diff(frames_um, axis=0), axis=2).max() <= 0.1


def test_the_benchmarks_baseline_does_the_published_update():
    optics, positions_um = Optics(width=256, height=192), oracle.scattered(100, 0, (80, 80, 20))
    solver = Solver(optics, method="wpgs")
    frame = solver.update(positions_um)
    baseline = Baseline(optics, np.exp(1j * np.pi / 128 * frame.mask), frame.field)
    baseline.update(positions_um + 0.1, np.ones(100))
    np.testing.assert_allclose(baseline.field, solver.update(positions_um + 0.1).field, rtol=0.01)
