"""Windows' branches, taken on any system."""

import sys


class SysOfWindows:
    platform = "win32"

    def __getattr__(self, name):
        return getattr(sys, name)


def as_on_windows(monkeypatch, *modules):
    """For these modules alone: the standard library would go on to call Windows itself."""
    for module in modules:
        monkeypatch.setattr(module, "sys", SysOfWindows())
