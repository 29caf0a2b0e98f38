"""Choosing a monitor, and keeping to it as the desktop changes."""

# ruff: noqa: F811 - the fixtures are imported

import json

import numpy as np
import pytest
import screeninfo
from typer.testing import CliRunner

import xserver
from desktops import GREY, HEIGHT, MASK, WIDTH, comes_to_show, one, open_display, servers, two, use  # noqa: F401
from slmdrivers import DriverError
from slmdrivers.display import monitors
from slmdrivers.display.sdl import pygame
from slmserver.cli import app


def test_the_second_of_two_nameless_monitors(need, use, monkeypatch):
    need(xserver.HAS_XVFB, "Xvfb, xrandr and python-xlib")
    desktop = use("split", xserver.xvfb(100 + WIDTH, HEIGHT))
    desktop.xrandr(f"--setmonitor left 100/1x{HEIGHT}/1+0+0 screen")
    desktop.xrandr(f"--setmonitor right {WIDTH}/1x{HEIGHT}/1+100+0 none")
    # Only Xinerama lists the parts of a split output.
    monkeypatch.setattr(monitors, "get_monitors", lambda *_: screeninfo.get_monitors("xinerama"))
    with open_display(f"{WIDTH}x{HEIGHT}+100+0") as driver:
        driver.write(MASK)
    np.testing.assert_array_equal(desktop.pixels(100, 0, WIDTH, HEIGHT), GREY)
    assert (desktop.pixels(0, 0, 100, HEIGHT) == 255).all()


@pytest.mark.parametrize("monitor", ["DUMMY1", "322x200+640+30"])
def test_the_second_monitor_and_nothing_else(two, monitor):
    expected = two.pixels(0, 0, 1024, 768).copy()
    expected[30:230, 640:962] = GREY
    with open_display(monitor) as driver:
        driver.write(MASK)
    np.testing.assert_array_equal(two.pixels(0, 0, 1024, 768), expected)


def test_a_monitor_that_goes_away_and_comes_back_elsewhere(two):
    with open_display("DUMMY1") as driver:
        driver.write(MASK)
        two.xrandr("--output DUMMY1 --off")
        for call in (driver.poll, lambda: driver.write(~MASK)):
            with pytest.raises(DriverError, match=r"DUMMY1 .* has gone.*monitors are: DUMMY0"):
                call()
        assert two.windows() == []
        two.xrandr("--output DUMMY1 --mode panel --pos 0x480")
        assert comes_to_show(two, driver, 0, 480)


def test_the_mask_follows_its_monitor_when_the_operators_is_switched_off(two):
    with open_display("DUMMY1") as driver:
        driver.write(MASK)
        two.xrandr("--output DUMMY0 --off --output DUMMY1 --pos 0x0")
        assert comes_to_show(two, driver)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"monitor": None}, "driver.monitor is not set"),
        ({"monitor": "HDMI-1"}, "no monitors match 'HDMI-1'"),
        ({"monitor": "DUMMY0", "width": 640, "height": 480}, "is the primary one"),
        ({"monitor": "DUMMY1", "width": 320}, "is 322 x 200, but .* say 320 x 200 .*offset_px"),
        ({"monitor": "DUMMY1", "offset_px": [0, 1]}, r"too small for 322 x 200 at \[0, 1\]"),
    ],
)
def test_a_refusal_lists_the_monitors(two, options, message):
    listing = r"DUMMY0 \(640x480\+0\+0, primary\), DUMMY1 \(322x200\+640\+30\)"
    with pytest.raises(DriverError, match=f"{message}.*{listing}"):
        open_display(**options)
    assert not pygame.display.get_init()


def test_the_primary_monitor_if_allowed_but_never_a_mirror(two):
    two.xrandr("--output DUMMY1 --primary")
    with open_display("DUMMY1", allow_primary=True) as driver:
        driver.write(MASK)
        assert comes_to_show(two, driver, 640, 30)
    two.xrandr("--output DUMMY1 --pos 0x0")
    with pytest.raises(DriverError, match="mirrors or overlaps"):
        open_display("DUMMY1", allow_primary=True)


def test_a_desktop_that_cannot_show_exact_levels_is_refused(one, use, monkeypatch):
    use("shallow", xserver.xvfb(WIDTH, HEIGHT, depth=16))
    with pytest.raises(DriverError, match="16-bit colour"):
        open_display()
    monkeypatch.setenv("SDL_VIDEODRIVER", "dummy")
    with pytest.raises(DriverError, match="'dummy' video driver"):
        open_display()


def test_the_displays_command(two):
    listed = json.loads(CliRunner().invoke(app, ["displays", "--json"]).stdout)["displays"]
    assert [(row["name"], row["geometry"], row["primary"]) for row in listed] == [
        ("DUMMY0", "640x480+0+0", True),
        ("DUMMY1", "322x200+640+30", False),
    ]
    table = CliRunner().invoke(app, ["displays"]).stdout.splitlines()
    assert table[2].split() == ["DUMMY1", "-", "322x200+640+30", "60.0", "-"]


def test_the_displays_command_with_no_desktop(monkeypatch):
    monkeypatch.setattr(screeninfo.screeninfo, "ENUMERATOR_MAP", {})
    result = CliRunner().invoke(app, ["displays"])
    assert result.exit_code == 1
    assert "error: no monitor was found" in result.output


def test_a_second_driver_can_write_as_soon_as_the_monitor_is_back(two, monkeypatch):
    with open_display("DUMMY1") as driver:
        driver.write(~MASK)
        two.xrandr("--output DUMMY1 --off")
        with pytest.raises(DriverError, match="has gone"):
            driver.poll()
    monkeypatch.setattr("slmdrivers._checks.CHECK_PERIOD_S", 1e6)
    two.xrandr("--output DUMMY1 --mode panel --pos 0x480")
    with open_display("DUMMY1") as driver:
        driver.write(MASK)
        assert comes_to_show(two, driver, 0, 480)
