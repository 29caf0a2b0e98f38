"""The phase that each grey level gives, and the grey level for each phase."""

from typing import NamedTuple

import numpy as np

from slmserver.arrays import Floats, Integers, Mask

_SPAN_WAVES = (0.75, 8.0)  # a table outside this is probably in another unit
_MOST_WAVES = 2.0  # of a ramp, whose levels get coarser the more it spans

# With low_flicker, a pixel that would leave the range by less than the hold stays at its end. These
# cost 5% of the efficiency, with no spare range and with 0.3 waves of it, which fewer pixels leave.
_HOLD_WAVES = {0.0: 1.1 / (2 * np.pi), 0.3: 1.3 / (2 * np.pi)}


class Response(NamedTuple):
    """A phase is rounded to one of `levels` equal steps, and shown as that step's grey."""

    levels: int
    greys: Mask  # for each step
    waves: Floats  # for each of the 256 greys
    tabulated: bool  # or else step k is grey k, with a phase of k / levels waves
    direction: int  # 1 if more grey is more phase, else -1


class Ramp(NamedTuple):
    """The whole usable range as levels that rise with the grey, in equal steps of phase."""

    per_wave: float  # levels; negative if more grey is less phase
    origin_waves: float  # the phase of level 0
    top: int  # the last level
    greys: Mask  # for each level
    levels: Mask  # for each grey

    @property
    def spare_waves(self) -> float:
        return max(self.top / abs(self.per_wave) - 1, 0.0)

    @property
    def hold_waves(self) -> float:
        """How far beyond the range a pixel's phase may go while it is held at the range's end."""
        return float(np.interp(self.spare_waves, list(_HOLD_WAVES), list(_HOLD_WAVES.values())))

    @property
    def strayed(self) -> float:
        """The most of the pixels that a long move leaves outside the middle wave of the range.

        Where two levels can stand for one phase, the outer one is no more likely than the inner.
        """
        outer_waves = self.spare_waves + 2 * self.hold_waves
        return outer_waves / 2 if outer_waves < 1 else outer_waves / (1 + outer_waves)

    @property
    def centres(self) -> tuple[float, float]:
        """The levels within half a wave of which nothing is beyond the range and the hold."""
        margin = (0.5 - self.hold_waves) * abs(self.per_wave)
        return margin, self.top - margin


def check_top(top_grey: int, two_pi_grey: int, table: Floats | None) -> None:
    if table is None and top_grey < two_pi_grey - 1:
        raise ValueError(
            f"top_grey of {top_grey} leaves less than the wave that two_pi_grey of {two_pi_grey} "
            "needs"
        )
    if table is not None:
        greys, waves = _unwrapped(table)
        if (span := abs(np.interp(top_grey, greys, waves) - waves[0])) < _SPAN_WAVES[0]:
            raise ValueError(f"top_grey of {top_grey} leaves only {span:.2f} waves of the table")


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


def make_response(
    two_pi_grey: int, table: Floats | None, sign: int, top_grey: int | None
) -> Response:
    steps = np.arange(256)
    if table is None:
        greys = (sign * steps % two_pi_grey).astype(np.uint8)
        return Response(int(two_pi_grey), greys, sign * steps / two_pi_grey, sign < 0, sign)
    waves = sign * np.interp(steps, *_unwrapped(table))
    # Only the first wave is used: a pixel takes longer, and dips more, the farther it has to go.
    usable = _usable(table, waves, 1, top_grey)
    errors = (waves[usable] - steps[:, None] / 256 + 0.5) % 1 - 0.5
    greys = usable[np.abs(errors).argmin(axis=1)].astype(np.uint8)
    return Response(256, greys, waves, True, 1 if waves[-1] > waves[0] else -1)


def make_ramp(response: Response, table: Floats | None, top_grey: int | None) -> Ramp:
    steps, waves = np.arange(256), response.waves
    if table is None:
        same, top = steps.astype(np.uint8), top_grey or response.levels - 1
        return Ramp(float(response.direction * response.levels), 0.0, int(top), same, same)
    usable = _usable(table, waves, _MOST_WAVES if top_grey else 1, top_grey)
    risen = response.direction * (waves - waves[usable[0]])
    per_wave = 255 / risen[usable].max()
    greys = usable[np.abs(per_wave * risen[usable] - steps[:, None]).argmin(axis=1)]
    levels = np.rint(per_wave * risen).clip(0, 255).astype(np.uint8)
    return Ramp(
        float(response.direction * per_wave),
        float(waves[usable[0]]),
        255,
        greys.astype(np.uint8),
        levels,
    )


def _usable(table: Floats, waves: Floats, span_waves: float, top_grey: int | None) -> Integers:
    """The greys from the table's first, for as long as they stay within this span."""
    first, last = int(np.ceil(table[:, 0].min())), min(table[:, 0].max(), top_grey or 255)
    beyond = (np.abs(waves - waves[first]) >= span_waves) | (np.arange(256) > last)
    return np.arange(first, np.append(beyond, True).argmax())


def _unwrapped(table: Floats) -> tuple[Floats, Floats]:
    """Grey levels and waves. A jump of most of a wave between close greys is a wrapped phase."""
    greys, phases_rad = table[np.argsort(table[:, 0])].T
    steps = np.diff(phases_rad) / (2 * np.pi)
    steps -= np.rint(steps) * (np.diff(greys) <= 64)
    return greys, phases_rad[0] / (2 * np.pi) + np.append(0, steps.cumsum())
