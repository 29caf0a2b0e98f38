import numpy as np
import pytest
from numba.core import event

import oracle
from slmserver.solver import Calibration, Optics, Solver, TrapError
from slmserver.solver.spacing import closest_pair

OPTICS = Optics(width=512, height=384)
SMALL = Optics(width=200, height=144)  # for the tests that every back end runs
STEP_UM = np.array([0.1, -0.1, 0])


def light(frame):
    optics = Optics(width=frame.mask.shape[1], height=frame.mask.shape[0])
    return oracle.mask_field(optics, frame.mask, frame.positions_um)


def largest_step(before, after):
    return np.abs(oracle.phase_steps(before, after)).max()


@pytest.mark.parametrize("shape", [(1, 1), (2, 1), (3, 1), (2, 2), (3, 3), (20, 1), (16, 16)])
@pytest.mark.parametrize("seed", range(3))
def test_small_and_symmetric_arrays_start_converged_and_stay_even(shape, seed):
    solver, positions_um = Solver(OPTICS, seed=seed), oracle.grid(*shape)
    before = light(solver.update(positions_um))
    assert oracle.uniformity(before) > 0.995
    assert np.sum(np.abs(before) ** 2) > 0.78
    for _ in range(6):
        positions_um[::2] += STEP_UM
        frame = solver.update(positions_um)
        assert frame.iterations == 5
        assert oracle.uniformity(light(frame)) > 0.95
        assert largest_step(before, light(frame)) < 0.25
        before = light(frame)


def test_the_seed_decides_the_masks():
    def second_mask(seed):
        solver = Solver(OPTICS, seed=seed, backend="cpu")
        solver.update(oracle.scattered(50))
        return solver.update(oracle.scattered(50) + STEP_UM).mask

    np.testing.assert_array_equal(second_mask(1), second_mask(1))
    assert np.mean(second_mask(1) != second_mask(2)) > 0.9


@pytest.mark.parametrize("method", ["default", "wpgs", "wgs"])
def test_the_figures_are_those_of_the_mask(backend, method):
    solver = Solver(SMALL, backend=backend, method=method)
    positions_um, amplitudes = oracle.scattered(60, 1, (80, 80, 10)), np.linspace(1, 2, 60)
    before = light(solver.update(positions_um, amplitudes))
    frame = solver.update(positions_um + STEP_UM * np.linspace(-1, 1, 60)[:, None], amplitudes)
    after = light(frame)
    q_min = np.min(oracle.lowest_intensity(before, after) / np.abs(before) ** 2)

    np.testing.assert_allclose(frame.field, after, rtol=1e-3)
    assert frame.uniformity == pytest.approx(oracle.uniformity(after, amplitudes), abs=3e-4)
    assert frame.efficiency == pytest.approx(np.sum(np.abs(after) ** 2), abs=1e-4)
    assert frame.max_phase_step_rad == pytest.approx(largest_step(before, after), abs=3e-4)
    assert frame.q_min == pytest.approx(q_min, abs=3e-4)
    assert frame.iterations == (26 if method == "wgs" else 5)


@pytest.mark.parametrize("scale", [1, 1e-200, 1e200])
def test_twice_the_amplitude_is_four_times_the_depth(scale):
    frame = Solver(OPTICS).update(oracle.scattered(10), scale * np.array([2] + 9 * [1]))
    depths = np.abs(light(frame)) ** 2
    np.testing.assert_allclose(depths[0] / depths[1:], 4, rtol=0.01)


def test_a_trap_fades_out_and_in_without_disturbing_the_others(backend):
    solver, positions_um, amplitudes = (
        Solver(SMALL, backend=backend),
        oracle.grid(6, 6),
        np.ones(36),
    )
    before = light(solver.update(positions_um))
    for level in np.abs(np.linspace(-1, 1, 11)):
        amplitudes[14] = level
        after = light(solver.update(positions_um, amplitudes))
        others = np.arange(36) != 14
        assert abs(after[14]) / np.abs(after[others]).mean() == pytest.approx(level, abs=0.01)
        assert oracle.uniformity(after[others]) > 0.98
        assert largest_step(before[others], after[others]) < 0.21
        before = after


def test_traps_keep_their_phases_by_id_when_reordered_added_and_removed(backend):
    solver, positions_um = Solver(SMALL, backend=backend), oracle.scattered(120)
    rng, ids = np.random.default_rng(0), np.arange(100)
    known = dict(zip(ids, light(solver.update(positions_um[ids], ids=7 * ids - 50)), strict=True))
    for ids in (rng.permutation(100), rng.permutation(120), rng.permutation(120)[:70]):
        frame = solver.update(positions_um[ids] + STEP_UM, ids=7 * ids - 50)
        now = dict(zip(ids, light(frame), strict=True))
        assert max(largest_step(known[k], now[k]) for k in known.keys() & now.keys()) < 0.21
        assert (frame.iterations, frame.warnings) == (5, ())
        assert frame.uniformity > 0.98
        known = now


