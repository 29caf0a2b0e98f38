"""slmctl's arguments and files, in this process and against a real daemon."""

import json

import numpy as np
import pytest
from typer.testing import CliRunner

from slmclient import RequestError
from slmclient.cli import app
from slmclient.cli.picture import window_um

FOUR = [[20, 20], [25, 20], [20, 25], [25, 25]]


@pytest.fixture
def slm_config():
    return {
        "slm": {"width": 160, "height": 128},
        "optics": {"wavelength_nm": 813, "focal_length_mm": 3, "beam_radius_mm": 0.9},
        "solver": {"backend": "cpu"},
    }


@pytest.fixture
def slmctl(slm_rig, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def slmctl(line, code=0):
        result = CliRunner().invoke(app, [*line.split(), "--connect", slm_rig.endpoint])
        assert result.exit_code == code, result.output
        return result

    return slmctl


def test_shared_options_go_anywhere(slmctl, slm_rig):
    slmctl("grid --timeout=30 2 --center-um -20 -20")
    assert slmctl("lease --holder me").stdout.split() == ["lease", "me"]
    slmctl("pattern save a", code=1)
    slmctl("pattern --holder me save a --timeout 30")
    assert json.loads(slmctl("pattern --json list").stdout)["names"] == ["a"]
    slmctl("--holder me release")
    slmctl("release --holder --timeout")  # a value that looks like an option
    endpoint = f"--connect={slm_rig.endpoint}"
    assert CliRunner().invoke(app, ["status", endpoint, "--holder"]).exit_code == 2
    assert CliRunner().invoke(app, ["pattern", "save", endpoint, "--", "--keys"]).exit_code == 0
    assert set(slm_rig.client.list_patterns()) == {"a", "--keys"}


def test_an_offset_has_two_or_three_values(slmctl):
    for values, expected in [
        (" 5 -6 -7", [5, -6, -7]),
        (" -5 -6", [-5, -6, 0]),
        ("=1 2", [1, 2, 0]),
    ]:
        reply = json.loads(slmctl(f"calibrate --offset-um{values} --json").stdout)
        assert reply["offset_um"] == expected
    slmctl("calibrate --offset-um 5", code=2)


def test_a_doubt_about_a_file_goes_to_standard_error(slmctl, slm_rig):
    np.save("wide.npy", np.transpose(FOUR))
    result = slmctl("set wide.npy --dry-run --json")
    assert len(json.loads(result.stdout)["positions_um"]) == 2
    assert result.stderr.startswith("warning: wide.npy: 2 rows of 4")
    assert slmctl("set wide.npy --transpose").stderr == ""
    assert slm_rig.client.get_traps().positions_um[:, :2].tolist() == FOUR


def test_a_shot_in_camera_pixels_with_values_by_id(slmctl, slm_rig, tmp_path):
    client = slm_rig.client
    client.calibrate(camera_points=[[0, 0, 0, 0], [100, 0, 50, 0], [0, 100, 0, 50]])
    client.set_traps([[20, 20], [30, 20], [40, 20]], ids=[2, 0, 1])
    (tmp_path / "counts.csv").write_text("id,counts\n0,1040\n1,1010\n2,980\n")
    slmctl("feedback counts.csv")
    light = slm_rig.slm.intensity([[20, 20], [30, 20], [40, 20]]) * [980, 1040, 1010]
    np.testing.assert_allclose(light, light.mean(), rtol=0.01)

    (tmp_path / "atoms.csv").write_text("id,atom\n0,0\n1,0\n2,1\n")
    (tmp_path / "sites.csv").write_text("# col,row\n40,44\n")
    assert "--pixels" in slmctl("rearrange atoms.csv sites.csv", code=1).stderr
    slmctl("rearrange atoms.csv sites.csv --pixels")
    traps = client.get_traps()
    assert traps.ids.tolist() == [2]
    np.testing.assert_allclose(traps.positions_um, [[20, 22, 0]])


@pytest.mark.parametrize("unit", ["waves", "grating_power"])
def test_a_table_in_the_unit_that_is_named(slmctl, slm_rig, unit):
    waves = (np.arange(256) / 200) ** 1.8
    values = waves * (waves <= 1) if unit == "waves" else np.sin(np.pi * waves) ** 2
    np.savetxt("table.csv", np.column_stack([range(256), values]), "%.5f", ",")
    slmctl(f"calibrate --phase-table-file table.csv --phase-table-unit {unit}")
    slmctl("grating --period-px 4")
    shown = np.unique(slm_rig.slm.frames[-1].mask)
    np.testing.assert_allclose(waves[shown], [0, 0.25, 0.5, 0.75], atol=0.005)


def test_a_snapshot_closes_in_on_the_traps():
    field_um = [-476.0, 356, -416, 416]
    left, right, top, bottom = window_um(np.array([[-20.0, 0, 0], [20, 10, 0]]), field_um)
    assert -35 < left < -22
    assert (right, top + bottom, bottom - top) == pytest.approx((-left, 10, right - left))
    assert window_um(np.array([[-470.0, -410, 0], [350, 410, 0]]), field_um) == field_um


def test_a_close_up_is_the_light_at_its_pixels(slm_rig):
    slm_rig.client.calibrate(offset_um=[7, -3])
    slm_rig.client.set_traps([[30, -20, 5], [24, -18, 5]], [2, 1])
    image, extent_um = slm_rig.client.get_focal_plane(5, window_um=[20, 36, -24, -16])
    assert extent_um == [20, 36, -24, -16]
    pixels = np.array([[320, 256], [128, 384], [330, 270]])  # columns and rows
    places_um = [27, -27] + (pixels + 0.5) * [16, 8] / 512
    exact = slm_rig.slm.intensity(np.column_stack([places_um, [5] * 3]))
    np.testing.assert_allclose(image[pixels[:, 1], pixels[:, 0]], exact, rtol=1e-3)
    assert image.max() == pytest.approx(exact[0], rel=0.01)
    for edges_um in ([1, 0, 0, 1], [0, 1e4, 0, 1], [0, 1]):
        with pytest.raises(RequestError, match="window_um"):
            slm_rig.client.get_focal_plane(window_um=edges_um)
