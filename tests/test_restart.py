"""Saved state and named patterns."""

import io
import json
import shutil
import signal
from pathlib import Path

import numpy as np
import pytest

import oracle
from daemons import SMALL_TOML, rig_in
from gate import until
from slmclient import Client, RequestError
from slmserver.config.tables import ConfigError, ServerTable
from slmserver.service.process import daemon_process
from slmserver.service.state.folder import folder_for
from slmserver.solver import Optics

OPTICS = Optics(width=96, height=64)
TRAPS_UM = oracle.grid(3, 2, 20.0)
HOLDING = {"backend": "cpu", "hold_efficiency": 0.7, "parking_um": [[80.0, 75.0]]}
VERSION_1 = Path(__file__).parent / "data" / "state-v1"


def saved_mask(folder):
    if (folder / "state.npz").exists():
        return np.load(io.BytesIO((folder / "state.npz").read_bytes()))["shown.mask"]
    return None


def live_a_while(client):
    """Leaves something of every kind to save. tests/data/state-v1 was made with this."""
    client.set_traps(TRAPS_UM, [1, 1, 1, 1, 1, 1.2], [5, 4, 3, 2, 1, 0])
    client.calibrate(
        zernike_waves=[[2, 2, 0.02]], two_pi_grey=250, correction_waves=np.eye(64, 96) / 4
    )
    client.feedback([1.1, 1, 1, 1, 0.9, 1.44])
    client.save_pattern("loading µ/..")
    client.wait(client.rearrange([1, 1, 0, 1, 1, 1], TRAPS_UM[:4] + [3, 2, 0]))


def all_of(client):
    return {
        "mask": client.get_mask(),
        **vars(client.get_traps()) | {"frame": 0},
        **client.get_calibration(),
    }


def test_a_restart_changes_nothing_that_follows(tmp_path):
    def go_on(client):
        shown = [all_of(client)]
        for call in (lambda: client.wait(client.move(TRAPS_UM[:4])), client.reset):
            call()
            shown.append(all_of(client))
        return shown

    with rig_in(tmp_path / "a", solver=HOLDING) as rig:
        live_a_while(rig.client)
        expected = go_on(rig.client)
    with rig_in(tmp_path / "b", solver=HOLDING) as rig:
        live_a_while(rig.client)
    with rig_in(tmp_path / "b", solver=HOLDING) as rig:
        np.testing.assert_array_equal(
            [frame.mask for frame in rig.slm.frames], [expected[0]["mask"]]
        )
        np.testing.assert_equal(go_on(rig.client), expected)


def test_version_1_files_open_whole(tmp_path):
    shutil.copytree(VERSION_1, tmp_path, dirs_exist_ok=True)
    with rig_in(tmp_path, solver=HOLDING) as rig, np.load(VERSION_1 / "state.npz") as saved:
        client = rig.client
        np.testing.assert_array_equal(rig.slm.frames[0].mask, saved["shown.mask"])
        np.testing.assert_array_equal(client.get_traps().positions_um, TRAPS_UM[:4] + [3, 2, 0])
        layers = client.get_calibration()
        assert layers["changed"] == ["correction_waves", "two_pi_grey", "zernike_waves"]
        assert (layers["two_pi_grey"], layers["zernike_waves"]) == (250, [[2, 2, 0.02]])
        assert client.wait(client.move(TRAPS_UM[:4] + [3, 4, 0])).q_min > 0.95
        assert client.list_patterns() == ["loading µ/.."]
        for call in (client.reset, lambda: client.load_pattern("loading µ/..")):
            call()
            np.testing.assert_array_equal(client.get_mask(), saved["loading.mask"])
            assert client.get_traps().ids.tolist() == [5, 4, 3, 2, 1, 0]
        client.set_traps(TRAPS_UM, ids=range(10, 16))
        light = client.get_traps().intensities
        assert light[4] / light[0] == pytest.approx(1.1 / 0.9, rel=0.01)


