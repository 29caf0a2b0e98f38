"""The server of `slmctl view`, with a real daemon. test_view_page.py has the browser."""

import json
import signal
import socket
import subprocess
import sys
from contextlib import closing

import aiohttp
import numpy as np
import psutil
import pytest

import oracle
from daemons import SMALL
from slmclient import Client
from slmclient.view.feed import Feed
from slmclient.view.link import Link
from slmserver.optics import Optics
from slmserver.testing import simulated_rig
from viewing import command, viewing

OPTICS = Optics(width=96, height=64)
TRAPS_UM = [[-30.0, 20.0], [10.0, 20.0], [25.0, 45.0]]
ZERNIKE = [[2, 2, 0.02], [5, 1, 0.01]]


@pytest.fixture(scope="module")
def lab():
    with (
        simulated_rig(SMALL | {"calibration": {"zernike_waves": ZERNIKE}}) as rig,
        viewing(rig.endpoint, "--control") as view,
    ):
        yield rig, view


@pytest.fixture
def rig(lab):
    lab[0].client.calibrate(revert=["offset_um", "zernike_waves"])
    lab[0].client.set_traps(TRAPS_UM)
    return lab[0]


@pytest.fixture
def view(lab):
    return lab[1]


def test_the_pictures_are_of_the_mask_that_was_sent(rig, view):
    rig.client.calibrate(off="zernike_waves")
    scene, mask = view.news("scene")["scene"], rig.slm.frames[-1].mask
    np.testing.assert_array_equal(view.picture("mask", frame=scene["frame"])[0], mask)
    depths = abs(oracle.mask_field(OPTICS, mask, TRAPS_UM)) ** 2
    np.testing.assert_allclose(scene["intensities"], depths, rtol=1e-3)

    keys = {"z_um": 3.0, "window_um": [-40, 40, 10, 50], "white": depths.max()}
    greys, edges_um = view.picture("light", frame=scene["frame"], **keys)
    assert edges_um == keys["window_um"]
    cells = np.random.default_rng(0).integers(0, len(greys), (2000, 2))
    at_um = np.c_[[-40, 10] + (cells + 0.5) / len(greys) * [80, 40], np.full(2000, 3.0)]
    decades = np.log10(abs(oracle.mask_field(OPTICS, mask, at_um)) ** 2 / depths.max())
    expected = (255 * (1 + decades / 2.5)).clip(0, 255)
    assert expected.max() > 200
    np.testing.assert_allclose(greys[*cells.T[::-1]], expected, atol=1)


def test_the_same_light_has_the_same_key_and_no_other_light_has(rig, view):
    def key():
        return view.news("scene")["scene"]["key"]

    keys = [key()]
    rig.client.wait(rig.client.move(np.add(TRAPS_UM, 1)))
    keys.append(key())
    rig.client.reset()
    assert key() == keys[0]
    for seed in range(2):
        rig.client.show_mask(np.random.default_rng(seed).integers(0, 256, (64, 96), np.uint8))
        keys.append(key())
    assert len(set(keys)) == 4


def test_a_change_of_calibration_under_a_raw_mask_is_news(rig):
    rig.client.show_mask(np.random.default_rng(0).integers(0, 256, (64, 96), np.uint8))
    with closing(Feed(Link(rig.endpoint, 60))) as feed:
        before = feed.news()
        rig.client.calibrate(offset_um=[-20.0, 40.0])
        after = feed.news()
    assert after["sliders"]["offset_um"] == [-20, 40, 0]
    assert after["scene"]["zeroth_order_um"] == [20, -40, 0]
    assert after["scene"]["key"] != before["scene"]["key"]


def test_one_frame_of_a_move_is_given_while_a_run_is_armed(rig, view):
    move = rig.client.move(np.add(TRAPS_UM, 1), prepare=True)
    rig.client.arm(move)
    path = f"/api/scene?sequence={move.sequence}&index={move.frames - 1}"
    scene = json.loads(view.request("GET", path).body)
    rig.client.abort()
    assert scene["x_um"] == [-29, 11, 26]


def test_a_picture_of_a_frame_that_has_gone_is_refused(rig, view):
    response = view.request("GET", f"/api/light?frame={rig.client.status().frame - 1}")
    assert json.loads(response.body)["code"] == "busy"


def test_a_slider_keeps_the_other_terms_and_a_drag_is_undone_at_once(rig, view):
    before = rig.client.get_calibration()
    for step, waves in enumerate([0.01, 0.02, 0.03]):
        view.post("zernike", n=3, m=1, value=waves, same_drag=step > 0)
    view.post("zernike", n=2, m=2, value=-0.04)
    view.post("offset", axis=1, value=0.5)
    changed = rig.client.get_calibration()
    assert changed["zernike_waves"] == [[2, 2, -0.04], [5, 1, 0.01], [3, 1, 0.03]]
    assert changed["offset_um"] == [0, 0.5]

    view.post("undo")
    view.post("undo")
    assert rig.client.get_calibration()["zernike_waves"] == [*ZERNIKE, [3, 1, 0.03]]
    view.post("undo")
    assert rig.client.get_calibration() == before  # down to which layers follow the config


def test_undo_spares_what_another_client_has_set(rig, view):
    view.post("offset", axis=0, value=1.0)
    rig.client.calibrate(offset_um=[2.0, 0.0])
    assert "something else has changed the offset" in view.post("undo")["message"]
    assert rig.client.get_calibration()["offset_um"] == [2, 0]


