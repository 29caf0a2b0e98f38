"""What happens on the panel: the FFT's innermost pass, the planes' defocus, and the beam.

Each function covers one cache-sized part of a row, whose cells start at `cell` in the grids and
whose pixels start at `pixel` in the pixel tables.
"""

from collections.abc import Callable

from slmserver.backends.cpu.fft import TO_PANEL, TO_TRAPS, small_dft
from slmserver.backends.cpu.kernels import Memory, vector_op
from slmserver.backends.cpu.simd import Complex, Index, Real
from slmserver.backends.row_transform import LEAF, LEAF_OUTPUTS

LEAF_SAMPLES = len(LEAF_OUTPUTS)  # the samples of a leaf that fall on the panel


def read_leaf(grids: Memory, at: Index) -> list[Complex]:
    """Do the FFT's innermost pass on one leaf, and return its samples that are on the panel."""
    outputs = small_dft([grids[at + k] for k in range(LEAF)], TO_PANEL)
    return [outputs[k] for k in LEAF_OUTPUTS]


def write_leaf(grids: Memory, at: Index, pixels: list[Complex]) -> None:
    """Do the FFT's innermost pass towards the traps, from these samples into one leaf."""
    zero = pixels[0].re.constant(0)
    kept = dict(zip(LEAF_OUTPUTS, pixels, strict=True))
    inputs = [kept.get(k, Complex(zero, zero)) for k in range(LEAF)]
    for k, value in enumerate(small_dft(inputs, TO_TRAPS)):
        grids[at + k] = value


def with_magnitude(z: Complex, magnitude: Real) -> Complex:
    """Return a number with the phase of z and this magnitude."""
    return z * ((z.im * z.im + (z.re * z.re + 1e-30)).inverse_root() * magnitude)


def map_at(table: Memory, stride: Index, pixel: Index, column: Index, ahead: Index | int) -> Real:
    """Read a block's vector for one column of pixels from a map of the panel.

    The maps are too large for the cache, so what lies `ahead` is fetched early, in order.
    """
    table.prefetch((pixel + ahead) * stride)
    return table.vector(column * stride)


def beam_at(
    gain: Memory, beam: Memory, stride: Index, pixel: Index, column: Index, ahead: Index | int
) -> Real:
    """Return the beam's amplitude at one column of a block's pixels, times the layout's gain."""
    return gain.real(pixel) * map_at(beam, stride, pixel, column, ahead)


def _plane_to_pixels(add: bool) -> Callable[..., None]:
    @vector_op
    def part(
        grids: Memory, cell: Index, leaves: Index, pixels: Memory, chirps: Memory, pixel: Index
    ) -> None:
        for leaf in (cell * 0).up_to(leaves):
            for k, value in enumerate(read_leaf(grids, cell + leaf * LEAF)):
                at = leaf * LEAF_SAMPLES + k
                factor = chirps.complex(pixel + at)
                pixels[at] = pixels[at].plus_product(factor, value) if add else factor * value

    return part


#: These set a part's pixels to one plane's light, or add that light to them.
set_from_plane, add_from_plane = _plane_to_pixels(add=False), _plane_to_pixels(add=True)


@vector_op
def pixels_to_plane(
    grids: Memory, cell: Index, leaves: Index, pixels: Memory, chirps: Memory, pixel: Index
) -> None:
    """Take one plane's defocus out of the pixels, and write them to that plane's leaves."""
    for leaf in (cell * 0).up_to(leaves):
        places = [leaf * LEAF_SAMPLES + k for k in range(LEAF_SAMPLES)]
        light = [pixels[at] * chirps.complex(pixel + at).conj() for at in places]
        write_leaf(grids, cell + leaf * LEAF, light)


@vector_op
def normalise(
    pixels: Memory,
    pixel: Index,
    count: Index,
    pixel_columns: Memory,
    gain: Memory,
    beam: Memory,
    stride: Index,
    width: Index,
) -> None:
    """Give the pixels the beam's amplitude."""
    for at in (pixel * 0).up_to(count):
        amplitude = beam_at(gain, beam, stride, pixel + at, pixel_columns.index(pixel + at), width)
        pixels[at] = with_magnitude(pixels[at], amplitude)


@vector_op
def normalise_only_plane(
    grids: Memory,
    cell: Index,
    leaves: Index,
    pixel: Index,
    pixel_columns: Memory,
    gain: Memory,
    beam: Memory,
    stride: Index,
    width: Index,
) -> None:
    """Go from the leaves to the pixels, `normalise` them, and go back.

    This is for a single plane, whose defocus cancels, so the pixels stay in registers.
    """
    for leaf in (cell * 0).up_to(leaves):
        at = cell + leaf * LEAF
        places = [pixel + leaf * LEAF_SAMPLES + k for k in range(LEAF_SAMPLES)]
        lit = [
            with_magnitude(value, beam_at(gain, beam, stride, of, pixel_columns.index(of), width))
            for of, value in zip(places, read_leaf(grids, at), strict=True)
        ]
        write_leaf(grids, at, lit)
