"""Streamed moves whose frames are solved on a sample of the pixels."""

import tomllib
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import full_lab
import oracle
import scaled_lab
from daemons import rig_in
from gate import until
from scaled_lab import CENTRE_UM, SITES_UM, SPARE_RANGE
from slmserver.backends.cpu import CpuBackend, backend
from slmserver.config.layers import Layers
from slmserver.config.tables import load_config
from slmserver.motion.tasks import square
from slmserver.optics import Calibration, Optics, calibrated
from slmserver.optics.sampled import sampled
from slmserver.solver.coarse import CoarsePanel
from slmserver.testing import simulated_rig
from test_floor import floor_of

SIDE = 640  # which has room for every third pixel
OPTICS = scaled_lab.optics(SIDE)
TARGETS_UM = square(6, 5.0) + CENTRE_UM
PLANES_UM = TARGETS_UM + np.outer(np.arange(36) % 2, [0, 0, 8])
PLAIN = scaled_lab.config(SIDE)
QUICK = scaled_lab.config(SIDE, SPARE_RANGE, low_flicker=True, threads=2)
HELD = scaled_lab.config(
    SIDE, SPARE_RANGE, low_flicker=True, hold_efficiency=0.8, parking_um=[[47.0, 36.0]]
)


@pytest.fixture
def drawn(monkeypatch):
    """The holograms that were drawn for a coarse panel."""
    holograms, solve = [], CoarsePanel.solve

    def noting(*arguments):
        for solved in solve(*arguments):
            holograms.append(solved.hologram)
            yield solved

    monkeypatch.setattr(CoarsePanel, "solve", noting)
    return holograms


def random_drive(count, seed=0):
    return np.exp(2j * np.pi * np.random.default_rng(seed).random(count))


def true_field(config, mask, positions_um):
    rad_a_grey = 2 * np.pi / config["calibration"].get("two_pi_grey", 256)
    return oracle.Light(OPTICS, positions_um, np.float32).field(mask * rad_a_grey)


@pytest.mark.parametrize("stride", [2, 3, 4])
@pytest.mark.parametrize("shape", [(96, 128), (131, 77)])
def test_a_coarse_panel_is_the_sum_over_its_own_pixels(stride, shape):
    optics = Optics(
        width=shape[1], height=shape[0], beam_radius_mm=0.7, beam_center_mm=(0.1, -0.05)
    )
    coarse = sampled(calibrated(optics, Calibration()), stride)
    positions_um = oracle.scattered(12, reach_um=(20, 20, 300))
    mask = np.random.default_rng(0).integers(0, 256, shape, np.uint8)

    places = coarse.sample(np.arange(mask.size).reshape(shape))
    assert (np.diff(places, axis=0) == stride * shape[1]).all()
    assert (np.diff(places, axis=1) == stride).all()
    light = oracle.Light(optics, positions_um)
    light.beam *= np.isin(np.arange(mask.size).reshape(shape), places)
    exact = light.field(mask * np.pi / 128) / light.beam.sum()
    field = CpuBackend(coarse, 1).plan(positions_um).measure(coarse.sample(mask))
    np.testing.assert_allclose(field, exact, rtol=0, atol=1e-4)


@pytest.fixture(params=full_lab.KINDS)
def layered(request, tmp_path):
    config = load_config(full_lab.write(tmp_path, request.param))
    return request.param, calibrated(
        full_lab.OPTICS, Layers.from_config(config.calibration).calibration
    )


def test_a_coarse_panel_has_every_layer(layered):
    kind, optics = layered
    positions_um = np.array([[-17.0, 3, 0], [-14, 6, 2], [-20, 0, -1]])
    mask, coarse = (
        CpuBackend(optics, 1).plan(positions_um).render(random_drive(3))[0],
        sampled(optics, 2),
    )
    own_mask, field = CpuBackend(coarse, 1).plan(positions_um).render(random_drive(3))
    assert np.mean(own_mask == coarse.sample(mask)) > 0.95
    np.testing.assert_allclose(field, full_lab.field(kind, mask, positions_um), rtol=0.03)


