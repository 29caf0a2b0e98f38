"""The simulated camera, against the simulated SLM's plain sum."""

import numpy as np
import pytest

from slmdrivers import Setup
from slmdrivers.simulated import SimulatedOptions, SimulatedSLM
from slmdrivers.simulated_camera import SimulatedCamera
from slmserver.testing import simulated_camera, simulated_rig

SETUP = Setup(width=48, height=36, focal_length_mm=17.4, beam_radius_mm=0.35)
FLAWS = {"zernike_waves": [(2, 2, 0.2), (3, 1, 0.1)], "two_pi_grey": 210.0}
MASK = np.random.default_rng(0).integers(0, 256, (36, 48), np.uint8)
QUIET = {"bits": 16, "black_counts": 0.0, "read_noise_counts": 0.0, "full_well_electrons": 1e12}


def showing(mask=MASK, **flaws):
    slm = SimulatedSLM(SETUP, SimulatedOptions(**FLAWS, **flaws))
    slm.write(mask)
    return slm


@pytest.mark.parametrize(
    "flaws", [{}, {"fill_factor": 0.8}, {"crosstalk_px": 0.2, "unmodulated_share": 0.05}]
)
def test_a_pixel_counts_the_light_that_falls_on_it(flaws):
    slm = showing(**flaws)
    place = {"center_um": (100.0, -40.0), "angle_deg": 30.0, "mirrored": True, "pixel_um": 9.0}
    camera = SimulatedCamera(slm, width=30, height=20, **place, **QUIET)
    image = camera(2200.0)

    turn = np.exp(1j * np.radians(30))
    offsets, weights = np.polynomial.legendre.leggauss(3)
    rows, columns = np.indices((20, 30))
    light = 0
    for dx, wx in zip(offsets / 2, weights / 2, strict=True):
        for dy, wy in zip(offsets / 2, weights / 2, strict=True):
            at = 100 - 40j + 9 * turn * (14.5 - columns - dx + 1j * (rows + dy - 9.5)).ravel()
            light = light + wx * wy * slm.intensity(np.column_stack([at.real, at.imag]))
    u, v = (17e-3 * (np.arange(n) - (n - 1) / 2) for n in (48, 36))
    beam = np.exp(-(u**2 + v[:, None] ** 2) / 0.35**2)
    spot_um2 = (0.82 * 17400 / 17) ** 2 * np.sum(beam**2) / beam.sum() ** 2  # Parseval
    expected = light * 9**2 / spot_um2 * 2200 * 1e11 / 1e12 * 65535
    assert 10_000 < image.max() < 65_535
    assert np.abs(image.ravel() - expected).max() < 0.01 * expected.max()


def test_noise_and_saturation():
    camera = SimulatedCamera(showing(), width=60, height=60)
    images = np.array([camera(5e-4) for _ in range(30)], float)
    mean, variance = images.mean(axis=0), images.var(axis=0, ddof=1)
    expected = (mean - 64) * 4095 / 10_000 + 3**2
    assert np.mean((variance / expected)[mean < 3800]) == pytest.approx(1, abs=0.03)
    assert camera(0.0).mean() == pytest.approx(64, abs=0.3)
    assert np.median(camera(1.0)) == camera.full_scale == 4095


def test_it_sees_a_daemon_through_its_socket():
    config = {"slm": {"width": 48, "height": 36}, "driver": FLAWS}
    with simulated_rig(config) as rig:
        rig.client.set_traps([[30, 10], [-20, 40]])
        far, near = simulated_camera(config, rig.endpoint), SimulatedCamera(rig.slm)
        assert np.array_equal(far(1e-5), near(1e-5))
        with pytest.raises(ValueError, match=r"\(36, 48\), but the panel's is \(1024, 1024\)"):
            simulated_camera({}, rig.endpoint)(1e-5)


def test_exposures_beyond_its_limits():
    def camera(**options):
        return SimulatedCamera(showing(), width=30, height=20, **options)

    limits = {"min_exposure_s": 1e-4, "max_exposure_s": 1e-3}
    for asked_s, taken_s in (1e-5, 1e-4), (5e-4, 5e-4), (1.0, 1e-3):
        expected = camera()(taken_s)
        assert np.array_equal(camera(**limits, out_of_range="clip")(asked_s), expected)
        np.testing.assert_equal(
            camera(**limits, out_of_range="report")(asked_s), (expected, taken_s)
        )
    with pytest.raises(ValueError, match=r"from 0\.0001 to 0\.001 s"):
        camera(**limits)(1e-5)
    with pytest.raises(ValueError, match="longer than"):
        camera(min_exposure_s=1.0, max_exposure_s=0.1)


def test_lost_frames():
    camera = SimulatedCamera(showing(), width=8, height=8, lost_share=0.2, lost_as="none")
    assert sum(camera(1e-4) is None for _ in range(1000)) == pytest.approx(200, abs=40)
    with pytest.raises(TimeoutError):
        SimulatedCamera(showing(), lost_share=1.0)(1e-4)


@pytest.mark.parametrize(
    ("flaw", "old_images"), [({}, 0), ({"lag_images": 2}, 2), ({"frozen_after_images": 2}, 4)]
)
def test_images_of_an_old_mask(flaw, old_images):
    camera = SimulatedCamera(slm := showing(), width=30, height=20, **QUIET, **flaw)
    old = [camera(2200.0) for _ in range(2)][-1]
    slm.write(MASK[::-1].copy())
    is_old = [np.allclose(camera(2200.0), old, atol=5) for _ in range(4)]
    assert is_old == [number < old_images for number in range(4)]
