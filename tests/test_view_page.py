"""The live page in real Chromium, with `slmctl view` and a real daemon behind it."""

import io
import shutil
import socket
import time
from base64 import b64decode
from contextlib import ExitStack

import numpy as np
import pytest
from PIL import Image
from playwright.sync_api import expect, sync_playwright
from scipy import ndimage

import oracle
from daemons import rig_in
from gate import until
from slmclient import Client, RequestError
from slmdrivers import DriverError
from slmserver.optics import Optics
from slmserver.service.ops import queries
from viewing import viewing

pytestmark = pytest.mark.slow
expect.set_options(timeout=60_000)

# An objective of NA 0.5. A spot is 1.0 um wide, and the field of view 208 um.
LENS = {"wavelength_nm": 813.0, "focal_length_mm": 4.35, "beam_radius_mm": 1.75}
OPTICS = Optics(width=256, height=256, **LENS)
LAB = {
    "slm": {"width": 256, "height": 256},
    "optics": LENS,
    "calibration": {"offset_um": [30.0, -10.0]},
    "solver": {"backend": "cpu", "hold_efficiency": 0.7, "parking_um": [[13.0, 41.0]]},
}
SITES_UM = oracle.grid(4, 3, 6.0)[:, :2]
MARKUP = '<img src=x onerror="document.title=1"><b>bold</b>'
SHALLOW, MIDDLE, DEEP, MARKER = (154, 123, 255), (61, 220, 151), (255, 93, 74), (255, 138, 216)


@pytest.fixture(scope="module")
def playwright():
    with sync_playwright() as playwright:
        yield playwright


@pytest.fixture
def opened(playwright, need):
    """Open an address. The page must report no error, and ask no other server for anything."""
    need(path := shutil.which("chromium"), "Chromium")
    browser, problems = playwright.chromium.launch(executable_path=path), []

    def opened(view):
        page = browser.new_page(viewport={"width": 1400, "height": 800})
        own = (f"http://127.0.0.1:{view.port}/", "blob:")
        page.on("pageerror", problems.append)
        page.on("request", lambda asked: asked.url.startswith(own) or problems.append(asked.url))
        page.on("console", lambda line: "Content Security" in line.text and problems.append(line))
        page.goto(view.address)
        return page

    yield opened
    browser.close()
    assert not problems


@pytest.fixture
def lab(tmp_path, opened):
    with ExitStack() as stack:

        def lab(*options, **tables):
            rig = stack.enter_context(rig_in(tmp_path, **LAB | tables))
            return rig, opened(stack.enter_context(viewing(rig.endpoint, *options)))

        yield lab


@pytest.fixture
def pictures(monkeypatch):
    """The planes in which the daemon has begun a picture."""
    planes_um, compute = [], queries.focal_plane
    monkeypatch.setattr(queries, "focal_plane", lambda *a: planes_um.append(a[2]) or compute(*a))
    return planes_um


def lit(page, traps):
    """The picture's pixels, once it has this many traps on their light."""
    expect(page.locator("#figures")).to_contain_text(f"{traps} trap")
    page.evaluate("new Promise(requestAnimationFrame)")
    expect(page.locator("#caption")).to_contain_text("Computed light")
    address = page.locator("#field").evaluate("canvas => canvas.toDataURL()")
    return np.array(Image.open(io.BytesIO(b64decode(address.partition(",")[2]))).convert("RGB"))


def middle_of(pixels, colour, within=40):
    """The column and row of the largest mark in this colour. Letters have coloured fringes."""
    is_near = abs(pixels - np.array(colour)).max(axis=2) < within
    marks, count = ndimage.label(is_near & (np.ptp(pixels, axis=2) > 60), np.ones((3, 3)))
    assert count, f"nothing has the colour {colour}"
    rows, columns = np.nonzero(marks == 1 + np.bincount(marks.ravel())[1:].argmax())
    return np.array([columns.min() + columns.max(), rows.min() + rows.max()]) / 2


def hover(page, place):
    page.locator("#field").hover(position={"x": place[0], "y": place[1]})
    return page.locator("#tip")


def shoot(client, shot):
    client.reset()
    occupied = np.random.default_rng(len(str(shot))).permutation(12) < 7
    return client.wait(client.rearrange(occupied, SITES_UM[[1, 2, 5, 6]], shot=shot))


