"""`equalise` through the real daemon, judged in the true light of benches.py."""

from contextlib import closing

import numpy as np
import pytest

from benches import SMALL_VIEW, make_bench
from benches_equalise import run_equalise
from slmclient import RequestError
from slmclient.tuning import TuningError, equalise
from slmclient.view.feed import Feed
from slmclient.view.link import Link
from slmdrivers.simulated_camera import SimulatedCamera

LOADING_UM = np.array([[x, y] for x in (20.0, 26.0, 32.0) for y in (-6.0, 0.0)])
TARGETS_UM = LOADING_UM[:4] + 1


@pytest.fixture
def method():
    return {}


@pytest.fixture
def bench(method):
    solver = {"backend": "cpu", "threads": 1, **method}
    with make_bench(1, 128, tables={"solver": solver}, **SMALL_VIEW) as bench:
        bench.calibrate_from_truth()
        yield bench
        client = bench.rig.client
        assert (client.status().lease, client.list_patterns()) == (None, [])


@pytest.fixture
def uneven(bench):
    """Traps that are 10% apart in depth."""
    bench.rig.client.set_traps([*LOADING_UM, [-40, -40]], amplitudes=[1, 1, 1, 1, 1.2, 1.2, 1])
    bench.rig.client.feedback(np.array([0.9, 1.1, 1, 1.05, 1.44, 1.44, 1]))
    return bench


@pytest.fixture
def after_a_shot(bench):
    """Sorted traps that are 10% apart in depth."""
    bench.rig.client.set_traps(LOADING_UM)
    shot(bench, [1, 1, 0, 1, 1, 0])
    bench.rig.client.feedback([0.8, 1.2, 1, 1.1], strength=0.5)  # so `best` is a later round
    return bench


def shot(bench, occupied):
    client = bench.rig.client
    client.reset()
    assert client.wait(client.rearrange(occupied, TARGETS_UM)).outcome == "done"
    return client.get_mask()


def relative_depths(bench, positions_um):
    depths = bench.peaks(bench.rig.client.get_mask(), positions_um)[1]
    return depths / depths.mean()


def flawed(bench, **flaws):
    options = bench.camera.options.model_dump() | flaws
    return SimulatedCamera(bench.truth, bench.rig.client.get_mask, **options)


def patch_at(bench, position_um):
    pixels = np.indices((130, 170)).reshape(2, -1).T
    gaps_um = np.linalg.norm(bench.camera.to_um(pixels[:, ::-1]) - position_um, axis=1)
    row, column = pixels[gaps_um.argmin()]
    return np.s_[row - 5 : row + 6, column - 5 : column + 6]


def deaf(bench, fault):
    """A camera whose spots do not all follow their traps."""
    if fault == "frozen":
        return flawed(bench, frozen_after_images=1)
    if fault == "late":  # and well exposed from the start, or that would give it away sooner
        spot = bench.grab(1e-6)[patch_at(bench, TARGETS_UM[2])].max() - 64
        dimmed = bench.camera.options.electrons_per_s * 1e-3 * 2200 / spot
        return flawed(bench, lag_images=4, electrons_per_s=dimmed)
    still = flawed(bench, frozen_after_images=1)
    first, second = (patch_at(bench, position_um) for position_um in TARGETS_UM[:2])

    def camera(exposure_s):
        image = bench.grab(exposure_s)
        if fault == "swapped":
            image[first], image[second] = image[second].copy(), image[first].copy()
        elif fault == "one spot":
            image[first] = still(exposure_s)[first]
        elif fault == "gamma":
            image = np.sqrt(4095.0 * (image - 64.0).clip(0))
        return image

    return camera


DEAF = {
    "frozen": "does not respond.*is frozen",
    "late": "lags",
    "swapped": "follows another trap",
    "one spot": "does not respond.*in the place of trap",
    "gamma": "does not respond.*gamma",
}


@pytest.mark.parametrize(("fault", "message"), DEAF.items(), ids=DEAF)
def test_light_that_does_not_respond_is_named_and_changes_nothing(after_a_shot, fault, message):
    bench, client = after_a_shot, after_a_shot.rig.client
    mask, ids = client.get_mask(), client.get_traps().ids
    depths = relative_depths(bench, TARGETS_UM)
    with pytest.raises(TuningError, match=f"{message}.*the old depths are back$"):
        equalise(client, deaf(bench, fault), 4095, settle_s=0)
    assert np.array_equal(client.get_mask(), mask)
    assert np.array_equal(client.get_traps().ids, ids)
    assert np.array_equal(shot(bench, [0, 1, 1, 1, 0, 1]), mask)
    client.set_traps(TARGETS_UM, ids=range(10, 14))  # new traps get the gains of their sites
    np.testing.assert_allclose(relative_depths(bench, TARGETS_UM), depths, rtol=0.02)


def test_even_light_that_does_not_respond_is_refused_and_a_prepared_move_still_plays(bench):
    client = bench.rig.client
    client.set_traps(LOADING_UM)
    move = client.move(LOADING_UM + 1, prepare=True)
    with pytest.raises(TuningError, match="does not respond"):
        equalise(client, deaf(bench, "frozen"), 4095, settle_s=0, goal=0.1)
    client.arm(move, "none")
    assert client.wait(move).outcome == "done"