CHANGES = [
    ("offset", {"axis": 0, "value": 1.0}),
    ("zernike", {"n": 2, "m": 0, "value": 0.1}),
    ("reset", {}),
    ("abort", {}),
    ("save_pattern", {"name": "kept"}),
    ("load_pattern", {"name": "kept"}),
]


def test_only_the_holder_of_the_lease_changes_anything(rig, view):
    with Client(rig.endpoint, holder="artiq") as holder:
        holder.lease()
        frame = holder.status().frame
        assert [view.post(name, **keys)["code"] for name, keys in CHANGES] == ["leased"] * 6
        assert holder.status().frame == frame
        with viewing(rig.endpoint, "--control", "--holder", "artiq") as own:
            assert not any("code" in own.post(name, **keys) for name, keys in CHANGES)
        holder.release()


@pytest.mark.parametrize(
    "headers",
    [
        {"Host": "lab.example"},
        {"Host": "127.0.0.1.lab.example:80"},
        {"Host": "localhost:80@lab.example"},
        {"Origin": "http://lab.example"},
        {"Origin": "http://127.0.0.1:1"},
        {"Origin": "null"},
        {"Sec-Fetch-Site": "cross-site", "Sec-Fetch-Dest": "image"},
        {"Sec-Fetch-Site": "same-site", "Sec-Fetch-Dest": "iframe"},
    ],
    ids=str,
)
def test_another_site_gets_nothing_even_with_the_token(rig, view, headers):
    frame, token = rig.client.status().frame, {"Authorization": f"Bearer {view.token}"}
    for method, path in [
        ("GET", "/"),
        ("GET", f"/api/light?frame={frame}"),
        ("POST", "/api/reset"),
    ]:
        assert view.request(method, path, **token, **headers).status == 403
    with pytest.raises(aiohttp.WSServerHandshakeError, match="403"):
        view.news("status", **headers)
    assert rig.client.status().frame == frame


def test_a_link_or_a_tunnel_leads_to_the_page(view):
    linked = view.request("GET", "/", Sec_Fetch_Site="cross-site", Sec_Fetch_Dest="document")
    assert linked.status == 200
    assert "frame-ancestors 'none'" in linked.getheader("Content-Security-Policy")
    tunnelled = view.request("GET", "/main.js", Host="localhost:9", Origin="http://localhost:9")
    assert tunnelled.getheader("Content-Type").startswith("text/javascript")


def test_a_change_needs_control_and_the_token(rig, view):
    frame = rig.client.status().frame
    for token in ("", "Bearer ", "Bearer é", f"Bearer {view.token[:-1]}"):
        assert view.request("POST", "/api/reset", Authorization=token).status == 403
    assert view.request("GET", f"/api/reset?token={view.token}").status == 405
    assert view.token not in json.dumps(view.news("scene")) + view.request("GET", "/").body.decode()
    with viewing(rig.endpoint) as watching:
        assert watching.token is None
        assert all("--control" in watching.post(name, **keys)["message"] for name, keys in CHANGES)
    assert rig.client.status().frame == frame


@pytest.mark.parametrize(
    ("path", "body"),
    [
        ("offset", "{"),
        ("offset", '{"axis": 3, "value": 1}'),
        ("offset", '{"axis": 0, "value": NaN}'),
        ("offset", '{"axis": 0, "value": 1e9}'),
        ("zernike", '{"n": 2, "m": 1, "value": 0.1}'),
        ("zernike", '{"n": 1e30, "m": 1, "value": 0.1}'),
        ("load_pattern", '{"name": "never saved"}'),
        ("save_pattern", '{"name": ""}'),
        ("save_pattern", '{"name": "\\ud800"}'),
        ("light?frame=x", None),
        ("light?frame={frame}&z_um=1e9", None),
        ("light?frame={frame}&window_um=[1,2]", None),
        ("light?frame={frame}&window_um=[1,NaN,1,2]", None),
        ("move?sequence=999&frames=5", None),
        ("scene?sequence=999&index=0", None),
    ],
)
def test_bad_input_is_explained_and_changes_nothing(rig, view, path, body):
    frame, layers = rig.client.status().frame, rig.client.get_calibration()
    method, path = "POST" if body else "GET", f"/api/{path.format(frame=frame)}"
    response = view.request(method, path, body, Authorization=f"Bearer {view.token}")
    assert response.status in (400, 409)
    assert json.loads(response.body)["message"]
    assert (rig.client.status().frame, rig.client.get_calibration()) == (frame, layers)


def test_it_listens_on_loopback_alone(view):
    connections = psutil.Process(view.process.pid).net_connections()
    listening = [c.laddr for c in connections if c.status == psutil.CONN_LISTEN]
    assert listening == [("127.0.0.1", view.port)]


def test_a_port_in_use_or_a_bad_endpoint_is_one_line(rig):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        in_use = command(rig.endpoint, "--port", taken.getsockname()[1])
        for words, problem in [(in_use, "--port"), (command("nonsense"), "an endpoint looks")]:
            result = subprocess.run(words, capture_output=True, text=True, timeout=60)
            assert (result.returncode, result.stdout, result.stderr.count("\n")) == (1, "", 1)
            assert problem in result.stderr


@pytest.mark.skipif(sys.platform == "win32", reason="Ctrl-C cannot be sent to one process")
def test_ctrl_c_ends_it_quietly(rig):
    with viewing(rig.endpoint) as view:
        view.news("scene")
        view.process.send_signal(signal.SIGINT)
        assert view.process.wait(60) == 0
