"""Calibration layers and feedback, judged by panels that are written out here."""

import numpy as np
import pytest

import oracle
from slmclient import RequestError
from slmserver.config.tables import Config
from slmserver.config.units import check_units
from slmserver.solver import Calibration, Optics, Solver
from slmserver.testing import simulated_rig

OPTICS = Optics(width=150, height=116)
ROWS, COLUMNS = np.indices(OPTICS.shape)
X, Y = (COLUMNS - 74.5) / 58, (ROWS - 57.5) / 58  # in Zernike radii
TRAPS_UM = oracle.scattered(12, 2, (70, 70, 15))
TRAPS_UM[:8, 2] = 0

FLATNESS = 0.7 * np.sin(3 * X) * Y + X**2
BEAM = np.exp(-((X - 0.2 + 0.6 * Y) ** 2) - Y**2 / 2) * (1 + 0.2 * np.sin(9 * X * Y))
GREYS = np.arange(0, 256, 5.0)
TABLE = np.column_stack([GREYS, 0.4 + 8.0 * (GREYS / 255) ** 1.6])
ZERNIKE = [[2, 0, 0.3], [2, -2, 0.2], [3, 1, -0.15], [4, 0, 0.05]]
R2 = X**2 + Y**2
ABERRATION = (
    0.3 * 3**0.5 * (2 * R2 - 1)
    + 0.2 * 6**0.5 * 2 * X * Y
    - 0.15 * 8**0.5 * (3 * R2 - 2) * X
    + 0.05 * 5**0.5 * (6 * R2**2 - 6 * R2 + 1)
)
INSIDE = np.sqrt(R2) * 58 * 0.017 <= 0.9


def true_field(layers, mask, positions_um):
    """The light of the panel that these layers describe."""
    beam = layers.get("beam_amplitude", np.ones(OPTICS.shape))
    beam = beam * (INSIDE if "aperture_radius_mm" in layers else 1)
    phase_rad = 2 * np.pi * mask / layers.get("two_pi_grey", 256)
    if "phase_table_rad" in layers:
        phase_rad = np.interp(mask, *TABLE.T)
    phase_rad = (phase_rad - 2 * np.pi * layers.get("correction_waves", 0)) * layers.get(
        "phase_sign", 1
    )
    if "zernike_waves" in layers:
        phase_rad = phase_rad - 2 * np.pi * (ABERRATION - np.average(ABERRATION, weights=beam))
    return oracle.MappedLight(OPTICS, beam, positions_um + layers.get("offset_um", 0)).field(
        phase_rad
    )


LAYERS = {
    "sign": {"phase_sign": -1, "two_pi_grey": 200, "correction_waves": FLATNESS},
    "table": {"phase_table_rad": TABLE},
    "zernike": {"zernike_waves": ZERNIKE},
    "offset": {"offset_um": np.array([20.0, -11.0, 40.0])},
    "beam": {"beam_amplitude": BEAM},
    "aperture": {"aperture_radius_mm": 0.9},
}
LAYERS["all"] = {k: v for each in LAYERS.values() for k, v in each.items() if k != "two_pi_grey"}


def check(layers, frame):
    exact = true_field(layers, frame.mask, frame.positions_um)
    np.testing.assert_allclose(frame.field, exact, rtol=1e-3)
    assert oracle.uniformity(exact) > 0.97
    assert np.sum(np.abs(exact) ** 2) > 0.75
    return exact


@pytest.mark.parametrize("layers", LAYERS.values(), ids=LAYERS)
def test_each_layer(layers):
    check(layers, Solver(OPTICS, calibration=Calibration(**layers), backend="cpu").update(TRAPS_UM))


def test_every_back_end_takes_all_the_layers_while_running(backend):
    solver = Solver(OPTICS, backend=backend)
    before = check({}, solver.update(TRAPS_UM))
    solver.calibrate(Calibration(**LAYERS["all"]))
    after = check(LAYERS["all"], solver.update(TRAPS_UM))
    assert np.abs(oracle.phase_steps(before, after)).max() < 0.25


