"""pygame, set up for a daemon. SDL reads these settings from the environment."""

import ctypes
import os
import sys

from slmdrivers.base import DriverError

os.environ.update(
    PYGAME_HIDE_SUPPORT_PROMPT="1",  # the daemon's first line of output is its endpoint
    SDL_NO_SIGNAL_HANDLERS="1",  # SDL would turn SIGTERM into an event
    SDL_VIDEO_MINIMIZE_ON_FOCUS_LOSS="0",
    SDL_WINDOW_NO_ACTIVATION_WHEN_SHOWN="1",
    SDL_WINDOWS_DPI_AWARENESS="permonitorv2",
    SDL_WINDOWS_DPI_SCALING="0",
    SDL_X11_FORCE_OVERRIDE_REDIRECT="1",  # so that no window manager moves or frames it
)

import pygame
from pygame._sdl2.video import Renderer, Texture

__all__ = ["Renderer", "Texture", "pygame", "start_video"]

_ES_CONTINUOUS, _ES_DISPLAY_REQUIRED, _ES_SYSTEM_REQUIRED = 0x80000000, 2, 1


def start_video() -> None:
    pygame.display.init()
    # The others draw to nowhere, or leave the window's place to the compositor.
    if (video := pygame.display.get_driver()) not in ("windows", "x11"):
        pygame.display.quit()
        raise DriverError(
            f"SDL's {video!r} video driver cannot put a window on a chosen monitor; "
            "this needs Windows or X11, with SDL_VIDEODRIVER unset"
        )
    if (bits := pygame.display.Info().bitsize) < 24:
        pygame.display.quit()
        raise DriverError(f"the desktop has {bits}-bit colour, and exact grey levels need 24")
    pygame.display.set_allow_screensaver(False)
    pygame.mouse.set_visible(False)
    if sys.platform == "win32":  # SDL holds off the power saving only while it has the focus
        awake = _ES_CONTINUOUS | _ES_DISPLAY_REQUIRED | _ES_SYSTEM_REQUIRED
        ctypes.windll.kernel32.SetThreadExecutionState(ctypes.c_uint32(awake))
