"""pygame, set up for a daemon. SDL reads these settings from the environment."""

import ctypes
import os
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path

from slmdrivers.base import DriverError

os.environ.update(
    PYGAME_HIDE_SUPPORT_PROMPT="1",  # the daemon's first line of output is its endpoint
    SDL_NO_SIGNAL_HANDLERS="1",  # SDL would turn SIGTERM into an event
    SDL_RENDER_BATCHING="1",  # so that drawing, which may wait for a buffer, is part of the swap
    SDL_VIDEO_MINIMIZE_ON_FOCUS_LOSS="0",
    SDL_WINDOW_NO_ACTIVATION_WHEN_SHOWN="1",
    SDL_WINDOWS_DPI_AWARENESS="permonitorv2",
    SDL_WINDOWS_DPI_SCALING="0",
    SDL_X11_FORCE_OVERRIDE_REDIRECT="1",  # so that no window manager moves or frames it
)

import pygame
from pygame._sdl2.video import Renderer, Texture

__all__ = ["Renderer", "Texture", "bring_to_front", "presenter", "pygame", "start_video"]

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
    if sys.platform == "win32":
        # SDL limits Direct3D 11 to one queued frame, but not its first choice, Direct3D 9.
        os.environ.setdefault("SDL_RENDER_DRIVER", "direct3d11")
        # SDL holds off the power saving only while it has the focus.
        awake = _ES_CONTINUOUS | _ES_DISPLAY_REQUIRED | _ES_SYSTEM_REQUIRED
        ctypes.windll.kernel32.SetThreadExecutionState(ctypes.c_uint32(awake))


def bring_to_front(window: pygame.Window) -> None:
    """Above every other window, leaving the keyboard where it is."""
    if sys.platform == "win32":
        # SDL 2 makes an always-on-top window topmost only when it is given a position or a size.
        window.position = window.position
    else:
        window.focus()  # no window manager has this window, so it is only raised


def presenter(window: pygame.Window, renderer: Renderer) -> Callable[[], None]:
    """`renderer.present`, but letting other threads run while it waits for the refresh.

    pygame keeps the GIL throughout, and ctypes does not.
    """
    try:
        sdl = ctypes.CDLL(_loaded_sdl())
        from_id, renderer_of = sdl.SDL_GetWindowFromID, sdl.SDL_GetRenderer
        present = sdl.SDL_RenderPresent
    except (OSError, AttributeError):
        return renderer.present
    from_id.argtypes, from_id.restype = [ctypes.c_uint32], ctypes.c_void_p
    renderer_of.argtypes, renderer_of.restype = [ctypes.c_void_p], ctypes.c_void_p
    present.argtypes, present.restype = [ctypes.c_void_p], None
    # Another copy of SDL than pygame's would know of no such window.
    address = (own := from_id(window.id)) and renderer_of(own)
    return partial(present, address) if address else renderer.present


def _loaded_sdl() -> str:
    if sys.platform == "win32":
        name = f"SDL{pygame.get_sdl_version()[0]}.dll"
        bundled = Path(pygame.__file__).with_name(name)
        return str(bundled) if bundled.exists() else name
    return str(pygame.base.__file__)  # a look-up goes on into the libraries that it links to