def failing_in_the_rounds(bench, mishap):
    """A camera and a `progress`, between which the mishap comes after one round of feedback."""
    still, rounds = flawed(bench, frozen_after_images=1), []
    still(1e-5)

    def camera(exposure_s):
        if rounds and mishap is KeyboardInterrupt:
            raise KeyboardInterrupt
        return (still if rounds else bench.grab)(exposure_s)

    return camera, lambda share, stage: rounds.append(stage) if share else None


@pytest.mark.parametrize("mishap", [KeyboardInterrupt, TuningError])
def test_a_mishap_in_the_rounds_brings_back_the_loading_pattern(uneven, mishap):
    client = uneven.rig.client
    mask, (camera, progress) = client.get_mask(), failing_in_the_rounds(uneven, mishap)
    with pytest.raises(mishap):
        equalise(client, camera, 4095, settle_s=0, progress=progress)
    assert np.array_equal(client.get_mask(), mask)
    client.reset()
    assert np.array_equal(client.get_mask(), mask)


@pytest.mark.parametrize("method", [{}, {"low_flicker": True}, {"method": "wgs"}], ids=str)
def test_a_mishap_in_the_rounds_brings_back_the_depths_of_a_shot(after_a_shot, method):
    bench, client = after_a_shot, after_a_shot.rig.client
    mask, depths = client.get_mask(), relative_depths(bench, TARGETS_UM)
    camera, progress = failing_in_the_rounds(bench, TuningError)
    with pytest.raises(TuningError, match="does not respond any more") as refusal:
        equalise(client, camera, 4095, settle_s=0, progress=progress)
    np.testing.assert_allclose(relative_depths(bench, TARGETS_UM), depths, rtol=0.015)
    assert "method" in method or np.array_equal(client.get_mask(), mask)
    client.feedback(best=True)
    np.testing.assert_allclose(relative_depths(bench, TARGETS_UM), depths, rtol=0.015)
    client.reset()
    assert np.array_equal(client.get_traps().positions_um[:, :2], LOADING_UM)
    end = shot(bench, [0, 1, 1, 1, 0, 1])
    np.testing.assert_allclose(relative_depths(bench, TARGETS_UM), depths, rtol=0.015)
    assert "end on a new mask" in str(refusal.value) or np.array_equal(end, mask)


def test_it_keeps_to_the_amplitudes_and_skips_what_it_cannot_see(uneven):
    client = uneven.rig.client
    result = equalise(client, uneven.grab, 4095, settle_s=0)
    client.reset()  # the loading pattern has the result
    depths = relative_depths(uneven, LOADING_UM)
    np.testing.assert_allclose(depths / depths[:4].mean(), [1, 1, 1, 1, 1.44, 1.44], rtol=0.01)
    assert result.warnings == ["1 traps are out of the camera's view or plane, and were left alone"]


@pytest.mark.parametrize("method", [{}, {"low_flicker": True}, {"method": "wgs"}], ids=str)
def test_later_shots_get_the_result_from_a_camera_with_limits(after_a_shot):
    bench, client = after_a_shot, after_a_shot.rig.client
    camera = flawed(bench, electrons_per_s=1e6, max_exposure_s=0.1, lost_share=0.1, lost_as="none")
    assert "lost" in equalise(client, camera, 4095, settle_s=0).warnings[0]
    assert bench.spread(TARGETS_UM) < 0.01
    shot(bench, [0, 1, 1, 1, 0, 1])
    assert bench.spread(TARGETS_UM) < 0.01


def test_its_moves_are_not_shots_on_the_live_page(after_a_shot):
    rig = after_a_shot.rig
    equalise(rig.client, flawed(after_a_shot, electrons_per_s=1e6), 4095, settle_s=0)
    with closing(Feed(Link(rig.endpoint, 60))) as feed:
        news = feed.news()
    assert news["status"]["runs"] > 5
    assert [record["sequence"] for record in news["records"]] == [1]


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 1, 4])
def test_a_noisy_bench_is_not_refused(seed):
    figures = run_equalise(seed)
    assert "refusal" not in figures
    assert figures["spread"] < 0.02


def test_it_leaves_an_armed_move_alone(uneven):
    client = uneven.rig.client
    move = client.move(LOADING_UM + 1, ids=range(6), prepare=True)
    client.arm(move)
    with pytest.raises(RequestError):
        equalise(client, uneven.grab, 4095, settle_s=0)
    client.trigger()
    assert client.wait(move).outcome == "done"


def test_it_refuses_a_stale_or_missing_map(uneven):
    client = uneven.rig.client
    with pytest.raises(TuningError, match=r"tune again|stale"):
        equalise(client, lambda s: np.roll(uneven.grab(s), 5, axis=1), 4095, settle_s=0)
    client.calibrate(off="camera_points")
    with pytest.raises(TuningError, match="no map"):
        equalise(client, uneven.grab, 4095)
