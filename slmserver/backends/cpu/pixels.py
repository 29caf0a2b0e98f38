"""What happens on the panel: the FFT's innermost pass, the planes' defocus, and the grey levels.

Each function covers one cache-sized part of a row: `leaves` leaves, whose cells start at `cell`
in the grids and whose pixels start at `pixel` in the pixel tables.
"""

from collections.abc import Callable

from slmserver.arrays import Complexes, Floats, Mask
from slmserver.backends.cpu.fft import TO_PANEL, TO_TRAPS, small_dft
from slmserver.backends.cpu.kernels import Memory, inlined, vector_op
from slmserver.backends.cpu.simd import LANES, Complex, Index, Real
from slmserver.backends.cpu.tables import PanelTables, Scratch
from slmserver.backends.cpu.trig import angle_turns, phasor
from slmserver.backends.row_transform import LEAF, LEAF_OUTPUTS

KEPT = len(LEAF_OUTPUTS)
_AHEAD = 256  # pixels. The maps are too large for the cache, so the next part's are fetched early.


def read_leaf(grids: Memory, at: Index) -> list[Complex]:
    outputs = small_dft([grids[at + k] for k in range(LEAF)], TO_PANEL)
    return [outputs[k] for k in LEAF_OUTPUTS]


def write_leaf(grids: Memory, at: Index, pixels: list[Complex]) -> None:
    zero = pixels[0].re.constant(0)
    kept = dict(zip(LEAF_OUTPUTS, pixels, strict=True))
    inputs = [kept.get(k, Complex(zero, zero)) for k in range(LEAF)]
    for k, value in enumerate(small_dft(inputs, TO_TRAPS)):
        grids[at + k] = value


def _with_magnitude(z: Complex, magnitude: Real) -> Complex:
    return z * ((z.im * z.im + (z.re * z.re + 1e-30)).inverse_root() * magnitude)


def _plane_to_pixels(add: bool) -> Callable[..., None]:
    @vector_op
    def leaf(
        grids: Memory,
        at: Index,
        pixels: Memory,
        to: Index,
        chirps: Memory,
        chirp: Index,
    ) -> None:
        for k, value in enumerate(read_leaf(grids, at)):
            factor = chirps.complex(chirp + k)
            pixels[to + k] = pixels[to + k].plus_product(factor, value) if add else factor * value

    return leaf


_set_from_plane, _add_from_plane = _plane_to_pixels(add=False), _plane_to_pixels(add=True)


@vector_op
def _pixels_to_plane(
    grids: Memory,
    at: Index,
    pixels: Memory,
    of: Index,
    chirps: Memory,
    chirp: Index,
) -> None:
    write_leaf(grids, at, [pixels[of + k] * chirps.complex(chirp + k).conj() for k in range(KEPT)])


def _fetch_ahead(table: Memory, pixel: Index, stride: Index | int = 1) -> None:
    for k in range(0, KEPT, 2):
        table.prefetch((pixel + (_AHEAD + k)) * stride)


def _beam(gain: Memory, beam: Memory, stride: Index, pixel: Index) -> Real:
    return gain.real(pixel) * beam.vector(pixel * stride)


@vector_op
def _normalise(
    pixels: Memory, at: Index, pixel: Index, gain: Memory, beam: Memory, stride: Index
) -> None:
    beam.prefetch((pixel + _AHEAD) * stride)
    pixels[at] = _with_magnitude(pixels[at], _beam(gain, beam, stride, pixel))


@vector_op
def _normalise_leaf(
    grids: Memory, at: Index, pixel: Index, gain: Memory, beam: Memory, stride: Index
) -> None:
    _fetch_ahead(beam, pixel, stride)
    values = read_leaf(grids, at)
    lit = [_with_magnitude(values[k], _beam(gain, beam, stride, pixel + k)) for k in range(KEPT)]
    write_leaf(grids, at, lit)


@vector_op
def _quantise(
    pixels: Memory, at: Index, greys: Memory, columns: Memory, pixel: Index,
    correction: Memory, levels: Real,
) -> None:  # fmt: skip
    values, levels = [pixels[at + k] for k in range(KEPT)], Real.join([levels] * KEPT)
    turns = angle_turns(
        Complex(Real.join([z.re for z in values]), Real.join([z.im for z in values]))
    )
    turns += Real.join([correction.vector(pixel + k) for k in range(KEPT)])
    grey = ((turns - turns.floor()) * levels).rounded()
    for k, part in enumerate(grey.if_below(levels, grey, grey.constant(0)).split()):
        greys.set_bytes(columns.index(pixel + k), part)


def _greys_to_light(tabulated: bool) -> Callable[..., None]:
    @vector_op
    def leaf(
        pixels: Memory, at: Index, greys: Memory, columns: Memory, pixel: Index,
        correction: Memory, waves: Memory, gain: Memory, beam: Memory, stride: Index,
    ) -> None:  # fmt: skip
        _fetch_ahead(beam, pixel, stride)
        _fetch_ahead(correction, pixel)
        places = [columns.index(pixel + k) for k in range(KEPT)]
        shown = [
            greys.translate(place, waves) if tabulated else greys.bytes(place) * waves.real(1)
            for place in places
        ]
        light = phasor(Real.join([shown[k] - correction.vector(pixel + k) for k in range(KEPT)]))
        for k, parts in enumerate(zip(light.re.split(), light.im.split(), strict=True)):
            pixels[at + k] = Complex(*parts) * _beam(gain, beam, stride, pixel + k)

    return leaf


