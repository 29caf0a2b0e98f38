"""The phase that each grey level gives, and the grey level for each phase."""

from typing import NamedTuple

import numpy as np

from slmserver.arrays import Floats, Mask

_SPAN_WAVES = (0.75, 8.0)  # a table outside this is probably in another unit


class Response(NamedTuple):
    """A phase is rounded to one of `levels` equal steps, and shown as that step's grey."""

    levels: int
    greys: Mask  # for each step
    waves: Floats  # for each of the 256 greys
    tabulated: bool  # or else step k is grey k, with a phase of k / levels waves
    direction: int  # 1 if more grey is more phase, else -1


def check_table(table: Floats) -> None:
    if table.ndim != 2 or table.shape[1] != 2 or len(table) < 2:
        raise ValueError("a phase table has two or more rows of a grey level and a phase")
    greys = table[:, 0]
    if greys.min() < 0 or greys.max() > 255 or len(np.unique(greys)) < len(greys):
        raise ValueError("a phase table's grey levels must be distinct, and from 0 to 255")
    span = np.ptp(_unwrapped(table)[1])
    if not _SPAN_WAVES[0] <= span <= _SPAN_WAVES[1] or np.ptp(table[:, 1]) > 2 * np.pi * 8:
        raise ValueError(
            f"the phase table runs from {table[:, 1].min():.4g} to {table[:, 1].max():.4g} rad, "
            "which is not about a wave or a few; is it in another unit? For a file, give "
            "--phase-table-unit or phase_table_unit: waves, pi, deg or grating_power"
        )


def make_response(two_pi_grey: int, table: Floats | None, sign: int) -> Response:
    steps = np.arange(256)
    if table is None:
        greys = (sign * steps % two_pi_grey).astype(np.uint8)
        return Response(int(two_pi_grey), greys, sign * steps / two_pi_grey, sign < 0, sign)
    measured, waves = _unwrapped(table)
    waves = sign * np.interp(steps, measured, waves)
    # Only the first wave is used: a pixel takes longer, and dips more, the farther it has to go.
    first = int(np.ceil(measured[0]))
    beyond = (np.abs(waves - waves[first]) >= 1) | (steps > measured[-1])
    usable = np.arange(first, np.append(beyond, True).argmax())
    errors = (waves[usable] - steps[:, None] / 256 + 0.5) % 1 - 0.5
    greys = usable[np.abs(errors).argmin(axis=1)].astype(np.uint8)
    return Response(256, greys, waves, True, 1 if waves[-1] > waves[0] else -1)


def _unwrapped(table: Floats) -> tuple[Floats, Floats]:
    """Grey levels and waves. A jump of most of a wave between close greys is a wrapped phase."""
    greys, phases_rad = table[np.argsort(table[:, 0])].T
    steps = np.diff(phases_rad) / (2 * np.pi)
    steps -= np.rint(steps) * (np.diff(greys) <= 64)
    return greys, phases_rad[0] / (2 * np.pi) + np.append(0, steps.cumsum())
