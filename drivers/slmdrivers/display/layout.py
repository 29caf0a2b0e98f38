"""A summary of the desktop that is cheap enough to take all day, to notice that it has changed.

screeninfo would not do: each of its listings takes milliseconds and keeps kilobytes for good.
"""

import ctypes
import sys
from ctypes import POINTER, c_char_p, c_int, c_void_p
from functools import cache

from slmdrivers.base import DriverError

_XINERAMA_SCREEN_BYTES = 12
_WINDOWS_METRICS = range(76, 81)  # the bounds of the virtual screen, and the number of monitors


def layout() -> object:
    """Only good for comparing with an earlier one."""
    if sys.platform == "win32":
        return [ctypes.windll.user32.GetSystemMetrics(index) for index in _WINDOWS_METRICS]
    x11, count = _xinerama(), c_int(0)
    if not (display := x11.XOpenDisplay(None)):
        return None
    screens = x11.XineramaQueryScreens(display, count)
    geometries = ctypes.string_at(screens, count.value * _XINERAMA_SCREEN_BYTES) if screens else b""
    x11.XFree(screens)
    x11.XCloseDisplay(display)
    return geometries


@cache
def _xinerama() -> ctypes.CDLL:
    try:
        x11 = ctypes.CDLL("libXinerama.so.1")  # Xlib's own functions come with it
    except OSError as error:
        raise DriverError(f"watching the monitors needs libXinerama: {error}") from None
    x11.XOpenDisplay.argtypes = [c_char_p]
    x11.XineramaQueryScreens.argtypes = [c_void_p, POINTER(c_int)]
    x11.XFree.argtypes = x11.XCloseDisplay.argtypes = [c_void_p]
    x11.XOpenDisplay.restype = x11.XineramaQueryScreens.restype = c_void_p
    return x11
