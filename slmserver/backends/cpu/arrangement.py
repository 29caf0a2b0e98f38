"""The cheapest way to sweep a set of positions, and the tables for it.

- Traps in a few planes have a grid for each plane (`planes`).
- If they are also within a third of the field of view along x, a shorter transform gives samples,
  and the pixels are interpolated (`interpolation`).
- Traps between those planes have longer, complex taps, which carry the extra defocus.
- For few columns at many values of z, rows are cut into segments of 128 pixels. Each sees little
  of a lens, so one grid serves (`layouts`).
- For over about a thousand columns in a plane, bands of rows are transformed along y (`strips`).

The choice never affects a position. Parking spots count towards a pattern's width.
"""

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

_LEAST_COLUMNS_PER_CELL = 0.85  # of the grid, for strips to be cheaper
_NO_WIDES = WideTaps(np.empty(0, np.int64), np.zeros(1, np.int64), np.empty(0, np.complex64))


class Stored(NamedTuple):
    """This pairs some tables with their record, which is valid only while the tables live."""

    tables: Any
    record: Bytes


def stored(tables: Any) -> Stored:
    """Write a named tuple of tables to a new record."""
    store(record := memory_for(type(tables)), tables)
    return Stored(tables, record)


class Arrangement(NamedTuple):
    """An arrangement is all the tables that a sweep needs for one set of positions."""

    layout: Stored
    traps: Stored
    strips: Stored
    wides: WideTaps


class Arranger:
    """An arranger holds a panel's layouts, and picks the cheapest for each set of positions."""

    def __init__(self, optics: CalibratedOptics) -> None:
        self._optics, self._matrix = optics, optics.grating_matrix
        sizes = optics.width, SEGMENT_PIXELS
        self._whole, self._segmented = (stored(layouts.segmented_layout(optics, n)) for n in sizes)
        self._interpolated = [stored(layout) for layout in layouts.interpolated_layouts(optics)]
        self._highest_tilts = [
            layouts.HIGHEST_TILT / each.tables.spacing for each in self._interpolated
        ]
        self.layouts: list[Layout] = [
            x.tables for x in (self._whole, self._segmented, *self._interpolated)
        ]
        self._no_strips = self._strips(None)

    def arrange(self, positions_um: Floats) -> Arrangement:
        """Choose the layout and the planes for N x 3 positions, and make their tables."""
        whole, segmented = self.layouts[:2]
        positions_um = np.ascontiguousarray(positions_um, float)
        height, width = self._optics.shape
        found = columns.Columns(*columns.find_columns(positions_um, self._matrix, width, height))
        banded = (
            len(found.defocuses) == 1
            and len(found.first_traps) > _LEAST_COLUMNS_PER_CELL * whole.fft.length
        )
        banded &= whole.fft.length % LANES == 0
        fitting = bisect_left(self._highest_tilts, (found.highest_tilt - found.lowest_tilt) / 2)
        interpolated = (
            self._interpolated[fitting].tables
            if fitting < len(self._interpolated) and not banded
            else None
        )
        layout, planes = choose_planes(
            found.defocuses, found.counts, whole, segmented, interpolated
        )
        chosen, carrier = self._whole if layout is whole else self._segmented, 0.0
        if layout is interpolated:
            chosen = self._interpolated[fitting]
            carrier = (found.highest_tilt + found.lowest_tilt) / 2
        centre = (whole if layout is segmented else layout).centres[0]

        record = memory_for(TrapTables)
        traps, first_traps = columns.tabulate(
            record,
            *found[:5],
            *planes,
            layout.fft.length,
            layout.spacing,
            centre,
            carrier,
            layout.coordinates,
        )
        strips = self._strips(traps) if banded else self._no_strips
        if not len(traps.wide_columns):
            return Arrangement(chosen, Stored(traps, record), strips, _NO_WIDES)
        tilt, count = found.gratings[0, first_traps[traps.wide_columns]], len(planes.curvatures)
        defocus = traps.curvatures[count:] - planes.curvatures.repeat(np.diff(traps.wide_bounds))
        centres = layout.centres[:, None]
        wides: Any = footprints.wide_taps(
            (tilt + 2 * defocus * centres).ravel(),
            np.tile(defocus, len(centres)),
            (tilt * (centres - centre) + defocus * centres**2).ravel(),
            layout.fft.length,
        )
        return Arrangement(chosen, Stored(traps, record), strips, WideTaps(*wides))

    def _strips(self, traps: TrapTables | None) -> Stored:
        """Make the strips' tables for traps in one plane. None gives empty tables."""
        whole, segmented = self.layouts[:2]
        rows = layouts.samples_of(segmented.fft) + SEGMENT_PIXELS // 2
        none = np.zeros(1, np.int32)
        spread: tuple[Any, Any, Any, Any] = (none, none[:0], np.empty((0, 0), np.float32), none)
        if traps is not None:
            spread = traps.starts, traps.first_cells, traps.narrow_taps, traps.slopes
        starts, *entries = columns.strip_entries(*spread, whole.fft.length, segmented.fft.length)
        bands = -(-self._optics.height // (LANES * BAND_BLOCKS))
        v = np.arange(bands * SEGMENT_PIXELS) + self._optics.axes[1].pixels[0]
        factors: Any = footprints.phasors((traps.curvatures[0] if traps else 0) * v**2)
        factors.reshape(bands, -1)[:, rows] /= footprints.window(
            layouts.samples_of(segmented.fft) / segmented.fft.length
        )
        starts = starts if traps else starts[:0]
        return stored(StripTables(segmented.fft, rows.astype(np.int32), factors, starts, *entries))