def test_traps_are_coloured_by_depth_on_their_own_light_with_y_down(lab):
    rig, page = lab()
    expect(page.locator("#caption")).to_have_text("Nothing has been shown yet.")
    expect(page.locator("#controls")).to_be_hidden()
    traps_um = [[-10, -6], [0, 2], [12, 8]]
    rig.client.set_traps(traps_um, np.sqrt([0.52, 1, 1.48]), ids=[7, 8, 9])
    pixels = lit(page, 3)

    places = np.array([middle_of(pixels, colour) for colour in (SHALLOW, MIDDLE, DEEP)])
    px_per_um = np.diff(places, axis=0) / np.diff(traps_um, axis=0)
    assert px_per_um.min() > 0
    np.testing.assert_allclose(px_per_um, px_per_um.mean(), rtol=0.02)
    assert all(pixels[round(row), round(column)].min() > 190 for column, row in places)

    on_axis_um = np.add(traps_um, [30, -10])
    depths = abs(oracle.mask_field(OPTICS, rig.slm.frames[-1].mask, on_axis_um)) ** 2
    expect(tip := hover(page, places[2])).to_contain_text("trap 9 at 12, 8, 0 µm")
    assert float(tip.inner_text().split()[-1]) == pytest.approx(depths[2] / depths[1], abs=0.003)
    assert page.locator("#mask").evaluate("mask => mask.naturalWidth") == 256

    page.mouse.wheel(0, -500 * np.log(2))  # about the deep trap, which stays where it is
    page.wait_for_timeout(300)
    zoomed = lit(page, 3)
    np.testing.assert_allclose(middle_of(zoomed, DEEP), places[2], atol=2)
    np.testing.assert_allclose(middle_of(zoomed, MIDDLE), 2 * places[1] - places[2], atol=3)


def note_the_labels(page):
    """From now on the page's `rows` has the row at which each text was last drawn."""
    page.evaluate("""() => {
        const prototype = CanvasRenderingContext2D.prototype, write = prototype.fillText;
        window.rows = {};
        prototype.fillText = function (text, x, y) {
            rows[text] = y;
            write.call(this, text, x, y);
        };
    }""")


@pytest.mark.parametrize("side", [-1, 1])
def test_the_labels_of_two_near_spots_are_in_their_order(lab, side):
    rig, page = lab(solver=LAB["solver"] | {"parking_um": [[-30.0, 10.0 + 4 * side]]})
    note_the_labels(page)
    rig.client.set_traps(SITES_UM)
    lit(page, 12)
    page.click("#whole")
    lit(page, 12)
    rows = page.evaluate("rows")
    assert 16 < side * (rows["parking"] - rows["zeroth order"]) < 20


def test_the_zeroth_order_and_the_parking_spot_are_marked_where_they_are(lab):
    rig, page = lab()
    note_the_labels(page)
    rig.client.set_traps([[-10, -6], [0, 2], [12, 8]], np.sqrt([0.52, 1, 1.48]))
    lit(page, 3)
    page.click("#whole")
    pixels, rows = lit(page, 3), page.evaluate("rows")
    px_per_um = (len(pixels) - 20) / OPTICS.field_of_view_um
    origin = middle_of(pixels, MIDDLE) - px_per_um * np.array([0, 2])
    for name, spot_um in {"zeroth order": [-30, 10], "parking": [13, 41]}.items():
        column, row = np.rint(origin + px_per_um * np.array(spot_um)).astype(int)
        near = pixels[row - 12 : row + 13, column - 12 : column + 13]
        np.testing.assert_allclose(middle_of(near, MARKER, 60), 12, atol=2)
        assert rows[name] == pytest.approx(row, abs=2)


def test_the_view_stays_still_in_a_sort_to_a_small_target(lab):
    rig, page = lab()
    note_the_labels(page)
    sites_um = oracle.grid(8, 8, 5.0)
    rig.client.set_traps(sites_um)
    lit(page, 64)
    before = page.evaluate("rows['zeroth order']")
    rig.client.wait(rig.client.rearrange([1] * 64, oracle.grid(3, 3, 5.0)))
    lit(page, 9)
    assert page.evaluate("rows['zeroth order']") == before