def test_an_unchanged_request_refines_the_depths_and_then_holds_the_mask():
    solver, positions_um = Solver(OPTICS, iterations=2), oracle.grid(12, 12)
    solver.update(positions_um + np.random.default_rng(0).uniform(-0.2, 0.2, (144, 3)) * [1, 1, 0])
    first = solver.update(positions_um)
    frames = [solver.update(positions_um) for _ in range(100)]
    assert oracle.uniformity(light(frames[-1])) > oracle.uniformity(light(first))
    assert largest_step(light(first), light(frames[-1])) < 0.1
    np.testing.assert_array_equal(frames[50].mask, frames[-1].mask)
    assert (frames[-1].q_min, frames[-1].max_phase_step_rad) == pytest.approx((1, 0))


def test_a_reordered_but_unchanged_request_holds_the_mask(backend):
    solver, positions_um, order = (
        Solver(SMALL, backend=backend),
        oracle.scattered(40),
        np.arange(40)[::-1],
    )
    first = solver.update(positions_um)
    again = solver.update(positions_um[order], 3 * np.ones(40), order)
    np.testing.assert_array_equal(again.mask, first.mask)
    np.testing.assert_array_equal(again.field, first.field[order])


def test_a_new_pattern_is_converged_and_the_ids_keep_their_phases(backend):
    solver = Solver(SMALL, backend=backend)
    before = light(solver.update(oracle.scattered(30)))
    frame = solver.update(oracle.grid(15, 15))
    assert frame.iterations > 5
    assert oracle.uniformity(light(frame)) > 0.99
    assert largest_step(before, light(frame)[:30]) < 0.21
    assert "step too large" in frame.warnings[0]


@pytest.mark.parametrize(
    ("optics", "step_um"),
    [
        (Optics(), [0, 0, 0.1]),
        (Optics(beam_radius_mm=3, beam_center_mm=(4, -3)), [0.1, -0.1, 0]),
        (Optics(beam_radius_mm=3, beam_center_mm=(4, -3)), [0, 0, 0.05]),
    ],
)
def test_old_and_new_light_are_in_phase_half_way_between_the_spots(optics, step_um):
    """Both fields are taken at one point, so this holds whatever the phase is referred to."""
    solver, positions_um = Solver(optics), oracle.scattered(50)
    old, new = solver.update(positions_um), solver.update(positions_um + step_um)
    between_um = positions_um + np.array(step_um) / 2
    fields = [oracle.mask_field(optics, frame.mask, between_um) for frame in (old, new)]
    assert np.abs(oracle.phase_steps(*fields)).mean() < 0.06


def test_positions_are_not_rounded():
    frame = Solver(OPTICS).update([[10.013, -20.007, 3.004]])
    for offset_um in np.diag([0.004, 0.004, 0.01]):
        points_um = frame.positions_um[0] + np.outer([-1, 0, 1], offset_um)
        left, middle, right = np.abs(oracle.mask_field(OPTICS, frame.mask, points_um))
        assert middle > max(left, right)


@pytest.mark.parametrize(("method", "iterations", "free"), [("wpgs", 5, 0), ("wgs", 26, 20)])
def test_the_named_methods_follow_the_published_equations(backend, method, iterations, free):
    solver = Solver(SMALL, method=method, backend=backend)
    positions_um, amplitudes = oracle.scattered(80, 2, (80, 80, 4)), np.linspace(0.7, 1.3, 80)
    frame = solver.update(positions_um, amplitudes)
    weights = np.abs(frame.spots.drive) / amplitudes
    for _ in range(3):
        phase_rad, target = (
            frame.mask * np.pi / 128,
            amplitudes * np.exp(1j * np.angle(light(frame))),
        )
        positions_um = positions_um + STEP_UM * np.linspace(-1, 1, 80)[:, None]
        exact = oracle.Light(SMALL, positions_um)
        for iteration in range(iterations):
            field = exact.field(phase_rad)
            weights = weights * amplitudes / np.abs(field)
            weights = weights / weights.mean()
            if iteration < free:
                target = amplitudes * field / np.abs(field)
            scale = np.vdot(target, weights * field) / np.vdot(target, target)
            phase_rad = exact.phase(weights * (1 if free else scale) * target)
        frame = solver.update(positions_um, amplitudes)
        np.testing.assert_allclose(frame.field, exact.field(phase_rad), rtol=3e-3)


