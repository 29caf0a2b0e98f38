"""The two ways in which the GPU sweeps: row-fused kernels, and the direct back end's products."""

import math
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from slmserver.arrays import Floats, Integers
from slmserver.backends import direct, footprints, row_transform
from slmserver.backends.base import BackendError
from slmserver.backends.cuda.device import THREADS, Device, source
from slmserver.optics import CalibratedOptics

SHARED_BYTES = 48 * 1024  # what every CUDA device gives a block without asking

_STAGED = 1024
_MOST_BLOCKS = 512  # each has a sum for every trap, so more would only add traffic
# By instruction count, a plane's two FFTs cost about as much as this many loose traps.
_PLANE_TRAPS = 6
_MOST_PLANES = 64
_PROJECT, _RENDER, _MEASURE = range(3)


class Layout(NamedTuple):
    """What a path needs to know of one set of positions."""

    tables: list[NDArray[Any]]  # to be uploaded
    places: Integers  # where each spot is in the sweeps' drive and field
    numbers: tuple[int, ...] = ()


class Sweeps(Protocol):
    """These only queue work, on device arrays."""

    def project(self, drive: Any, field: Any) -> None: ...
    def render(self, drive: Any, mask: Any, field: Any) -> None: ...
    def measure(self, mask: Any, field: Any) -> None: ...


class MatrixPath:
    def __init__(self, device: Device, optics: CalibratedOptics) -> None:
        self._optics, self._panel = optics, direct.Panel(device.xp, optics)

    def lay_out(self, positions_um: Floats) -> Layout:
        return Layout([np.array(self._optics.gratings(positions_um))], np.arange(len(positions_um)))

    def sweeps(self, layout: Layout, tables: list[Any]) -> Sweeps:
        return direct.Products(self._panel, *tables)


def fused_source(optics: CalibratedOptics) -> str:
    """The sweep kernels for one panel. Raises BackendError if a row does not fit a block."""
    radices = [*row_transform.outer_radices(optics.width), row_transform.LEAF]
    length = math.prod(radices)
    if (needed := 8 * (length + _STAGED) + optics.width) > SHARED_BYTES:
        raise BackendError(f"a row of {optics.width} pixels needs {needed} bytes of shared memory")
    return source(
        "complex.cu",
        "fft.cu",
        "sweep.cu",
        WIDTH=optics.width,
        HEIGHT=optics.height,
        LENGTH=length,
        RADICES=", ".join(map(str, radices)),
        TAPS=footprints.NARROW_TAPS,
        STAGED=_STAGED,
        LEVELS=optics.response.levels,
        TABULATED=int(optics.response.tabulated),
        CORRECTED=int(optics.added_waves is not None),
        BEAM_MAPPED=int(optics.beam_map is not None),
    )


class FusedPath:
    def __init__(self, device: Device, optics: CalibratedOptics) -> None:
        self._xp, self._optics = device.xp, optics
        code = fused_source(optics)
        self.sweep, self.sum_blocks = device.kernels(code, ["sweep", "sum_blocks"])
        self.blocks = min(optics.height, _MOST_BLOCKS)

        radices = row_transform.outer_radices(optics.width)
        samples = row_transform.sample_order(radices, range(row_transform.LEAF))
        self._length = len(samples)
        columns = samples + optics.width // 2
        lit = (columns >= 0) & (columns < optics.width)
        x, y = optics.axes
        mapped, added = optics.beam_map is not None, optics.added_waves
        constants = [
            footprints.phasors(np.arange(self._length) / self._length),
            np.where(lit, columns, -1).astype(np.int32),
            (lit if mapped else lit * x.beam[columns * lit]).astype(np.float32),
            (lit / footprints.window(lit * samples / self._length)).astype(np.float32),
            optics.beam if mapped else y.beam.astype(np.float32),
            np.zeros(1, np.float32) if added is None else added,
            optics.response.greys,
            optics.response.waves.astype(np.float32),
        ]
        self.constants = [self._xp.asarray(array) for array in constants]
        self.no_mask = self._xp.empty(1, np.uint8)
        self._block_sums = self._xp.empty(1, np.complex64)

    def lay_out(self, positions_um: Floats) -> Layout:
        optics, length = self._optics, self._length
        tilt_x, tilt_y, curvature, piston = optics.gratings(positions_um)
        plane, planes = self._planes(curvature)
        first_cell, taps = footprints.narrow_taps(tilt_x, length)
        keys = plane * length + first_cell
        order = np.argsort(keys, kind="stable")
        starts = np.searchsorted(
            keys[order], np.arange(max(planes, 1))[:, None] * length + np.arange(length + 1)
        )
        # The taps count from column width // 2, which may be half a pixel off the centre.
        piston = piston + (plane < planes) * tilt_x * (optics.width // 2 - (optics.width - 1) / 2)
        linear = np.array([tilt_x / 2, tilt_y / 2, piston])[:, order]
        tables: list[NDArray[Any]] = [
            np.rint(linear * 2.0**32).astype(np.int64).astype(np.uint32),
            (curvature[order] / 4 * 2.0**64).astype(np.int64),
            first_cell[order].astype(np.int32),
            taps[order].T,
            starts.astype(np.int32),
        ]
        places = np.empty_like(order)
        places[order] = np.arange(len(order))
        return Layout(tables, places, (len(order), int(np.count_nonzero(plane < planes)), planes))

    def sweeps(self, layout: Layout, tables: list[Any]) -> Sweeps:
        size = self.blocks * len(layout.places)
        if len(self._block_sums) < size:
            self._block_sums = self._xp.empty(size, np.complex64)
        return _FusedSweeps(self, [*layout.numbers, *tables], self._block_sums[:size])

    def _planes(self, curvature: Floats) -> tuple[Integers, int]:
        """Each trap's plane and the number of planes, which loose traps get for theirs."""
        # Depths count as one only if they differ by less than single precision can tell.
        corner = (self._optics.width**2 + self._optics.height**2) / 4
        _, level, counts = np.unique(
            np.rint(curvature * corner * 1e7), return_inverse=True, return_counts=True
        )
        crowded = np.argsort(-counts, kind="stable")[:_MOST_PLANES]
        crowded = crowded[counts[crowded] >= _PLANE_TRAPS]
        plane_of_level = np.full(len(counts), len(crowded))
        plane_of_level[crowded] = np.arange(len(crowded))
        return plane_of_level[level], len(crowded)


class _FusedSweeps:
    def __init__(self, path: FusedPath, traps: list[Any], block_sums: Any) -> None:
        self._path, self._traps, self._block_sums = path, traps, block_sums

    def project(self, drive: Any, field: Any) -> None:
        self._run(_PROJECT, drive, self._path.no_mask, field)

    def render(self, drive: Any, mask: Any, field: Any) -> None:
        self._run(_RENDER, drive, mask, field)

    def measure(self, mask: Any, field: Any) -> None:
        self._run(_MEASURE, field, mask, field)  # the drive is not read

    def _run(self, mode: int, drive: Any, mask: Any, field: Any) -> None:
        path, count = self._path, len(field)
        path.sweep(path.blocks, mode, *self._traps, *path.constants, drive, mask, self._block_sums)
        path.sum_blocks(
            math.ceil(count / (THREADS // 32)), count, path.blocks, self._block_sums, field
        )
