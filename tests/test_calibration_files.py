from functools import partial

import h5py
import numpy as np
import pytest
from PIL import Image

import oracle
from labfiles import ARCHIVES, CONTAINERS, mat_5, mat_73, npz, xlsx
from slmclient import FileWarning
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
    "a.npz": lambda path: npz(path, flatness_waves=GREYS / 256, wavelength_nm=813),
    "greys.mat": lambda path: mat_5(path, correction=GREYS),
    "radians.mat": lambda path: mat_73(path, correction=GREYS * (np.pi / 128)),
    "radians.xlsx": lambda path: xlsx(path, Map=GREYS * (np.pi / 128)),
    "santec.xlsx": lambda path: xlsx(path, Map=[row.split(",") for row in santec().split()]),
    "radians.csv": lambda path: np.savetxt(path, GREYS * (np.pi / 128), delimiter=","),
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
        (lambda path: mat_5(path, correction=GREYS.astype(float)), "more like grey levels"),
        (lambda path: npz(path, at_780=GREYS, at_813=GREYS), "at_780, at_813 could be a map"),
        (lambda path: path.write_text("0.5,1,2\n0.5,1"), "line 2 has 2 of 3"),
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


LEVELS = np.arange(256)
WAVES = (LEVELS / 200) ** 1.8  # one wave at grey 200


def two_columns(path, values, greys=LEVELS, header=""):
    np.savetxt(path, np.column_stack([greys, values]), "%.5f", ",", header=header, comments="")
    return path


def test_a_table_without_a_heading_takes_its_unit_from_the_caller(tmp_path):
    path = two_columns(tmp_path / "table.csv", WAVES * (LEVELS <= 200))
    assert read_phase_table_rad(path, "waves")[200].tolist() == [200, 2 * np.pi]
    two_columns(path, WAVES * (LEVELS <= 180))  # these zeros are not a whole wave
    assert read_phase_table_rad(path, "waves")[-1] == pytest.approx(
        [180, 2 * np.pi * 0.9**1.8], 1e-4
    )
    with pytest.raises(ValueError, match="must be rad, waves"):
        read_phase_table_rad(path, "turns")


def test_tables_in_every_container_and_shape(tmp_path):
    path, expected = tmp_path / "table", np.column_stack([LEVELS, 2 * np.pi * WAVES])
    rows = [f"{grey},{grey},{phase}\n" for grey, phase in enumerate(expected[:, 1])]
    writers = [
        *(partial(write, path, lut=expected) for write in CONTAINERS),
        *(partial(write, path, lut=expected.T) for write in ARCHIVES),
        *(partial(write, path, phase_waves=WAVES) for write in ARCHIVES),
        partial(npz, path, phase_deg=360 * WAVES, grey=LEVELS),
        partial(xlsx, path, Table=[["Phase (waves)"], *WAVES]),
        partial(path.write_text, ",grey,phase\n" + "".join(rows)),
        partial(path.write_text, ",0,1\n" + "".join(rows)),
    ]
    for write in writers:
        write()
        np.testing.assert_allclose(read_phase_table_rad(path), expected)


@pytest.mark.parametrize(
    ("step", "noise", "error_waves"), [(1, 0, 0.001), (1, 0.02, 0.02), (8, 0.005, 0.02)]
)
@pytest.mark.parametrize("waves", [WAVES, LEVELS / 110, 1.1 * np.sin(LEVELS / 170) ** 2])
def test_a_gratings_power_gives_the_phase(tmp_path, waves, step, noise, error_waves):
    power = np.sin(np.pi * waves) ** 2 + np.random.default_rng(0).normal(0, noise, 256)
    path = two_columns(tmp_path / "power.csv", 0.3 + 4 * power[::step], LEVELS[::step])
    greys, phases_rad = read_phase_table_rad(path, "grating_power").T
    assert greys.tolist() == list(range(257 - step))
    assert np.abs(phases_rad / (2 * np.pi) - waves[: len(greys)]).max() < error_waves


def test_a_gratings_power_is_not_mistaken(tmp_path):
    path, power = tmp_path / "power.csv", 5 * np.sin(np.pi * WAVES) ** 2
    with pytest.raises(ValueError, match="--phase-table-unit grating_power"):
        read_phase_table_rad(two_columns(path, power, header="grey,power (mW)"))
    with pytest.warns(FileWarning, match="rises and falls"):
        read_phase_table_rad(two_columns(path, power))
    noise = np.random.default_rng(0).random(256) * (LEVELS > 0)
    for values, message in [(5 - power, "zeroth"), (WAVES, "its peak"), (noise, "does not follow")]:
        with pytest.raises(ValueError, match=message):
            read_phase_table_rad(two_columns(path, values), "grating_power")


@pytest.mark.parametrize("write", CONTAINERS)
def test_a_beam_is_dark_where_it_was_too_dim_to_measure(tmp_path, write):
    beam = np.exp(-np.sum((np.indices((9, 12)) - 4.6) ** 2, axis=0) / 16)
    write(path := tmp_path / "beam", beam=np.where(beam > 0.1, beam, np.nan))
    np.testing.assert_allclose(read_beam_amplitude(path), beam * (beam > 0.1))
    write(path, beam=np.where(beam < 0.9, beam, np.nan))
    with pytest.raises(ValueError, match="NaN where the beam is bright"):
        read_beam_amplitude(path)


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
