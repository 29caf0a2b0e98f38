"""A window that covers one monitor, and is hidden until it has a mask to show."""

import time
from collections.abc import Sequence

from screeninfo import Monitor

from slmdrivers._checks import Occasionally
from slmdrivers.base import DriverError, Mask
from slmdrivers.display import monitors
from slmdrivers.display.layout import layout
from slmdrivers.display.sdl import (
    Renderer,
    Texture,
    bring_to_front,
    presenter,
    pygame,
    start_video,
)

_RETRY_S = 10.0  # for a lost monitor that returns with no sign; see layout.py for the cost
_DISPLACED = {
    pygame.WINDOWMOVED,
    pygame.WINDOWSIZECHANGED,
    pygame.WINDOWDISPLAYCHANGED,
    pygame.WINDOWMINIMIZED,
    pygame.WINDOWMAXIMIZED,
}
_DAMAGED = {pygame.WINDOWEXPOSED, pygame.WINDOWRESTORED, pygame.RENDER_TARGETS_RESET}


class PanelWindow:
    """Use it from the thread that made it."""

    def __init__(self, monitor: Monitor) -> None:
        start_video()
        self.monitor, self._layout = monitor, layout()
        self._size = (monitor.width, monitor.height)
        self._window = pygame.Window(
            "slmserver",
            self._size,
            (monitor.x, monitor.y),
            hidden=True,
            borderless=True,
            always_on_top=True,
            utility=True,
            allow_high_dpi=True,
        )
        self._renderer = Renderer(self._window, vsync=True)
        self._swap = presenter(self._window, self._renderer)
        self._texture = self._new_texture()
        self._picture = pygame.Surface(self._size, pygame.SRCALPHA, 32)
        self._has_mask = self._visible = False
        self._fault, self._retry_s = "", 0.0
        self._desktops = pygame.display.get_desktop_sizes()
        self._layout_check, self._stacking = Occasionally(), Occasionally()
        try:
            self._require_exact()
        except DriverError:
            self.destroy()
            raise

    def show(
        self, mask: Mask, palette: Sequence[tuple[int, int, int]], offset: tuple[int, int]
    ) -> None:
        """Returns after the swap, which waits for a refresh."""
        self._stacking.passed()  # restacking can cost a refresh, so it waits for a pause
        self.tend()
        indexed = pygame.image.frombuffer(mask.data, mask.shape[::-1], "P")
        indexed.set_palette(palette)
        if indexed.size != self._size:
            self._picture.fill("black")
        self._picture.blit(indexed, offset)
        self._texture.update(self._picture)
        self._has_mask = True
        self._present()

    def tend(self) -> None:
        """Keep the last mask up on its own monitor. Input and requests to close are dropped.

        Raises DriverError while the monitor is away. The window is hidden for that time, or the
        desktop would move it to the operator's screen.
        """
        events = {event.type for event in pygame.event.get()}
        if pygame.RENDER_DEVICE_RESET in events:  # the graphics driver has dropped its textures
            self._texture = self._new_texture()
            self._texture.update(self._picture)
            events |= _DAMAGED
        retry = self._fault and time.monotonic() >= self._retry_s
        if self._desktop_changed() or retry or events & _DISPLACED:
            events |= _DAMAGED
            try:
                self._go_home(restore=bool(events & _DISPLACED))
            except DriverError as error:
                self._window.hide()
                self._visible = False
                self._fault, self._retry_s = str(error), time.monotonic() + _RETRY_S
        if self._fault:
            raise DriverError(self._fault)
        if self._has_mask and events & _DAMAGED:
            self._present()
        if self._visible and self._stacking.due:  # no event tells of a window that covers this one
            bring_to_front(self._window)
            self._stacking.passed()

    def reuse(self) -> None:
        """Have the next `tend` look for a lost monitor at once."""
        self._retry_s = 0.0

    def destroy(self) -> None:
        del self._swap, self._texture, self._renderer  # they must go before their window
        self._window.destroy()

    def _desktop_changed(self) -> bool:
        before = self._desktops, self._layout
        self._desktops = pygame.display.get_desktop_sizes()
        if self._layout_check.due:  # SDL on X11 misses a monitor being switched off or resized
            self._layout = layout()
            self._layout_check.passed()
        return before != (self._desktops, self._layout)

    def _go_home(self, restore: bool) -> None:
        self.monitor = monitors.find_again(self.monitor)
        if restore and self._visible:
            self._window.restore()
        if tuple(self._window.size) != self._size:
            self._window.size = self._size
        if tuple(self._window.position) != (self.monitor.x, self.monitor.y):
            self._window.position = (self.monitor.x, self.monitor.y)
        self._require_exact()
        self._fault = ""

    def _require_exact(self) -> None:
        (width, height), (x, y) = self._renderer.get_viewport().size, self._window.position
        found = monitors.geometry(Monitor(x, y, width, height))
        if found != monitors.geometry(self.monitor):
            raise DriverError(
                f"the window came out as {found} on monitor {monitors.describe(self.monitor)}; "
                "set that monitor's scaling to 100%"
            )

    def _new_texture(self) -> Texture:
        texture = Texture(self._renderer, self._size, 32, streaming=True, scale_quality=0)
        texture.blend_mode = pygame.BLENDMODE_NONE
        return texture

    def _present(self) -> None:
        if not self._visible:
            self._window.show()
            bring_to_front(self._window)
            self._visible = True
        self._texture.draw()
        self._swap()


_kept: list[PanelWindow] = []


def open_window(monitor: Monitor) -> PanelWindow:
    """The window that a closed driver left on this monitor, mask and all, or else a new one."""
    for window in _kept:
        if monitors.same_panel(window.monitor, monitor):
            _kept.remove(window)
            window.reuse()
            return window
    return PanelWindow(monitor)


def keep_window(window: PanelWindow) -> None:
    """Leave it up until the process ends: without it the panel shows the desktop."""
    _kept.append(window)
