"""Fixtures with one monitor and with two, for the tests of the display driver."""

import time
from contextlib import ExitStack

import numpy as np
import pytest

import xserver
from slmdrivers import Setup, find_driver
from slmdrivers.display import window
from slmdrivers.display.sdl import pygame

WIDTH, HEIGHT = 322, 200
MASK = np.random.default_rng(0).integers(0, 256, (HEIGHT, WIDTH), np.uint8)
GREY = np.dstack([MASK] * 3)
TWO_MONITORS = (
    "--fb 1024x768 --output DUMMY0 --primary --mode 640x480 --pos 0x0 "
    "--output DUMMY1 --mode panel --pos 640x30"
)


@pytest.fixture(scope="module")
def servers():
    """Each is started by the first test that needs it."""
    with ExitStack() as stack:
        yield stack, {}


@pytest.fixture
def use(servers, monkeypatch):
    stack, running = servers

    def use(name, server):
        if name not in running:
            running[name] = stack.enter_context(server)
        monkeypatch.setenv("DISPLAY", running[name].name)
        return running[name]

    monkeypatch.setenv("SDL_VIDEODRIVER", "x11")
    monkeypatch.setenv("SDL_RENDER_DRIVER", "software")  # Mesa is slow to start
    monkeypatch.setenv("SDL_FRAMEBUFFER_ACCELERATION", "0")
    monkeypatch.setattr("slmdrivers._checks.CHECK_PERIOD_S", 0)
    yield use
    while window._kept:
        window._kept.pop().destroy()
    pygame.display.quit()


@pytest.fixture
def one(need, use):
    need(xserver.HAS_XVFB, "Xvfb, xrandr and python-xlib")
    return use("one", xserver.xvfb(WIDTH, HEIGHT))


@pytest.fixture
def two(need, use, tmp_path):
    need(xserver.HAS_XORG, "Xorg's dummy video driver")
    desktop = use("two", xserver.xorg(tmp_path))
    if "panel" not in desktop.root.xrandr_get_screen_resources().mode_names:
        desktop.xrandr(f"--newmode panel 6 {WIDTH} 330 340 400 {HEIGHT} 210 220 250")
        desktop.xrandr("--addmode DUMMY1 panel")
    desktop.xrandr(TWO_MONITORS)
    desktop.xrandr("--query")  # a dummy output counts as connected from the next probe on
    return desktop


def open_display(monitor="screen", width=WIDTH, height=HEIGHT, **options):
    driver = find_driver("display")
    return driver(Setup(width=width, height=height), driver.Options(monitor=monitor, **options))


def comes_to_show(desktop, driver, x=0, y=0):
    """Events take a moment to cross the server, so this polls as the daemon does."""
    for _ in range(1000):
        driver.poll()
        if np.array_equal(desktop.pixels(x, y, WIDTH, HEIGHT), GREY):
            return True
        time.sleep(0.01)
    return False
