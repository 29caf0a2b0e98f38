"""Drivers by name, from the entry points of installed packages."""

from contextlib import suppress
from importlib.metadata import entry_points

from slmdrivers.base import Driver, DriverError

ENTRY_POINT_GROUP = "slmserver.drivers"


def find_driver(name: str) -> type[Driver]:
    """The class registered under `name`. Raises DriverError if it is missing or broken."""
    installed = entry_points(group=ENTRY_POINT_GROUP)
    if name not in installed.names:
        raise DriverError(
            f"no driver is named {name!r}; installed: {', '.join(sorted(installed.names))}"
        )
    try:
        driver = installed[name].load()
    except Exception as error:
        raise DriverError(f"driver {name!r} failed to load: {error}") from error
    if not (isinstance(driver, type) and issubclass(driver, Driver)):
        raise DriverError(f"driver {name!r} is not a subclass of slmdrivers.Driver")
    return driver


def keys_of_installed_drivers() -> set[str]:
    """Every key that some driver takes under [driver]."""
    keys: set[str] = set()
    for name in entry_points(group=ENTRY_POINT_GROUP).names:
        with suppress(DriverError):
            keys.update(find_driver(name).Options.model_fields)
    return keys
