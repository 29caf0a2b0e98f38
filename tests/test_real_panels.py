"""Square pixels, crosstalk and flicker, judged on the masks by the oracle's sum over tiles."""

import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import oracle
from daemons import rig_in
from slmclient import RequestError
from slmserver.analysis.replay import replay
from slmserver.analysis.response import Response
from slmserver.cli.move_sources import Lab
from slmserver.config.tables import Config, validate
from slmserver.optics import Calibration, Optics, calibrated
from slmserver.optics.focal_plane import focal_plane
from slmserver.solver import Solver
from slmserver.testing import simulated_rig

# An objective of NA 0.5. A spot is 1.0 um wide, and the field of view 312 um.
LENS = {"wavelength_nm": 813.0, "focal_length_mm": 6.525, "beam_radius_mm": 2.625}
LAB, SMALL = Optics(width=384, height=384, **LENS), Optics(width=96, height=64)
PANEL = {"fill_factor": 0.95, "crosstalk_px": 0.2}
LAYERS = PANEL | {"two_pi_grey": 196, "top_grey": 255}
TRAPS_UM = oracle.grid(3, 2, 20.0)
RESPONSE = Response(refresh_ms=1, rise_ms=0.3, fall_ms=0.3)
UNEVEN_IN_MID_MOVE = pytest.mark.xfail(
    reason="an array centred on the zeroth order misses the 0.93 as it starts to move", strict=True
)
VERSION_2 = Path(__file__).parent / "data" / "state-v2"


def lab(layers, **solver):
    slm = {"width": 384, "height": 384}
    return simulated_rig({"slm": slm, "optics": LENS, "calibration": layers, "solver": solver})


def lattice(side, spacing_um=5.0, x_um=0.0):
    return oracle.grid(side, side, spacing_um) + [x_um - 3, -7, 0] + np.r_[1, 1, 0] * spacing_um / 2


def real(mask, positions_um, layers=PANEL, optics=LAB):
    phase_rad = mask * (2 * np.pi / layers.get("two_pi_grey", 256))
    if "fill_factor" not in layers:
        return oracle.Light(optics, positions_um, np.float32).field(phase_rad)
    pixels = layers["fill_factor"], layers.get("crosstalk_px", 0)
    return oracle.real_field(optics, phase_rad, positions_um, *pixels, cuts=8 if pixels[1] else 1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("side", "spacing_um", "x_um", "layers"),
    [
        (16, 4.0, 42.0, PANEL),
        (10, 14.4, 0.0, {"fill_factor": 0.95}),
        pytest.param(32, 4.5, 0.0, PANEL, marks=UNEVEN_IN_MID_MOVE),
    ],
)
def test_real_depths_are_even_and_the_replies_speak_of_them(side, spacing_um, x_um, layers):
    sites_um = lattice(side, spacing_um, x_um)
    with lab(layers) as rig:
        client = rig.client

        def check_at_rest(positions_um):
            field = real(client.get_mask(), positions_um, layers)
            assert oracle.uniformity(field) >= 0.98
            np.testing.assert_allclose(client.get_traps().intensities, abs(field) ** 2, rtol=0.02)
            return pytest.approx(np.sum(abs(field) ** 2), abs=0.02)

        assert client.set_traps(sites_um).efficiency == check_at_rest(sites_um)
        client.set_traps(sites_um * 1.004)
        assert client.set_traps(sites_um * 1.004).efficiency == check_at_rest(sites_um * 1.004)
        end_um = sites_um + np.random.default_rng(0).uniform(-1, 1, sites_um.shape) * [1, 1, 0]
        move = client.move(end_um, prepare=True)
        for index in range(move.frames - 1):
            traps = client.get_traps(move, index)
            field = real(client.get_mask(move, index), traps.positions_um, layers)
            assert oracle.uniformity(field) >= 0.93
            assert traps.intensities.sum() == pytest.approx(np.sum(abs(field) ** 2), abs=0.02)
        client.arm(move, "none")
        client.wait(move)
        check_at_rest(end_um)


