"""Depth has one meaning, whatever features meet: a direct sum judges the mask that stays up."""

import shutil

import numpy as np
import pytest

import oracle
import scaled_lab
from daemons import rig_in
from gate import until
from scaled_lab import CENTRE_UM, SITES_UM, SPARE_RANGE
from slmserver.interruption import interruptible
from slmserver.motion.tasks import square
from slmserver.solver import Calibration, Solver
from test_floor import floor_of
from test_real_panels import LAYERS, SMALL, TRAPS_UM, VERSION_2, real

SIDE = 192
OPTICS = scaled_lab.optics(SIDE)
CROSSTALK = {"fill_factor": 0.95, "crosstalk_px": 0.15}
LOW_FLICKER = scaled_lab.config(SIDE, SPARE_RANGE, low_flicker=True)
REAL = scaled_lab.config(SIDE, SPARE_RANGE | CROSSTALK, low_flicker=True)
GRID_UM, TARGETS_UM = square(4, 5.0) + CENTRE_UM, square(6, 5.0) + CENTRE_UM


def depths(rig, config=LOW_FLICKER):
    """The true intensities of the traps that are up, over the requested ones."""
    traps = rig.client.get_traps()
    field = real(rig.slm.frames[-1].mask, traps.positions_um, config["calibration"], OPTICS)
    return np.abs(field / traps.amplitudes) ** 2


def uniformity(rig, config=LOW_FLICKER):
    return oracle.uniformity(np.sqrt(depths(rig, config)))


