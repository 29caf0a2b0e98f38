"""A lab's slips, as the daemon meets them: wrong units, gaps in a map, and a mirrored camera."""

import re

import numpy as np
import pytest

import oracle
from slmclient import RequestError
from slmserver.config.assembly import doubts, optics_and_calibration
from slmserver.config.tables import Config, ConfigError, validate

SITES_UM = oracle.grid(6, 4, 8.0)
LAB = {
    "slm": {"width": 160, "height": 128},
    "optics": {"wavelength_nm": 813, "focal_length_mm": 3, "beam_radius_mm": 0.7},
    "calibration": {"offset_um": [32, 5]},
    "solver": {"backend": "cpu"},
}


@pytest.fixture
def slm_config():
    return LAB


def build(**tables):
    return optics_and_calibration(validate(Config, tables))


@pytest.mark.parametrize(
    ("key", "value", "message"),
    [
        ("optics.wavelength_nm", 0.813, "too small for nanometres; .* micrometres, write 813$"),
        ("optics.wavelength_nm", 813e-9, "in metres, write 813$"),
        ("slm.pitch_um", 0.0125, "in millimetres, write 12.5$"),
        ("slm.pitch_um", 8e-6, "in metres, write 8$"),
        ("slm.pitch_um", 9200, "in nanometres, write 9.2$"),
        ("optics.focal_length_mm", 0.0174, "in metres, write 17.4$"),
        ("optics.beam_radius_mm", 0.007, "in metres, write 7$"),
        ("calibration.aperture_radius_mm", 0.0065, "in metres, write 6.5$"),
        ("calibration.phase_table_unit", "waves", "needs a phase_table_file"),
    ],
)
def test_a_slip_of_the_unit_is_named(key, value, message):
    table, name = key.split(".")
    with pytest.raises(ConfigError, match=f"{name} .*{message}"):
        build(**{table: {name: value}})


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"optics": {"focal_length_mm": 0.2}}, "in metres, write 200$"),
        ({"optics": {"focal_length_mm": 17400}}, "in micrometres, write 17.4$"),
        ({"optics": {"beam_radius_mm": 7000}}, "in micrometres, write 7$"),
        ({"optics": {"beam_radius_mm": 1000}}, "beam_radius_mm = 1000 seems too large"),
        ({"calibration": {"aperture_radius_mm": 6500}}, "write 6.5$"),
        ({"calibration": {"zernike_radius_mm": 1000}}, "write 1$"),
        ({"calibration": {"zernike_radius_mm": 0.007}}, "in metres, write 7$"),
        (
            {
                "slm": {"width": 64, "height": 64, "pitch_um": 2000},
                "optics": {"focal_length_mm": 900},
            },
            "write 2$",
        ),
        ({"optics": {"wavelength_nm": 3e5}}, "wavelength_nm = 300000 seems too large"),
        # These slips cancel, in the focal plane.
        ({"optics": {"wavelength_nm": 0.813, "focal_length_mm": 4000}}, "write 813$"),
        ({"slm": {"pitch_um": 0.017}, "optics": {"focal_length_mm": 0.1}}, "write 17$"),
    ],
)
def test_what_can_give_right_traps_loads_with_a_warning(tables, message):
    assert re.search(message, doubts(validate(Config, tables))[0])


def test_a_tiny_zernike_radius_is_refused_only_if_the_terms_alias():
    with pytest.raises(ConfigError, match=r"zernike_radius_mm .* write 7$"):
        build(calibration={"zernike_radius_mm": 0.007, "zernike_waves": [[2, 2, 0.05]]})
    build(calibration={"zernike_radius_mm": 0.017, "zernike_waves": [[1, 1, 0.05]]})


@pytest.mark.parametrize(
    "optics",
    [
        {"wavelength_nm": 193, "focal_length_mm": 2000},
        {"wavelength_nm": 10600, "beam_radius_mm": 1e6},
        {"focal_length_mm": 0.5, "beam_radius_mm": 0.4},
    ],
)
def test_unusual_optics_still_load(optics):
    assert optics.items() <= build(optics=optics)[0].settings().items()


def test_a_table_in_waves_in_the_config(tmp_path):
    waves = (np.arange(256) / 200) ** 1.8
    np.savetxt(path := tmp_path / "table.csv", np.column_stack([range(256), waves * (waves <= 1)]))
    with pytest.raises(ConfigError, match="phase_table_unit: waves"):
        build(calibration={"phase_table_file": str(path)})
    _, layers = build(calibration={"phase_table_file": str(path), "phase_table_unit": "waves"})
    assert layers.phase_table_rad[200].tolist() == [200, 2 * np.pi]


