"""Shots end on one mask, whichever atoms came. A direct sum judges the masks that were sent."""

from dataclasses import replace

import numpy as np
import pytest

import oracle
import scaled_lab
from daemons import rig_in
from scaled_lab import CENTRE_UM, SITES_UM, SPARE_RANGE, loading
from slmclient import RequestError
from slmserver.motion.ends import MOST_ENDS
from slmserver.motion.tasks import square

TARGETS_UM = square(6, 5.0) + CENTRE_UM
REAL_LAYERS = SPARE_RANGE | {"fill_factor": 0.95, "crosstalk_px": 0.15}
PARKING = {"hold_efficiency": 0.6, "parking_um": [[45.0, 70.0], [40.0, -70.0]]}
PLAIN, LOW_FLICKER = scaled_lab.config(), scaled_lab.config(256, SPARE_RANGE, low_flicker=True)
LABS = {
    "plain": PLAIN,
    "one wave": scaled_lab.config(low_flicker=True),
    "spare range": LOW_FLICKER,
    "real layers": scaled_lab.config(256, REAL_LAYERS, low_flicker=True),
    "parking": scaled_lab.config(256, SPARE_RANGE, low_flicker=True, **PARKING),
    "wpgs": scaled_lab.config(method="wpgs"),
}


def shot(rig, seed, targets_um=TARGETS_UM, **keys):
    """From the loading pattern. Returns the move, its record and the last mask."""
    rig.client.reset()
    move = rig.client.rearrange(loading(seed), targets_um, **keys)
    record = rig.client.wait(move)
    assert record.outcome == "done"
    return move, record, rig.slm.frames[-1].mask.tobytes()


def fields(rig, move, two_pi_grey=256):
    """Of the atoms' traps in each frame, and half-way through each refresh."""
    masks, paths = (np.array(each, float) for each in scaled_lab.carried(rig, move))

    def field(mask, places_um):
        light = oracle.Light(scaled_lab.optics(), places_um, np.float32)
        return light.field(mask * (2 * np.pi / two_pi_grey))

    midway = map(field, (masks[1:] + masks[:-1]) / 2, (paths[1:] + paths[:-1]) / 2)
    return np.array(list(map(field, masks, paths))), np.array(list(midway))


def spread(intensities):
    return np.ptp(intensities) / (intensities.max() + intensities.min())


@pytest.mark.parametrize("slm_config", LABS.values(), ids=LABS)
def test_every_shot_ends_on_the_first_one_s_mask(slm_rig, slm_config):
    slm_rig.client.set_traps(SITES_UM)
    _, first, mask = shot(slm_rig, 0, floor=0.6)
    assert first.stored_end is False
    for seed in 1, 2:
        move, record, again = shot(slm_rig, seed, floor=0.6)
        assert (again == mask, record.stored_end) == (True, True)
        assert record.end_uniformity == pytest.approx(first.end_uniformity)
        assert slm_rig.client.get_traps().ids.tolist() == move.ids
        still, midway = fields(slm_rig, move, slm_config["calibration"].get("two_pi_grey", 256))
        assert abs(oracle.phase_steps(still[:-1], still[1:])).max() <= 0.4
        if "fill_factor" not in slm_config["calibration"]:
            means = np.mean(abs(still) ** 2, axis=1)
            dips = abs(midway).min(axis=1) ** 2 / np.minimum(means[:-1], means[1:])
            assert dips[-5:].min() >= 0.6  # as the pixels go over to that mask
            assert record.floor == pytest.approx(dips.min(), abs=0.04)


@pytest.mark.parametrize("low_flicker", [False, True])
def test_it_holds_on_every_back_end_in_3d_with_species_and_detours(backend, low_flicker, tmp_path):
    sites_um = np.vstack([square(3, 5.0) + [18, 0, z_um] for z_um in (-8, 8)])
    targets_um = sites_um[[1, 4, 7, 10, 13, 16]]
    config = scaled_lab.config(96, SPARE_RANGE, low_flicker=low_flicker, backend=backend)
    keys = {"species": [87, 133] * 9, "target_species": [87, 87, 87, 133, 133, 133], "detour": True}
    with rig_in(tmp_path, **config) as rig:
        rig.client.set_traps(sites_um)
        masks = set()
        for empty in [0, 3, 4, 13], [1, 7, 8, 10, 16]:
            rig.client.reset()
            occupied = ~np.isin(np.arange(18), empty)
            record = rig.client.wait(rig.client.rearrange(occupied, targets_um, **keys))
            masks.add(rig.slm.frames[-1].mask.tobytes())
        assert (len(masks), record.stored_end) == (1, True)
        assert record.max_phase_step_rad <= 0.4
        assert spread(rig.slm.intensity(targets_um)) < 0.01