def test_hold_efficiency_parks_the_surplus(backend):
    parking_um = [[94.0, 93.5], [-94.0, 91.0]]
    solver = Solver(SMALL, backend=backend, hold_efficiency=0.7, parking_um=parking_um)
    positions_um = oracle.grid(10, 10)
    for _ in range(8):
        frame = solver.update(positions_um)
        assert np.sum(np.abs(light(frame)) ** 2) == pytest.approx(0.7, abs=0.003)
        assert np.sum(np.abs(oracle.mask_field(SMALL, frame.mask, parking_um)) ** 2) > 0.1
        assert frame.warnings == ()
        positions_um[::2] += STEP_UM
    with pytest.raises(TrapError, match="trap 1 coincides with parking spot 0"):
        solver.update([[0, 5], parking_um[0]])


def test_a_share_that_cannot_be_held_is_a_warning():
    frame = Solver(OPTICS, hold_efficiency=0.99, parking_um=[94, 93]).update(oracle.grid(5, 5))
    assert "less than the hold_efficiency of 0.99" in frame.warnings[0]
    assert oracle.uniformity(light(frame)) > 0.99


def test_overlapping_traps_and_a_flat_mask_are_warnings():
    assert "trap 2 overlaps trap 0" in Solver(OPTICS).update([[5, 5], [9, 1], [5.2, 5]]).warnings[0]
    assert "zeroth order" in Solver(OPTICS).update([[0, 0]]).warnings[0]


@pytest.mark.parametrize("depth_um", [0, 3])
def test_the_overlap_search_finds_what_a_search_of_all_pairs_does(depth_um):
    rng, period_um, overlaps = np.random.default_rng(0), OPTICS.field_of_view_um, 0
    for _ in range(200):
        # Around a corner of the field of view, so that many pairs lie across its edges.
        positions_um = rng.uniform(-1, 1, (20, 3)) * [6, 6, depth_um]
        positions_um[:, :2] -= np.sign(positions_um[:, :2]) * period_um / 2
        gaps_um = positions_um[:, None] - positions_um
        gaps_um[..., :2] -= period_um * np.rint(gaps_um[..., :2] / period_um)
        gaps = np.linalg.norm(gaps_um / OPTICS.spot_width_um, axis=2) + 9 * np.eye(20)
        expected = (*sorted(divmod(gaps.argmin(), 20)), pytest.approx(gaps.min()))
        assert closest_pair(OPTICS, positions_um) == (expected if gaps.min() < 1 else None)
        overlaps += gaps.min() < 1
    assert 10 < overlaps < 190


def test_the_spot_width_is_the_first_zero_of_a_uniform_beam():
    frame = Solver(OPTICS).update([[10, 20]])
    zeros_um = frame.positions_um + np.diag(OPTICS.spot_width_um)[:2]
    assert np.abs(oracle.mask_field(OPTICS, frame.mask, zeros_um)).max() < 1e-3


def test_frames_do_not_share_memory_with_the_caller():
    solver, positions_um = Solver(OPTICS), oracle.scattered(5)
    frame = solver.update(positions_um)
    positions_um += 1
    np.testing.assert_array_equal(frame.positions_um, oracle.scattered(5))
    for array in (frame.mask, frame.field, frame.positions_um, frame.amplitudes, frame.ids):
        assert not array.flags.writeable


def test_no_request_compiles_anything():
    for method in ("default", "wpgs"):
        calibration = Calibration(two_pi_grey=200, correction_waves=np.zeros(OPTICS.shape))
        solver = Solver(OPTICS, backend="cpu", method=method, calibration=calibration)
        with event.install_recorder("numba:compiler_lock") as compiled:
            for count, depth_um in [(1, 0), (1, 5), (2, 0.1), (300, 50), (300, 0), (900, 0)]:
                solver.update(oracle.scattered(count, 0, (80, 80, depth_um)))
        assert compiled.buffer == []


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"method": "gs"}, "method must be one of default, wpgs, wgs"),
        ({"backend": "opencl"}, "backend 'opencl' is not available"),
        ({"iterations": 0}, "iterations must be"),
        ({"threads": 0}, "threads must be"),
        ({"hold_efficiency": 0.7}, "needs parking_um"),
        ({"hold_efficiency": 78, "parking_um": [90, 90]}, "between 0 and 1"),
        ({"hold_efficiency": 0.7, "parking_um": [99, 0]}, "parking_um: trap 0 has x = 99"),
        ({"calibration": Calibration(correction_waves=np.zeros((4, 6)))}, "6 x 4 .* 512 x 384"),
    ],
)
def test_bad_settings(settings, message):
    with pytest.raises(ValueError, match=message):
        Solver(OPTICS, **settings)
