"""Real slmsuite, driving the daemon. Its camera is an FFT of the masks that reach the panel."""

import re
import sys
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest

from slmclient import Client, RequestError, SlmError

pytestmark = pytest.mark.filterwarnings("ignore:::slmsuite")

SIZE, PITCH_UM, WAV_UM = 96, 12.5, 0.813
U, V = np.meshgrid(*2 * [np.linspace(-1, 1, SIZE)])
BEAM = np.exp(-((U - 0.15) ** 2 + V**2) / 1.1**2)
WARP_WAVES = 0.4 * (U**2 - V**2) + 0.5 * U * V + 0.12 * np.cos(3 * V) + 0.15 * (U**3 - 0.6 * U)
TRAPS_UM = [[x, y] for x in (30, 45, 60) for y in (-20, -5, 10)]
GREYS = np.random.default_rng(0).integers(0, 256, (SIZE, SIZE), np.uint8)


@pytest.fixture
def sign():
    return -1


@pytest.fixture
def slm_config(tmp_path, sign):
    """The simulated panel is the one that these layers correct."""
    np.save(warp := tmp_path / "warp.npy", 2 * np.pi * WARP_WAVES)
    np.save(beam := tmp_path / "beam.npy", BEAM)
    files = {"correction_file": str(warp), "beam_amplitude_file": str(beam)}
    return {
        "slm": {"width": SIZE, "height": SIZE, "pitch_um": PITCH_UM},
        "optics": {"wavelength_nm": 1e3 * WAV_UM, "focal_length_mm": 4.0},
        "solver": {"backend": "cpu"},
        "calibration": {"phase_sign": sign, **files},
        "driver": {"frame_period_ms": 0.0},
    }


@pytest.fixture(scope="module")
def slmsuite_on_the_cpu():
    """It uses CuPy if that is installed, even with no GPU. So it is imported anew, without."""

    def imported():
        return [name for name in sys.modules if name.startswith(("slmsuite", "slmclient.slmsuite"))]

    with pytest.MonkeyPatch.context() as patch:
        for name in imported():
            patch.delitem(sys.modules, name)
        patch.setitem(sys.modules, "cupy", None)
        yield
        for name in imported():
            del sys.modules[name]


@pytest.fixture
def open_slm(need, slm_rig, slmsuite_on_the_cpu):
    need(find_spec("slmsuite"), "the extra slmsuite")
    from slmclient.slmsuite import DaemonSLM

    opened = []

    def open_slm(**options):
        options |= {"wav_um": WAV_UM, "pitch_um": PITCH_UM, "settle_time_s": 0}
        opened.append(DaemonSLM(slm_rig.endpoint, **options))
        return opened[-1]

    yield open_slm
    for slm in opened:
        slm.close()


def camera_on(panel, sign):
    from slmsuite.hardware.cameras.camera import Camera

    class FocalPlane(Camera):
        seconds, random = 1.0, np.random.default_rng(1)

        def __init__(self):
            super().__init__((3 * SIZE, 3 * SIZE), bitdepth=12, pitch_um=4.0)

        def close(self):
            pass

        def flush(self, *_, **__):
            pass

        def _get_exposure_hw(self):
            return self.seconds

        def _set_exposure_hw(self, exposure_s):
            self.seconds = exposure_s

        def _get_image_hw(self, timeout_s):
            light = BEAM * np.exp(2j * np.pi * sign * (panel.frames[-1].mask / 256 - WARP_WAVES))
            shares = np.abs(np.fft.fft2(light / BEAM.sum(), 2 * [3 * SIZE])) ** 2
            counts = self.random.poisson(4095 * self.seconds * np.fft.fftshift(shares).T + 2)
            return counts.clip(0, 4095).astype(np.uint16)

    return FocalPlane()


def peaks(rig):
    """Each trap's brightest light, since a wavefront map may shift them all a little."""
    rig.client.set_traps(TRAPS_UM)
    near_um = np.stack(np.meshgrid(*2 * [np.linspace(-2, 2, 11)]), axis=-1).reshape(-1, 2)
    return np.array([rig.slm.intensity(near_um + trap).max() for trap in TRAPS_UM])


