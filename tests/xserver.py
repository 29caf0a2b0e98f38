"""A private X server, and what can be seen and done from outside a window."""

import os
import shutil
import subprocess
from contextlib import closing, contextmanager
from importlib.util import find_spec
from pathlib import Path

import numpy as np

HAS_XVFB = all([shutil.which("Xvfb"), shutil.which("xrandr"), find_spec("Xlib")])
_XORG = Path("/usr/lib/xorg")
HAS_XORG = HAS_XVFB and (_XORG / "modules/drivers/dummy_drv.so").exists()

# Xvfb has one output. Xorg's dummy driver has several, with names, that can be switched off.
_DUMMY_CONFIG = """
Section "ServerFlags"
    Option "AutoAddDevices" "false"
    Option "AutoAddGPU" "false"
EndSection
Section "Device"
    Identifier "card"
    Driver "dummy"
    VideoRam 32000
EndSection
Section "Screen"
    Identifier "screen"
    Device "card"
    DefaultDepth 24
EndSection
"""


def xvfb(width, height, depth=24):
    return _serve("Xvfb", "-screen", "0", f"{width}x{height}x{depth}")


def xorg(folder):
    (folder / "xorg.conf").write_text(_DUMMY_CONFIG)
    files = ("-config", folder / "xorg.conf", "-logfile", folder / "xorg.log")
    return _serve(_XORG / "Xorg", *files, "-novtswitch", "-sharevts")


@contextmanager
def _serve(*command):
    from Xlib.display import Display

    # The desktop is white, so that a black window would be seen.
    options = ("-displayfd", "1", "-nolisten", "tcp", "-noreset", "-wr")
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    with subprocess.Popen([*command, *options], text=True, **pipes) as process:
        try:
            number = process.stdout.readline().strip()
            assert number, f"{command[0]} did not start"
            with closing(Display(f":{number}")) as connection:
                yield Desktop(f":{number}", connection)
        finally:
            process.terminate()


class Desktop:
    def __init__(self, name, connection):
        self.name, self.connection, self.root = name, connection, connection.screen().root

    def xrandr(self, arguments):
        environment = {**os.environ, "DISPLAY": self.name}
        subprocess.run(["xrandr", *arguments.split()], env=environment, check=True)

    def pixels(self, x, y, width, height):
        """(height, width, 3) red, green and blue, from the server's frame buffer."""
        from Xlib import X

        data = self.root.get_image(x, y, width, height, X.ZPixmap, 0xFFFFFFFF).data
        data = data.encode() if isinstance(data, str) else data
        return np.frombuffer(data, np.uint8).reshape(height, width, 4)[..., 2::-1]

    def windows(self):
        """Those that are on the screen."""
        return [w for w in self.root.query_tree().children if w.get_attributes().map_state]

    def ask_to_close(self, window):
        from Xlib.protocol.event import ClientMessage

        kind, request = map(self.connection.intern_atom, ("WM_PROTOCOLS", "WM_DELETE_WINDOW"))
        window.send_event(
            ClientMessage(window=window, client_type=kind, data=(32, [request, 0, 0, 0, 0]))
        )
        self.connection.sync()