def test_the_aperture_keeps_its_light_from_the_traps_and_the_zeroth_order():
    calibration = Calibration(aperture_radius_mm=0.9, two_pi_grey=218)
    mask = Solver(OPTICS, calibration=calibration, backend="cpu").update(TRAPS_UM).mask
    stray = oracle.MappedLight(OPTICS, 1.0 * ~INSIDE, [[0, 0, 0], *TRAPS_UM])
    assert np.abs(stray.field(2 * np.pi * mask / 218)).max() ** 2 < 1e-4


def test_a_wrapped_or_falling_table_is_understood():
    def mask(table, sign=1):
        calibration = Calibration(phase_table_rad=table, phase_sign=sign)
        return Solver(OPTICS, calibration=calibration, backend="cpu").update(TRAPS_UM).mask

    wrapped = np.column_stack([GREYS, TABLE[:, 1] % (2 * np.pi)])[::-1]
    np.testing.assert_array_equal(mask(wrapped), mask(TABLE))
    np.testing.assert_array_equal(mask(TABLE * [1, -1]), mask(TABLE, -1))
    assert mask(TABLE).max() == int(255 * (2 * np.pi / 8) ** (1 / 1.6))


@pytest.fixture
def slm_config():
    return {"slm": {"width": 150, "height": 116}, "solver": {"backend": "cpu"}}


OPPOSITE = [[n, m, -waves] for n, m, waves in ZERNIKE]
FLAWED = {"slm": {"width": 150, "height": 116}, "driver": {"zernike_waves": OPPOSITE}}


@pytest.mark.parametrize("slm_config", [FLAWED])
def test_a_request_corrects_an_aberration_and_later_frames_keep_it(slm_rig):
    client, slm = slm_rig.client, slm_rig.slm
    client.set_traps(TRAPS_UM)
    prepared = client.move(TRAPS_UM + 1, prepare=True)
    client.wait(client.move(TRAPS_UM + 1))
    assert slm.intensity(TRAPS_UM + 1).sum() < 0.3

    assert client.calibrate(zernike_waves=ZERNIKE)["changed"] == ["zernike_waves"]
    assert slm.intensity(TRAPS_UM + 1).sum() > 0.75
    client.reset()
    np.testing.assert_allclose(slm.intensity(TRAPS_UM), client.get_traps().intensities, rtol=2e-3)
    with pytest.raises(RequestError, match="stale_sequence"):
        client.arm(prepared)

    reply = client.calibrate(offset_um=[5, 0])
    assert reply["zernike_waves"] == ZERNIKE
    assert "too far" in reply["warnings"][0]
    assert slm.intensity(TRAPS_UM + [5, 0, 0]).sum() > 0.75
    with pytest.raises(RequestError, match="once the offset of 5 um is added"):
        client.set_traps([[93, 0]])
    assert client.calibrate(revert=["zernike_waves"], off="offset_um")["changed"] == ["offset_um"]
    assert slm.intensity(TRAPS_UM).sum() < 0.3


@pytest.mark.parametrize(
    ("layers", "message"),
    [
        ({"correction_waves": np.zeros((150, 116))}, "116 x 150 pixels but the panel is 150 x 116"),
        ({"correction_waves": np.zeros((1200, 1920), "f4")}, "1920 x 1200 pixels"),
        ({"beam_amplitude": -BEAM}, "nowhere negative"),
        ({"beam_amplitude": BEAM * np.nan}, "not finite"),
        ({"aperture_radius_mm": 0.001}, "only a few pixels"),
        ({"phase_table_rad": TABLE * [1, 57.3]}, "another unit"),
        ({"phase_table_rad": TABLE, "two_pi_grey": 200}, "not both"),
        ({"phase_sign": 0}, "1 or -1"),
        ({"zernike_waves": [[3, 2, 0.1]]}, "no term n = 3, m = 2"),
        ({"zernike_waves": [[3, 1], [1]]}, "different lengths"),
        ({"offset_um": [60, 60]}, "outside the field of view"),
        ({"camera_points": [[0, 0, 0, 0], [1, 1, 1, 0], [2, 2, 0, 1]]}, "one line"),
        ({"off": ["zernike"]}, "did you mean zernike_waves"),
    ],
)
def test_a_bad_layer_changes_nothing(slm_rig, layers, message):
    slm_rig.client.set_traps(TRAPS_UM)
    with pytest.raises(RequestError, match=message):
        slm_rig.client.calibrate(**layers)
    assert slm_rig.client.get_calibration()["changed"] == []
    slm_rig.client.set_traps(TRAPS_UM)
    np.testing.assert_array_equal(*(frame.mask for frame in slm_rig.slm.frames))


