"""`slmserver displays`."""

import json

from slmdrivers.display.monitors import geometry, list_monitors


def run_displays(as_json: bool) -> None:
    """Raises DriverError if there is no desktop."""
    found = [
        {
            "name": monitor.name,
            "model": monitor.model,
            "geometry": geometry(monitor),
            "refresh_hz": monitor.refresh_rate and round(monitor.refresh_rate, 2),
            "primary": bool(monitor.is_primary),
        }
        for monitor in list_monitors()
    ]
    if as_json:
        print(json.dumps({"displays": found}))
        return
    rows = [list(found[0]), *([_cell(value) for value in row.values()] for row in found)]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        print("  ".join(map(str.ljust, row, widths)).rstrip())
    print("\nSet driver.monitor to a name, a model or a geometry, in single quotes.")


def _cell(value: object) -> str:
    return "yes" if value is True else str(value or "-")
