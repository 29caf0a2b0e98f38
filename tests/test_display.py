"""The display driver in a real window, judged by the X server's own pixels."""

# ruff: noqa: F811 - the fixtures are imported

import signal
import subprocess
import sys
import threading

import numpy as np
import pytest

from desktops import GREY, HEIGHT, MASK, WIDTH, comes_to_show, one, open_display, servers, use  # noqa: F401
from slmclient import Client
from slmdrivers.testing import DriverContract
from slmserver.service.process import READY


class TestContract(DriverContract):
    @pytest.fixture(autouse=True)
    def _desktop(self, one):
        self.desktop = one

    def open(self):
        return open_display()

    def showing(self, driver):
        pixels = self.desktop.pixels(0, 0, WIDTH, HEIGHT)
        assert (pixels == pixels[..., :1]).all()
        return None if (pixels == 255).all() else pixels[..., 0]


def test_opengl_is_exact_too(one, monkeypatch):
    monkeypatch.setenv("SDL_RENDER_DRIVER", "opengl")
    with open_display() as driver:
        driver.write(MASK)
        assert comes_to_show(one, driver)


@pytest.mark.parametrize(("encoding", "channel"), [("red", 0), ("green", 1), ("blue", 2)])
def test_one_channel(one, encoding, channel):
    with open_display(encoding=encoding) as driver:
        driver.write(MASK)
    np.testing.assert_array_equal(one.pixels(0, 0, WIDTH, HEIGHT), GREY * np.eye(3)[channel])


def test_santec_packing(one):
    with open_display(encoding="santec") as driver:
        driver.write(MASK)
    bits = np.unpackbits(one.pixels(0, 0, WIDTH, HEIGHT), axis=2)
    weights = [512, 256, 128, *[0] * 5, 64, 32, 16, *[0] * 5, 8, 4, 2, 1, *[0] * 4]
    np.testing.assert_array_equal(bits @ weights, 4 * MASK.astype(int))
    assert not bits[..., np.equal(weights, 0)].any()


def test_a_smaller_mask_goes_where_it_is_told(one):
    with open_display(width=101, height=50, offset_px=[7, 3]) as driver:
        driver.write(MASK[:50, :101])
    expected = np.zeros_like(GREY)
    expected[3:53, 7:108] = GREY[:50, :101]
    np.testing.assert_array_equal(one.pixels(0, 0, WIDTH, HEIGHT), expected)


def test_polling_shows_nothing_before_the_first_mask(one):
    with open_display() as driver:
        driver.poll()
        assert one.windows() == []


def test_the_mask_outlasts_another_window_a_move_and_a_request_to_close(one):
    with open_display() as driver:
        driver.write(MASK)
        (ours,) = one.windows()
        cover = one.root.create_window(9, 9, 50, 50, 0, 24, background_pixel=0)
        cover.map()
        cover.destroy()
        assert not np.array_equal(one.pixels(0, 0, WIDTH, HEIGHT), GREY)
        assert comes_to_show(one, driver)
        one.ask_to_close(ours)
        ours.configure(x=20, y=10, width=100)
        assert not np.array_equal(one.pixels(0, 0, WIDTH, HEIGHT), GREY)
        assert comes_to_show(one, driver)


def test_the_mask_comes_back_above_a_window_that_stays(one):
    with open_display() as driver:
        driver.write(MASK)
        cover = one.root.create_window(9, 9, 50, 50, 0, 24, background_pixel=0)
        cover.map()
        try:
            assert not np.array_equal(one.pixels(0, 0, WIDTH, HEIGHT), GREY)
            assert comes_to_show(one, driver)
        finally:
            cover.destroy()
            one.connection.sync()


def test_other_threads_run_during_the_wait_for_a_refresh(one):
    """SDL's software renderer waits as if for a refresh. No thread is made to give way here."""
    turns, done, interval_s = [], threading.Event(), sys.getswitchinterval()

    def take_turns():
        while not done.wait(1e-3):
            turns.append(None)

    with open_display() as driver:
        driver.write(MASK)
        sys.setswitchinterval(1000)
        (other := threading.Thread(target=take_turns)).start()
        try:
            before = len(turns)
            for _ in range(200):
                if len(turns) == before:
                    driver._window._present()
            assert len(turns) > before
        finally:
            done.set()
            sys.setswitchinterval(interval_s)
            other.join()


def test_the_pointer_is_invisible_over_the_mask(one):
    one.connection.xfixes_query_version()
    with open_display() as driver:
        driver.write(MASK)
        one.root.warp_pointer(50, 50)
        assert comes_to_show(one, driver)
        assert not any(one.connection.xfixes_get_cursor_image(one.root).cursor_image)


def test_a_second_driver_takes_over_the_window_with_its_mask_up(one):
    with open_display() as driver:
        driver.write(MASK)
    before = one.windows()
    with open_display() as driver:
        np.testing.assert_array_equal(one.pixels(0, 0, WIDTH, HEIGHT), GREY)
        driver.write(~MASK)
    np.testing.assert_array_equal(one.pixels(0, 0, WIDTH, HEIGHT), ~GREY)
    assert one.windows() == before


def test_the_daemon_from_a_request_to_the_pixels(one, tmp_path, monkeypatch):
    monkeypatch.delenv("PYGAME_HIDE_SUPPORT_PROMPT")
    (tmp_path / "lab.toml").write_text(
        f"slm = {{driver = 'display', width = {WIDTH}, height = {HEIGHT}}}\n"
        "solver.backend = 'direct'\ndriver.monitor = 'screen'\nserver.bind = 'tcp://127.0.0.1:*'"
    )
    command = [sys.executable, "-m", "slmserver", "serve", "--config", tmp_path / "lab.toml"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as daemon:
        try:
            first_line = daemon.stdout.readline()
            assert first_line.startswith(READY)
            with Client(first_line.removeprefix(READY).strip(), timeout_s=60) as client:
                client.set_traps([[10.0, 20.0], [-30.0, 5.0]])
                mask = client.get_mask()
            np.testing.assert_array_equal(one.pixels(0, 0, WIDTH, HEIGHT), np.dstack([mask] * 3))
            daemon.send_signal(signal.SIGTERM)
            assert daemon.wait(60) == 0
        finally:
            daemon.kill()
