"""`tune` through the real daemon, judged in the true light of benches.py."""

import json
import tomllib
from importlib.util import find_spec

import numpy as np
import pytest
from typer.testing import CliRunner

from benches import SMALL_VIEW as VIEW
from benches import make_bench
from slmclient import Client, RequestError
from slmclient.cli import app
from slmclient.tuning import CameraError, TuningError, tune
from slmclient.tuning.camera import Camera
from slmserver.testing import simulated_rig

LOADING_UM = np.array([[x, y] for x in (20.0, 26.0, 32.0) for y in (-6.0, 0.0)])


@pytest.fixture
def bench():
    with make_bench(1, 128, **VIEW) as bench:
        yield bench


@pytest.fixture
def in_use(bench):
    """Layers that were changed at run time, and traps that have moved from the loading pattern."""
    client, ramp = bench.rig.client, np.linspace(-1, 1, 128)
    client.calibrate(correction_waves=0.2 * np.outer(ramp, ramp), two_pi_grey=230)
    client.set_traps(LOADING_UM)
    client.wait(client.move(LOADING_UM[:4] + 1, ids=range(4), step_um=1, fade_frames=1))
    before = client.get_calibration(maps=True)
    yield bench
    np.testing.assert_equal(client.get_calibration(maps=True), before)
    assert np.array_equal(client.get_traps().positions_um[:, :2], LOADING_UM[:4] + 1)
    assert (client.status().lease, client.holder, client.list_patterns()) == (None, None, [])
    client.reset()
    assert np.array_equal(client.get_traps().positions_um[:, :2], LOADING_UM)


def assert_tuned(bench):
    figures = bench.judge()
    assert figures["strehl"] > 0.95
    assert figures["error"] < 0.15
    assert figures["uniformity"] > 0.93


@pytest.mark.slow
def test_from_nothing_to_the_targets_and_into_a_config(tmp_path):
    with make_bench(3, 144, 128, real=True, **VIEW) as bench:
        client, zeroth = bench.rig.client, []

        def camera(exposure_s):
            phase_rad = 2 * np.pi * bench.truth.setup.grey_waves[client.get_mask()]
            zeroth.append(abs(np.exp(1j * phase_rad).mean()) ** 2)
            assert client.status().lease.startswith("tune")
            return bench.grab(exposure_s)

        result = tune(client, camera, 4095, out=tmp_path / "été", settle_s=0)
        assert result.exposures == len(zeroth) <= 150
        assert max(zeroth) < 0.3  # no mask is flat, or acts as if it were
        assert result.strehl_before == pytest.approx(0.2, abs=0.02)
        assert result.two_pi_grey == pytest.approx(bench.two_pi_grey, abs=1.5)
        assert result.crosstalk_px == pytest.approx(bench.truth.options.crosstalk_px, abs=0.02)
        assert client.get_calibration()["crosstalk_px"] == result.crosstalk_px
        assert (client.status().traps, result.warnings) == (36, [])
        assert_tuned(bench)
        applied = client.get_calibration(maps=True)

    assert "in force" in (result.folder / "index.html").read_text("utf-8")
    tables = tomllib.loads((result.folder / "calibration.toml").read_text("utf-8"))
    with simulated_rig({"slm": {"width": 144, "height": 128}, **tables}) as rig:
        loaded = rig.client.get_calibration(maps=True)
    assert applied["phase_table_rad"]
    for name, values in applied["maps"].items():
        np.testing.assert_allclose(loaded["maps"][name], values, atol=1e-5)
    np.testing.assert_allclose(loaded["camera_points"], applied["camera_points"], atol=1e-5)


@pytest.mark.slow
def test_the_commands_on_top_of_a_labs_own_layers(tmp_path, monkeypatch):
    """More grey is less phase here, so to the daemon the true plane is turned by half a turn."""
    layers = {"phase_sign": -1, "offset_um": [-15.0, 3.0, 2.0], "zernike_waves": [[2, 2, 0.1]]}
    with make_bench(4, 128, tables={"calibration": layers}, **VIEW) as bench:
        client = bench.rig.client
        monkeypatch.chdir(tmp_path)
        monkeypatch.syspath_prepend(tmp_path)  # so that the path is put back
        monkeypatch.setattr("builtins.our_bench", bench, raising=False)
        (tmp_path / "eye.py").write_text("print('opening')\ngrab = our_bench.grab\n")
        client.set_traps([[-5, 0], [-10, 5]])

        def slmctl(command):
            options = (
                f"--camera eye.py:grab --full-scale 4095 --settle-s 0 --connect {client.endpoint}"
            )
            result = CliRunner().invoke(app, [command, "--json", *options.split()])
            assert result.exit_code == 0, result.output
            return json.loads(result.stdout)

        reply = slmctl("tune")
        assert [str(path) for path in tmp_path.glob("tune-*")] == [reply["folder"]]
        assert client.get_traps().positions_um.tolist() == [[-5, 0, 0], [-10, 5, 0]]
        now = client.get_calibration()
        assert {name: now[name] for name in layers} == layers
        assert now["two_pi_grey"] == pytest.approx(bench.two_pi_grey, abs=1)
        assert_tuned(bench)

        true_um = bench.camera.to_um(bench.array_px())
        client.feedback(np.random.default_rng(0).permutation(np.linspace(0.9, 1.1, 36)))
        assert bench.spread(true_um) > 0.095
        assert slmctl("equalise")["spread_before"] == pytest.approx(0.1, abs=0.015)
        assert bench.spread(true_um) < 0.01