def test_a_plane_can_be_chosen(lab, pictures):
    rig, page = lab()
    rig.client.set_traps([[-8, 0, 10], [0, 0, 10], [8, 6, -15]])
    upper = middle_of(lit(page, 3), MIDDLE, 90)
    expect(page.locator("#z")).to_have_value("10")
    page.select_option("#planes", label="-15 µm, 1 trap")
    lower = middle_of(lit(page, 3), MIDDLE, 90)
    assert pictures == [10, -15]
    expect(hover(page, lower)).to_contain_text("at 8, 6, -15 µm")
    assert (lower > upper).all()
    page.fill("#z", "1e6")
    page.keyboard.press("Enter")
    expect(page.locator("#caption")).to_contain_text("z_um is beyond")


def test_ten_thousand_traps(lab):
    rig, page = lab(slm={"width": 512, "height": 512}, solver={"backend": "cpu"}, calibration={})
    rig.client.set_traps(oracle.grid(100, 100, 1.9))
    pixels = lit(page, 10000).astype(int)
    coloured = np.ptp(pixels[:-20, 50:], axis=2) > 60
    for lines in (coloured.mean(axis=0), coloured.mean(axis=1)):  # no two traps run together
        assert np.count_nonzero(np.diff(lines > 0.15)) == 200


def test_shots_are_plotted_from_before_the_page_was_opened_and_the_last_is_replayed(lab):
    rig, page = lab()
    rig.client.set_traps(SITES_UM)
    records = [shoot(rig.client, shot) for shot in (1, 22, 2**62 + 1)]
    last, frames = records[-1], len(rig.slm.frames)
    page.reload()
    expect(page.locator("#last-shot")).to_have_text(f"last 3 · done: shot {2**62 + 1}")
    expect(page.locator("#floor")).to_contain_text(f"lowest {min(r.floor for r in records):.3f}")
    expect(page.locator("#end_uniformity b")).to_have_text(f"{last.end_uniformity:.4f}")
    expect(page.locator("#late_frames b")).to_have_text(str(last.late_frames))
    expect(page.locator("#duration_ms b")).to_have_text(f"{last.frame_times_ms[-1]:.1f}")
    page.locator("#floor canvas").hover(position={"x": 45, "y": 20})
    expect(page.locator("#tip")).to_contain_text("shot 1, done")

    page.locator("#replay").fill("-1")
    expect(page.locator("#showing")).to_have_text("Replay of sequence 3, start")
    lit(page, 12)
    page.click("#play")
    expect(page.locator("#showing")).to_contain_text(f"frame {last.frames} of {last.frames}")
    lit(page, 4)
    assert len(rig.slm.frames) == frames

    shoot(rig.client, 4)  # which frees the daemon's copy
    page.locator("#replay").fill("2")
    expect(page.locator("#showing")).to_have_text(f"Replay of sequence 3, frame 3 of {last.frames}")
    page.click("#live")
    expect(page.locator("#showing")).to_have_text("Live")


def test_a_replay_gives_no_wrong_light_and_spoils_no_live_picture(lab):
    rig, page = lab()
    rig.client.set_traps(SITES_UM)
    shoot(rig.client, 1)
    page.locator("#replay").fill("-1")
    lit(page, 12)
    shoot(rig.client, 2)
    page.click("#whole")
    expect(page.locator("#caption")).to_contain_text("sequence 1 has no frame -1")
    page.click("#live")
    rig.client.reset()
    lit(page, 12)

    rig.client.calibrate(offset_um=[36.0, -7.0])
    page.locator("#replay").fill("-1")
    expect(page.locator("#caption")).to_contain_text("the calibration has changed")


def test_while_a_run_is_armed_the_traps_are_shown_and_replayed_with_no_light(lab, pictures):
    rig, page = lab()
    page.goto("about:blank")
    rig.client.set_traps(SITES_UM)
    shoot(rig.client, 1)
    rig.client.arm(rig.client.move(SITES_UM[[1, 2, 5, 6]] + 1, prepare=True))
    page.go_back()
    expect(page.locator("#figures")).to_contain_text("4 traps")
    page.locator("#replay").fill("-1")
    expect(page.locator("#replay-problem")).to_contain_text("The next one will be replayed")
    assert not pictures

    rig.client.trigger()  # the first move has gone, so it takes this one
    expect(page.locator("#showing")).to_have_text("Replay of sequence 2, start")
    expect(page.locator("#replay-problem")).to_be_hidden()

    page.goto("about:blank")
    rig.client.wait()
    rig.client.arm(rig.client.move(SITES_UM[[1, 2, 5, 6]], prepare=True))
    pictures.clear()
    page.go_back()
    expect(page.locator("#state")).to_have_text("armed, sequence 3")
    page.locator("#replay").fill("0")
    expect(page.locator("#showing")).to_contain_text("Replay of sequence 2, frame 1 of")
    expect(page.locator("#caption")).to_contain_text("waits for an idle daemon")
    assert not pictures


