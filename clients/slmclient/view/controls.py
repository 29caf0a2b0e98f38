"""The sliders of the page. Each changes one number of a calibration layer, and can be undone."""

import asyncio
from collections.abc import Callable
from typing import Any, NamedTuple

from slmclient.errors import RequestError
from slmclient.view.link import Link, Reply
from slmclient.view.scenes import offset_um

_LAYER_NAMES = {"offset_um": "offset", "zernike_waves": "Zernike terms"}


class _Change(NamedTuple):
    """One move of a slider."""

    layer: str
    before: Any
    after: Any
    was_configured: bool  # the layer was the config's, and should follow that again after an undo


def slider_values(calibration: Reply) -> dict[str, Any]:
    """The offset, and a row of n, m and waves rms for each Zernike term."""
    return {"offset_um": offset_um(calibration), "zernike_waves": _terms(calibration)}


class Sliders:
    """The changes made from this server's pages. A refusal raises RequestError."""

    def __init__(self, link: Link) -> None:
        self._link = link
        self._changes: list[_Change] = []
        self._one_at_a_time = asyncio.Lock()

    @property
    def undoable(self) -> int:
        """How many changes can be undone."""
        return len(self._changes)

    async def set_offset(self, axis: int, value_um: float, same_drag: bool) -> Reply:
        """Set the offset along one axis, and give the reply to `calibrate`."""

        def changed(calibration: Reply) -> list[float]:
            values_um = offset_um(calibration)
            values_um[axis] = value_um
            return values_um[: max(len(calibration["offset_um"] or []), axis + 1, 2)]

        return await self._change("offset_um", changed, same_drag)

    async def set_zernike(self, n: int, m: int, waves: float, same_drag: bool) -> Reply:
        """Set one Zernike term and keep the others, and give the reply to `calibrate`."""

        def changed(calibration: Reply) -> list[list[float]]:
            terms = {(row[0], row[1]): row[2] for row in _terms(calibration)} | {(n, m): waves}
            return [[*order, value] for order, value in terms.items()]

        return await self._change("zernike_waves", changed, same_drag)

    async def undo(self) -> Reply:
        """Put back what the last change replaced, unless another client has changed it since."""
        async with self._one_at_a_time:
            if not self._changes:
                raise RequestError("bad_value", "there is nothing to undo")
            layer, before, after, was_configured = self._changes[-1]
            if (await self._link.ask("get_calibration"))[layer] != after:
                self._changes = [change for change in self._changes if change.layer != layer]
                problem = f"something else has changed the {_LAYER_NAMES[layer]} since"
                raise RequestError("bad_value", f"{problem}, so that cannot be undone")
            if was_configured:
                reply = await self._link.ask("calibrate", revert=[layer])
            elif before is None:
                reply = await self._link.ask("calibrate", off=[layer])
            else:
                reply = await self._link.ask("calibrate", **{layer: before})
            self._changes.pop()
            return reply

    async def _change(self, layer: str, changed: Callable[[Reply], Any], same_drag: bool) -> Reply:
        """All the steps of one drag are undone together."""
        async with self._one_at_a_time:
            old = await self._link.ask("get_calibration")
            new = await self._link.ask("calibrate", **{layer: changed(old)})
            last = self._changes[-1] if self._changes else None
            if same_drag and last and (last.layer, last.after) == (layer, old[layer]):
                self._changes[-1] = last._replace(after=new[layer])
            elif new[layer] != old[layer]:
                was_configured = layer not in old["changed"]
                self._changes.append(_Change(layer, old[layer], new[layer], was_configured))
            return new


def _terms(calibration: Reply) -> list[list[float]]:
    """The layer may be one flat row, and may name a term twice."""
    rows = calibration["zernike_waves"] or []
    sums: dict[tuple[int, int], float] = {}
    for n, m, waves in [rows] if rows and not isinstance(rows[0], list) else rows:
        sums[int(n), int(m)] = sums.get((int(n), int(m)), 0.0) + waves
    return [[*order, waves] for order, waves in sums.items()]
