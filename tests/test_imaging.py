"""Detectors, on simulated images whose truth is known."""

import re
from pathlib import Path

import numpy as np
import pytest

from fluorescence import CAMERAS, Microscope, box_errors, infidelity, lattice
from slmclient.imaging import Detector, ImageError, OrientationError, fit_detector

DATA = Path(__file__).parent / "data"
SMALL = lattice(5, 4)
MARKED = np.delete(lattice(5, 5), 1, axis=0)
RING = 15 * np.array([[np.cos(a), np.sin(a)] for a in np.arange(14) * np.pi / 7])
HEXAGON = [
    [5 * i + 2.5 * j, 4.33 * j] for i in range(-2, 3) for j in range(-2, 3) if abs(i + j) < 3
]


def fitted(scope, shots=60):
    hint = {"angle_deg": scope.angle_deg + 3, "mirrored": scope.mirrored}
    return fit_detector(scope.shots(shots)[0], scope.traps_um, **hint)


def errors(detector, scope, shots=40):
    images, truth = scope.shots(shots)
    return infidelity(np.array([detector.occupied(image) for image in images]), truth)


@pytest.fixture(scope="module")
def marked():
    scope = Microscope(MARKED, dead=(7, 12), angle_deg=-140)
    return scope, fit_detector(scope.shots(60)[0], MARKED, 100 + np.arange(24))


def test_an_array_without_symmetry_needs_no_answer(marked):
    scope, detector = marked
    assert detector.mirrored
    assert detector.angle_deg == pytest.approx(-140, abs=1)
    assert np.abs(detector.sites_px - scope.sites_px).max() < 0.4
    assert errors(detector, scope) == 0
    (warning,) = detector.warnings
    assert "no clear atom" in warning
    assert warning.endswith("id 107, 112")
    live = np.isfinite(detector.fidelities)
    assert np.flatnonzero(~live).tolist() == [7, 12]
    core_counts = 2.2 * scope.photons * scope.brightness
    np.testing.assert_allclose(detector.atom_counts[live], 0.9 * core_counts[live], rtol=0.12)
    assert detector.occupied(scope.image(np.ones(24))).all()  # should the dead ones load after all


@pytest.mark.parametrize(
    ("traps_um", "ways"),
    [
        (lattice(3, 3), 8),
        (SMALL, 4),
        (HEXAGON, 12),
        (RING, 28),
        (lattice(9, 1), 2),
        (lattice(2, 1), 2),
    ],
    ids=["square", "oblong", "hexagon", "ring", "line", "pair"],
)
def test_a_symmetric_array_asks(traps_um, ways):
    scope = Microscope(np.array(traps_um), angle_deg=31, mirrored=ways == 4)
    images = scope.shots(40)[0]
    with pytest.raises(OrientationError, match=f"in {ways} ways") as asked:
        fit_detector(images, traps_um)
    choices = [each for each in asked.value.choices if each["mirrored"] == scope.mirrored]
    (right,) = [each for each in choices if abs(each["angle_deg"] - 31) < 3]
    detector = fit_detector(images, traps_um, **right)
    assert np.abs(detector.sites_px - scope.sites_px).max() < 0.5


def test_one_trap():
    scope = Microscope(lattice(1, 1))
    assert errors(fit_detector(scope.shots(40)[0], [20, 20]), scope) == 0


def test_an_answer_that_the_images_contradict_or_that_is_half_way_is_refused():
    images = Microscope(SMALL, angle_deg=0).shots(40)[0]
    with pytest.raises(OrientationError, match="contradict"):
        fit_detector(images, SMALL, angle_deg=90, mirrored=True)
    images = Microscope(lattice(3, 3), angle_deg=0).shots(40)[0]
    with pytest.raises(OrientationError, match="in 2 ways"):
        fit_detector(images, lattice(3, 3), angle_deg=44, mirrored=True)