@pytest.mark.parametrize("slm_config", [PLAIN])
def test_the_order_and_scale_of_the_targets_do_not_matter_but_their_depths_do(slm_rig):
    slm_rig.client.set_traps(SITES_UM)
    amplitudes, order = np.linspace(0.8, 1, 36), np.random.default_rng(0).permutation(36)
    mask = shot(slm_rig, 0, amplitudes=amplitudes)[2]
    assert shot(slm_rig, 1, TARGETS_UM[order], amplitudes=2 * amplitudes[order])[2] == mask
    traps = slm_rig.client.get_traps()
    np.testing.assert_allclose(traps.intensities, slm_rig.slm.intensity(TARGETS_UM[order]), 2e-3)
    assert shot(slm_rig, 1)[1].stored_end is False
    assert spread(slm_rig.slm.intensity(TARGETS_UM)) < 0.01


@pytest.mark.parametrize("slm_config", [LABS["parking"]])
def test_with_parking_another_depth_makes_a_new_end(slm_rig):
    slm_rig.client.set_traps(SITES_UM)
    mask, depth = shot(slm_rig, 0)[2], slm_rig.slm.intensity(TARGETS_UM).mean()
    assert shot(slm_rig, 1, amplitudes=[1.01] * 36)[1].stored_end is False
    assert slm_rig.slm.intensity(TARGETS_UM).mean() / depth == pytest.approx(1.02, abs=0.008)
    assert shot(slm_rig, 2)[2] == mask


@pytest.mark.parametrize("slm_config", [PLAIN])
def test_another_calibration_makes_a_new_end(slm_rig):
    slm_rig.client.set_traps(SITES_UM)
    shot(slm_rig, 0)
    slm_rig.client.calibrate(offset_um=[2, 0])
    assert [shot(slm_rig, seed)[1].stored_end for seed in (1, 2)] == [False, True]
    assert spread(slm_rig.slm.intensity(TARGETS_UM + [2, 0, 0])) < 0.01


@pytest.mark.parametrize("lab", ["real layers", "parking"])
def test_an_array_that_is_equalised_once_stays_even_for_ten_shots(lab, tmp_path):
    flaws = {"two_pi_grey": 204, "beam_radius_mm": 1.6, "zernike_waves": [[2, 2, 0.1], [4, 0, 0.1]]}
    with rig_in(tmp_path, **LABS[lab] | {"driver": flaws}) as rig:
        rig.client.set_traps(SITES_UM)
        shot(rig, 0, floor=0.6)
        assert spread(rig.slm.intensity(TARGETS_UM)) > 0.03
        for _ in range(8):
            rig.client.feedback(rig.slm.intensity(TARGETS_UM))
        mask = rig.slm.frames[-1].mask.tobytes()
        assert {shot(rig, seed, floor=0.6)[2] for seed in range(1, 11)} == {mask}
        assert spread(rig.slm.intensity(TARGETS_UM)) < 0.005

        rig.client.feedback(clear=True)
        assert shot(rig, 1, floor=0.6)[2] != mask
        assert spread(rig.slm.intensity(TARGETS_UM)) > 0.03


@pytest.mark.parametrize("slm_config", [LOW_FLICKER])
def test_a_prepared_move_ends_on_the_mask_of_later_feedback(slm_rig):
    client = slm_rig.client
    client.set_traps(SITES_UM)
    move = client.rearrange(loading(0), TARGETS_UM, prepare=True)
    client.arm(move, "none")
    client.wait(move)
    client.feedback(slm_rig.slm.intensity(TARGETS_UM) * np.linspace(0.9, 1.1, 36))
    measured = client.get_mask()
    client.reset()
    client.arm(move, "none")
    record = client.wait(move)
    assert (record.stored_end, record.frames) == (True, move.frames)
    np.testing.assert_array_equal(slm_rig.slm.frames[-1].mask, measured)


@pytest.mark.parametrize("slm_config", [PLAIN, LOW_FLICKER])
def test_the_round_that_drops_the_spare_atoms_ends_on_it(slm_rig):
    slm_rig.client.set_traps(SITES_UM)
    mask = shot(slm_rig, 0)[2]
    for lost in [], [3, 20]:
        first, record, _ = shot(slm_rig, 1, keep_spare=True)
        assert record.stored_end is False
        occupied = ~np.isin(np.arange(len(first.ids)), lost)
        record = slm_rig.client.wait(slm_rig.client.rearrange(occupied, TARGETS_UM, detour=True))
        assert (slm_rig.slm.frames[-1].mask.tobytes() == mask, record.stored_end) == (True, True)
        assert record.max_phase_step_rad <= 0.4


