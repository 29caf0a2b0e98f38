"""Whole shots through the daemon, judged by the light that the simulated SLM reports."""

import numpy as np
import pytest

import oracle
from slmclient import RequestError
from slmserver.motion.tasks import square
from slmserver.solver import Optics

SITES_UM, TARGETS_UM = oracle.grid(6, 6, 8.0), oracle.grid(4, 4, 8.0)
OCCUPIED = np.random.default_rng(3).permutation(36) < 22
HOLDING = {"backend": "cpu", "hold_efficiency": 0.7, "parking_um": [[94.0, 93.5]]}
SMALL = {"slm": {"width": 256, "height": 192}, "solver": HOLDING}


def light_of_atoms(rig, move, before, optics):
    """(frames, atoms) fields from the masks that were shown, the one before the move first."""
    shown = rig.slm.frames[-move.frames - 1 :]
    patterns = [before, *(rig.client.get_traps(move, k) for k in range(move.frames))]
    fields = []
    for frame, traps in zip(shown, patterns, strict=True):
        rows = {trap: row for row, trap in enumerate(traps.ids)}
        positions_um = traps.positions_um[[rows[trap] for trap in move.ids]]
        fields.append(oracle.mask_field(optics, frame.mask, positions_um, np.float32))
    return np.array(fields, complex)


def q_min(fields):
    lowest = np.min(list(map(oracle.lowest_intensity, fields[:-1], fields[1:])), axis=0)
    return np.min(lowest / np.abs(fields[0]) ** 2)


@pytest.mark.parametrize("slm_config", [SMALL])
@pytest.mark.parametrize("prepare", [False, True])
def test_a_shot_fills_the_targets_at_constant_depth(slm_rig, prepare):
    client, slm = slm_rig.client, slm_rig.slm
    client.set_traps(SITES_UM, ids=100 + np.arange(36))
    before, loading = client.get_traps(), client.get_mask()
    assert slm.intensity(SITES_UM).sum() == pytest.approx(0.7, abs=0.003)

    move = client.rearrange(OCCUPIED.reshape(6, 6), TARGETS_UM, prepare=prepare, shot="run 12")
    if prepare:
        assert len(slm.frames) == 1
        assert client.arm(move) == 1
        assert (client.status().state, len(slm.frames)) == ("armed", 1)
        client.trigger(move)
    record = client.wait(move)

    assert (record.outcome, record.shot, record.warnings) == ("done", "run 12", [])
    assert record.frames_shown == move.frames == len(slm.frames) - 1 == record.frame - 1
    assert record.triggers_expected == record.triggers_seen == prepare
    assert np.all(np.diff([0, *record.frame_times_ms]) > 0)
    assert set(move.ids) <= set(100 + np.flatnonzero(OCCUPIED))
    assert client.get_traps().ids.tolist() == move.ids
    assert move.closest_approach_um >= 8 / 2**0.5 - 1e-9
    np.testing.assert_allclose(slm.intensity(TARGETS_UM), 0.7 / 36, rtol=0.01)
    assert slm.intensity(SITES_UM[[0, 5, 30, 35]]).max() < 0.05 * 0.7 / 36

    fields = light_of_atoms(slm_rig, move, before, Optics(width=256, height=192))
    assert record.q_min == pytest.approx(q_min(fields), abs=2e-3)
    assert record.q_min > 0.96
    steps_rad = oracle.phase_steps(fields[:-1], fields[1:])
    assert record.max_phase_step_rad == pytest.approx(np.abs(steps_rad).max(), abs=2e-3)
    assert record.uniformity == pytest.approx(min(map(oracle.uniformity, fields)), abs=2e-3)
    kept, parked = slm.intensity(TARGETS_UM).sum(), slm.intensity([94.0, 93.5])[0]
    assert record.depth_given_up == pytest.approx(parked / (parked + kept), abs=2e-3)
    assert move.q_min == (record.q_min if prepare else None)

    assert client.reset() == record.frame + 1
    np.testing.assert_array_equal(slm.frames[-1].mask, loading)


FULL = {"solver": HOLDING | {"hold_efficiency": 0.76}, "driver": {"history_frames": 400}}


@pytest.mark.parametrize("slm_config", [FULL])
@pytest.mark.slow
def test_the_depth_holds_from_36_squared_to_32_squared(slm_rig):
    slm_rig.client.set_traps(square(36, 5.0))
    before = slm_rig.client.get_traps()
    occupied = np.random.default_rng(0).permutation(36**2) < 32**2
    move = slm_rig.client.rearrange(occupied, square(32, 5.0))
    record = slm_rig.client.wait(move)
    fields = light_of_atoms(slm_rig, move, before, Optics())
    assert q_min(fields) >= 0.96
    assert record.q_min == pytest.approx(q_min(fields), abs=1e-3)
    np.testing.assert_allclose(np.abs(fields) ** 2, 0.76 / 36**2, rtol=0.03)