_realise_linear, _realise_tabulated = _greys_to_light(False), _greys_to_light(True)


@vector_op
def _columns_to_rows(rows: Memory, columns: Memory, square: Index, squares: Index) -> None:
    lines = [squares * k + square for k in range(LANES)]
    rows.transpose_from(columns, to=lines, of=[square * LANES + k for k in range(LANES)])


@vector_op
def _rows_to_columns(rows: Memory, columns: Memory, square: Index, squares: Index) -> None:
    lines = [squares * k + square for k in range(LANES)]
    columns.transpose_from(rows, to=[square * LANES + k for k in range(LANES)], of=lines)


@inlined
def add_plane(
    work: Scratch, chirps: Complexes, plane: int, cell: int, pixel: int, leaves: int
) -> None:
    """Add one plane's light to the part's pixels, which plane 0 overwrites."""
    grids, pixels = work.grids, work.pixels
    chirp = plane * chirps.shape[1] + pixel
    for leaf in range(leaves):
        at, to = cell + LEAF * leaf, KEPT * leaf
        if plane == 0:
            _set_from_plane(grids, at, pixels, to, chirps, chirp + to)
        else:
            _add_from_plane(grids, at, pixels, to, chirps, chirp + to)


@inlined
def fill_plane(
    work: Scratch, chirps: Complexes, plane: int, cell: int, pixel: int, leaves: int
) -> None:
    """Start the part's pixels on their way to one plane."""
    grids, pixels = work.grids, work.pixels
    chirp = plane * chirps.shape[1] + pixel
    for leaf in range(leaves):
        at, of = cell + LEAF * leaf, KEPT * leaf
        _pixels_to_plane(grids, at, pixels, of, chirps, chirp + of)


@inlined
def normalise(panel: PanelTables, work: Scratch, block: int, pixel: int, leaves: int) -> None:
    """Give the pixels the beam's amplitude."""
    beam, stride = panel.beam[block], panel.beam_stride
    for at in range(KEPT * leaves):
        _normalise(work.pixels, at, pixel + at, panel.gain, beam, stride)


@inlined
def normalise_only_plane(
    panel: PanelTables, work: Scratch, block: int, cell: int, pixel: int, leaves: int
) -> None:
    """`add_plane`, `normalise` and `fill_plane` in registers: a single plane's defocus cancels."""
    beam, stride = panel.beam[block], panel.beam_stride
    for leaf in range(leaves):
        at = cell + LEAF * leaf
        _normalise_leaf(work.grids, at, pixel + KEPT * leaf, panel.gain, beam, stride)


@inlined
def quantise(panel: PanelTables, work: Scratch, block: int, pixel: int, leaves: int) -> None:
    """Turn the pixels' phases into levels, which are the greys unless those are tabulated."""
    correction = panel.correction_waves[block % len(panel.correction_waves)]
    greys, columns = work.grey_columns, panel.columns
    for at in range(0, KEPT * leaves, KEPT):
        _quantise(work.pixels, at, greys, columns, pixel + at, correction, panel.levels)


@inlined
def realise(
    panel: PanelTables, work: Scratch, waves: Floats, block: int, pixel: int, leaves: int
) -> None:
    """Set the pixels to the light of their bytes, which index `waves` and become greys."""
    correction = panel.correction_waves[block % len(panel.correction_waves)]
    pixels, greys, columns = work.pixels, work.grey_columns, panel.columns
    gain, beam, stride = panel.gain, panel.beam[block], panel.beam_stride
    for at in range(0, KEPT * leaves, KEPT):
        of = pixel + at
        if panel.tabulated:
            _realise_tabulated(
                pixels, at, greys, columns, of, correction, waves, gain, beam, stride
            )
        else:
            _realise_linear(pixels, at, greys, columns, of, correction, waves, gain, beam, stride)


@inlined
def _copy_bytes(to: Mask, of: Mask, count: int) -> None:
    for k in range(count):
        to[k] = of[k]


@inlined
def write_greys(panel: PanelTables, work: Scratch, block: int, mask: Mask) -> None:
    squares = len(panel.columns) // LANES
    for square in range(squares):
        _columns_to_rows(work.grey_rows, work.grey_columns, square, squares)
    for lane in range(min(LANES, len(mask) - block * LANES)):
        row = work.grey_rows[lane * len(panel.columns) + panel.margin :]
        _copy_bytes(mask[block * LANES + lane], row, mask.shape[1])


@inlined
def read_greys(panel: PanelTables, work: Scratch, block: int, mask: Mask) -> None:
    for lane in range(min(LANES, len(mask) - block * LANES)):
        row = work.grey_rows[lane * len(panel.columns) + panel.margin :]
        _copy_bytes(row, mask[block * LANES + lane], mask.shape[1])
    squares = len(panel.columns) // LANES
    for square in range(squares):
        _rows_to_columns(work.grey_rows, work.grey_columns, square, squares)
