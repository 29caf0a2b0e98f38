import h5py
import numpy as np
import pytest
from PIL import Image

import oracle
from slmclient.calibration_files import (
    read_beam_amplitude,
    read_correction_waves,
    read_phase_table_rad,
)
from slmserver.testing import simulated_rig

GREYS = np.random.default_rng(0).integers(0, 256, (6, 9), np.uint8)


def santec(separator=","):
    rows = [["Y/X", *range(9)], *([k, *row] for k, row in enumerate(4 * GREYS.astype(int)))]
    return "".join(separator.join(map(str, row)) + "\r\n" for row in rows)


def hdf5(path, **datasets):
    with h5py.File(path, "w") as file:
        for name, values in datasets.items():
            file[name] = values


WRITERS = {
    "a.bmp": lambda path: Image.fromarray(GREYS).convert("RGB").save(path),
    "a.csv": lambda path: path.write_text(santec()),
    "excel.csv": lambda path: path.write_text(santec(";"), "utf-16"),
    "greys.npy": lambda path: np.save(path, GREYS),
    "radians.npy": lambda path: np.save(path, GREYS * (np.pi / 128)),
    "a.h5": lambda path: hdf5(path, **{"__meta__/source/phase": GREYS * (-np.pi / 128)}),
}


@pytest.mark.parametrize("name", WRITERS)
def test_every_kind_of_flatness_map(tmp_path, name):
    WRITERS[name](tmp_path / name)
    np.testing.assert_allclose(read_correction_waves(tmp_path / name), GREYS / 256, atol=1e-6)


@pytest.mark.parametrize(
    ("write", "message"),
    [
        (lambda path: path.write_text(santec()[:-20]), "every row must be numbers"),
        (lambda path: path.write_text(santec().replace("\n3,", "\n4,")), "in order"),
        (lambda path: path.write_text("Y/X,0\n0,1024"), "0 to 1023"),
        (lambda path: path.write_text("1,2\n3,4"), "starts with Y/X"),
        (lambda path: path.write_bytes(b"BM broken"), "damaged"),
        (lambda path: hdf5(path, phase=np.zeros((1, 3, 3)), superpixel_size=9), "raw wavefront"),
        (lambda path: hdf5(path, phase=GREYS, display=GREYS), "saved hologram"),
        (lambda path: hdf5(path, M=np.eye(2)), "no phase map"),
        (lambda path: np.save(path, GREYS.astype(int)), "8-bit"),
    ],
)
def test_a_bad_map_is_explained(tmp_path, write, message):
    write(path := tmp_path / "map.npy")
    with pytest.raises(ValueError, match=message):
        read_correction_waves(path)


def test_a_file_that_slmsuite_saved_has_the_effect_it_has_there(need, tmp_path, recwarn):
    try:
        from slmsuite.hardware.slms.simulated import SimulatedSLM
    except ImportError:
        need(False, "the extra slmsuite")
    slm = SimulatedSLM((9, 6), gpu=False)
    plain = slm.set_phase(np.full((6, 9), 1.0)).astype(int)
    slm.source["phase"], slm.source["amplitude"] = GREYS * (np.pi / 128), GREYS + 1.0
    added = slm.set_phase(np.full((6, 9), 1.0)) - plain
    path = slm.save(str(tmp_path))
    np.testing.assert_array_equal(np.rint(256 * read_correction_waves(path)) % 256, added % 256)
    np.testing.assert_array_equal(read_beam_amplitude(path), GREYS + 1.0)


@pytest.mark.parametrize(
    "text",
    [
        "0 0\n100 3.14159\n255 6.28318",
        "Measured at 25 deg C\ngrey,phase_rad\n0,0\n100,3.14159\n255,6.28318",
        "Grey;Phase (waves)\n0;0\n100;0,5\n255;1",
        "level\tphase / pi\n0\t0\n100\t1\n255\t2",
        "phase (rad),grey\n0,0\n3.14159,100\n6.28318,255",
        "grey,phase/2pi\n0,0\n100,0.5\n255,1",
        "grey,phase [deg]\n0,0\n100,180\n255,360",
    ],
)
def test_phase_tables_in_any_unit(tmp_path, text):
    (path := tmp_path / "table.csv").write_text(text)
    expected = [[0, 0], [100, np.pi], [255, 2 * np.pi]]
    np.testing.assert_allclose(read_phase_table_rad(path), expected, rtol=1e-5)


def test_a_meadowlark_lut_is_never_applied_in_software(tmp_path):
    (path := tmp_path / "slm.LUT").write_text("0 800\n255 1900")
    with pytest.raises(ValueError, match=r"driver\.lut_file only"):
        read_phase_table_rad(path)


def test_a_config_with_every_layer_gives_good_traps_on_the_panel_it_describes(tmp_path):
    rows, columns = np.indices((96, 128))
    np.save(tmp_path / "flat.npy", np.sin(rows * columns / 900))
    Image.fromarray((6e4 * np.exp(-(((rows + columns - 100) / 70) ** 2))).astype("u2")).save(
        tmp_path / "beam.png"
    )
    np.savetxt(tmp_path / "table.txt", [[grey, 7 * (grey / 255) ** 1.3] for grey in range(256)])
    (tmp_path / "lab.toml").write_text(
        "[slm]\nwidth = 128\nheight = 96\n[calibration]\ncorrection_file = 'flat.npy'\n"
        "phase_table_file = 'table.txt'\nphase_sign = -1\nzernike_waves = [[2, 2, 0.4]]\n"
        "offset_um = [10, 0, 5]\nbeam_amplitude_file = 'beam.png'\naperture_radius_mm = 0.8\n"
        "camera_points = [[0, 0, -50, -50], [100, 0, 50, -50], [0, 100, -50, 50]]"
    )
    with simulated_rig(tmp_path / "lab.toml") as rig:
        traps_um = oracle.scattered(9, reach_um=(70, 70, 0))
        assert rig.client.set_traps(traps_um).efficiency > 0.8
        light = rig.slm.intensity(traps_um + [10, 0, 5])
        np.testing.assert_allclose(light, rig.client.get_traps().intensities, rtol=2e-3)
        np.testing.assert_allclose(rig.client.from_camera([60, 50]), [[10, 0]], atol=1e-9)