def test_an_array_around_the_zeroth_order_allows_for_its_mirror_image_and_warns():
    solver, sites_um = Solver(LAB, calibration=Calibration(**PANEL)), lattice(8)
    assert solver.update(sites_um).warnings == ()
    steps_um = np.random.default_rng(0).uniform(-0.2, 0.2, sites_um.shape) * [1, 1, 0]
    frame = solver.update(sites_um + steps_um)
    assert oracle.uniformity(real(frame.mask, frame.positions_um)) > 0.9
    assert "surround the zeroth order" in frame.warnings[0]


def test_the_held_efficiency_is_that_of_the_real_light():
    parking = {"hold_efficiency": 0.4, "parking_um": [[-70.0, 61.0], [-63.0, -72.0]]}
    frame = Solver(LAB, calibration=Calibration(**PANEL), **parking).update(lattice(8, 5.0, 50))
    field = real(frame.mask, frame.positions_um)
    assert np.sum(abs(field) ** 2) == pytest.approx(0.4, abs=0.02)


@pytest.mark.parametrize("layers", [PANEL, {"fill_factor": 0.8}])
def test_the_picture_is_of_the_real_light(layers):
    mask = np.random.default_rng(0).integers(0, 256, SMALL.shape, np.uint8)
    optics = calibrated(SMALL, Calibration(**layers))
    for window_um in (None, [20.0, 80.0, -70.0, -10.0]):
        image, (left, right, top, bottom) = focal_plane(optics, mask, 0.0, window_um)
        cells = np.random.default_rng(1).integers(0, len(image), (40, 2))
        at_um = [left, top] + (cells + 0.5) / len(image) * [right - left, bottom - top]
        expected = abs(real(mask, at_um, layers, SMALL)) ** 2
        np.testing.assert_allclose(image[*cells.T[::-1]], expected, atol=0.03 * expected.max())


def oracle_floor(masks, paths_um, layers):
    """Every grey runs straight to the next; a dip counts from the dimmer frame's mean depth."""
    still = [abs(real(*frame, layers)) ** 2 for frame in zip(masks, paths_um, strict=True)]
    dips = []
    for k in range(1, len(masks)):
        light = [still[k]]
        for part in (0.35, 0.5, 0.65):
            between = (x[k - 1] + part * (x[k] - x[k - 1]) for x in (masks, paths_um))
            light.append(abs(real(*between, layers)) ** 2)
        dips.append(np.min(light) / min(still[k - 1].mean(), still[k].mean()))
    return min(dips), still


@pytest.mark.slow
@pytest.mark.parametrize(
    ("low_flicker", "layers", "least", "most"),
    [
        (False, {}, 0.5, 0.7),
        (True, {}, 0.78, 1),
        (True, {"two_pi_grey": 196, "top_grey": 255}, 0.82, 1),
    ],
)
def test_the_floor_of_a_rearrangement(low_flicker, layers, least, most):
    occupied = np.isin(np.arange(256), np.random.default_rng(0).choice(256, 128, replace=False))
    with lab(layers, low_flicker=low_flicker) as rig:
        client = rig.client
        client.set_traps(lattice(16, x_um=60))
        move = client.rearrange(occupied, lattice(10, x_um=60), prepare=True)
        frames = [(client.get_mask(), client.get_traps())]
        frames += [
            (client.get_mask(move, k), client.get_traps(move, k)) for k in range(move.frames)
        ]
    paths_um = [t.positions_um[np.intersect1d(t.ids, move.ids, True, True)[1]] for _, t in frames]
    floor, still = oracle_floor([mask.astype(np.float32) for mask, _ in frames], paths_um, layers)
    efficiency = min(light.sum() for light in still[10:])  # after the fade
    print(f"{floor=} {move.floor=} {efficiency=}")
    assert least <= floor <= most
    assert efficiency >= 0.76
    assert move.floor == pytest.approx(floor, abs=0.05)
    assert move.depth_change == pytest.approx(still[-1].sum() / still[0].sum(), rel=0.01)
    assert any("hold_efficiency" in warning for warning in move.warnings)


def test_without_the_layers_pixels_are_points():
    plain = Solver(SMALL).update(TRAPS_UM)
    np.testing.assert_allclose(
        plain.field, oracle.mask_field(SMALL, plain.mask, TRAPS_UM), atol=1e-3
    )
    spare = Solver(SMALL, calibration=Calibration(top_grey=255)).update(TRAPS_UM)
    np.testing.assert_array_equal(spare.mask, plain.mask)