def abort_half_way(client):
    """Leave a frame up whose fast traps are boosted, and give the record."""
    client.set_traps(SITES_UM)
    move = client.rearrange(scaled_lab.loading(1), TARGETS_UM, floor=0.6, prepare=True)
    first = client.status().frame
    client.arm(move, each_frame=True)
    for _ in range(move.frames // 2):
        client.trigger()
    until(lambda: client.status().frame == first + move.frames // 2)
    client.abort()
    return client.wait()


@pytest.mark.parametrize("slm_config", [LOW_FLICKER])
@pytest.mark.parametrize("planes_um", [(0,), (0, 12)])
def test_a_new_spacing_is_as_even_as_the_reply_says_and_so_is_reset(slm_rig, planes_um):
    for spacing_um in (5.0, 5.2):
        grid_um = np.vstack([square(7, spacing_um, z_um) for z_um in planes_um]) + CENTRE_UM
        reply = slm_rig.client.set_traps(grid_um)
    assert reply.uniformity == pytest.approx(uniformity(slm_rig), abs=2e-3)
    assert reply.uniformity > 0.9
    slm_rig.client.wait(slm_rig.client.move(grid_um + [1, 0, 0]))
    slm_rig.client.reset()
    assert slm_rig.client.get_traps().uniformity == pytest.approx(uniformity(slm_rig), abs=2e-3)
    assert slm_rig.client.get_traps().uniformity == reply.uniformity


@pytest.mark.parametrize("slm_config", [LOW_FLICKER, REAL])
@pytest.mark.parametrize("after", ["a nudge", "an abort"])
def test_a_perfect_camera_leaves_the_light_even_and_stores_no_error(slm_rig, slm_config, after):
    client = slm_rig.client
    if after == "a nudge":
        client.set_traps(GRID_UM)
        client.set_traps(GRID_UM + np.outer(np.arange(16) == 5, [0.8, 0, 0]))
    else:
        abort_half_way(client)
    spread = 1 - uniformity(slm_rig, slm_config)
    reply = client.feedback(depths(slm_rig, slm_config))
    assert reply.spread == pytest.approx(spread)
    assert uniformity(slm_rig, slm_config) > 0.98
    assert reply.uniformity == pytest.approx(uniformity(slm_rig, slm_config), abs=0.01)
    positions_um = client.get_traps().positions_um
    client.set_traps(positions_um, ids=1000 + np.arange(len(positions_um)))  # with the stored gains
    assert uniformity(slm_rig, slm_config) > 0.98


@pytest.mark.parametrize("slm_config", [LOW_FLICKER])
def test_an_aborted_move_is_described_against_the_request(slm_rig):
    record = abort_half_way(client := slm_rig.client)
    assert (true := uniformity(slm_rig)) < 0.8
    figures = record.end_uniformity, record.uniformity, client.get_traps().uniformity
    assert figures == pytest.approx((true, true, true), abs=2e-3)
    (advice,) = [warning for warning in record.warnings if "end with a uniformity" in warning]
    assert "a move to where they are now" in advice
    record = client.wait(client.move(client.get_traps().positions_um))
    assert record.end_uniformity == pytest.approx(uniformity(slm_rig), abs=2e-3)
    assert (record.end_uniformity > 0.99, record.warnings) == (True, [])


@pytest.mark.parametrize("slm_config", [LOW_FLICKER])
def test_a_pattern_is_saved_without_its_boosts(slm_rig):
    abort_half_way(client := slm_rig.client)
    mask = client.get_mask()
    client.save_pattern("half-way")
    np.testing.assert_array_equal(client.get_mask(), mask)
    for show in (lambda: client.load_pattern("half-way"), client.reset):
        show()
        assert uniformity(slm_rig) > 0.99


def test_a_stored_loading_pattern_with_boosts_is_described_truly_and_evened_by_reset(tmp_path):
    shutil.copytree(VERSION_2, tmp_path, dirs_exist_ok=True)
    with rig_in(tmp_path, solver={"low_flicker": True}) as rig:

        def true():
            return oracle.uniformity(real(rig.client.get_mask(), TRAPS_UM * 1.03, LAYERS, SMALL))

        with np.load(VERSION_2 / "state.npz") as saved:
            computed = oracle.uniformity(saved["shown.spot_field"] * saved["shown.factors"])
        assert rig.client.get_traps().uniformity == pytest.approx(computed)
        before = true()
        rig.client.reset()
        assert true() > max(before, 0.98)


@pytest.mark.parametrize(
    "slm_config",
    [
        scaled_lab.config(SIDE, **settings)
        for settings in ({"method": "wpgs"}, {"budget_ms": 1e-6}, {"uniformity_goal": 0.5})
    ],
)
def test_a_floor_holds_whatever_the_solvers_settings(slm_rig, slm_config):
    slm_rig.client.set_traps(SITES_UM)
    move = slm_rig.client.rearrange(scaled_lab.loading(1), TARGETS_UM, floor=0.6)
    record = slm_rig.client.wait(move)
    assert floor_of(slm_rig, move, slm_config) >= 0.58
    for mask, positions_um in zip(*scaled_lab.carried(slm_rig, move), strict=True):
        assert oracle.uniformity(oracle.mask_field(OPTICS, mask, positions_um)) > 0.9
    assert record.end_uniformity > 0.99


@pytest.mark.parametrize("slm_config", [scaled_lab.config(SIDE, method="wgs")])
def test_free_phases_are_not_hurried_for_a_floor_and_the_reply_doubts_it(slm_rig):
    slm_rig.client.set_traps(SITES_UM)
    usual, floored = (
        slm_rig.client.rearrange(scaled_lab.loading(1), TARGETS_UM, prepare=True, floor=floor)
        for floor in (None, 0.6)
    )
    assert floored.frames >= usual.frames
    assert floored.floor > usual.floor - 0.03
    assert any('method "wgs"' in warning for warning in floored.warnings)


@pytest.mark.parametrize("slm_config", [LOW_FLICKER])
def test_traps_fade_out_and_in_around_ones_that_move_by_a_rounding_error(slm_rig):
    slm_rig.client.set_traps(GRID_UM)
    end_um = np.vstack([GRID_UM[:8] + 1e-13, GRID_UM[:3] + [0, 30, 0]])
    record = slm_rig.client.wait(slm_rig.client.move(end_um, ids=[*range(8), 50, 51, 52]))
    assert record.outcome == "done"
    assert uniformity(slm_rig) > 0.99


def holding(share):
    parking = {"hold_efficiency": share, "parking_um": [[-60.0, 50.0]]}
    return scaled_lab.config(SIDE, SPARE_RANGE, low_flicker=True, **parking)


@pytest.mark.parametrize("slm_config", [holding(0.7), holding(0.3)])
@pytest.mark.parametrize("atoms", [1, 2, 36])
def test_the_depth_is_held_through_a_quick_move_with_low_flicker(slm_rig, atoms):
    slm_rig.client.set_traps(SITES_UM)
    loaded = depths(slm_rig).mean()
    move = slm_rig.client.rearrange(scaled_lab.loading(2), TARGETS_UM[:atoms], floor=0.7)
    assert slm_rig.client.wait(move).warnings == []
    np.testing.assert_allclose(depths(slm_rig), loaded, rtol=0.015)


@pytest.mark.parametrize("layers", [{}, CROSSTALK])
def test_a_frame_can_be_stopped_at_any_checkpoint_and_leaves_no_trace(layers):
    def solver():
        made = Solver(OPTICS, calibration=Calibration(**layers), backend="cpu", low_flicker=True)
        made.update(SITES_UM)
        return made

    checks, stopped = [], solver()
    with interruptible(lambda: checks.append(None)):
        expected = stopped.update(GRID_UM + [0, 30, 0])
    assert len(checks) >= expected.iterations - 2
    stopped = solver()
    for passed in range(0, len(checks), 5):
        with pytest.raises(StopIteration), interruptible(iter(range(passed)).__next__):
            stopped.update(GRID_UM + [0, 30, 0])
    np.testing.assert_array_equal(stopped.update(GRID_UM + [0, 30, 0]).mask, expected.mask)


@pytest.mark.parametrize("low_flicker", [False, True])
def test_a_slow_frame_has_checkpoints_between_its_sweeps_and_is_the_same(monkeypatch, low_flicker):
    def moved(slow_ms):
        monkeypatch.setattr("slmserver.solver.solver._SLOW_ITERATION_MS", slow_ms)
        solver, checks = Solver(OPTICS, backend="cpu", low_flicker=low_flicker), []
        solver.update(SITES_UM)
        with interruptible(lambda: checks.append(None)):
            return solver.update(SITES_UM * 1.005), len(checks)

    (usual, once), (slow, often) = moved(np.inf), moved(0)
    assert (once, often >= 4, slow.iterations) == (1, True, usual.iterations)
    np.testing.assert_array_equal(slow.mask, usual.mask)
