"""For traps in a narrow range of x, few samples are transformed and the pixels interpolated.

With the range's centre taken out as a carrier, the light varies slowly along a row. Each pixel is a
short real sum of its nearest samples, and goes back to them with the same taps. The samples stay
where the transform left them, and slide through registers from left to right.
"""

from collections.abc import Callable, Iterator
from itertools import pairwise

from slmserver.backends.cpu.kernels import Memory, vector_op
from slmserver.backends.cpu.pixels import (
    LEAF_SAMPLES,
    beam_at,
    read_leaf,
    with_magnitude,
    write_leaf,
)
from slmserver.backends.cpu.simd import Complex, Index, Real, Variable
from slmserver.backends.cpu.tables import INTERPOLATION_TAPS
from slmserver.backends.row_transform import LEAF, LEAF_OUTPUTS

_OVERLAP = INTERPOLATION_TAPS - 1  # samples that one gap shares with the next


@vector_op
def leaves_to_samples(grids: Memory, cell: Index, leaves: Index, gain: Memory, of: Index) -> None:
    """Do the FFT's innermost pass towards the panel in place, and divide out the window."""
    for leaf in (cell * 0).up_to(leaves):
        at = cell + leaf * LEAF
        for k, value in enumerate(read_leaf(grids, at)):
            grids[at + LEAF_OUTPUTS[k]] = value * gain.real(of + leaf * LEAF_SAMPLES + k)


@vector_op
def samples_to_leaves(grids: Memory, cell: Index, leaves: Index, gain: Memory, of: Index) -> None:
    """Divide the samples by the window, and do the FFT's innermost pass towards the traps."""
    for leaf in (cell * 0).up_to(leaves):
        at = cell + leaf * LEAF
        samples = [grids[at + k] for k in LEAF_OUTPUTS]
        write_leaf(
            grids, at, [z * gain.real(of + leaf * LEAF_SAMPLES + k) for k, z in enumerate(samples)]
        )


class _Row:
    """This gives access to one plane's samples, and to the pixels in each gap between two."""

    def __init__(self, grids: Memory, grid: Index, cells: Memory, starts: Memory, taps: Memory):
        self._grids, self._grid, self._cells = grids, grid, cells
        self._starts, self._taps = starts, taps

    def __getitem__(self, sample: Index) -> Complex:
        return self._grids[self._grid + self._cells.index(sample)]

    def __setitem__(self, sample: Index, value: Complex) -> None:
        self._grids[self._grid + self._cells.index(sample)] = value

    def pixels(self, gap: Index) -> Iterator[tuple[Index, list[Real]]]:
        for pixel in self._starts.index(gap).up_to(self._starts.index(gap + 1)):
            yield (
                pixel,
                [
                    self._taps.real(pixel * INTERPOLATION_TAPS + k)
                    for k in range(INTERPOLATION_TAPS)
                ],
            )


def _slide(window: list[Variable]) -> None:
    for near, far in pairwise(window):
        near.value = far.value


def _interpolated(samples: list[Variable], taps: list[Real]) -> Complex:
    total = samples[0].value * taps[0]
    for sample, tap in zip(samples[1:], taps[1:], strict=True):
        total = total.plus_scaled(sample.value, tap)
    return total


def _add_to_samples(light: Complex, sums: list[Variable], taps: list[Real]) -> None:
    for total, tap in zip(sums, taps, strict=True):
        total.value = total.value.plus_scaled(light, tap)


@vector_op
def normalise_row(
    grids: Memory,
    cells: Memory,
    starts: Memory,
    taps: Memory,
    gaps: Index,
    gain: Memory,
    beam: Memory,
    stride: Index,
) -> None:
    """Interpolate a row, give it the beam's amplitude, and sum it back into its samples.

    This is for a single plane, whose defocus and carrier cancel, so the pixels stay in registers.
    """
    first, emit = gaps * 0, gaps.emit
    row = _Row(grids, first, cells, starts, taps)
    samples = [Variable(emit, row[first + k]) for k in range(INTERPOLATION_TAPS)]
    sums = [Variable(emit) for _ in range(INTERPOLATION_TAPS)]
    for gap in first.up_to(gaps):
        samples[-1].value = row[gap + _OVERLAP]
        for pixel, weights in row.pixels(gap):
            amplitude = beam_at(gain, beam, stride, pixel, pixel, 64)
            _add_to_samples(
                with_magnitude(_interpolated(samples, weights), amplitude), sums, weights
            )
        row[gap] = sums[0].value
        _slide(samples)
        _slide(sums)
        sums[-1].clear()
    for k in range(_OVERLAP):
        row[gaps + k] = sums[k].value


def _plane_to_pixels(add: bool) -> Callable[..., None]:
    @vector_op
    def part(
        grids: Memory,
        grid: Index,
        cells: Memory,
        starts: Memory,
        taps: Memory,
        first: Index,
        end: Index,
        pixels: Memory,
        chirps: Memory,
    ) -> None:
        row, first_pixel = _Row(grids, grid, cells, starts, taps), starts.index(first)
        samples = [Variable(grid.emit, row[first + k]) for k in range(INTERPOLATION_TAPS)]
        for gap in first.up_to(end):
            samples[-1].value = row[gap + _OVERLAP]
            for pixel, weights in row.pixels(gap):
                at, light = pixel - first_pixel, _interpolated(samples, weights)
                chirp = chirps.complex(pixel)
                pixels[at] = pixels[at].plus_product(chirp, light) if add else chirp * light
            _slide(samples)

    return part


#: These set the pixels of some gaps to one plane's light, or add that light to them.
set_from_plane, add_from_plane = _plane_to_pixels(add=False), _plane_to_pixels(add=True)


@vector_op
def pixels_to_plane(
    grids: Memory,
    grid: Index,
    cells: Memory,
    starts: Memory,
    taps: Memory,
    first: Index,
    end: Index,
    pixels: Memory,
    chirps: Memory,
    pending_sums: Memory,
    place: Index,
) -> None:
    """Sum the pixels of the gaps from `first` up to `end` back into one plane's samples.

    The next part of the row still needs the last samples, so their sums wait in `pending_sums`.
    """
    row, first_pixel = _Row(grids, grid, cells, starts, taps), starts.index(first)
    sums = [
        *(Variable(grid.emit, pending_sums[place + k]) for k in range(_OVERLAP)),
        Variable(grid.emit),
    ]
    for gap in first.up_to(end):
        for pixel, weights in row.pixels(gap):
            _add_to_samples(
                pixels[pixel - first_pixel] * chirps.complex(pixel).conj(), sums, weights
            )
        row[gap] = sums[0].value
        _slide(sums)
        sums[-1].clear()
    for k in range(_OVERLAP):
        pending_sums[place + k] = sums[k].value


@vector_op
def finish_row(
    grids: Memory, grid: Index, cells: Memory, gaps: Index, pending_sums: Memory, place: Index
) -> None:
    """Write the sums of a row's last samples, and clear `pending_sums` for the next row."""
    for k in range(_OVERLAP):
        grids[grid + cells.index(gaps + k)] = pending_sums[place + k]
        pending_sums[place + k] = Variable(grid.emit).value