def test_a_calibration_that_the_panel_did_not_take_is_undone(slm_rig, monkeypatch):
    slm_rig.client.set_traps(TRAPS_UM)
    with monkeypatch.context() as patch:
        patch.setattr(slm_rig.slm, "_write", lambda mask: 1 / 0)
        with pytest.raises(RequestError, match="driver_error"):
            slm_rig.client.calibrate(zernike_waves=ZERNIKE)
    slm_rig.client.set_traps(TRAPS_UM + 0.1)
    reported = slm_rig.client.get_traps().intensities
    np.testing.assert_allclose(slm_rig.slm.intensity(TRAPS_UM + 0.1), reported, rtol=2e-3)


def test_camera_pixels_become_micrometres(slm_rig):
    matrix, shift = np.array([[0.02, -0.31], [0.29, 0.03]]), np.array([150.0, -170.0])
    pixels = np.random.default_rng(0).uniform(300, 800, (7, 2))
    points = np.hstack([pixels, pixels @ matrix.T + shift])
    with pytest.raises(RequestError, match="no camera_points"):
        slm_rig.client.from_camera(pixels)
    assert slm_rig.client.calibrate(camera_points=points[:4])["camera_residual_um"] < 1e-9
    np.testing.assert_allclose(slm_rig.client.from_camera(pixels[4:]), points[4:, 2:])
    points[0, 2] += 2
    assert 0.5 < slm_rig.client.calibrate(camera_points=points)["camera_residual_um"] < 2


UNKNOWN = {
    "slm": {"width": 256, "height": 256},
    "solver": {"backend": "cpu"},
    "driver": {
        "zernike_waves": [[2, 2, 0.04], [3, 1, 0.03]],
        "beam_radius_mm": 2.5,
        "beam_center_mm": [0.3, -0.2],
    },
}
HOLDING = UNKNOWN | {"solver": {"backend": "cpu", "hold_efficiency": 0.7, "parking_um": [[90, 91]]}}
SITES_UM = oracle.grid(10, 10)


def spread(rig, positions_um, amplitudes=1.0):
    return 1 - oracle.uniformity(rig.slm.field(positions_um), amplitudes)


def converge(rig, positions_um, amplitudes=1.0):
    for _ in range(5):
        before, measured = rig.slm.field(positions_um), spread(rig, positions_um, amplitudes)
        assert rig.client.feedback(3e4 * np.abs(before) ** 2).spread == pytest.approx(measured)
        assert np.abs(oracle.phase_steps(before, rig.slm.field(positions_um))).max() < 0.22
    assert spread(rig, positions_um, amplitudes) < 0.01


@pytest.mark.parametrize("slm_config", [UNKNOWN, HOLDING])
def test_feedback_converges_and_lasts(slm_rig, slm_config):
    client, amplitudes = slm_rig.client, np.linspace(1, 1.3, 100)
    client.set_traps(SITES_UM, amplitudes)
    assert spread(slm_rig, SITES_UM, amplitudes) >= 0.1
    converge(slm_rig, SITES_UM, amplitudes)
    np.testing.assert_array_equal(client.get_traps().amplitudes, amplitudes)

    corrected = client.get_traps().intensities
    client.wait(client.move(SITES_UM + [3, 2, 0]))
    np.testing.assert_allclose(client.get_traps().intensities, corrected, rtol=0.01)
    if slm_config is UNKNOWN:  # a parking spot stays behind, so the hologram and its errors change
        assert spread(slm_rig, SITES_UM + [3, 2, 0], amplitudes) < 0.01
    client.reset()
    assert spread(slm_rig, SITES_UM, amplitudes) < 0.01
    client.set_traps(SITES_UM * 1.005, amplitudes)
    np.testing.assert_allclose(client.get_traps().intensities, corrected, rtol=0.03)
    client.feedback(clear=True)
    client.reset()
    assert spread(slm_rig, SITES_UM, amplitudes) > 0.08


