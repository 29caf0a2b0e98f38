"""Cameras that refuse or clip exposures and lose frames, as `tune` and `equalise` drive them."""

from importlib.util import find_spec

import numpy as np
import pytest

from slmclient.tuning import CameraError
from slmclient.tuning.camera import Camera
from slmdrivers import Setup
from slmdrivers.simulated import SimulatedOptions, SimulatedSLM
from slmdrivers.simulated_camera import SimulatedCamera

SHORTEST_S, LONGEST_S = 50e-6, 0.3
BEHAVIOURS = ["raise", "clip", "report"]


class Scene:
    """Speckle whose brightest pixel fills the well in `full_s`, which a test may change."""

    def __init__(self, full_s, **flaws):
        self.slm = SimulatedSLM(Setup(width=48, height=36), SimulatedOptions())
        self.slm.write(np.random.default_rng(0).integers(0, 256, (36, 48), np.uint8))
        quiet = {"black_counts": 0.0, "read_noise_counts": 0.0, "full_well_electrons": 1e11}
        self.share = (
            SimulatedCamera(self.slm, width=64, height=64, bits=16, **quiet)(1).max() / 65535
        )
        limits = {"min_exposure_s": SHORTEST_S, "max_exposure_s": LONGEST_S}
        self.flaws, self.asked_s = limits | {"power_noise": 0.01} | flaws, []
        self.light(full_s)

    def light(self, full_s):
        options = {"electrons_per_s": 1e4 / self.share / full_s, "seed": len(self.asked_s)}
        self.camera = SimulatedCamera(self.slm, width=64, height=64, **options, **self.flaws)

    def __call__(self, exposure_s):
        self.asked_s.append(exposure_s)
        return self.camera(exposure_s)


def opened(source, full_scale=4095):
    return Camera(source, full_scale, settle_s=0, max_exposure_s=1)


def counts_per_s(camera):
    return (camera.expose(np.max).mean() - 64) / camera.exposure_s


@pytest.mark.parametrize("lost_share", [0, 0.1])
@pytest.mark.parametrize("out_of_range", BEHAVIOURS)
def test_the_brightness_is_right_up_to_both_limits(out_of_range, lost_share):
    scene = Scene(2e-3, out_of_range=out_of_range, lost_share=lost_share)
    camera = opened(scene)
    counts = counts_per_s(camera) * 2e-3
    for full_s in 1.15 * SHORTEST_S, 1e-3, 5 * LONGEST_S, 0.05, 1.15 * SHORTEST_S, 3 * LONGEST_S:
        scene.light(full_s)
        assert counts_per_s(camera) * full_s == pytest.approx(counts, rel=0.06)


@pytest.mark.parametrize("out_of_range", BEHAVIOURS)
@pytest.mark.parametrize(("full_s", "problem"), [(1e-5, "saturated"), (100, "dark")])
def test_light_beyond_a_limit_is_named(out_of_range, full_s, problem):
    camera = opened(Scene(full_s, out_of_range=out_of_range))
    with pytest.raises(CameraError, match=f"is {problem}, even at"):
        camera.expose(np.max)
    if out_of_range != "clip":
        limit_s = SHORTEST_S if problem == "saturated" else LONGEST_S
        assert camera.exposure_s == pytest.approx(limit_s, rel=0.06)


@pytest.mark.parametrize("lag", [1, 4])
@pytest.mark.parametrize("full_s", [1e-5, 1e-4, 0.01, 0.1])
def test_old_frames_from_a_buffer_are_not_taken_for_a_limit(full_s, lag):
    camera = opened(Scene(full_s, lag_images=lag, min_exposure_s=0, max_exposure_s=None))
    with pytest.raises(CameraError, match="lags"):
        camera.expose(np.max)


@pytest.mark.parametrize("power_noise", [0.05, 0.2])
def test_a_laser_that_wavers_is_taken_for_neither_a_lag_nor_a_limit(power_noise):
    scene = Scene(1e-3, power_noise=power_noise, min_exposure_s=0, max_exposure_s=None)
    wrong = 0
    for row in 10 ** np.random.default_rng(0).uniform(-4, -1, (40, 4)):
        camera = opened(scene)
        for full_s in row:
            scene.light(full_s)
            camera.expose(np.max)
            camera.take()
            wrong += camera.exposure_s != scene.asked_s[-1]
    assert wrong <= 3  # of 160


def test_a_limit_is_learned_once():
    camera = opened(scene := Scene(5 * LONGEST_S))
    camera.expose(np.max)
    scene.asked_s.clear()
    camera.expose(np.max)
    assert scene.asked_s == [pytest.approx(LONGEST_S, rel=0.06)]
    assert camera.warnings == []  # a refusal is no lost frame


def test_a_camera_that_refuses_the_first_exposure_serves():
    camera = opened(Scene(0.1, min_exposure_s=0.01))
    assert camera.expose(np.max).max() > 1000


@pytest.mark.parametrize("lost_as", ["timeout", "none"])
def test_lost_frames_are_taken_again_and_counted(lost_as):
    camera = opened(scene := Scene(2e-3, lost_share=0.1, lost_as=lost_as))
    assert all(camera.take().shape == (64, 64) for _ in range(100))
    assert f"lost {len(scene.asked_s) - 100} of" in camera.warnings[0]
    scene.flaws["lost_share"] = 1.0
    scene.light(2e-3)
    with pytest.raises(CameraError, match="failed 5 times"):
        camera.take()


@pytest.mark.parametrize("has_bounds", [False, True])
def test_slmsuite_s_own_camera_class(need, has_bounds):
    """With bounds it clips an exposure, and without them the maker's library raises."""
    need(find_spec("slmsuite"), "slmsuite")
    from slmsuite.hardware.cameras.camera import Camera as Theirs

    scene = Scene(5 * LONGEST_S, lost_share=0.1)

    class EightBits(Theirs):
        def __init__(self, **options):
            self.seconds = 1e-3
            super().__init__((64, 64), bitdepth=8, **options)

        def close(self):
            pass

        def _get_exposure_hw(self):
            return self.seconds

        def _set_exposure_hw(self, exposure_s):
            if exposure_s > LONGEST_S:
                raise ValueError("out of range")
            self.seconds = exposure_s

        def _get_image_hw(self, timeout_s):
            return scene(self.seconds)

    bounds_s = (SHORTEST_S, LONGEST_S) if has_bounds else None
    theirs = EightBits(exposure_bounds_s=bounds_s)
    camera = opened(theirs)
    camera.expose(np.max)
    assert camera.exposure_s == theirs.seconds == pytest.approx(LONGEST_S, rel=0.06)
    scene.light(1e-3)
    with pytest.raises(CameraError, match=r"above its full scale of 255.*--full-scale"):
        opened(theirs, None).take()