def check_drawing(full, positions_um):
    light, drives = full.plan(positions_um), [random_drive(len(positions_um), k) for k in (0, 1)]
    first = light.render(drives[0])[0]
    second = light.render_low_flicker(drives[1], first)[0]
    np.testing.assert_array_equal(full.draw(positions_um, drives[0], None)(), first)
    np.testing.assert_array_equal(full.draw(positions_um, drives[1], first)(), second)

    finished = full.draw(positions_um, drives[1], first)
    light.measure(first)
    np.testing.assert_array_equal(finished(), second)


@pytest.mark.parametrize("threads", [1, 3])
@pytest.mark.parametrize(
    "positions_um",
    [
        oracle.scattered(20, reach_um=(8, 80, 0)),
        oracle.scattered(20, reach_um=(90, 90, 0)),
        oracle.scattered(6, reach_um=(90, 90, 900)),
        np.concatenate([oracle.scattered(1000, seed, (90, 90, 0)) for seed in range(3)]),
    ],
    ids=["narrow", "wide", "many depths", "thousands"],
)
def test_a_drawn_mask_is_the_rendered_one(threads, positions_um):
    optics = calibrated(Optics(width=333, height=211), Calibration(**SPARE_RANGE))
    check_drawing(CpuBackend(optics, threads), positions_um)


def test_a_drawn_mask_has_every_layer(layered):
    check_drawing(CpuBackend(layered[1], 2), oracle.scattered(9, reach_um=(9, 9, 3)))


@pytest.mark.parametrize(
    ("slm_config", "targets_um"),
    [(PLAIN, TARGETS_UM), (QUICK, TARGETS_UM), (QUICK, PLANES_UM), (HELD, TARGETS_UM)],
    ids=["plain", "low flicker", "planes", "parking"],
)
@pytest.mark.slow
def test_a_shot_stays_even_and_keeps_its_floor(slm_rig, slm_config, targets_um, drawn):
    client, ends = slm_rig.client, []
    client.set_traps(SITES_UM)
    for seed in (1, 2):
        client.reset()
        drawn.clear()
        move = client.rearrange(scaled_lab.loading(seed), targets_um, floor=0.6)
        record = client.wait(move)
        masks, places_um = scaled_lab.carried(slm_rig, move)
        ends.append(masks[-1])
    assert len(drawn) > move.frames / 2
    np.testing.assert_array_equal(*ends)
    assert (floor := floor_of(slm_rig, move, slm_config)) >= 0.58
    assert record.floor == pytest.approx(floor, abs=0.06)
    for index, (mask, spots) in enumerate(drawn):
        np.testing.assert_array_equal(mask, masks[index + 1])
        traps, field = (
            client.get_traps(move, index),
            true_field(slm_config, mask, places_um[index + 1]),
        )
        rows = np.intersect1d(traps.ids, move.ids, return_indices=True)[1]
        np.testing.assert_allclose(traps.intensities[rows], abs(field) ** 2, rtol=0.09)
        boosted = spots.amplitudes[rows] if slm_config["solver"].get("low_flicker") else 1.0
        assert oracle.uniformity(field, boosted) > 0.9
    exact = abs(true_field(slm_config, ends[-1], targets_um)) ** 2
    np.testing.assert_allclose(client.get_traps().intensities, exact, rtol=2e-3)


def shots_on_a_hamamatsu(spacing_um):
    """Give three shots' records, with the oracle's light at any places, on the example's optics."""
    config = tomllib.loads((Path(__file__).parents[1] / "config/hamamatsu.toml").read_text())
    config["calibration"] = {"offset_um": [80.0, 0, 0], "two_pi_grey": 218, "top_grey": 255}
    config["slm"]["driver"], config["driver"] = "simulated", {"history_frames": 40}
    config["solver"] = {"backend": "cpu", "low_flicker": True}
    optics = Optics(width=1272, height=1024, pitch_um=12.5, **config["optics"])

    def field(greys, places_um):
        light = oracle.Light(optics, places_um + [80.0, 0, 0], np.float32)
        return light.field(greys * (2 * np.pi / 218))

    with simulated_rig(config) as rig:
        rig.client.set_traps(square(8, spacing_um))
        for seed in range(3):
            rig.client.reset()
            occupied = np.isin(np.arange(64), np.random.default_rng(seed).permutation(64)[:38])
            move = rig.client.rearrange(occupied, square(5, spacing_um), floor=0.6)
            yield rig, move, rig.client.wait(move), field


