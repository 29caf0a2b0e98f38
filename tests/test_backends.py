import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import oracle
from slmserver.backends import HOST_BACKENDS, create_backend
from slmserver.backends.cpu.simd import LANES
from slmserver.motion.tasks import TASKS, make_task
from slmserver.optics import Calibration, Optics

SMALL = Optics(width=256, height=192)
OPTICS = {
    "paper": Optics(),
    "hamamatsu": Optics(width=1272, height=1024, pitch_um=12.5),
    "meadowlark": Optics(width=1920, height=1152, pitch_um=9.2),
    "odd": Optics(width=333, height=211),
    "tall": Optics(width=64, height=1500),
    "wide": Optics(width=3072, height=70, pitch_um=3.74, focal_length_mm=2),
    "off-centre": Optics(width=600, height=400, beam_radius_mm=2.5, beam_center_mm=(1.2, -0.7)),
    "narrow beam": Optics(width=600, height=400, beam_radius_mm=0.6, beam_center_mm=(-4.0, 2.0)),
}


def random_drive(count):
    return np.exp(2j * np.pi * np.random.default_rng(5).random(count))


def layout_for(optics, positions_um):
    return create_backend("cpu", optics, Calibration()).plan(positions_um).tables.layout.tables


def check_against_direct_sum(backend, optics, positions_um, threads=None):
    light = create_backend(backend, optics, Calibration(), threads).plan(positions_um)
    exact, drive = oracle.Light(optics, positions_um), random_drive(len(positions_um))
    ideal_rad = exact.phase(drive)
    np.testing.assert_allclose(light.project(drive), exact.field(ideal_rad), rtol=1e-3)

    mask, field = light.render(drive)
    assert (mask.shape, mask.dtype) == (optics.shape, np.uint8)
    np.testing.assert_allclose(field, exact.field(mask * np.pi / 128), rtol=1e-3)
    np.testing.assert_allclose(light.measure(mask), field, rtol=1e-5)
    grey_error = (mask - ideal_rad * 128 / np.pi + 128) % 256 - 128
    assert np.mean(np.abs(grey_error) < 0.6) > 0.995


@pytest.mark.parametrize("optics", OPTICS.values(), ids=OPTICS)
@pytest.mark.parametrize("depth_um", [0, 0.02, 25])
def test_any_panel_beam_and_depth(backend, optics, depth_um):
    positions_um = oracle.scattered(40, reach_um=(90, 90, depth_um))
    positions_um[10:, 2] = depth_um * (np.arange(30) % 2)  # ten traps between two planes
    check_against_direct_sum(backend, optics, positions_um)


@pytest.mark.parametrize("task", TASKS)
@pytest.mark.parametrize("part", [0, 0.37])
@pytest.mark.slow
def test_the_papers_tasks(backend, task, part):
    frames_um = make_task(task).frames_um
    check_against_direct_sum(backend, Optics(), frames_um[int(part * len(frames_um))])


def test_the_edges_of_the_field_of_view(backend):
    edge = SMALL.field_of_view_um / 2
    positions_um = np.array(
        [
            [edge, 3, 0],
            [-edge, 20, 0],
            [7, edge, 0],
            [1e-9, -50, 0],
            [-1e-9, 60, 0],
            [-edge, -edge, 40],
            [30, 30, -3000],
        ]
    )
    check_against_direct_sum(backend, SMALL, positions_um)


@pytest.mark.parametrize("width", [8, 9, 31, 96, 100, 160, 161, 480, 792, 800, 1080, 2000])
def test_every_kind_of_transform_length(backend, width):
    positions_um = np.array([[-50.3, 11.0, 0], [7.7, -60.0, 0], [71.1, 40.0, 12.0]])
    if width > 30:  # enough for a plane on the GPU
        positions_um = np.concatenate([positions_um, [[x, 80, 0] for x in (-90, -20, 33, 95)]])
    check_against_direct_sum(backend, Optics(width=width, height=13), positions_um)


@pytest.mark.parametrize("name", HOST_BACKENDS)
@pytest.mark.parametrize("width", [4160, 8192])
def test_the_widest_panels(name, width):
    optics = Optics(width=width, height=70, pitch_um=3.74, focal_length_mm=2)
    check_against_direct_sum(name, optics, oracle.scattered(40, reach_um=(90, 90, 2)))