@pytest.mark.parametrize("slm_config", [PLAIN])
def test_a_move_of_one_trap_is_not_made_longer_unless_it_names_a_pattern(slm_rig):
    client, aside_um = slm_rig.client, TARGETS_UM.copy()
    aside_um[0, 0] -= 1.5
    client.set_traps(SITES_UM)
    mask = shot(slm_rig, 0)[2]
    client.save_pattern("sorted")
    out = client.wait(client.move(aside_um))
    back = client.wait(client.move(TARGETS_UM))
    assert (back.frames, back.stored_end) == (out.frames, True)
    assert slm_rig.slm.frames[-1].mask.tobytes() == mask

    client.set_traps(aside_um, ids=range(500, 536))  # with other phases
    move = client.move(TARGETS_UM)
    assert (move.frames, client.wait(move).stored_end) == (out.frames, False)
    still, _ = fields(slm_rig, move)
    assert abs(oracle.phase_steps(still[0, 1:], still[-1, 1:])).max() < 0.3

    client.reset()
    move = client.move(pattern="sorted")
    assert (move.frames > out.frames, client.wait(move).stored_end) == (True, True)
    still, _ = fields(slm_rig, move)
    assert abs(oracle.phase_steps(still[:-1], still[1:])).max() <= 0.4
    assert slm_rig.slm.frames[-1].mask.tobytes() == mask


@pytest.mark.parametrize("lab", ["plain", "parking"])
def test_a_pattern_is_the_end_after_a_restart_and_with_too_few_atoms(lab, tmp_path):
    with rig_in(tmp_path, **LABS[lab]) as rig:
        rig.client.set_traps(TARGETS_UM, np.linspace(200, 250, 36))
        rig.client.save_pattern("sorted")
        mask, light = rig.client.get_mask().tobytes(), rig.slm.intensity(TARGETS_UM)
        rig.client.set_traps(SITES_UM)
    with rig_in(tmp_path, **LABS[lab]) as rig:
        _, record, first = shot(rig, 0, None, pattern="sorted")
        assert (first == mask, record.stored_end, record.floor > 0.55) == (True, True, True)

        rig.client.reset()
        occupied = np.arange(100) % 4 == 0
        move = rig.client.rearrange(occupied, pattern="sorted", partial=True)
        record, traps = rig.client.wait(move), rig.client.get_traps()
        assert (rig.slm.frames[-1].mask.tobytes() == mask, record.stored_end) == (True, True)
        assert sorted(np.array(move.ids)[move.filled]) == np.flatnonzero(occupied).tolist()
        np.testing.assert_allclose(traps.positions_um, TARGETS_UM)
        np.testing.assert_allclose(traps.intensities, light, 2e-3)
        assert record.max_phase_step_rad <= 0.4


@pytest.mark.parametrize("slm_config", [PLAIN])
def test_a_pattern_that_lacks_the_latest_feedback_gets_a_warning(slm_rig):
    slm_rig.client.set_traps(SITES_UM)
    mask = shot(slm_rig, 0)[2]
    slm_rig.client.save_pattern("sorted")
    slm_rig.client.feedback(np.linspace(0.9, 1.1, 36))
    move, _, again = shot(slm_rig, 1, None, pattern="sorted")
    assert again == mask
    assert any("save it again" in warning for warning in move.warnings)


@pytest.mark.parametrize("slm_config", [PLAIN])
@pytest.mark.parametrize(
    ("keys", "code", "message"),
    [
        ({"pattern": "missing"}, "no_pattern", "no pattern 'missing'"),
        ({"pattern": "bare"}, "bad_value", "without traps"),
        ({"pattern": "sites", "target_um": TARGETS_UM}, "bad_traps", "target_um: cannot be given"),
        ({"pattern": "sites", "amplitudes": [1] * 100}, "bad_traps", "amplitudes: cannot be given"),
        ({"pattern": "sites"}, "too_few_atoms", "100"),
        ({}, "bad_traps", "target_um"),
    ],
)
def test_a_bad_pattern_is_refused(slm_rig, keys, code, message):
    client = slm_rig.client
    client.show_mask(np.random.default_rng(0).integers(0, 256, (256, 256), np.uint8))
    client.save_pattern("bare")
    client.set_traps(SITES_UM)
    client.save_pattern("sites")
    with pytest.raises(RequestError, match=message) as refusal:
        client.rearrange(loading(0), **keys)
    assert (refusal.value.code, len(slm_rig.slm.frames)) == (code, 2)


