"""Image, rearrange, image: the real daemon, with simulated atoms in its light."""

import json

import numpy as np
import pytest
from PIL import Image
from scipy.spatial.distance import cdist
from typer.testing import CliRunner

from fluorescence import lattice
from slmclient.cli import app
from slmdrivers.simulated_atoms import SimulatedAtoms

OFFSET_UM = np.array([-8.0, 3.0])
SITES_UM = lattice(4, 3) - 5


@pytest.fixture
def slm_config():
    """A spot is about 1 um wide."""
    return {
        "slm": {"width": 128, "height": 96, "pitch_um": 12.5},
        "optics": {"wavelength_nm": 813.0, "focal_length_mm": 1.6, "beam_radius_mm": 0.7},
        "calibration": {"offset_um": OFFSET_UM.tolist(), "two_pi_grey": 218},
        "solver": {"backend": "cpu"},
        "driver": {"frame_period_ms": 0.0, "history_frames": 80},
    }


@pytest.fixture
def atoms(slm_rig):
    slm_rig.client.set_traps(SITES_UM, ids=50 - np.arange(12))
    view = {"width": 56, "height": 48, "center_um": (14, 23), "angle_deg": 100, "mirrored": True}
    return SimulatedAtoms(slm_rig.slm, **view)


def test_only_traps_load_and_the_image_has_their_photons(atoms):
    loaded = atoms.load([SITES_UM[0] + OFFSET_UM, [-30, -30], SITES_UM[1] + OFFSET_UM], [1, 1, 0])
    assert loaded.tolist() == [True, False, False]
    np.testing.assert_allclose(atoms.positions_um[:, :2], [[7, 18]], atol=0.1)
    light = np.mean([atoms.image() for _ in range(200)], axis=0) - 101
    assert light.sum() == pytest.approx(200, rel=0.1)
    # 7 um along -x and 5 along -y; +x is at 100 degrees, and +y at 10.
    x, y = (np.array([np.sin(a), np.cos(a)]) / 0.8 for a in np.radians([100, 10]))
    brightest = np.unravel_index(light.argmax(), light.shape)
    np.testing.assert_allclose(brightest, [23.5, 27.5] - 7 * x - 5 * y, atol=0.6)
    assert not atoms.load([[-30, -30]], 1).any()


def test_atoms_follow_small_steps_also_in_z_but_not_a_jump(slm_rig, atoms):
    atoms.load(SITES_UM + OFFSET_UM, 1)
    ends_um = np.pad(SITES_UM, [(0, 0), (0, 1)]) + [3, -4, 12]
    slm_rig.client.wait(slm_rig.client.move(ends_um))
    errors_um = np.abs(atoms.positions_um - ends_um - [*OFFSET_UM, 0])
    assert (errors_um < [0.15, 0.15, 1.5]).all()
    ends_um[0, 0] -= 2.5
    slm_rig.client.set_traps(ends_um, ids=50 - np.arange(12))
    np.testing.assert_allclose(atoms.positions_um[:, :2], ends_um[1:, :2] + OFFSET_UM, atol=0.15)


def test_two_atoms_in_one_well_are_lost(slm_rig, atoms):
    slm_rig.client.set_traps(starts_um := [[10, 10], [10, 12], [20, 20]])
    assert atoms.load(starts_um + OFFSET_UM, 1).all()
    slm_rig.client.set_traps([[10, 11], [20, 20]])
    np.testing.assert_allclose(atoms.positions_um[:, :2], [[20, 20] + OFFSET_UM], atol=0.15)


def test_forgotten_masks_are_an_error(slm_rig, atoms):
    atoms.load(SITES_UM + OFFSET_UM, 1)
    slm_rig.client.wait(slm_rig.client.move(SITES_UM + 1, step_um=0.01))
    with pytest.raises(LookupError, match="history_frames"):
        atoms.image()


