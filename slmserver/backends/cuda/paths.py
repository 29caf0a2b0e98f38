"""The two ways in which the GPU sweeps: row-fused kernels, and the direct back end's products."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from slmserver.arrays import Floats, Mask
from slmserver.backends import direct, footprints, row_transform
from slmserver.backends.base import BackendError
from slmserver.backends.cuda import packet
from slmserver.backends.cuda.device import Device, source
from slmserver.backends.cuda.memory import RING, Workspace
from slmserver.backends.cuda.packet import SpotTables
from slmserver.optics import CalibratedOptics
from slmserver.optics.response import Ramp

SHARED_BYTES = 48 * 1024  # what every CUDA device gives a block without asking
KERNELS = ("sweep", "sum_blocks", "fetch", "deliver")

_STAGED = 1024  # the traps whose drives a block has in shared memory at once
_MOST_BLOCKS = 512  # each has a sum for every trap, so more would only add traffic
# The modes are in the order in which sweep.cu numbers them.
_MODES = ("project", "render", "measure", "render_low_flicker", "trial_render")
_GRATING_BYTES = 32

# A function that queues the sweep of that name, from the workspace's drive to its field.
SweepLauncher = Callable[[str], None]


class MatrixPath:
    """This path sweeps with the direct back end's matrix products, on CuPy arrays."""

    why_no_graph = "CuPy cannot capture cuBLAS"

    def __init__(self, device: Device, optics: CalibratedOptics) -> None:
        self._optics, self._panel = optics, direct.Panel(device.xp, optics)
        self._trial_mask = device.xp.empty(optics.shape, np.uint8)

    def reserve(self, capacity: int) -> int:
        """Get ready for that many spots. Returns the most bytes that their tables take."""
        return _GRATING_BYTES * capacity

    def tabulate(self, positions_um: Floats) -> SpotTables:
        """Make the tables for N x 3 positions, which here are just their gratings."""
        gratings = np.array(self._optics.gratings(positions_um))
        return SpotTables(gratings.ravel().view(np.uint32), np.arange(len(positions_um)))

    def launcher(self, work: Workspace, count: int, old_slot: int, new_slot: int) -> SweepLauncher:
        """Return the launcher for the packet on the device, whose slots begin at these bytes."""
        tables = work.packet[packet.HEADER_BYTES + packet.INPUT_BYTES * count :]
        gratings = tables[: _GRATING_BYTES * count].view(np.float64).reshape((4, count))
        products, shape = direct.Products(self._panel, gratings), self._optics.shape
        drive, field = work.drive[:count], work.field[:count]
        old, new = (
            work.slots[at : at + math.prod(shape)].reshape(shape) for at in (old_slot, new_slot)
        )
        calls = {
            "project": partial(products.project, drive, field),
            "render": partial(products.render, drive, new, field),
            "measure": partial(products.measure, old, field),
            "render_low_flicker": partial(products.render_low_flicker, drive, old, new, field),
            "trial_render": partial(
                products.render_low_flicker, drive, old, self._trial_mask, field
            ),
        }
        return lambda name: calls[name]()


def fused_source(optics: CalibratedOptics) -> str:
    """Return the sweep kernels' source for a panel. Raises BackendError if a row is too long."""
    radices = [*row_transform.outer_radices(optics.width), row_transform.LEAF]
    length = math.prod(radices)
    if (needed := 8 * (length + _STAGED) + optics.width) > SHARED_BYTES:
        raise BackendError(f"a row of {optics.width} pixels needs {needed} bytes of shared memory")
    return source(
        "complex.cu",
        "packet.cu",
        "fft.cu",
        "sweep.cu",
        "transfer.cu",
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
        STOPPED=int(optics.outside is not None),
    )


def _ramp_bytes(ramp: Ramp) -> Mask:
    """Lay a ramp out as Ramp in sweep.cu."""
    numbers = ramp.per_wave, 1 / ramp.per_wave, ramp.origin_waves, ramp.top, *ramp.centres
    return np.concatenate([np.array(numbers, np.float32).view(np.uint8), ramp.greys, ramp.levels])


class FusedPath:
    """This path sweeps with the row-fused kernels of sweep.cu, and can run as a graph."""

    def __init__(self, device: Device, optics: CalibratedOptics) -> None:
        self._xp, self._optics = device.xp, optics
        self.why_no_graph = "" if device.reaches_host else "the device has no unified addressing"
        kernels = device.kernels(fused_source(optics), KERNELS)
        self._sweep, self._sum_blocks, self._fetch, self._deliver = kernels
        self._blocks = min(int(optics.height), _MOST_BLOCKS)
        self._copying_blocks = -(-self._blocks // 4)  # for the kernels that only add up or copy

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
            np.zeros(1, bool) if optics.outside is None else optics.outside,
            _ramp_bytes(optics.ramp),
        ]
        self._constants = [self._xp.asarray(array) for array in constants]
        self._tabulate = packet.compiled_tabulate()
        self._geometry = (
            optics.offset_um,
            np.array(optics.gratings(np.eye(3) - optics.offset_um)),
            np.array(footprints.narrow_polynomials(), float, order="C"),
            self._length,
            (optics.width**2 + optics.height**2) / 4,
            optics.width // 2 - (optics.width - 1) / 2,
        )

    def reserve(self, capacity: int) -> int:
        """Get ready for that many spots. Returns the most bytes that their tables take."""
        self._block_sums = self._xp.empty(self._blocks * capacity, np.complex64)
        return packet.most_table_bytes(capacity, footprints.NARROW_TAPS, self._length)

    def tabulate(self, positions_um: Floats) -> SpotTables:
        """Make the tables of sweep.cu for N x 3 positions."""
        return SpotTables(
            *self._tabulate(np.ascontiguousarray(positions_um, float), *self._geometry)
        )

    def launcher(self, work: Workspace, *unused: int) -> SweepLauncher:
        """Return a launcher that serves every frame, since sizes and slots are in the packet."""

        def sweep(name: str) -> None:
            mode, blocks, sums = _MODES.index(name), self._blocks, self._block_sums
            self._sweep(blocks, mode, work.packet, *self._constants, work.drive, work.slots, sums)
            self._sum_blocks(self._copying_blocks, work.packet, blocks, sums, work.field)

        return sweep

    def fetch(self, work: Workspace) -> None:
        """Queue the kernel that copies the next packet from the ring to the device."""
        ring = np.uint64(work.ring.ptr)
        self._fetch(self._copying_blocks, ring, work.packet_bytes, work.ring_index, work.packet)

    def deliver(self, work: Workspace) -> None:
        """Queue the kernel that copies the new slot to the host, and steps on round the ring."""
        self._deliver(self._copying_blocks, work.packet, work.slots, RING, work.ring_index)
