"""One value for each trap: whether it holds an atom, or how bright it is."""

import json
import math
from collections.abc import Iterable
from contextlib import suppress

import numpy as np

from slmclient._files import Arrays, Source, is_vector, last_name
from slmclient._text_grid import PLAIN
from slmclient.trapfiles.quantities import Found, Quantity, no_values_among, role_of
from slmclient.trapfiles.value_text import read_text


def read_values(source: Source, quantity: Quantity, ids: Iterable[int] | None) -> list[float]:
    """In the file's order, row by row, or in that of `ids` if the file has ids too."""
    order = None if ids is None else list(map(int, ids))
    arrays = source.arrays()
    text = "" if arrays else source.text().translate(PLAIN)
    if arrays := arrays or _json_columns(text):
        values, keys = _from_arrays(source, arrays, quantity)
    else:
        values, keys = read_text(text, quantity, order)
    if not values:
        raise ValueError("there are no values in this file")
    return values if keys is None else _in_order(values, keys, order, quantity)


def _in_order(
    values: list[float], keys: list[float], order: list[int] | None, quantity: Quantity
) -> list[float]:
    by_id: dict[float, float] = {}
    wanted = range(len(keys)) if order is None else order
    known = set(wanted)
    for key, value in zip(keys, values, strict=True):
        if key in by_id:
            raise ValueError(f"id {key:.16g} is there twice")
        if key not in known and order is None:
            raise ValueError(f"its ids are not 0 to {len(keys) - 1}; pass the traps' own as ids=")
        if key not in known:
            raise ValueError(f"no trap has id {key:.16g}; `slmctl traps` lists the ids")
        by_id[key] = value
    if not quantity.allows(math.nan) and (missing := known - by_id.keys()):
        raise ValueError(f"there is no value for id {min(missing)}")
    return [by_id.get(key, math.nan) for key in wanted]


def _json_columns(text: str) -> Arrays | None:
    """An object of ids and values, or one that maps each id to its value."""
    with suppress(ValueError, TypeError, RecursionError, OverflowError):
        pairs = json.loads(text, object_pairs_hook=tuple)
        if isinstance(pairs, tuple) and any(role_of(key) == "id" for key, _ in pairs):
            return {key: np.array(value, float) for key, value in pairs}
        if isinstance(pairs, tuple) and pairs:
            ids, values = np.array(pairs, float).T
            return {"id": ids, "values": values}
    return None


def _from_arrays(source: Source, arrays: Arrays, quantity: Quantity) -> Found:
    if len(arrays) == 1 and (records := next(iter(arrays.values()))).dtype.names:
        arrays = {name: records[name] for name in records.dtype.names}
    likely = [name for name, array in arrays.items() if array.size > 1 and array.ndim <= 2]
    likely = quantity.likely([name for name in likely if role_of(last_name(name)) is None])
    name, *others = source.choose(likely, arrays, "a value for each trap")
    if source.part is None and role_of(last_name(name)) == "id":
        raise no_values_among([name])
    array = arrays[name]
    plain = not others and array.dtype.kind in "biuf" and array.ndim <= 2
    if not plain or not all(map(quantity.allows, array.ravel())):
        raise ValueError(
            f"{name or 'the array'} must have one or two dimensions, "
            f"and each value be {quantity.description}"
        )
    keys = [arrays[key] for key in arrays if key != name and role_of(last_name(key)) == "id"]
    if keys and (keys[0].size != array.size or keys[0].dtype.kind not in "iuf"):
        raise ValueError(f"{name} has {array.size} values, and needs a number as the id of each")
    if source.head.startswith(b"MATLAB") and not keys and array.size > 1 and not is_vector(array):
        source.warn(f"{name} was read row by row; for MATLAB's own order, save {name}(:)")
    return list(map(float, array.ravel())), keys[0].ravel().tolist() if keys else None