def test_many_traps_each_at_its_own_depth(backend):
    positions_um = np.concatenate([oracle.scattered(600, 1, (x, 90, 300)) for x in (90, 60)])
    check_against_direct_sum(backend, Optics(width=320, height=160), positions_um)


@pytest.mark.parametrize("threads", [1, 3, 100])
def test_any_number_of_threads(threads):
    check_against_direct_sum("cpu", SMALL, oracle.scattered(30, reach_um=(90, 90, 9)), threads)


def test_one_backend_serves_plans_of_any_size_in_any_order(backend):
    backend = create_backend(backend, SMALL, Calibration())
    sets = [oracle.scattered(n, n, (80, 80, z)) for n, z in [(3, 0), (200, 900), (20, 0), (90, 5)]]
    lights = [backend.plan(positions_um) for positions_um in sets]
    for light, positions_um in 2 * list(zip(lights, sets, strict=True)):
        mask, field = light.render(random_drive(len(positions_um)))
        np.testing.assert_allclose(field, oracle.mask_field(SMALL, mask, positions_um), rtol=1e-3)


def test_one_trap_gives_the_blazed_grating_of_the_conventions(backend):
    """An eighth of the field of view along x is an eighth of a turn from column to column."""
    positions_um = np.array([[SMALL.field_of_view_um / 8, -SMALL.field_of_view_um / 16, 0]])
    mask, field = (
        create_backend(backend, SMALL, Calibration()).plan(positions_um).render(np.ones(1))
    )
    rows, columns = np.mgrid[:192, :256]
    np.testing.assert_array_equal(mask, (32 * (columns - 127.5) - 16 * (rows - 95.5)) % 256)
    assert field[0] == pytest.approx(1, abs=1e-4)


@pytest.mark.parametrize("two_pi_grey", [256, 218])
def test_calibration_is_added_before_scaling_and_counted_in_the_field(backend, two_pi_grey):
    optics, positions_um = Optics(width=203, height=150), oracle.scattered(12, reach_um=(80, 80, 5))
    positions_um[:8, 2] = 3
    correction = np.random.default_rng(1).uniform(-2, 2, optics.shape)
    calibration = Calibration(two_pi_grey=two_pi_grey, correction_waves=correction)
    exact, drive = oracle.Light(optics, positions_um), random_drive(12)
    light = create_backend(backend, optics, calibration).plan(positions_um)
    mask, field = light.render(drive)

    assert mask.max() == two_pi_grey - 1
    waves = mask / two_pi_grey - correction
    error_waves = (waves - exact.phase(drive) / (2 * np.pi) + 0.5) % 1 - 0.5
    assert np.mean(np.abs(error_waves) < 0.6 / two_pi_grey) > 0.995
    np.testing.assert_allclose(field, exact.field(2 * np.pi * waves), rtol=1e-3)
    np.testing.assert_allclose(light.measure(mask), field, rtol=1e-5)


