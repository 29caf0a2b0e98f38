"""The cheapest way to sweep a set of positions, and the tables for it."""

from bisect import bisect_left
from typing import Any, NamedTuple

import numpy as np

from slmserver.arrays import Floats
from slmserver.backends import footprints
from slmserver.backends.cpu import columns, layouts
from slmserver.backends.cpu.frame import store
from slmserver.backends.cpu.planes import choose_planes
from slmserver.backends.cpu.records import Bytes, memory_for
from slmserver.backends.cpu.simd import LANES
from slmserver.backends.cpu.tables import (
    BAND_BLOCKS,
    SEGMENT_PIXELS,
    Layout,
    StripTables,
    TrapTables,
    WideTaps,
)
from slmserver.optics import CalibratedOptics

_STRIPS_FROM = 0.85  # columns for each cell of the grid
_NO_WIDES = WideTaps(np.empty(0, np.int64), np.zeros(1, np.int64), np.empty(0, np.complex64))


class Stored(NamedTuple):
    """Tables, and their record, which is good for as long as they are held."""

    tables: Any
    record: Bytes


def stored(tables: Any) -> Stored:
    store(record := memory_for(type(tables)), tables)
    return Stored(tables, record)


class Arrangement(NamedTuple):
    layout: Stored
    traps: Stored
    strips: Stored
    wides: WideTaps


class Arranger:
    def __init__(self, optics: CalibratedOptics) -> None:
        self._optics, self._matrix = optics, optics.grating_matrix
        sizes = optics.width, SEGMENT_PIXELS
        self._whole, self._cut = (stored(layouts.segmented_layout(optics, n)) for n in sizes)
        self._filled = [stored(layout) for layout in layouts.filled_layouts(optics)]
        self._reaches = [layouts.HIGHEST_TILT / each.tables.spacing for each in self._filled]
        self.layouts: list[Layout] = [x.tables for x in (self._whole, self._cut, *self._filled)]
        self._no_strips = self._strips(None)

    def arrange(self, positions_um: Floats) -> Arrangement:
        whole, cut = self.layouts[:2]
        positions_um, (height, width) = (
            np.ascontiguousarray(positions_um, float),
            self._optics.shape,
        )
        found = columns.Columns(*columns.find_columns(positions_um, self._matrix, width, height))
        banded = len(found.depths) == 1 and len(found.heads) > _STRIPS_FROM * whole.fft.length
        banded &= whole.fft.length % LANES == 0
        fitting = bisect_left(self._reaches, (found.highest_tilt - found.lowest_tilt) / 2)
        filled = (
            self._filled[fitting].tables if fitting < len(self._filled) and not banded else None
        )
        layout, planes = choose_planes(found.depths, found.counts, whole, cut, filled)
        chosen, carrier = self._whole if layout is whole else self._cut, 0.0
        if layout is filled:
            chosen, carrier = self._filled[fitting], (found.highest_tilt + found.lowest_tilt) / 2
        centre = (whole if layout is cut else layout).centres[0]

        record = memory_for(TrapTables)
        traps, heads = columns.tabulate(
            record, *found[:5], *planes,
            layout.fft.length, layout.spacing, centre, carrier, layout.coordinates,
        )  # fmt: skip
        strips = self._strips(traps) if banded else self._no_strips
        if not len(traps.wide_columns):
            return Arrangement(chosen, Stored(traps, record), strips, _NO_WIDES)
        tilt, count = found.gratings[0, heads[traps.wide_columns]], len(planes.curvatures)
        left = traps.curvatures[count:] - planes.curvatures.repeat(np.diff(traps.wide_bounds))
        centres = layout.centres[:, None]
        wides: Any = footprints.wide_taps(
            (tilt + 2 * left * centres).ravel(),
            np.tile(left, len(centres)),
            (tilt * (centres - centre) + left * centres**2).ravel(),
            layout.fft.length,
        )
        return Arrangement(chosen, Stored(traps, record), strips, WideTaps(*wides))

    def _strips(self, traps: TrapTables | None) -> Stored:
        """For traps at one depth."""
        whole, cut = self.layouts[:2]
        rows = layouts.samples_of(cut.fft) + SEGMENT_PIXELS // 2
        none = np.zeros(1, np.int32)
        spread: tuple[Any, Any, Any, Any] = (none, none[:0], np.empty((0, 0), np.float32), none)
        if traps is not None:
            spread = traps.starts, traps.first_cells, traps.narrow_taps, traps.slopes
        starts, *entries = columns.strip_entries(*spread, whole.fft.length, cut.fft.length)
        bands = -(-self._optics.height // (LANES * BAND_BLOCKS))
        v = np.arange(bands * SEGMENT_PIXELS) + self._optics.axes[1].pixels[0]
        factors: Any = footprints.phasors((traps.curvatures[0] if traps else 0) * v**2)
        factors.reshape(bands, -1)[:, rows] /= footprints.window(
            layouts.samples_of(cut.fft) / cut.fft.length
        )
        starts = starts if traps else starts[:0]
        return stored(StripTables(cut.fft, rows.astype(np.int32), factors, starts, *entries))
