"""The computer's monitors, in physical pixels, and the choice of one."""

from screeninfo import Monitor, ScreenInfoError, get_monitors

from slmdrivers.base import DriverError


def list_monitors() -> list[Monitor]:
    try:
        return get_monitors()
    except ScreenInfoError:
        raise DriverError(
            "no monitor was found; this needs a desktop session, so not a Windows service, "
            "and on Linux an X server named by DISPLAY"
        ) from None


def geometry(monitor: Monitor) -> str:
    return f"{monitor.width}x{monitor.height}{monitor.x:+}{monitor.y:+}"


def choose_monitor(wanted: str | None) -> Monitor:
    """The one monitor with this name, model or geometry, which shares its pixels with no other."""
    monitors = list_monitors()
    if wanted is None:
        raise refusal("driver.monitor is not set", monitors)
    key = wanted.strip().casefold()
    matches = [m for m in monitors if key in (label.casefold() for label in _labels(m))]
    if len(matches) != 1:
        raise refusal(f"{len(matches) or 'no'} monitors match {wanted!r}", monitors)
    return _alone(matches[0], monitors)


def find_again(known: Monitor) -> Monitor:
    """Where a monitor is now. It moves on the desktop when another is switched off."""
    monitors = list_monitors()
    for monitor in monitors:
        if same_panel(monitor, known):
            return _alone(monitor, monitors)
    raise refusal(f"monitor {describe(known)} has gone or changed its size", monitors)


def same_panel(a: Monitor, b: Monitor) -> bool:
    if not a.name:
        return geometry(a) == geometry(b)
    if a.model and b.model and a.model != b.model:  # a model that could not be read proves nothing
        return False
    return (a.name, a.width, a.height) == (b.name, b.width, b.height)


def describe(monitor: Monitor) -> str:
    first, *others = _labels(monitor) + ["primary"] * bool(monitor.is_primary)
    return f"{first} ({', '.join(others)})" if others else first


def refusal(problem: str, monitors: list[Monitor]) -> DriverError:
    return DriverError(f"{problem}; the monitors are: {', '.join(map(describe, monitors))}")


def _labels(monitor: Monitor) -> list[str]:
    return [label for label in (monitor.name, monitor.model, geometry(monitor)) if label]


def _alone(a: Monitor, monitors: list[Monitor]) -> Monitor:
    for b in monitors:
        if b is not a and -b.width < b.x - a.x < a.width and -b.height < b.y - a.y < a.height:
            raise refusal(
                f"{describe(a)} mirrors or overlaps another monitor; extend the desktop instead",
                monitors,
            )
    return a