@pytest.mark.parametrize("slm_config", [SMALL])
def test_new_traps_fade_in_and_depths_ramp_on_the_old_scale(slm_rig):
    client = slm_rig.client
    client.set_traps(TARGETS_UM, np.full(16, 2.0))
    depth = 0.7 / 16
    end_um = np.concatenate([TARGETS_UM[:8] + [1, 0, 2], [[40, 40, 0], [-40, 30, 5]]])
    amplitudes = [2] * 7 + [1, 2, 2]
    record = client.wait(client.move(end_um, amplitudes, [*range(8), 50, 51]))
    assert (record.outcome, record.warnings) == ("done", [])
    assert record.q_min > 0.96
    expected = depth * (np.array(amplitudes) / 2) ** 2
    np.testing.assert_allclose(slm_rig.slm.intensity(end_um), expected, rtol=0.02)

    (warning,) = client.wait(client.move(end_um, np.full(10, 4))).warnings
    assert "too little light to hold the depth" in warning


def test_without_parking_the_traps_that_stay_take_the_light(slm_rig):
    client = slm_rig.client
    client.set_traps(SITES_UM)
    record = client.wait(client.rearrange(OCCUPIED, TARGETS_UM, profile="minimum_jerk"))
    assert (record.outcome, record.depth_given_up) == ("done", 0)
    assert slm_rig.slm.intensity(TARGETS_UM).sum() > 0.75
    ids = client.get_traps().ids
    assert client.move(TARGETS_UM + 0.3).ids == ids.tolist()
    assert client.wait().q_min > 0.9
    with pytest.raises(RequestError, match="ids: are needed"):
        client.move(TARGETS_UM[:3])


def test_layers_and_partial_fills(slm_rig):
    client, lift = slm_rig.client, np.array([0, 0, 12.0])
    client.set_traps(np.concatenate([TARGETS_UM, TARGETS_UM + lift + [4, 4, 0]]))
    occupied = np.arange(32) < 20
    targets_um = np.concatenate([oracle.grid(3, 3, 8.0), oracle.grid(3, 3, 8.0) + lift])
    with pytest.raises(RequestError, match=r"4 atoms for 9 targets in the plane at z = 12"):
        client.rearrange(occupied, targets_um, within_layers=True)
    layered = client.rearrange(occupied, targets_um, within_layers=True, partial=True, prepare=True)
    assert [trap >= 16 for trap in layered.ids] == [False] * 9 + [True] * 4
    unfilled, deeper = layered.warnings
    assert (unfilled, "hold_efficiency" in deeper) == ("only 13 of 18 targets are filled", True)
    assert 13 in layered.filled
    assert client.wait(client.rearrange(occupied, targets_um)).outcome == "done"
    assert oracle.uniformity(slm_rig.slm.field(targets_um)) > 0.97


@pytest.mark.parametrize(
    ("keys", "code", "message"),
    [
        ({"occupied": [1, 0]}, "bad_traps", "each of the 36 traps that are showing, not 2"),
        ({"occupied": [1] * 35 + [2]}, "bad_traps", "occupied: trap 35 has 2"),
        ({"occupied": None}, "bad_traps", "true or false"),
        ({"occupied": [[1], [0, 1]]}, "bad_traps", "true or false"),
        ({"occupied": [0] * 30 + [1] * 6}, "too_few_atoms", "6 atoms for 16 targets"),
        ({"target_um": [[0, 5], [0, 5]]}, "bad_traps", "target_um: trap 1 coincides"),
        ({"target_um": [[500, 5]]}, "bad_traps", "target_um: trap 0 has x = 500"),
        ({"min_distance_um": 7.9}, "paths_collide", "min_distance_um"),
        ({"step_um": 0}, "bad_value", "step_um = 0"),
        ({"step_um": float("nan")}, "bad_value", "finite"),
        ({"step_um": 1e-8}, "too_large", "frames"),
        ({"profile": "cubic"}, "bad_value", "minimum_jerk"),
        ({"prepare": "yes"}, "bad_value", "prepare"),
        ({"shot": [1]}, "bad_value", "shot"),
        ({"step": 0.1}, "unknown_key", "did you mean step_um"),
    ],
)
def test_a_refused_move_changes_nothing(slm_rig, connect, keys, code, message):
    slm_rig.client.set_traps(SITES_UM)
    request = {"op": "rearrange", "occupied": OCCUPIED.tolist(), "target_um": TARGETS_UM.tolist()}
    error = connect(slm_rig.endpoint).ask(request | keys)["error"]
    assert error["code"] == code
    assert message in error["message"]
    assert (slm_rig.client.status().state, len(slm_rig.slm.frames)) == ("idle", 1)
    assert slm_rig.client.set_traps(SITES_UM).q_min > 0.99


def test_a_shot_as_matlab_sends_it(slm_rig, connect):
    ask = connect(slm_rig.endpoint).ask
    assert ask({"op": "move", "positions_um": [6.0, 5.0]})["error"]["code"] == "no_frame"
    ask({"op": "set_traps", "positions_um": [5.0, 5.0]})
    keys = {"occupied": 1.0, "target_um": [6.0, 5.0], "prepare": 1.0, "shot": 7.0, "step_um": None}
    assert ask({"op": "rearrange", **keys})["sequence"]
    number = float(ask({"op": "rearrange", **keys})["sequence"])
    assert ask({"op": "get_traps", "sequence": number, "index": 0.0})["ids"] == [0]
    replies = [ask({"op": op, "sequence": number}) for op in ("arm", "trigger", "wait")]
    assert (replies[-1]["outcome"], replies[-1]["shot"]) == ("done", 7)
    assert slm_rig.slm.intensity([6.0, 5.0]) > 0.99