def test_no_picture_is_computed_during_a_run_or_twice(lab, pictures):
    rig, page = lab()
    rig.client.set_traps(SITES_UM)
    lit(page, 12)
    move = rig.client.rearrange([1] * 12, SITES_UM[:8], prepare=True)
    for _ in range(3):
        rig.client.arm(move, "none")
        lit(page, 8)
        rig.client.reset()
        lit(page, 12)
    assert len(pictures) == 2

    rig.client.arm(move)
    expect(page.locator("#state")).to_have_text("armed, sequence 1")
    page.click("#whole")
    expect(page.locator("#caption")).to_contain_text("waits for an idle daemon")
    time.sleep(1)
    assert len(pictures) == 2
    rig.client.abort()
    lit(page, 12)
    assert len(pictures) == 3
    expect(page.locator("#warnings")).to_contain_text("aborted: a client aborted it")


def test_the_light_comes_while_shots_do(lab):
    rig, page = lab()
    rig.client.set_traps(SITES_UM)
    move = rig.client.rearrange([1] * 12, SITES_UM[:8], prepare=True)
    shown = set()
    for _ in range(200):
        for change in (lambda: rig.client.arm(move, "none"), rig.client.reset):
            change()
            time.sleep(0.22)  # under the time between two looks at the daemon
            figures, caption = page.locator("#figures, #caption").all_inner_texts()
            if caption.startswith("Computed"):
                shown.add(figures.split()[0])
        if shown == {"8", "12"}:
            break
    assert shown == {"8", "12"}


def test_sliders_move_the_light_and_are_undone(lab):
    rig, page = lab("--control")
    rig.client.set_traps(SITES_UM)
    lit(page, 12)
    before, box = rig.client.get_calibration(), page.locator("#offset_0").bounding_box()
    row, middle = box["y"] + box["height"] / 2, box["x"] + box["width"] / 2
    page.mouse.move(middle, row)
    page.mouse.down()
    page.mouse.move(middle + 30, row, steps=10)
    page.mouse.up()
    offset_um = [float(page.input_value("#offset_0_value")), -10]
    assert offset_um[0] > 31
    until(lambda: rig.client.get_calibration()["offset_um"] == offset_um)
    field = oracle.mask_field(OPTICS, rig.slm.frames[-1].mask, SITES_UM + offset_um)
    assert np.sum(abs(field) ** 2) == pytest.approx(0.7, abs=0.03)

    page.fill("#zernike_2_-2_value", "0.05")
    page.keyboard.press("Enter")
    until(lambda: rig.client.get_calibration()["zernike_waves"] == [[2, -2, 0.05]])
    page.click("#undo")
    expect(page.locator("#zernike_2_-2_value")).to_have_value("0")
    page.click("#undo")
    expect(page.locator("#undo")).to_be_disabled()
    assert rig.client.get_calibration() == before

    rig.client.calibrate(zernike_waves=[[6, 0, 0.01]])
    expect(page.locator("#zernike_6_0_value")).to_have_value("0.01")
    page.locator("#zernike_6_0").press("End")
    page.locator("#zernike_6_0_value").press("ArrowUp")
    until(lambda: rig.client.get_calibration()["zernike_waves"] == [[6, 0, 0.0125]])


