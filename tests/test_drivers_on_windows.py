"""The drivers' Windows branches, forced. What Windows does with the calls is not tested."""

# ruff: noqa: F811 - the fixtures are imported

import codecs
import ctypes
import os
from types import SimpleNamespace

import numpy as np
import pytest

from desktops import GREY, HEIGHT, MASK, WIDTH, one, open_display, servers, use  # noqa: F401
from slmdrivers import DriverError, _library
from slmdrivers.display import layout, sdl
from slmdrivers.meadowlark import sdk
from test_meadowlark import Rig
from windows import as_on_windows


@pytest.fixture
def windows(one, monkeypatch):
    """An X server's screen, with a record of what was asked of Windows and of SDL."""
    seen = SimpleNamespace(calls=[], metrics=dict.fromkeys(range(76, 81), 1))

    class Window(sdl.pygame.Window):
        def show(self):
            seen.calls.append("show")
            super().show()

        def focus(self):
            seen.calls.append("focus")

        def __setattr__(self, name, value):
            seen.calls.append(name)
            super().__setattr__(name, value)

    windll = SimpleNamespace(
        user32=SimpleNamespace(GetSystemMetrics=seen.metrics.get),
        kernel32=SimpleNamespace(SetThreadExecutionState=lambda x: seen.calls.append(x.value)),
    )
    monkeypatch.setattr(ctypes, "windll", windll, raising=False)
    monkeypatch.setattr(sdl.pygame, "Window", Window)
    as_on_windows(monkeypatch, sdl, layout)
    return seen


def test_the_window_is_made_topmost_and_kept_so_without_taking_the_focus(windows, one):
    with open_display() as driver:
        assert windows.calls == [0x80000003]  # the display and the system stay awake
        driver.write(MASK)
        assert windows.calls[1:] == ["show", "position"]
        driver.poll()
        assert set(windows.calls[3:]) == {"position"}
        # There is no SDL2.dll here, so pygame's own swap showed it.
        np.testing.assert_array_equal(one.pixels(0, 0, WIDTH, HEIGHT), GREY)


def test_direct3d_11_is_asked_for_unless_the_user_has_chosen(windows, monkeypatch):
    sdl.start_video()
    assert os.environ["SDL_RENDER_DRIVER"] == "software"
    monkeypatch.delenv("SDL_RENDER_DRIVER")
    sdl.start_video()
    assert os.environ["SDL_RENDER_DRIVER"] == "direct3d11"


def test_the_swap_is_looked_for_in_pygames_own_dll(windows, monkeypatch, tmp_path):
    (tmp_path / "SDL2.dll").symlink_to(sdl.pygame.base.__file__)
    monkeypatch.setattr(sdl.pygame, "__file__", str(tmp_path / "__init__.py"))
    with open_display() as driver:
        assert driver._window._swap.func.__name__ == "SDL_RenderPresent"


def test_a_monitor_more_changes_the_layout(windows):
    before = layout.layout()
    assert layout.layout() == before
    windows.metrics[80] = 2
    assert layout.layout() != before


class TestVendorLibrary(Rig):
    @pytest.fixture(autouse=True)
    def _windows(self, monkeypatch):
        def western(name):
            return codecs.lookup("cp1252") if name == "mbcs" else None

        as_on_windows(monkeypatch, _library, sdk)
        monkeypatch.setenv("PATH", os.environ["PATH"])
        codecs.register(western)
        yield
        codecs.unregister(western)

    def test_its_folder_goes_on_the_path_once(self, tmp_path):
        before = os.environ["PATH"]
        for _ in range(2):
            self.open().close()
        assert os.environ["PATH"] == f"{tmp_path}{os.pathsep}{before}"

    def test_a_lut_that_the_code_page_cannot_name_is_explained(self):
        self.lut = self.lut.rename(self.lut.with_name("校正.lut"))
        with pytest.raises(DriverError, match="move it to an ASCII path"):
            self.open()
        assert not self.sdk["created"]
