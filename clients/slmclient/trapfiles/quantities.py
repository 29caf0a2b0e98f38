"""What a lab measures of each trap, and what its columns and arrays tend to be called."""

import math
import re
from collections.abc import Callable
from typing import NamedTuple

from slmclient.trapfiles.columns import identify

Found = tuple[list[float], list[float] | None]  # the values, and their ids if the file has them


class Quantity(NamedTuple):
    description: str
    allows: Callable[[float], bool]
    names: str  # a pattern for what its column or array is usually called

    def likely(self, names: list[str]) -> list[str]:
        return [name for name in names if re.search(self.names, name, re.I)] or names


OCCUPANCY = Quantity("1, 0, true or false", lambda x: x in (0, 1), "occup|atom|filled|loaded")
SPECIES = Quantity("a whole number", lambda x: x != x or float(x).is_integer(), "species|kind")
INTENSITY = Quantity(
    "a number", lambda x: not math.isinf(x), "intensit|count|shift|depth|signal|power|bright"
)


def no_values_among(names: list[str]) -> ValueError:
    return ValueError(
        f"it has only {', '.join(filter(None, names))}, and nothing that was measured; "
        "add a column such as counts or occupied"
    )


def role_of(name: str) -> str | None:
    """As in a trap table, or None for a name that could be that of the measured values."""
    if re.fullmatch(r"(trap|site|tweezer)[ _]?(id|index|number|no\.?)?|index", name, re.I):
        return "id"
    column = identify(name)
    return None if column is None or column.role == "intensity" else column.role