@pytest.mark.slow
@pytest.mark.parametrize("mishap", ["dimmer", "interrupt"])
def test_a_mishap_after_the_new_layers_are_applied_undoes_them(in_use, tmp_path, mishap):
    client = in_use.rig.client

    def camera(exposure_s):
        applied = client.get_calibration()["beam_amplitude"]
        if applied and mishap == "interrupt":
            raise KeyboardInterrupt
        return in_use.grab(exposure_s / 20 if applied else exposure_s)

    with pytest.raises(TuningError if mishap == "dimmer" else KeyboardInterrupt):
        tune(client, camera, 4095, out=tmp_path / "out", settle_s=0)
    written = [path.name for path in tmp_path.glob("out/*")]
    assert written == (["index.html"] if mishap == "dimmer" else [])


def faulty(bench, fault):
    images, noise = [], np.random.default_rng(0)

    def camera(exposure_s):
        images.append(bench.grab(exposure_s))
        if fault == "other light":
            scene = 2e6 * exposure_s * np.random.default_rng(1).random((64, 64))
            return noise.poisson(scene).clip(max=4095)
        if fault == "stops":
            return images[min(len(images) - 1, 12)]
        if fault == "late":
            masks.append(bench.rig.client.get_mask())
            bench.rig.slm.write(masks[-2] if len(masks) > 1 else masks[0])
            image = bench.grab(exposure_s)
            bench.rig.slm.write(masks[-1])
            return image
        return {
            "dark": lambda: bench.grab(0.0),
            "black": lambda: np.zeros((64, 64)),
            "saturated": lambda: bench.grab(1e3),
            "eight bits": lambda: images[-1] // 16,
            "sixteen bits": lambda: images[-1] * 16,
            "frozen": lambda: images[0],
            "colour": lambda: np.dstack([images[-1]] * 3),
            "none": lambda: None,
            "raises": lambda: 1 / 0,
        }[fault]()

    masks = []
    return camera


FAULTS = {
    "dark": "is dark",
    "black": "is dark",
    "saturated": "is saturated, even",
    "eight bits": "saturated at 255 counts",
    "sixteen bits": "above its full scale",
    "frozen": "is frozen",
    "stops": "is frozen",
    "late": "lags",
    "other light": "does not change with the mask",
    "colour": "2D array",
    "none": "2D array",
    "raises": "ZeroDivisionError",
}


@pytest.mark.parametrize(("fault", "message"), FAULTS.items(), ids=FAULTS)
def test_a_faulty_camera_is_named(in_use, tmp_path, fault, message):
    with pytest.raises(CameraError, match=message):
        tune(in_use.rig.client, faulty(in_use, fault), 4095, out=tmp_path / "out", settle_s=0)
    assert not (tmp_path / "out").exists()


def test_what_can_be_refused_at_once_shows_nothing(bench, tmp_path):
    client = bench.rig.client
    (tmp_path / "old.txt").touch()
    for out, message in ((tmp_path, "not empty"), (tmp_path / "old.txt", "cannot write")):
        with pytest.raises(TuningError, match=message):
            tune(client, bench.grab, 4095, out=out)
    with pytest.raises(CameraError, match="full scale"):
        tune(client, bench.grab, out=tmp_path / "out")
    with Client(client.endpoint, holder="the sequencer") as other:
        other.lease()
        with pytest.raises(RequestError, match="the sequencer"):
            tune(client, bench.grab, 4095, out=tmp_path / "out")
    for name, message in (("eye", "MODULE:NAME"), ("no_such:eye", "no_such"), ("math:pi", "3.14")):
        result = CliRunner().invoke(app, ["tune", "--camera", name, "--connect", client.endpoint])
        assert result.exit_code == 1
        assert message in result.stderr
    assert client.status().frame == 0


@pytest.mark.filterwarnings("ignore:::slmsuite")  # it warns on import if there is no CuPy
def test_an_slmsuite_camera_serves_as_it_is(bench, need):
    need(find_spec("slmsuite"), "slmsuite")
    from benches_slmsuite import BenchCamera

    bench.rig.client.set_traps(LOADING_UM)
    theirs = BenchCamera(bench)
    camera = Camera(theirs, None, 0, 1)
    assert 0.35 * 4095 < camera.expose(np.max).max() < 0.9 * 4095
    assert (camera.full_scale, theirs.seconds) == (4095, camera.exposure_s)


LIMITED = {"min_exposure_s": 35e-6, "max_exposure_s": 0.849, "lost_share": 0.02}


@pytest.fixture(scope="module")
def flawless_gain(tmp_path_factory):
    with make_bench(1, 128, **VIEW) as bench:
        out = tmp_path_factory.mktemp("flawless")
        return tune(bench.rig.client, bench.grab, 4095, out=out, settle_s=0).depth_gain


@pytest.mark.slow
@pytest.mark.parametrize("out_of_range", ["raise", "clip"])
def test_a_camera_with_limits_that_loses_frames_tunes_as_well(
    tmp_path, out_of_range, flawless_gain
):
    """Once corrected, the test array saturates this camera at its shortest exposure."""
    flaws = LIMITED | {"out_of_range": out_of_range, "electrons_per_s": 1.5e11}
    with make_bench(1, 128, **VIEW, **flaws) as bench:
        client, asked_s = bench.rig.client, []

        def camera(exposure_s):
            asked_s.append(exposure_s)
            return bench.grab(exposure_s)

        result = tune(client, camera, 4095, out=tmp_path, settle_s=0)
        assert min(asked_s) < 35e-6
        assert "lost" in result.warnings[0]
        assert_tuned(bench)
    assert result.depth_gain == pytest.approx(flawless_gain, rel=0.05)
