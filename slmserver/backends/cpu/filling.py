"""For traps in a narrow band along x: few samples are transformed, and the pixels filled in.

With the band's centre taken out as a carrier, the light varies slowly along a row. Each pixel is a
short real sum of its nearest samples, and goes back to them with the same taps. The samples stay
where the transform left them, and slide through registers from left to right.
"""

from collections.abc import Callable, Iterator
from itertools import pairwise

from slmserver.backends.cpu.kernels import Memory, vector_op
from slmserver.backends.cpu.pixels import KEPT, beam_at, read_leaf, with_magnitude, write_leaf
from slmserver.backends.cpu.simd import Complex, Index, Real, Register
from slmserver.backends.cpu.tables import FILL_TAPS
from slmserver.backends.row_transform import LEAF, LEAF_OUTPUTS

_HELD = FILL_TAPS - 1  # samples that one gap shares with the next


@vector_op
def leaves_to_samples(grids: Memory, cell: Index, leaves: Index, gain: Memory, of: Index) -> None:
    for leaf in (cell * 0).up_to(leaves):
        at = cell + leaf * LEAF
        for k, value in enumerate(read_leaf(grids, at)):
            grids[at + LEAF_OUTPUTS[k]] = value * gain.real(of + leaf * KEPT + k)


@vector_op
def samples_to_leaves(grids: Memory, cell: Index, leaves: Index, gain: Memory, of: Index) -> None:
    for leaf in (cell * 0).up_to(leaves):
        at = cell + leaf * LEAF
        samples = [grids[at + k] for k in LEAF_OUTPUTS]
        write_leaf(grids, at, [z * gain.real(of + leaf * KEPT + k) for k, z in enumerate(samples)])


class _Row:
    """One plane's samples, and the gaps between them."""

    def __init__(self, grids: Memory, grid: Index, cells: Memory, starts: Memory, taps: Memory):
        self._grids, self._grid, self._cells = grids, grid, cells
        self._starts, self._taps = starts, taps

    def __getitem__(self, sample: Index) -> Complex:
        return self._grids[self._grid + self._cells.index(sample)]

    def __setitem__(self, sample: Index, value: Complex) -> None:
        self._grids[self._grid + self._cells.index(sample)] = value

    def pixels(self, gap: Index) -> Iterator[tuple[Index, list[Real]]]:
        for pixel in self._starts.index(gap).up_to(self._starts.index(gap + 1)):
            yield pixel, [self._taps.real(pixel * FILL_TAPS + k) for k in range(FILL_TAPS)]


def _slide(window: list[Register]) -> None:
    for near, far in pairwise(window):
        near.value = far.value


def _filled(samples: list[Register], taps: list[Real]) -> Complex:
    total = samples[0].value * taps[0]
    for sample, tap in zip(samples[1:], taps[1:], strict=True):
        total = total.plus_scaled(sample.value, tap)
    return total


def _share(light: Complex, sums: list[Register], taps: list[Real]) -> None:
    for total, tap in zip(sums, taps, strict=True):
        total.value = total.value.plus_scaled(light, tap)


@vector_op
def normalise_row(
    grids: Memory, cells: Memory, starts: Memory, taps: Memory, gaps: Index,
    gain: Memory, beam: Memory, stride: Index,
) -> None:  # fmt: skip
    """Out and back in registers, for a single plane, whose defocus and carrier cancel."""
    first, emit = gaps * 0, gaps.emit
    row = _Row(grids, first, cells, starts, taps)
    samples = [Register(emit, row[first + k]) for k in range(FILL_TAPS)]
    sums = [Register(emit) for _ in range(FILL_TAPS)]
    for gap in first.up_to(gaps):
        samples[-1].value = row[gap + _HELD]
        for pixel, weights in row.pixels(gap):
            amplitude = beam_at(gain, beam, stride, pixel, pixel, 64)
            _share(with_magnitude(_filled(samples, weights), amplitude), sums, weights)
        row[gap] = sums[0].value
        _slide(samples)
        _slide(sums)
        sums[-1].clear()
    for k in range(_HELD):
        row[gaps + k] = sums[k].value


def _plane_to_pixels(add: bool) -> Callable[..., None]:
    @vector_op
    def part(
        grids: Memory, grid: Index, cells: Memory, starts: Memory, taps: Memory,
        first: Index, end: Index, pixels: Memory, chirps: Memory,
    ) -> None:  # fmt: skip
        row, first_pixel = _Row(grids, grid, cells, starts, taps), starts.index(first)
        samples = [Register(grid.emit, row[first + k]) for k in range(FILL_TAPS)]
        for gap in first.up_to(end):
            samples[-1].value = row[gap + _HELD]
            for pixel, weights in row.pixels(gap):
                at, light, chirp = (
                    pixel - first_pixel,
                    _filled(samples, weights),
                    chirps.complex(pixel),
                )
                pixels[at] = pixels[at].plus_product(chirp, light) if add else chirp * light
            _slide(samples)

    return part


set_from_plane, add_from_plane = _plane_to_pixels(add=False), _plane_to_pixels(add=True)


@vector_op
def pixels_to_plane(
    grids: Memory, grid: Index, cells: Memory, starts: Memory, taps: Memory,
    first: Index, end: Index, pixels: Memory, chirps: Memory, carried: Memory, place: Index,
) -> None:  # fmt: skip
    """The last samples are still needed by the next part, so their sums wait in `carried`."""
    row, first_pixel = _Row(grids, grid, cells, starts, taps), starts.index(first)
    sums = [*(Register(grid.emit, carried[place + k]) for k in range(_HELD)), Register(grid.emit)]
    for gap in first.up_to(end):
        for pixel, weights in row.pixels(gap):
            _share(pixels[pixel - first_pixel] * chirps.complex(pixel).conj(), sums, weights)
        row[gap] = sums[0].value
        _slide(sums)
        sums[-1].clear()
    for k in range(_HELD):
        carried[place + k] = sums[k].value


@vector_op
def finish_row(
    grids: Memory, grid: Index, cells: Memory, gaps: Index, carried: Memory, place: Index
) -> None:
    """It leaves `carried` clear for the next row."""
    for k in range(_HELD):
        grids[grid + cells.index(gaps + k)] = carried[place + k]
        carried[place + k] = Register(grid.emit).value