def test_a_dead_edge_leaves_the_shift_open():
    scope = Microscope(traps_um := lattice(4, 6), dead=range(4))
    images, hint = scope.shots(40)[0], {"angle_deg": 90, "mirrored": True}
    with pytest.raises(OrientationError, match="in 2 ways"):
        fit_detector(images, traps_um, **hint)
    detector = fit_detector(images, traps_um, known_px={9: scope.sites_px[9] + 1.5}, **hint)
    assert np.abs(detector.sites_px - scope.sites_px).max() < 0.6


def test_atoms_where_no_trap_is_and_traps_out_of_view_are_named():
    scope = Microscope(np.vstack([MARKED, [[10, 31]]]), angle_deg=0, mirrored=False)
    traps_um = np.vstack([MARKED, [[62, 30]]])
    detector = fit_detector(scope.shots(50)[0], traps_um)
    assert np.abs(detector.sites_px - scope.sites_px)[:-1].max() < 0.4
    assert "outside the image: id 24" in detector.warnings[0]
    named_px = re.fullmatch(r"atoms also .* \((\d+), (\d+)\)", detector.warnings[1]).groups()
    np.testing.assert_allclose(list(map(int, named_px)), scope.sites_px[-1], atol=0.7)
    assert not detector.occupied(scope.image(np.ones(25)))[-1]


BACKGROUNDS = {
    "rows": lambda random, y, x: random.normal(0, 8, y.shape),
    "columns": lambda random, y, x: random.normal(0, 8, x.shape),
    "rolling bands": lambda random, y, x: 14 * np.sin(0.8 * y + random.uniform(0, 7)),
    "a glow at the edge": lambda random, y, x: random.uniform(0, 90) * np.exp(-x / 1.5),
}


@pytest.mark.parametrize("background", BACKGROUNDS)
def test_a_changing_background_is_not_taken_for_atoms_but_hides_none(background):
    scope = Microscope(np.vstack([MARKED, [[12, 31]]]), photons=150)
    y, x = np.indices(scope.shape, sparse=True)
    images = [each + BACKGROUNDS[background](scope.random, y, x) for each in scope.shots(60)[0]]
    (named_px,) = re.findall(r"\((\d+), (\d+)\)", fit_detector(images, MARKED).warnings[-1])
    np.testing.assert_allclose(list(map(int, named_px)), scope.sites_px[-1], atol=1)


@pytest.mark.parametrize("angle_deg", [90, 20])
@pytest.mark.parametrize("pattern", ["bands", "columns"])
def test_a_fixed_pattern_as_bright_as_the_atoms_hides_none(pattern, angle_deg):
    scope = Microscope(lattice(8, 8), angle_deg=angle_deg, seed=1)
    y, x = np.indices(scope.shape, sparse=True)
    offsets = 60 * (y % 8 < 2) if pattern == "bands" else scope.random.normal(0, 30, x.shape)
    images = scope.shots(60)[0] + offsets
    detector = fit_detector(images, scope.traps_um, angle_deg=angle_deg, mirrored=True)
    assert np.abs(detector.sites_px - scope.sites_px).max() < 0.6
    assert detector.warnings == ()


def test_a_trap_that_the_crop_cuts_is_no_stray_atom():
    scope = Microscope(MARKED, angle_deg=130, photons=600)
    images, left = scope.shots(50)[0], int(scope.sites_px[:, 0].min())
    for cut in (2, 3):
        warnings = fit_detector(images[:, :, left + cut :], MARKED).warnings
        assert "outside the image" in warnings[0]
        assert not any("no trap" in text for text in warnings)