def test_the_zeroth_order_is_warned_of_on_a_real_panel(tmp_path):
    def warned(reply):
        return any("zeroth order" in warning for warning in reply.warnings)

    ends_um = [[-40, 0.2], [30, 40]]
    with rig_in(tmp_path, calibration={"offset_um": [20.0, 0.0]}) as rig:
        client = rig.client
        for layers in ({"off": "fill_factor"}, {"fill_factor": 0.95}):
            client.calibrate(**layers)
            assert warned(client.set_traps([[-20, 0], [30, 40]])) == ("off" not in layers)
            assert not warned(client.set_traps([[0, 0], [30, 40]]))
            assert warned(client.move(ends_um, prepare=True)) == ("off" not in layers)
        assert not warned(client.move(ends_um, prepare=True, detour=True))


def test_layers_change_at_run_time_and_survive_a_restart(tmp_path):
    bad = [{"fill_factor": 95}, {"fill_factor": 0}, {"crosstalk_px": -0.1}, {"crosstalk_px": 3}]
    with rig_in(tmp_path) as rig:
        client = rig.client
        client.set_traps(TRAPS_UM)
        layers, mask = client.calibrate(**LAYERS), client.get_mask()
        assert oracle.uniformity(real(mask, TRAPS_UM, LAYERS, SMALL)) >= 0.98
        for values in [*bad, {"top_grey": 256}, {"top_grey": 100}, {"top_grey": 200.5}]:
            with pytest.raises(RequestError, match=next(iter(values))):
                client.calibrate(**values)
        np.testing.assert_array_equal(client.get_mask(), mask)
    with rig_in(tmp_path) as rig:
        assert {key: rig.client.get_calibration()[key] for key in LAYERS} == LAYERS
        assert {key: layers[key] for key in LAYERS} == LAYERS
        np.testing.assert_array_equal(rig.client.get_mask(), mask)


def leave_a_boosted_frame(folder):
    """tests/data/state-v2 was made with this."""
    with rig_in(folder, solver={"low_flicker": True}) as rig:
        rig.client.calibrate(**LAYERS)
        rig.client.set_traps(TRAPS_UM)
        rig.client.set_traps(TRAPS_UM * 1.03)


def test_a_state_of_format_2_opens_whole(tmp_path):
    shutil.copytree(VERSION_2, tmp_path, dirs_exist_ok=True)
    with np.load(VERSION_2 / "state.npz") as saved:
        mask, boosts = saved["shown.mask"], saved["shown.boosts"]
    with rig_in(tmp_path, solver={"low_flicker": True}) as rig:
        np.testing.assert_array_equal(rig.slm.frames[-1].mask, mask)
        light = abs(real(mask, TRAPS_UM * 1.03, LAYERS, SMALL)) ** 2
        assert rig.client.get_traps().intensities.sum() == pytest.approx(light.sum(), abs=0.02)
        assert rig.client.set_traps(TRAPS_UM * 1.04).q_min > 0.8
    assert boosts.max() > 1


def test_a_report_reads_a_daemon_with_the_layers():
    tables = {"slm": {"width": 96, "height": 64}, "calibration": PANEL}
    with simulated_rig(tables) as rig:
        rig.client.set_traps(TRAPS_UM)
        move = rig.client.move(TRAPS_UM + [2, 0, 0], prepare=True)
        source = Lab(validate(Config, tables), "linear").from_daemon(rig.client, move.sequence)
        seen = replay(
            SMALL, Calibration(**PANEL), RESPONSE, source.move.frames, np.arange(6), ["grey_range"]
        )
    depths = seen.transients["grey_range"].wells.intensities[:, 0, 0]
    first = real(rig.slm.frames[-1].mask, TRAPS_UM, optics=SMALL)
    np.testing.assert_allclose(depths, abs(first) ** 2, rtol=0.02)


def test_slmctl_sets_the_layers(tmp_path):
    flags = [f"--{key.replace('_', '-')}={value}" for key, value in LAYERS.items()]
    with rig_in(tmp_path) as rig:
        command = [sys.executable, "-m", "slmclient", "--connect", rig.endpoint, "calibrate"]
        subprocess.run([*command, *flags], check=True, timeout=120)
        assert {key: rig.client.get_calibration()[key] for key in LAYERS} == LAYERS