@pytest.mark.slow
def test_after_a_kill_and_after_sigterm_in_a_move(tmp_path):
    def daemon(*options):
        return daemon_process("--state-dir", str(tmp_path), *options, config=SMALL_TOML)

    with daemon() as (endpoint, process), Client(endpoint, 60) as client:
        client.set_traps(TRAPS_UM)
        client.set_traps(TRAPS_UM + [0.5, 0, 0])
        mask = client.get_mask()
        until(lambda: np.array_equal(saved_mask(tmp_path), mask))
        process.kill()
    with daemon() as (endpoint, process), Client(endpoint, 60) as client:
        np.testing.assert_array_equal(client.get_mask(), mask)
        next_um = TRAPS_UM * 1.01 + [0.5, 0, 0]
        client.set_traps(next_um)
        before = oracle.mask_field(OPTICS, mask, TRAPS_UM + [0.5, 0, 0])
        after = oracle.mask_field(OPTICS, client.get_mask(), next_um)
        assert np.abs(oracle.phase_steps(before, after)).max() < 0.22

        move = client.move(TRAPS_UM + 30, frame_period_ms=10_000)
        until(lambda: client.status().frame == 3)
        mask = client.get_mask(move, 0)
        process.send_signal(signal.SIGTERM)
        assert process.wait(60) == 0
    np.testing.assert_array_equal(saved_mask(tmp_path), mask)
    with daemon("--fresh") as (endpoint, _), Client(endpoint, 60) as client:
        assert client.status().frame == 0
    np.testing.assert_array_equal(saved_mask(tmp_path), mask)


def newer(data):
    arrays, file = dict(np.load(io.BytesIO(data))), io.BytesIO()
    header = json.loads(arrays["header"].tobytes()) | {"version": 3}
    np.savez(file, **arrays | {"header": np.frombuffer(json.dumps(header).encode(), "u1")})
    return file.getvalue()


@pytest.mark.parametrize(
    ("spoil", "tables", "message"),
    [
        (lambda data: b"", {}, "is damaged"),
        (lambda data: data[:-300], {}, "is damaged"),
        (lambda data: data[:4000] + bytes([data[4000] ^ 1]) + data[4001:], {}, "is damaged"),
        (newer, {}, "format 3, from a newer slmserver"),
        (bytes, {"optics": {"wavelength_nm": 850.0}}, "its wavelength_nm is 820.0, not 850.0"),
        (bytes, {"calibration": {"offset_um": [90.0, 0]}}, "outside the field of view"),
    ],
)
def test_an_unusable_file_is_set_aside(tmp_path, capsys, spoil, tables, message):
    spoilt = spoil((VERSION_1 / "state.npz").read_bytes())
    for _ in range(2):
        (tmp_path / "state.npz").write_bytes(spoilt)
        with rig_in(tmp_path, **tables) as rig:
            assert (rig.slm.frames, rig.client.get_calibration()["changed"]) == ([], [])
            rig.client.set_traps([[-10, 10]])
    assert [path.read_bytes() for path in tmp_path.glob("*.set-aside")] == [spoilt] * 2
    assert message in capsys.readouterr().out


def test_an_edited_config_wins_and_the_traps_stay(tmp_path):
    with rig_in(tmp_path, solver=HOLDING) as rig:
        rig.client.set_traps(TRAPS_UM)
        before = rig.slm.field(TRAPS_UM)
        rig.client.calibrate(two_pi_grey=250, aperture_radius_mm=5.0)
    with rig_in(tmp_path, calibration={"two_pi_grey": 200}) as rig:
        layers, after = rig.client.get_calibration(), rig.slm.field(TRAPS_UM)
        assert (layers["two_pi_grey"], layers["changed"]) == (200, ["aperture_radius_mm"])
        assert np.sum(np.abs(after) ** 2) > 0.75
        assert np.abs(oracle.phase_steps(before, after)).max() < 0.3
    with rig_in(tmp_path, solver=HOLDING) as rig:
        assert rig.slm.intensity(TRAPS_UM).sum() == pytest.approx(0.7, abs=0.01)


def test_two_daemons_share_neither_a_folder_nor_an_endpoint(tmp_path_factory):
    first, second = (tmp_path_factory.mktemp("s") for _ in range(2))
    for bind in ("tcp://127.0.0.1:*", f"ipc://{first}/slm"):
        with rig_in(first, {"bind": bind}) as rig:
            with pytest.raises(ConfigError, match="another daemon is using"), rig_in(first):
                pass
            taken = {"bind": rig.endpoint}
            with (
                pytest.raises(ConfigError, match="is another daemon running"),
                rig_in(second, taken),
            ):
                pass
            with Client(rig.endpoint) as client:
                assert client.status().boot_id == rig.client.status().boot_id