@pytest.mark.parametrize(
    "flaws",
    [
        {"width_px": 0.35, "px_per_um": 0.6},
        {"width_px": 2.5, "px_per_um": 2.6, "photons": 600},
        {"px_per_um": 0.77},
        {"hot_share": 0.02, "cosmic_rays": 1},
        {"loading": 0.92, "poor_shots": 0},
        {"loading": 0.88, "poor_shots": 0, "photons": 3000},
        {"loading": 0.3, "poor_shots": 0.6},
        {"unevenness": 0.6, "photons": 400},
        {"margin_px": 2, "angle_deg": 180},
        {"photons": 5000, "stray_photons": 0, "read_noise": 0, "hot_share": 0},
    ],
    ids=lambda flaws: ",".join(f"{key}={value}" for key, value in flaws.items()),
)
def test_other_cameras_and_loadings(flaws):
    scope = Microscope(SMALL, **flaws)
    detector = fitted(scope)
    assert np.abs(detector.sites_px - scope.sites_px).max() < 0.6
    assert errors(detector, scope) < 0.003


@pytest.mark.slow
@pytest.mark.parametrize(
    ("camera", "most_ratio"), [("80 photons", 1.6), ("EMCCD, 40 photons", 2.5)]
)
def test_the_fidelity_is_near_the_truth_and_beats_box_sums(camera, most_ratio):
    scope = Microscope(lattice(6, 6), **CAMERAS[camera])
    detector, (images, truth) = fitted(scope, 100), scope.shots(400)
    wrong = infidelity(np.array([detector.occupied(image) for image in images]), truth)
    assert 0.6 < wrong / (1 - detector.fidelity) < most_ratio
    assert wrong < 0.7 * box_errors(scope, images, truth)


@pytest.mark.slow
def test_a_thousand_distorted_sites():
    dead = np.random.default_rng(0).choice(1024, 50, replace=False)
    scope = Microscope(lattice(32, 32), distortion=0.03, dead=dead)
    detector = fitted(scope)
    assert np.abs(detector.sites_px - scope.sites_px).max() < 0.6
    assert set(np.flatnonzero(np.isnan(detector.fidelities))) == set(dead)
    assert errors(detector, scope) < 3e-4


def test_a_cosmic_ray_a_gap_or_a_drifting_black_level_makes_no_atom(marked):
    scope, detector = marked
    truth = np.arange(24) % 2 == 1
    image = scope.image(truth) + 60.0
    columns, rows = np.rint(scope.sites_px).astype(int).T
    image[rows[:2], columns[:2]] = 9000
    image[rows[2:4], columns[2:4]] = np.nan
    np.testing.assert_array_equal(detector.occupied(image), truth)
    np.testing.assert_array_equal(detector.occupied(np.asfortranarray(image)), truth)


def test_an_image_unlike_the_calibration_is_refused(marked):
    scope, detector = marked
    with pytest.raises(ImageError, match="rows by columns"):
        detector.occupied(np.zeros((9, 9)))
    for value in (np.nan, 65535):
        with pytest.raises(ImageError, match="saturated"):
            detector.occupied(np.full(scope.shape, value))
    assert not detector.occupied(np.zeros(scope.shape)).any()  # a photon counter's empty shot


def test_dropped_frames_blinking_pixels_and_striped_rows():
    scope = Microscope(SMALL)
    random, (columns, rows) = scope.random, np.rint(scope.sites_px).astype(int).T
    blinking = random.random(scope.shape) < 0.005
    blinking[rows[3], columns[3]] = True

    def shots():
        images, truth = scope.shots(70)
        stripes = random.normal(0, 1.5, (70, scope.shape[0], 1))
        return images + stripes + 150 * blinking * (random.random(images.shape) < 0.3), truth

    images = shots()[0]
    images[0], images[9] = 0, 4095
    detector = fit_detector(images, SMALL, angle_deg=90, mirrored=True)
    assert "image 0, 9," in detector.warnings[-1]
    images, truth = shots()
    assert infidelity(np.array([detector.occupied(image) for image in images]), truth) < 0.003


@pytest.mark.slow
def test_four_dim_sites_on_a_large_sensor():
    scope = Microscope(lattice(2, 2), photons=100, margin_px=250)
    detector = fitted(scope, 40)
    assert np.abs(detector.sites_px - scope.sites_px).max() < 0.4
    assert detector.atom_width_px == pytest.approx(1.15, abs=0.15)