@pytest.mark.slow
def test_the_whole_loop_with_slmctl(slm_rig, atoms, tmp_path, monkeypatch):
    def slmctl(line):
        result = CliRunner().invoke(app, ["--connect", slm_rig.endpoint, *line.split()])
        assert result.exception is None or isinstance(result.exception, SystemExit)
        return result

    def shoot(name, probability=None):
        if probability is not None:
            atoms.load(SITES_UM + OFFSET_UM, probability)
        Image.fromarray(atoms.image()).save(name)

    monkeypatch.chdir(tmp_path)
    (tmp_path / "run").mkdir()
    for shot in range(40):
        shoot(f"run/{shot}.tif", 0.5)
    asked = slmctl("atoms calibrate run --json")
    assert asked.exit_code == 1
    assert len(json.loads(asked.stdout)["error"]["choices"]) == 4
    (answer,) = [line for line in asked.stderr.split("\n") if "deg 100  --mirrored" in line]
    figures = json.loads(slmctl(f"atoms calibrate run {answer} --picture a.png --json").stdout)
    assert (figures["sites"], figures["warnings"]) == (12, [])
    assert figures["fidelity"] > 0.9999
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")
    assert "--force" in slmctl(f"atoms calibrate run {answer}").stderr

    loaded = [1, 0, 0, 1, 0, 0, 0, 1, 1, 0, 0, 1]
    shoot("first.tif", loaded)
    table = slmctl("atoms read first.tif").stdout.split()
    assert table == ["id,occupied", *(f"{50 - k},{held}" for k, held in enumerate(loaded))]
    np.savetxt("targets.txt", SITES_UM[[1, 2, 5, 6]])
    assert "needs --detector" in slmctl("rearrange first.tif targets.txt").stderr
    assert slmctl("rearrange first.tif targets.txt --detector detector.npz").exit_code == 0
    shoot("second.tif")
    after = json.loads(slmctl("atoms read second.tif --json").stdout)
    assert np.flatnonzero(after["occupied"]).tolist() == [1, 2, 5, 6]
    assert not any(after["estimated"])
    assert slmctl("rearrange second.tif targets.txt --detector detector.npz").exit_code == 0


@pytest.mark.slow
def test_two_rounds_into_targets_that_are_not_loading_sites(slm_rig, atoms, tmp_path, monkeypatch):
    def slmctl(line):
        result = CliRunner().invoke(app, ["--connect", slm_rig.endpoint, *line.split()])
        assert result.exit_code == 0, result.output
        return result

    def shoot():
        """Save two exposures, of which the second has the atoms. Give the traps that hold one."""
        np.save("shot.npy", [np.full((48, 56), 100), atoms.image()])
        traps_um = slm_rig.client.get_traps().positions_um[:, :2] + OFFSET_UM
        return (cdist(traps_um, atoms.positions_um[:, :2]).min(axis=1) < 0.3).tolist()

    def loaded(probability):
        atoms.load(SITES_UM + OFFSET_UM, probability)
        return atoms.image()

    monkeypatch.chdir(tmp_path)
    np.save("run.npy", [loaded(0.5) for _ in range(50)])
    slmctl("atoms calibrate run.npy --angle-deg 100 --mirrored")
    (tmp_path / "targets.txt").write_text("1 1\n1 1\n")
    sort = "rearrange shot.npy targets.txt --spacing-um 4 --center-um 19.6 18.2 --frame 1"
    targets_um = lattice(2, 2, 4.0) - 22 + [19.6, 18.2]
    assert cdist(targets_um, SITES_UM).min() > 1.5
    loaded([1, 0, 1, 1, 0, 1, 0, 1, 1, 0, 0, 1])
    shoot()
    assert "estimated" not in slmctl(f"{sort} --detector detector.npz --keep-spare").stderr
    assert shoot() == 7 * [True]

    # One target loses its atom. Loading again puts the others back where they are.
    kept = cdist(atoms.positions_um[:, :2], [targets_um[3] + OFFSET_UM])[:, 0] > 1
    assert atoms.load(atoms.positions_um[kept], 1).sum() == 6
    truth = shoot()
    read = slmctl("atoms read shot.npy --frame 1 --showing --json")
    second = json.loads(read.stdout)
    assert second["occupied"] == truth == [True, True, True, False, True, True, True]
    assert second["ids"] == slm_rig.client.get_traps().ids.tolist()
    assert all(second["estimated"][:4])
    assert "estimated thresholds" in read.stderr

    assert "estimated thresholds" in slmctl(f"{sort} --detector detector.npz").stderr
    assert shoot() == 4 * [True]
    assert cdist(targets_um + OFFSET_UM, atoms.positions_um[:, :2]).min(axis=1).max() < 0.3
    offline = "atoms read shot.npy --frame 1 --traps targets.txt --spacing-um 4"
    table = slmctl(f"{offline} --center-um 19.6 18.2").stdout.split()
    assert table == ["id,occupied", "0,1", "1,1", "2,1", "3,1"]