def test_whichever_atoms_reach_a_measured_pattern_get_its_correction(slm_rig):
    """Here the loss belongs to the site, as with a dusty optic."""
    client, targets_um = slm_rig.client, oracle.grid(3, 3, 12.0)
    transmission = np.linspace(0.8, 1, 9)
    client.set_traps(targets_um)
    for _ in range(2):
        client.feedback(transmission * slm_rig.slm.intensity(targets_um))
    client.set_traps(oracle.grid(4, 4, 12.0))
    assert spread(slm_rig, oracle.grid(4, 4, 12.0)) < 0.02
    assert client.wait(client.rearrange(np.arange(16) % 4 > 0, targets_um)).q_min > 0.85
    assert spread(slm_rig, targets_um, transmission**-0.5) < 0.02


def test_bad_and_missing_measurements(slm_rig):
    client = slm_rig.client
    client.set_traps(TRAPS_UM[:4])
    for measured, message in [
        ([1, 1, 1], "each of 4 traps"),
        ([1, 1, 0, 1], "trap 2 has 0, which is not positive"),
        ([1, np.inf, 1, 1], "not a finite"),
        ([1, np.nan, np.nan, np.nan], "at least two"),
        (None, "either intensities or clear"),
    ]:
        with pytest.raises(RequestError, match=message):
            client.feedback(measured)
    assert len(slm_rig.slm.frames) == 1
    (warning,) = client.feedback([1, 1, np.nan, 1e-6]).warnings
    assert "limited" in warning
    light = slm_rig.slm.intensity(TRAPS_UM[:4])
    np.testing.assert_allclose(light / light[2], [0.64, 0.64, 1, 1.5625], rtol=0.03)


def test_the_maps_come_back_on_request():
    layers = {"correction_waves": FLATNESS, "zernike_waves": ZERNIKE, "two_pi_grey": 200}
    with simulated_rig({"slm": {"width": 150, "height": 116}}) as rig:
        rig.client.calibrate(**layers, phase_sign=-1, offset_um=[5, 0, 3])
        assert "maps" not in rig.client.get_calibration()
        maps = rig.client.get_calibration(maps=True)["maps"]
    assert np.array_equal(maps["correction_waves"], FLATNESS.astype(np.float32))
    assert "beam_amplitude" not in maps
    assert maps["grey_waves"][50] == -0.25
    lens = 3 * R2 * (58 * 17) ** 2 / (2 * 0.82 * 4000**2)
    left = np.exp(2j * np.pi * (maps["added_waves"] + FLATNESS - ABERRATION - lens))
    assert np.abs(left - left[0, 0]).max() < 1e-4


def test_a_zernike_term_in_another_programs_unit_gets_a_warning():
    with simulated_rig({"slm": {"width": 64, "height": 64}}) as rig:
        assert not rig.client.calibrate(zernike_waves=[[2, 2, -1.8], [1, 1, 9]])["warnings"]
        (warning,) = rig.client.calibrate(zernike_waves=[[2, 2, -28]])["warnings"]
        assert not rig.client.calibrate(two_pi_grey=200)["warnings"]
    assert "-28 rad is -1.82 waves rms" in warning
    config = Config.model_validate({"calibration": {"zernike_waves": [[2, 2, -28]]}})
    assert check_units(config) == [warning]


def test_a_wavefront_that_tilts_the_light_makes_the_camera_map_stale():
    points = [[0, 0, 0, 0], [100, 0, 10, 0], [0, 100, 0, 10]]
    tilted = (3 * ROWS / 116 + R2) % 1  # three waves across the panel are three spot widths
    with simulated_rig({"slm": {"width": 150, "height": 116}}) as rig:
        assert not rig.client.calibrate(correction_waves=tilted)["warnings"]  # there is no map yet
        assert not rig.client.calibrate(off="correction_waves", camera_points=points)["warnings"]
        assert not rig.client.calibrate(correction_waves=R2 + X * Y)["warnings"]
        (warning,) = rig.client.calibrate(correction_waves=tilted)["warnings"]
        assert "stale" in rig.client.calibrate(offset_um=[5, 0])["warnings"][0]
    assert "by 3 spot widths, so the camera's map is stale" in warning