def test_selecting_sites(marked):
    scope, detector = marked
    image = scope.image(np.arange(24) == 5)
    assert detector.select(MARKED[[9, 5, 2]]).occupied(image).tolist() == [False, True, False]
    assert detector.select(MARKED[[9, 5]]).ids.tolist() == [109, 105]
    assert detector.select(MARKED[[9, 5]], [3, 4]).ids.tolist() == [3, 4]


def test_bad_stacks_and_traps():
    scope = Microscope(SMALL)
    images = scope.shots(30)[0]
    scattered = np.random.default_rng(0).uniform(0, 40, (20, 2))
    for stack, traps_um, message in [
        (images[:5], SMALL, "takes 20 or more"),
        (images[0], SMALL, "by shot, row and column"),
        ([images[0], images[1, 1:]], SMALL, "one size"),
        (images * np.nan, SMALL, "not finite"),
        (30 * [images[0]], SMALL, "all the same"),
        (scope.but(loading=0).shots(30)[0], SMALL, "only . sites"),
        (scope.but(loading=1, poor_shots=0).shots(30)[0], SMALL, "two peaks"),
        (images, scattered, "other traps"),
        (images, [[0, 0, 0], [0, 0, 5]], "behind one another"),
        (images, [], "N x 2"),
    ]:
        with pytest.raises(ImageError, match=message):
            fit_detector(stack, traps_um, angle_deg=90, mirrored=True)


def test_a_saved_detector_reads_alike_and_a_damaged_one_is_refused(marked, tmp_path):
    scope, detector = marked
    detector.save(path := tmp_path / "detector.npz")
    image, arrays = scope.shots(1)[0][0], dict(np.load(path))
    np.testing.assert_array_equal(Detector.load(path).signals(image), detector.signals(image))
    between = [each.select([[27.5, 32.5]]) for each in (detector, Detector.load(path))]
    assert between[0].signals(image) == between[1].signals(image)
    for changes, message in [
        ({"detector_version": 3}, "upgrade"),
        ({"weights": arrays["weights"][1:]}, "weights"),
        ({"thresholds": arrays["thresholds"] * np.nan}, "thresholds"),
        ({"dark_image": arrays["dark_image"][1:]}, "dark_"),
        ({"pixels": arrays["pixels"] + 10**6}, "outside"),
    ]:
        np.savez(path, **arrays | changes)
        with pytest.raises(ImageError, match=message):
            Detector.load(path)
    path.write_text("1,0,1")
    with pytest.raises(ImageError, match="not a detector"):
        Detector.load(path)


def test_a_detector_of_version_1_still_reads_its_image(tmp_path):
    detector = Detector.load(DATA / "detector-v1.npz")
    occupied = detector.occupied(np.load(DATA / "detector-v1-image.npy"))
    assert occupied.tolist() == [True, False, False, True, True, False]
    assert detector.ids.tolist() == [10, 11, 12, 13, 14, 15]
    np.testing.assert_array_equal(detector.positions_um[:, :2], lattice(3, 2))
    detector.select(lattice(2, 1)).save(tmp_path / "two.npz")
    assert Detector.load(tmp_path / "two.npz").ids.tolist() == [10, 11]
    with pytest.raises(ImageError, match=r"\[22.5, 22.5\] um .* version 1 .* calibrate again"):
        detector.select([[20, 20], [22.5, 22.5]])


def test_a_detector_of_version_2_still_reads_its_image():
    places_um = [[20, 20], [25, 20], [22.5, 28], [27.5, 28]]
    detector = Detector.load(DATA / "detector-v2.npz").select(places_um)
    occupied = detector.occupied(np.load(DATA / "detector-v2-image.npy"))
    assert occupied.tolist() == [True, False, False, True]
    assert detector.estimated.tolist() == [False, False, True, True]