@pytest.mark.slow
@pytest.mark.parametrize(("sign", "calibrate"), [(-1, False), (1, True)])
def test_slmsuites_calibrations_mend_the_daemons_traps(
    slm_rig, open_slm, sign, calibrate, tmp_path
):
    from slmsuite.hardware.cameraslms import FourierSLM

    from slmclient.calibration_files import read_correction_waves

    perfect = peaks(slm_rig).mean()
    slm_rig.client.calibrate(correction_waves=0.2 * WARP_WAVES, off=["beam_amplitude"])
    before = peaks(slm_rig).mean()

    slm = open_slm(calibrate=calibrate)
    both = FourierSLM(camera_on(slm_rig.slm, sign), slm)
    both.cam.set_exposure(40.0)
    both.fourier_calibrate(array_shape=6, array_pitch=9, verbose=False)
    # A tilt of k radians is k * pitch / wavelength of the camera's width, and it is transposed.
    found_px = both.kxyslm_to_ijcam([0.01, 0]).ravel() - 1.5 * SIZE
    expected_px = [0, -sign * 0.01 * PITCH_UM / WAV_UM * 3 * SIZE]
    np.testing.assert_allclose(found_px, expected_px, atol=1.5)

    both.cam.set_exposure(150.0)
    aside = {"field_point": (0.25, 0.25), "field_point_units": "freq"}
    both.wavefront_calibrate_superpixel([[75], [200]], superpixel_size=16, plot=-1, **aside)
    both.wavefront_calibration_superpixel_process(smooth=2, r2_threshold=0.5)
    saved = slm.save(str(tmp_path))
    slm.apply_layers()
    after = peaks(slm_rig).mean()
    assert before / perfect < 0.25
    assert after / perfect > 0.95
    maps = slm_rig.client.get_calibration(maps=True)["maps"]
    assert np.corrcoef(maps["beam_amplitude"].ravel(), BEAM.ravel())[0, 1] > 0.95
    left_over = maps["correction_waves"] - read_correction_waves(saved)
    np.testing.assert_allclose(left_over, 0.2 * WARP_WAVES * calibrate, atol=1e-5)
    assert ("phase" in slm.source) != calibrate


def test_opening_shows_nothing_and_greys_go_up_as_they_are(slm_rig, open_slm):
    slm = open_slm()
    assert slm.shape == (SIZE, SIZE)
    assert not slm_rig.slm.frames
    slm.set_phase(GREYS)
    slm.close()
    np.testing.assert_array_equal([frame.mask for frame in slm_rig.slm.frames], [GREYS])


@pytest.mark.parametrize("sign", [1, -1])
def test_the_daemons_layers_sharpen_a_spot_and_leave_it_in_place(slm_rig, open_slm, sign):
    from slmsuite.holography.toolbox.phase import blaze

    spot_um = [-sign * 0.005 * 4000, 0]
    for calibrate, low, high in [(False, 0.05, 0.3), (True, 0.99, 1)]:
        slm = open_slm(calibrate=calibrate)
        slm.set_phase(blaze(slm, (0.005, 0)))
        assert low < slm_rig.slm.intensity(spot_um)[0] < high


def test_a_flat_phase_needs_the_opt_in_and_does_not_outlast_the_script(slm_rig, open_slm):
    slm_rig.client.set_traps(TRAPS_UM)
    traps, slm = slm_rig.client.get_mask(), open_slm()
    slm.source["phase"] = -2 * np.pi * WARP_WAVES
    for flat in (None, np.ones(slm.shape), np.zeros(slm.shape, np.uint8)):
        with pytest.raises(RequestError, match=r"zeroth order.*allow_flat=True"):
            slm.set_phase(flat)
    assert len(slm_rig.slm.frames) == 1
    slm.allow_flat = True
    for correct in (False, True):
        slm.set_phase(None, phase_correct=correct)
        assert (slm_rig.slm.intensity([0, 0])[0] > 0.99) == correct
        slm.close()
        np.testing.assert_array_equal(slm_rig.client.get_mask(), traps)
    slm.set_phase(None)
    slm_rig.client.show_mask(GREYS)  # somebody else's, which closing must leave
    slm.close()
    np.testing.assert_array_equal(slm_rig.client.get_mask(), GREYS)