def test_the_light_half_way_between_two_masks(backend):
    optics, positions_um = OPTICS["odd"], oracle.scattered(12, reach_um=(80, 80, 5))
    light = create_backend(backend, optics, Calibration()).plan(positions_um)
    first, _ = light.render(random_drive(12))
    for second in light.render(1j * random_drive(12))[0], first + np.uint8(9):
        exact = oracle.mask_field(optics, (first.astype(int) + second) // 2, positions_um)
        np.testing.assert_allclose(light.measure_midway(first, second), exact, rtol=0, atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("features", ["", "+avx,+avx2,+fma"], ids=["no AVX", "AVX2"])
def test_a_processor_with_narrower_vectors_gives_the_same_fields(features, kernel_folder):
    if features and LANES == 8:
        pytest.skip("every other test runs on these vectors")
    code = (
        "import oracle, test_backends as t\n"
        "t.check_against_direct_sum('cpu', t.SMALL, oracle.scattered(9, 0, (80, 80, 9)))\n"
        "t.test_traps_in_a_narrow_band_along_x('odd', 2)\n"
        "t.test_thousands_of_traps_in_one_plane(t.SMALL, 2)\n"
        "assert t.LANES == 8"
    )
    environment = os.environ | {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": features}
    # A folder of its own, or the other tests' daemons would wait for its turns at compiling.
    environment["NUMBA_CACHE_DIR"] = str(kernel_folder / f"generic{features}")
    here = Path(__file__).parent
    result = subprocess.run([sys.executable, "-c", code], cwd=here, env=environment, timeout=300)
    assert result.returncode == 0


@pytest.mark.parametrize("optics", [SMALL, OPTICS["odd"], OPTICS["off-centre"]], ids=str)
@pytest.mark.parametrize("traps_a_column", [1, 2])
@pytest.mark.slow
def test_thousands_of_traps_in_one_plane(optics, traps_a_column):
    """These go by strips. Some footprints wrap, and some strips are empty."""
    positions_um = oracle.grid(70, 70, 2.2) - [14, 0, 11]
    shifts_um = np.random.default_rng(0).uniform(-0.4, 0.4, (4900 // traps_a_column, 2))
    positions_um[:, :2] += np.tile(shifts_um, (traps_a_column, 1))
    light = create_backend("cpu", optics, Calibration()).plan(positions_um)
    assert len(light.tables.strips.tables.starts)
    exact, drive = oracle.Light(optics, positions_um), random_drive(4900)
    mask, field = light.render(drive)
    for ours, true in [
        (light.project(drive), exact.field(exact.phase(drive))),
        (field, exact.field(mask * np.pi / 128)),
        (light.measure(mask), field),
    ]:
        np.testing.assert_allclose(ours, true, rtol=0, atol=1e-3 * np.abs(true).mean())


@pytest.mark.parametrize("optics", [OPTICS["hamamatsu"], OPTICS["odd"]], ids=str)
def test_a_few_columns_at_many_depths(optics):
    """These go by segments of a row."""
    positions_um = oracle.grid(6, 6, 25.0)
    positions_um[:, 2] = np.arange(36) % 6 * 4e3 / optics.width
    assert len(layout_for(optics, positions_um).centres) > 1
    check_against_direct_sum("cpu", optics, positions_um)


@pytest.mark.parametrize("name", ["odd", "off-centre", "tall", "wide"])
@pytest.mark.parametrize("planes", [1, 2])
def test_traps_in_a_narrow_band_along_x(name, planes):
    """These have their pixels interpolated. Each band reaches just as far as its layout may."""
    optics = OPTICS[name]
    side_um, deep_um = optics.field_of_view_um, 3e3 * optics.spot_width_um[2]
    backend = create_backend("cpu", optics, Calibration())
    for reach in backend._arranger._highest_tilts or [0.1]:
        positions_um = oracle.scattered(24, 0, (side_um * reach, 0.4 * side_um, 0))
        positions_um[:2, 0] = np.array([-0.999, 0.999]) * reach * side_um
        positions_um[:, 0] += (0.45 - reach) * side_um
        positions_um[:, 2] = np.arange(24) % planes * deep_um
        assert (layout_for(optics, positions_um).spacing > 1) == (optics.width > 100)
        check_against_direct_sum("cpu", optics, positions_um, threads=2)


@pytest.mark.parametrize("count", [1, 2, 3])
def test_the_strong_ghosts_of_a_few_traps_do_not_alias_in_a_narrow_band(count):
    """Two traps have a ghost at three times their distance from the band's centre."""
    optics = Optics(width=600, height=48, beam_radius_mm=4.0)
    for tilt in np.linspace(0.2, 0.26, 7):  # in turns for each of 128 samples
        reach_um = tilt * optics.field_of_view_um * 125 / 600
        positions_um = np.array([[31 - reach_um, 7, 0], [31 + reach_um, 7, 0], [31, 7, 0]])[:count]
        light = create_backend("cpu", optics, Calibration()).plan(positions_um)
        mask, field = light.render(random_drive(count) * np.linspace(1, 1.1, count))
        np.testing.assert_allclose(field, oracle.mask_field(optics, mask, positions_um), rtol=1e-3)


def test_traps_a_hair_apart_in_x_or_z_are_not_taken_for_one_column():
    positions_um = oracle.grid(1, 12) + np.logspace(-13, -2, 12)[:, None] * [1, 0, 1]
    check_against_direct_sum(
        "cpu", SMALL, np.concatenate([positions_um, positions_um * [1, -1, 0] + [0, 2, 0]])
    )
