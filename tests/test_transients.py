"""The light between two masks, against the direct sum and against closed forms."""

from itertools import pairwise

import numpy as np
import pytest
from scipy.optimize import brentq, minimize
from threadpoolctl import threadpool_limits

import oracle
from slmserver.analysis.refresh import MODELS
from slmserver.analysis.replay import Shown, replay
from slmserver.analysis.response import Response
from slmserver.analysis.sampling import chances, choose_sample
from slmserver.analysis.wells import follow_wells
from slmserver.solver import Calibration, Optics, Solver

EVEN = Response(refresh_ms=1, rise_ms=0.3, fall_ms=0.3)
UNEVEN = Response(refresh_ms=1, rise_ms=0.05, fall_ms=0.4)
OPTICS = Optics(width=128, height=96)
SPOT_UM = np.array([[31.7, -20.3, 0.0]])


@pytest.fixture(autouse=True, scope="module")
def _one_blas_thread():
    """For products this small, more threads only wait for each other."""
    with threadpool_limits(1, "blas"):
        yield


def grating(position_um, phase_rad=0.0):
    phase = oracle.Light(OPTICS, position_um).phase(np.exp([1j * phase_rad]))
    return (np.rint(phase * 128 / np.pi) % 256).astype(np.uint8)


def one_spot(step_um, phase_rad):
    ends_um = SPOT_UM, SPOT_UM + step_um
    masks = grating(ends_um[0]), grating(ends_um[1], phase_rad)
    return follow_wells(OPTICS, Calibration(), EVEN, masks, ends_um, MODELS)


def true_field(model, response, optics, calibration, masks, s, point_um):
    """The paper's equations, and pixels that relax through the greys, a point at a time."""
    light = oracle.Light(optics, [point_um])
    old, new = (
        2 * np.pi * (mask / calibration.two_pi_grey - calibration.correction_waves)
        for mask in masks
    )
    turn = np.angle(np.exp(1j * (new - old)))
    if model == "short_way":
        return light.field(old + s * turn)[0]
    if model == "grey_range":

        def gone(t):
            taus = np.array([response.rise_ms, response.fall_ms])
            return (1 - np.exp(-t / taus)) / (1 - np.exp(-response.refresh_ms / taus))

        up, down = gone(brentq(lambda t: gone(t).mean() - s, -0.1, 1.1 * response.refresh_ms))
        return light.field(old + np.where(new > old, up, down) * (new - old))[0]
    a, square = 1 - s, np.sum(light.beam * turn**2) * (model == "second_order")
    alphas = 1 + (1 - a * a) * square / 6, 1 + a * (2 - a) * square / 6
    return (a * alphas[0] * light.field(old) + s * alphas[1] * light.field(new))[0]


@pytest.mark.parametrize(
    ("optics", "response"),
    [
        (OPTICS, EVEN),
        (Optics(width=150, height=101, beam_radius_mm=0.7, beam_center_mm=(0.2, -0.1)), UNEVEN),
        (Optics(width=160, height=120, beam_radius_mm=0.35), EVEN),
    ],
    ids=["uniform", "off centre, uneven response", "small beam"],
)
@pytest.mark.slow
def test_wells_are_the_maxima_of_the_direct_sum(optics, response):
    rng = np.random.default_rng(0)
    calibration = Calibration(two_pi_grey=211, correction_waves=rng.random(optics.shape))
    widths_um = optics.spot_width_um
    start_um = oracle.scattered(12, 3, (80, 80, 3 * widths_um[2]))
    ends_um = start_um, start_um + widths_um * rng.uniform(-0.35, 0.35, start_um.shape)
    solver = Solver(optics, calibration=calibration, backend="direct")
    masks = tuple(solver.update(positions_um).mask for positions_um in ends_um)
    found = follow_wells(optics, calibration, response, masks, ends_um, MODELS)
    for model, wells in found.items():
        assert not wells.split.any()
        for trap, sample in [(0, 0), (3, 9), (7, 16), (11, 27)]:

            def darkness(point, model=model, s=sample / 32):
                field = true_field(
                    model, response, optics, calibration, masks, s, point * widths_um
                )
                return -np.log(np.abs(field) ** 2)

            best = minimize(darkness, start_um[trap] / widths_um, tol=1e-3)
            assert wells.positions_um[trap, 0, sample] / widths_um == pytest.approx(
                best.x, abs=0.01
            )
            assert wells.intensities[trap, 0, sample] == pytest.approx(np.exp(-best.fun), rel=0.006)