def test_the_daemon_shows_a_flat_mask_only_when_asked_to(slm_rig, monkeypatch):
    flat, sent, call = np.full((SIZE, SIZE), 7, np.uint8), [], Client._call
    monkeypatch.setattr(Client, "_call", lambda *a, **keys: sent.append(keys) or call(*a, **keys))
    with pytest.raises(RequestError, match="allow_flat"):
        slm_rig.client.show_mask(flat)
    assert "allow_flat" not in sent[0]
    slm_rig.client.show_mask(flat, allow_flat=True)
    np.testing.assert_array_equal(slm_rig.slm.frames[-1].mask, flat)


@pytest.mark.parametrize("how", ["gamma", "design wavelength"])
def test_slmsuites_grey_scale_becomes_the_phase_table(slm_rig, open_slm, how):
    slm_rig.client.calibrate(two_pi_grey=240)
    with pytest.raises(SlmError, match="no calibration yet"):
        open_slm().apply_layers()
    slm = open_slm(wav_design_um=None if how == "gamma" else 1.0)
    if how == "gamma":
        slm.set_gamma(1.2 * np.linspace(0, 1, 256) ** 1.3)
    slm.apply_layers()
    grey_waves = slm_rig.client.get_calibration(maps=True)["maps"]["grey_waves"]
    phases_rad = np.linspace(0.1, 6.2, SIZE**2).reshape(SIZE, SIZE)
    errors = np.exp(2j * np.pi * grey_waves[slm.set_phase(phases_rad)] - 1j * phases_rad)
    assert abs(errors.mean()) > 0.999


def test_it_keeps_to_the_lease(slm_rig, open_slm):
    open_slm(holder="bench").client.lease()
    with pytest.raises(RequestError, match="leased"):
        open_slm().set_phase(GREYS)
    open_slm(holder="bench").set_phase(GREYS)
    assert len(slm_rig.slm.frames) == 1


def test_the_docs_example(slm_rig, open_slm):
    page = (Path(__file__).parents[1] / "docs/how-to/slmsuite.md").read_text("utf-8")
    code = re.search(r"```py\n(.*?)```", page, re.S)[1]
    exec(code.replace("tcp://127.0.0.1:5555", slm_rig.endpoint), {})
    assert slm_rig.slm.intensity([20, 0])[0] > 0.05


@pytest.mark.parametrize(("index", "n", "m"), [(3, 2, -2), (5, 2, 2), (8, 3, 1), (12, 4, 0)])
def test_the_manuals_conversion_of_weights_and_lenses(open_slm, slm_rig, index, n, m):
    from slmsuite.holography.toolbox import phase

    slm, client = open_slm(), slm_rig.client
    weight_rad, focal_mm = -7.0, 900.0
    theirs_rad = phase.zernike_sum(slm, [index], [weight_rad])
    theirs_rad += phase.lens(slm, 1e3 * focal_mm / WAV_UM)
    radius_mm = np.hypot(SIZE - 1, SIZE - 1) * PITCH_UM / 2e3
    term = [n, m, weight_rad / (2 * np.pi * np.sqrt((n + 1) * (2 if m else 1)))]
    lens = [2, 0, radius_mm**2 / (4 * np.sqrt(3) * WAV_UM / 1e3 * focal_mm)]
    client.calibrate(off=["correction_waves", "beam_amplitude"])
    client.calibrate(zernike_waves=[term, lens], zernike_radius_mm=radius_mm)
    ours_rad = 2 * np.pi * client.get_calibration(maps=True)["maps"]["added_waves"]
    assert abs(np.exp(1j * (ours_rad - theirs_rad)).mean()) > 0.999