@pytest.mark.parametrize("slm_config", [scaled_lab.config(96)])
def test_the_number_of_ends_is_bounded_and_a_measured_one_stays(slm_rig):
    client, home_um = slm_rig.client, square(3, 5.0) + [18, 0, 0]

    def stored(shift_um):
        return client.wait(client.move(home_um + [0, shift_um, 0])).stored_end

    client.set_traps(home_um)
    client.feedback(np.linspace(0.9, 1.1, 9))
    assert not any(stored(0.1 * k) for k in range(1, MOST_ENDS + 1))
    assert [stored(0.1 * MOST_ENDS - 0.1), stored(0.1), stored(0)] == [True, False, True]


@pytest.mark.parametrize("slm_config", [LABS["real layers"]])
def test_the_cross_fade_loses_no_light_to_crosstalk(slm_rig):
    slm_rig.client.set_traps(SITES_UM)
    move, _, _ = shot(slm_rig, 0)
    masks, paths = (each[-9:] for each in scaled_lab.carried(slm_rig, move))
    light = [
        np.sum(
            abs(oracle.real_field(scaled_lab.optics(), mask * (2 * np.pi / 196), at, 0.95, 0.15, 4))
            ** 2
        )
        for mask, at in zip(masks, paths, strict=True)
    ]
    assert min(light) > 0.99 * light[0]


@pytest.mark.parametrize("slm_config", [LOW_FLICKER])
def test_a_shot_in_which_traps_only_fade_ends_on_it_too(slm_rig):
    targets_um = SITES_UM[:30]
    slm_rig.client.set_traps(SITES_UM)
    masks = set()
    for _ in range(2):
        slm_rig.client.reset()
        record = slm_rig.client.wait(slm_rig.client.rearrange([1] * 100, targets_um, fade_frames=2))
        masks.add(slm_rig.slm.frames[-1].mask.tobytes())
    assert (record.outcome, record.stored_end, len(masks)) == ("done", True, 1)


@pytest.mark.parametrize("slm_config", [LABS["real layers"]])
def test_the_end_of_a_pattern_that_was_saved_after_a_step_is_described_truly(slm_rig):
    client, chain_um = slm_rig.client, scaled_lab.chain(6, 5, 0)
    for spacing in 1.0, 1.02, 1.04:
        client.set_traps(places_um := CENTRE_UM + spacing * (chain_um - CENTRE_UM))
    client.save_pattern("chain")
    client.set_traps(SITES_UM)
    _, record, _ = shot(slm_rig, 0, None, pattern="chain")
    true = 1 - spread(slm_rig.slm.intensity(places_um))
    assert (record.stored_end, record.end_uniformity) == (True, pytest.approx(true, abs=0.005))


@pytest.mark.parametrize("slm_config", [LOW_FLICKER])
def test_a_few_atoms_keep_their_floor_while_the_empty_traps_of_a_pattern_come_up(slm_rig):
    client = slm_rig.client
    client.set_traps(TARGETS_UM)
    client.save_pattern("sorted")
    client.set_traps(SITES_UM)
    move = client.rearrange(np.arange(100) % 7 == 3, pattern="sorted", partial=True, floor=0.6)
    assert client.wait(move).stored_end
    move = replace(move, ids=np.array(move.ids)[move.filled].tolist())
    still, midway = fields(slm_rig, move, 196)
    means = np.mean(abs(still) ** 2, axis=1)
    assert np.min(abs(midway).min(axis=1) ** 2 / np.minimum(means[:-1], means[1:])) >= 0.57


def test_a_pattern_that_lacks_feedback_gets_its_warning_after_a_restart_too(tmp_path):
    with rig_in(tmp_path, **PLAIN) as rig:
        for name in "old", "new":
            rig.client.set_traps(TARGETS_UM)
            rig.client.feedback(np.linspace(0.9, 1.1, 36))
            rig.client.save_pattern(name)
        rig.client.set_traps(SITES_UM)
    with rig_in(tmp_path, **PLAIN) as rig:
        warned = [
            "save it again" in str(shot(rig, 0, None, pattern=name)[0].warnings)
            for name in ("old", "new")
        ]
        assert warned == [True, False]


@pytest.mark.parametrize("slm_config", [PLAIN])
def test_a_prepared_move_that_cannot_reach_the_measured_mask_says_so(slm_rig):
    client, near_um = slm_rig.client, TARGETS_UM + [1.5, 0, 0]
    client.set_traps(near_um[::-1], ids=range(100, 136))
    client.save_pattern("other phases")
    client.set_traps(TARGETS_UM)
    move = client.move(near_um, prepare=True)
    client.wait(client.move(pattern="other phases", ids=range(35, -1, -1)))
    client.feedback(np.linspace(0.9, 1.1, 36))
    client.reset()
    client.arm(move, "none")
    record = client.wait(move)
    assert (record.stored_end, record.frames) == (False, move.frames)
    assert any("prepare it again" in warning for warning in record.warnings)