def test_a_phase_step_dips_as_each_model_predicts():
    step_rad = np.pi / 4
    half_way = {name: wells.intensities[0, 0, 16] for name, wells in one_spot(0, step_rad).items()}
    blend = np.cos(step_rad / 2) ** 2
    expected = {
        "leading": blend,
        "second_order": blend * (1 + step_rad**2 / 8) ** 2,
        "short_way": 1,
        "grey_range": (1 - step_rad / np.pi) ** 2,  # step / 2 pi of the pixels are in antiphase
    }
    assert half_way == pytest.approx(expected, abs=0.004)


def test_turning_the_short_way_slides_a_spot_along_at_full_depth():
    step_um = OPTICS.spot_width_um * [0.4, -0.2, 0.15]
    wells = one_spot(step_um, 0)["short_way"]
    gone = (wells.positions_um[0, 0] - SPOT_UM) / step_um
    np.testing.assert_allclose(gone.T, [np.linspace(0, 1, 33)] * 3, atol=0.005)
    np.testing.assert_allclose(wells.intensities, 1, atol=0.003)


@pytest.mark.parametrize(("widths", "splits"), [(0.5, False), (1.25, False), (1.45, True)])
def test_two_spots_in_phase_split_beyond_the_sparrow_limit(widths, splits):
    """sinc(x - d / 2) + sinc(x + d / 2) has a dip in the middle from d = 1.325."""
    wells = one_spot(OPTICS.spot_width_um * [widths, 0, 0], 0)["leading"]
    assert wells.split.any() == wells.hops.any() == splits
    assert wells.positions_um[0, 0, -1, 0] == pytest.approx(
        SPOT_UM[0, 0] + widths * OPTICS.spot_width_um[0], abs=0.01
    )
    if not splits:
        assert wells.intensities[0, 0, 16] == pytest.approx(np.sinc(widths / 2) ** 2, rel=0.003)


def test_a_short_step_in_antiphase_splits():
    wells = one_spot(OPTICS.spot_width_um * [0.5, 0, 0], np.pi)["leading"]
    x = np.linspace(0, 1.5, 1501)
    lobes = (np.sinc(x - 0.25) - np.sinc(x + 0.25)) ** 2 / 4
    assert wells.split[0, 0, 16]
    assert wells.intensities[0, 0, 16] == pytest.approx(lobes.max(), rel=0.02)


def shown(path_um):
    solver = Solver(OPTICS, backend="direct")
    frames = map(solver.update, path_um)
    return [Shown(f.mask, f.positions_um, f.amplitudes, f.field, f.efficiency) for f in frames]


def test_a_replay_finds_the_bad_trap_outside_its_sample():
    path_um = np.array([oracle.grid(6, 5, 22.0)] * 4)
    path_um[2:, 17, 0] += 2 * OPTICS.spot_width_um[0]
    frames = shown(path_um)
    seen = replay(OPTICS, Calibration(), EVEN, iter(frames), np.array([0, 1]), ["leading"])
    wells, floors, split = seen.transients["leading"]
    assert np.flatnonzero(split).tolist() == [17]
    offsets = np.mgrid[-0.5:2.5:31j, -0.2:0.2:5j, -0.4:0.4:5j].reshape(3, -1).T
    points_um = path_um[0, 17] + offsets * OPTICS.spot_width_um
    old, new = (oracle.mask_field(OPTICS, frame.mask, points_um) for frame in frames[1:3])
    brightest = np.max(np.abs(np.linspace(old, new, 33) / frames[0].field[17]) ** 2, axis=1)
    assert floors[:2] == pytest.approx([1, brightest.min()], abs=0.01)
    assert wells.positions_um.shape == (2, 3, 33, 3)
    for refresh, pair in enumerate(pairwise(frames)):
        at_traps = np.abs([frame.field[:2] for frame in pair]).T ** 2
        np.testing.assert_allclose(wells.intensities[:, refresh, [0, -1]], at_traps, rtol=0.03)


def test_a_jump_is_refused():
    frames = shown([SPOT_UM, SPOT_UM + 20])
    with pytest.raises(ValueError, match="no atom can follow"):
        replay(OPTICS, Calibration(), EVEN, frames, np.array([0]))


def test_a_sample_takes_the_few_movers_and_weights_them_fairly():
    start_um = np.zeros((200, 3))
    end_um = start_um.copy()
    end_um[[7, 90, 150], 0] = 5, 10, 0.2
    chance = chances(start_um, end_um, 12)
    samples = [choose_sample(start_um, end_um, 12, seed) for seed in range(1000)]
    assert all(len(sample) == 12 and {7, 90} <= set(sample) for sample in samples)
    np.testing.assert_allclose(np.bincount(np.concatenate(samples)) / 1000, chance, atol=0.04)
    assert np.mean([np.sum(1 / chance[sample]) for sample in samples]) == pytest.approx(200, abs=1)
    assert choose_sample(start_um, end_um, 999, 0).tolist() == list(range(200))