@pytest.mark.slow
def test_aliases_in_a_cross_fade_do_not_lower_the_record_s_floor(drawn):
    for rig, move, record, field in shots_on_a_hamamatsu(4.0):
        frames = [np.array(each, float) for each in scaled_lab.carried(rig, move)]
        means = np.mean(np.abs(list(map(field, *frames))) ** 2, axis=1)
        midway = np.abs(list(map(field, *((each[1:] + each[:-1]) / 2 for each in frames)))) ** 2
        floor = np.min(midway.min(axis=1) / np.minimum(means[1:], means[:-1]))
        assert record.floor == pytest.approx(floor, abs=0.04)
        assert not any("floor" in warning for warning in record.warnings)
    assert drawn


@pytest.mark.slow
def test_frames_stay_even_where_a_lattice_s_aliases_fall_on_its_traps(drawn):
    """A sixth of this field of view is 28 spacings."""
    for rig, move, _, field in shots_on_a_hamamatsu(5.0):
        assert len(drawn) > move.frames / 2
        for index, (mask, spots) in enumerate(drawn):
            traps = rig.client.get_traps(move, index)
            rows = np.isin(traps.ids, move.ids)
            exact = field(mask, traps.positions_um[rows])
            assert oracle.uniformity(exact, spots.amplitudes[rows]) > 0.9
            np.testing.assert_allclose(traps.intensities[rows], abs(exact) ** 2, rtol=0.13)
        drawn.clear()


@pytest.mark.parametrize("slm_config", [QUICK])
def test_a_prepared_move_uses_every_pixel(slm_rig, drawn):
    slm_rig.client.set_traps(SITES_UM)
    assert slm_rig.client.rearrange(scaled_lab.loading(1), TARGETS_UM, prepare=True).frames > 10
    assert not drawn


def test_a_move_that_stops_on_an_estimate_goes_on_from_its_real_light(tmp_path, drawn):
    config = PLAIN | {"sequences": {"frame_period_ms": 100.0}}
    with rig_in(tmp_path, **config) as rig:
        rig.client.set_traps(SITES_UM)
        move = rig.client.rearrange(scaled_lab.loading(1), TARGETS_UM, fade_frames=1)
        until(lambda: len(rig.slm.frames) >= 5)
        rig.client.abort()
        assert rig.client.wait(move).outcome == "aborted"
        mask, places_um = rig.slm.frames[-1].mask, rig.client.get_traps().positions_um
        assert any(np.array_equal(mask, each.mask) for each in drawn)
    before = true_field(config, mask, places_um)

    with rig_in(tmp_path, **config) as rig:
        np.testing.assert_array_equal(rig.slm.frames[-1].mask, mask)
        np.testing.assert_allclose(rig.client.get_traps().intensities, abs(before) ** 2, rtol=2e-3)
        rig.client.set_traps(places_um, ids=rig.client.get_traps().ids)
        after = true_field(config, rig.slm.frames[-1].mask, places_um)
    assert oracle.uniformity(after) > 0.99
    assert abs(oracle.phase_steps(before, after)).max() < 0.1


@pytest.mark.parametrize("turn_s", [1e-9, 50e-9])
def test_a_thread_waits_for_a_time_and_not_for_a_count(monkeypatch, turn_s):
    clock_s = [0.0]

    def spin(job, control, scratch, leading):
        clock_s[0] += control[backend.frame.MOST_SPINS] * turn_s

    with monkeypatch.context() as patch:
        patch.setattr(backend, "time", SimpleNamespace(perf_counter=lambda: clock_s[0]))
        patch.setattr(backend.frame, "work", spin)
        rate = backend.spins_a_second.__wrapped__()
    monkeypatch.setattr(backend, "spins_a_second", lambda: rate)
    full = CpuBackend(calibrated(Optics(width=64, height=64), Calibration()), 2)
    assert full._control[backend.frame.MOST_SPINS] * turn_s == pytest.approx(1e-3)
