"""A detector reads traps at places where it never saw an atom, on images whose truth is known."""

import numpy as np
import pytest

from fluorescence import Microscope, infidelity, lattice, sorted_shots
from slmclient.imaging import ImageError, fit_detector

LOADING = lattice(6, 6)
BETWEEN = lattice(4, 4, 3.7) + 6.5
CHAIN = lattice(10, 1)


def calibrated(loading_um, others_um, hint=True, **flaws):
    """A microscope that sees both sets of traps, and a detector that has seen only the first."""
    traps_um = np.vstack([loading_um, others_um])
    scope = Microscope(traps_um, dead=range(len(loading_um), len(traps_um)), **flaws)
    images, mirrored = scope.shots(60)[0], scope.mirrored if hint else None
    return scope, fit_detector(images, loading_um, angle_deg=scope.angle_deg, mirrored=mirrored)


def errors(detector, scope, first):
    images, truth = sorted_shots(scope, first, 40)
    return infidelity(np.array([detector.occupied(image) for image in images]), truth)


@pytest.mark.parametrize(
    ("loading_um", "targets_um", "flaws"),
    [
        (LOADING, BETWEEN, {}),
        (LOADING, BETWEEN, {"mirrored": False, "hot_share": 0.02, "cosmic_rays": 1}),
        (LOADING, BETWEEN, {"photons": 5000, "stray_photons": 0, "read_noise": 0}),
        (LOADING, lattice(4, 4) + 7.3, {"width_px": 0.35, "px_per_um": 0.6}),
        (LOADING, lattice(7, 7, 2.5) + 5, {}),
        (lattice(4, 4), lattice(3, 4) + [24, 2], {}),
        (CHAIN, lattice(8, 1, 3.6) + [9, 0], {}),
        (CHAIN, lattice(3, 1) + [19, 6], {}),
    ],
    ids=["between", "hot", "clean", "one pixel", "dense", "beside", "chain", "off a chain"],
)
def test_targets_that_are_not_loading_sites(loading_um, targets_um, flaws):
    scope, detector = calibrated(loading_um, targets_um, **flaws)
    second = detector.select(targets_um)
    assert np.abs(second.sites_px - scope.sites_px[len(loading_um) :]).max() < 0.7
    assert second.estimated.all()
    assert "estimated thresholds" in second.warnings[0]
    assert errors(second, scope, len(loading_um)) < 0.003


def test_spare_atoms_keep_their_calibration_unless_a_target_is_beside_them():
    traps_um = np.array([[20, 20], [45, 45], [30, 30], [31.8, 30], [37.5, 22.5]])
    scope, detector = calibrated(LOADING, traps_um, photons=800)
    second = detector.select(traps_um)
    assert second.estimated.tolist() == [False, False, True, True, True]
    assert second.ids.tolist() == [0, 35, 14, -1, -1]
    np.testing.assert_array_equal(second.thresholds[:2], detector.thresholds[[0, 35]])
    assert second.warnings[0].startswith("3 of the 5 traps")
    assert errors(second, scope, len(LOADING)) == 0
    again = detector.select(LOADING[:1]).select(traps_um[-1:])  # it keeps the whole map
    np.testing.assert_allclose(again.sites_px[0], scope.sites_px[-1], atol=0.3)


def test_places_that_cannot_be_read_well_are_named():
    scope, detector = calibrated(lattice(3, 2), [[75, 20]])
    far = detector.select([[20, 20], [75, 20], [20, 900], [1e30, 0]])
    assert "2 of the 4 traps are outside the image" in far.warnings[1]
    assert "in doubt, such as the one at [75.0, 20.0] um" in far.warnings[2]
    assert far.occupied(scope.image(np.ones(7)))[[0, 2, 3]].tolist() == [True, False, False]
    for positions_um, message in [
        ([[20, 20], [20.9, 20]], r"\[20.9, 20.0\] um is too close"),
        ([[20, 20, 0], [20, 20, 6]], "behind"),
        ([[20, np.nan]], "numbers"),
    ]:
        with pytest.raises(ImageError, match=message):
            detector.select(positions_um)


@pytest.mark.parametrize("mirrored", [False, True])
def test_the_mirror_is_never_guessed(mirrored):
    beside_um, along_um = [[42, 26]], [[42.5, 20]]
    scope, detector = calibrated(CHAIN, along_um, hint=False, mirrored=mirrored)
    np.testing.assert_allclose(detector.select(along_um).sites_px[0], scope.sites_px[-1], atol=0.3)
    with pytest.raises(ImageError, match="--mirrored"):
        detector.select(beside_um)
    scope, detector = calibrated(
        np.delete(lattice(6, 2), 1, 0), beside_um, False, mirrored=mirrored
    )
    np.testing.assert_allclose(detector.select(beside_um).sites_px[0], scope.sites_px[-1], atol=0.4)


def test_one_site_gives_no_map():
    with pytest.raises(ImageError, match="no scale"):
        calibrated(lattice(1, 1), [[25, 20]])[1].select([25, 20])