def test_buttons_and_refusals_with_names_that_stay_text(lab):
    rig, page = lab("--control")
    rig.client.set_traps(SITES_UM)
    page.fill("#pattern-name", MARKUP)
    page.locator("#save").evaluate("save => [save.click(), save.click()]")
    expect(page.locator("#patterns button")).to_have_text(MARKUP)
    expect(page.locator("#answer")).to_have_text(f"Saved as {MARKUP}.")
    saved = rig.slm.frames[-1].mask
    rig.client.set_traps(SITES_UM[:3])
    page.click("#patterns button")
    expect(page.locator("#answer")).to_have_text(
        f"Showing {MARKUP}, which is now the loading pattern."
    )
    np.testing.assert_array_equal(rig.slm.frames[-1].mask, saved)

    rig.client.arm(rig.client.move(SITES_UM + 1, prepare=True, shot=MARKUP))
    page.click("#reset")
    expect(page.locator("#answer")).to_contain_text("Refused: sequence 1 is armed")
    page.click("#abort")
    assert rig.client.wait().outcome == "aborted"
    expect(page.locator("#warnings")).to_contain_text(f"shot {MARKUP}: aborted")
    shoot(rig.client, 2)
    page.click("#reset")
    expect(page.locator("#answer")).to_have_text("The loading pattern is up.")
    np.testing.assert_array_equal(rig.slm.frames[-1].mask, saved)

    with Client(rig.endpoint, holder=MARKUP) as holder:
        holder.lease()
    expect(page.locator("#lease")).to_have_text(f"Leased to {MARKUP}")
    page.locator("#offset_1").fill("-9")
    expect(page.locator("#answer")).to_contain_text("holds the control lease")
    expect(page.locator("#offset_1_value")).to_have_value("-10")
    assert rig.client.get_calibration()["changed"] == []
    assert page.locator("img[src=x], b:text('bold')").count() == 0


def test_a_saved_pattern_is_replaced_only_when_that_is_confirmed(lab):
    rig, page = lab("--control")
    rig.client.set_traps(SITES_UM)
    page.hover("#save")
    rig.client.save_pattern("array")  # which the page has not listed
    for answer, traps in [("dismiss", 12), ("accept", 3)]:
        rig.client.set_traps(SITES_UM[:3])
        page.fill("#pattern-name", "array")
        page.once("dialog", lambda dialog, answer=answer: getattr(dialog, answer)())
        page.click("#save")
        expect(page.locator("#pattern-name")).to_have_value("array" * (answer == "dismiss"))
        rig.client.load_pattern("array")
        assert rig.client.status().traps == traps


def test_faults_and_warnings_come_and_go(lab, monkeypatch):
    rig, page = lab()
    warnings = rig.client.set_traps([[0, 0], [0.5, 0]]).warnings
    expect(page.locator("#warnings")).to_contain_text(warnings[0])

    def unplugged(mask):
        raise DriverError(MARKUP)

    with monkeypatch.context() as patch:
        patch.setattr(rig.slm, "write", unplugged)
        with pytest.raises(RequestError):
            rig.client.set_traps(SITES_UM)
        expect(page.locator("#alarms")).to_have_text(f"Fault in the driver: {MARKUP}")
    rig.client.set_traps(SITES_UM)
    rig.client.set_traps(SITES_UM)
    expect(page.locator("#alarms")).to_be_hidden()
    expect(page.locator("#warnings")).to_have_text("None.")


def test_the_page_outlasts_the_daemon_and_its_own_server(tmp_path, opened):
    with socket.create_server(("127.0.0.1", 0)) as free:
        server = {"bind": f"tcp://127.0.0.1:{free.getsockname()[1]}"}
    with ExitStack() as stack:
        with viewing(server["bind"]) as view:
            page = opened(view)
            expect(page.locator("#alarms")).to_contain_text(
                f"No daemon answers at {server['bind']}"
            )
            with rig_in(tmp_path, server, **LAB) as rig:
                rig.client.set_traps(SITES_UM)
                shoot(rig.client, "before")
                expect(page.locator("#last-shot")).to_contain_text("shot before")
            expect(page.locator("#state")).to_have_text("disconnected")

            rig = stack.enter_context(rig_in(tmp_path, server, **LAB))
            expect(page.locator("#state")).to_have_text("idle")
            expect(page.locator("#play")).to_be_disabled()
            shoot(rig.client, "after")
            expect(page.locator("#last-shot")).to_have_text("last 2 · done: shot after")
        expect(page.locator("#alarms")).to_contain_text("slmctl view has stopped")
        with viewing(server["bind"], "--port", view.port):
            rig.client.reset()
            lit(page, 12)
            expect(page.locator("#last-shot")).to_have_text("last 2 · done: shot after")