def test_each_port_has_its_own_folder_by_default():
    folders = [
        folder_for(ServerTable(bind=f"tcp://127.0.0.1:{port}")) for port in (5555, 5556, "*")
    ]
    assert [f and f.parts[-2:] for f in folders] == [
        ("slmserver", "port-5555"), ("slmserver", "port-5556"), None,
    ]  # fmt: skip


def test_named_patterns(tmp_path):
    names = ["../../escape", "C:\\x", "A", "a", "nul\0"]
    with rig_in(folder := tmp_path / "state") as rig:
        client, masks = rig.client, {}
        for shift, name in enumerate(names):
            client.set_traps(TRAPS_UM + shift)
            client.save_pattern(name)
            masks[name] = client.get_mask()
        with pytest.raises(RequestError, match="pass overwrite"):
            client.save_pattern("a")
        client.save_pattern("nul\0", overwrite=True)
    assert {path.parent for path in tmp_path.rglob("*.npz")} == {folder, folder / "patterns"}
    with rig_in(folder) as rig:
        assert rig.client.list_patterns() == sorted(names)
        for name in names:
            rig.client.load_pattern(name)
            np.testing.assert_array_equal(rig.slm.frames[-1].mask, masks[name])
        assert rig.client.set_traps(TRAPS_UM + 4.2).q_min > 0.95
        rig.client.delete_pattern("a")
        with pytest.raises(RequestError, match="no_pattern"):
            rig.client.load_pattern("a")
    with rig_in(folder, optics={"focal_length_mm": 5.0}) as rig:
        with pytest.raises(RequestError, match="for other optics"):
            rig.client.load_pattern("A")
        assert rig.slm.frames == []


def test_a_flat_mask_does_not_outlast_a_restart(tmp_path):
    with rig_in(tmp_path) as rig:
        rig.client.set_traps(TRAPS_UM)
        mask = rig.client.get_mask()
        rig.client.show_mask(0 * mask, allow_flat=True)
    with rig_in(tmp_path) as rig:
        np.testing.assert_array_equal(rig.slm.frames[-1].mask, mask)


@pytest.mark.parametrize("calibrate", [False, True])
@pytest.mark.parametrize("then", ["load it as a pattern", "change the calibration"])
def test_a_flat_mask_is_known_by_its_content(tmp_path, calibrate, then):
    with rig_in(tmp_path) as rig:
        rig.client.calibrate(zernike_waves=[[2, 2, 0.5]], aperture_radius_mm=0.5)
    with rig_in(tmp_path) as rig:
        rig.client.set_traps(TRAPS_UM)
        rig.client.show_mask(np.full((64, 96), 9, np.uint8), calibrate=calibrate, allow_flat=True)
        assert (np.ptp(rig.client.get_mask()) > 0) == calibrate
        if then == "load it as a pattern":
            rig.client.save_pattern("flat")
            rig.client.load_pattern("flat")
        else:
            rig.client.calibrate(off=["zernike_waves"])
    with rig_in(tmp_path) as rig:
        np.testing.assert_array_equal(rig.client.get_traps().positions_um, TRAPS_UM)
        assert len(rig.slm.frames) == 1


@pytest.mark.parametrize("with_traps", [False, True])
def test_a_state_file_that_holds_a_flat_mask_does_not_bring_it_back(tmp_path, with_traps):
    with rig_in(tmp_path) as rig:
        if with_traps:
            rig.client.set_traps(TRAPS_UM)
        expected = [frame.mask for frame in rig.slm.frames]
        rig.client.show_mask(grating := np.tile(np.uint8([0, 128]), (64, 48)))
    with rig_in(tmp_path) as rig:
        np.testing.assert_array_equal(rig.slm.frames[0].mask, grating)
    arrays = dict(np.load(io.BytesIO((tmp_path / "state.npz").read_bytes())))
    np.savez(tmp_path / "state.npz", **arrays | {"shown.mask": 0 * grating})
    with rig_in(tmp_path) as rig:
        np.testing.assert_array_equal([frame.mask for frame in rig.slm.frames], expected)


def test_a_lone_trap_in_the_zeroth_order_is_a_flat_mask_too(tmp_path):
    with rig_in(tmp_path) as rig:
        rig.client.set_traps([[0, 0]])
    with rig_in(tmp_path) as rig:
        assert rig.slm.frames == []