def test_traps_in_millimetres(slm_rig):
    client, positions = slm_rig.client, np.array([[0.02, 0.02], [0.025, 0.02], [0.02, 0.025]])
    with pytest.raises(RequestError, match=r"coincides.* in millimetres\?.*x_mm,y_mm"):
        client.set_traps(positions)
    with pytest.raises(RequestError, match=r" in metres\?"):
        client.set_traps(positions / 1e3)
    update = client.set_traps([[-0.03, 0], [0.03, 0], [0, 0.05]])
    assert "in millimetres?" in update.warnings[0]
    assert 0.99 < update.efficiency <= 1
    with pytest.raises(RequestError, match="in millimetres"):
        client.move(positions)
    assert "millimetres" not in client.set_traps([[10, 0], [10.3, 0]]).warnings[0]


def test_a_correction_with_gaps_outside_the_beam(slm_rig):
    client, (rows, columns) = slm_rig.client, np.indices((128, 160))
    radius_mm, waves = 0.017 * np.hypot(rows - 63.5, columns - 79.5), np.sin(rows * columns / 900)
    client.set_traps(SITES_UM)
    # A Gaussian beam has exp(-2 r^2 / w^2) of its power beyond r: 23% here, 1% of it off the panel.
    with pytest.raises(RequestError, match=r"NaN where 2[23]% of the light.*aperture_radius_mm"):
        client.calibrate(correction_waves=np.where(radius_mm < 0.6, waves, np.nan))
    for edge_mm, layers in [(1.0, {}), (0.6, {"aperture_radius_mm": 0.59})]:
        client.calibrate(correction_waves=np.where(radius_mm < edge_mm, waves, np.nan), **layers)
        gaps = client.get_mask()
        client.calibrate(correction_waves=waves * (radius_mm < edge_mm))
        change = np.exp(2j * np.pi * (client.get_mask() - gaps.astype(float)) / 256)
        assert abs(change.mean()) > 0.95


def test_light_shifts_of_one_sign_are_depths(slm_rig):
    client, shifts = slm_rig.client, np.array([-19.0, -20.5, -19.8])
    client.set_traps(traps_um := [[0, 0], [10, 3], [-7, 12]])
    assert client.feedback(shifts).spread == pytest.approx(1.5 / 39.5)
    light = slm_rig.slm.intensity(np.add(traps_um, [32, 5])) * shifts
    np.testing.assert_allclose(light, light.mean(), rtol=0.01)
    with pytest.raises(RequestError, match="trap 1 has 2, which is not negative like the others"):
        client.feedback([-19, 2, -20])


def rounds(rig, count, camera=np.ravel, noise=0.002, seed=0):
    """Each site loses its own part of the light, and the camera sees 4 rows of 6."""
    random = np.random.default_rng(seed)
    transmission = np.random.default_rng(1).uniform(0.8, 1, 24)
    raster = np.lexsort(SITES_UM[:, :2].T)
    rig.client.set_traps(SITES_UM[raster])
    for _ in range(count):
        light = transmission * rig.slm.intensity(SITES_UM[raster] + [32, 5, 0])
        yield rig.client.feedback(camera(light.reshape(4, 6)).ravel() * random.normal(1, noise, 24))


@pytest.mark.parametrize(
    ("camera", "cause"),
    [
        (np.fliplr, "seems to be mirrored in x"),
        (np.flipud, "seems to be mirrored in y"),
        (np.flip, "seems to be turned by 180"),
        (np.transpose, "seems to be transposed, with"),
        (lambda image: np.roll(image, 1), "may be in another order"),
        (np.reciprocal, "less for more light"),
    ],
)
def test_a_camera_in_another_order_is_noticed_and_undone(slm_rig, camera, cause):
    replies = list(rounds(slm_rig, 3, camera))
    assert cause in replies[2].warnings[-1]
    assert "--best" in replies[2].warnings[-1]
    best = min(reply.spread for reply in replies)
    assert replies[2].spread > 1.3 * best
    assert slm_rig.client.feedback(best=True).spread == best
    again, _, last = rounds(slm_rig, 3)
    assert again.spread == pytest.approx(best, abs=0.015)
    assert (last.spread < 0.02, last.warnings) == (True, [])


@pytest.mark.parametrize("noise", [0.0, 0.01, 0.05])
def test_a_right_camera_raises_no_alarm(slm_rig, noise):
    assert not any(reply.warnings for reply in rounds(slm_rig, 12, noise=noise))
    slm_rig.client.set_traps(SITES_UM[:5])
    with pytest.raises(RequestError, match="not the traps of the latest feedback"):
        slm_rig.client.feedback(best=True)
