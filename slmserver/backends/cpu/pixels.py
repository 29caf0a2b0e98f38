"""What happens on the panel: the FFT's innermost pass, the planes' defocus, and the beam.

Each function covers one cache-sized part of a row, whose cells start at `cell` in the grids and
whose pixels start at `pixel` in the pixel tables.
"""

from collections.abc import Callable

from slmserver.backends.cpu.fft import TO_PANEL, TO_TRAPS, small_dft
from slmserver.backends.cpu.kernels import Memory, vector_op
from slmserver.backends.cpu.simd import Complex, Index, Real
from slmserver.backends.row_transform import LEAF, LEAF_OUTPUTS

KEPT = len(LEAF_OUTPUTS)


def read_leaf(grids: Memory, at: Index) -> list[Complex]:
    outputs = small_dft([grids[at + k] for k in range(LEAF)], TO_PANEL)
    return [outputs[k] for k in LEAF_OUTPUTS]


def write_leaf(grids: Memory, at: Index, pixels: list[Complex]) -> None:
    zero = pixels[0].re.constant(0)
    kept = dict(zip(LEAF_OUTPUTS, pixels, strict=True))
    inputs = [kept.get(k, Complex(zero, zero)) for k in range(LEAF)]
    for k, value in enumerate(small_dft(inputs, TO_TRAPS)):
        grids[at + k] = value


def with_magnitude(z: Complex, magnitude: Real) -> Complex:
    return z * ((z.im * z.im + (z.re * z.re + 1e-30)).inverse_root() * magnitude)


def map_at(table: Memory, stride: Index, pixel: Index, column: Index, ahead: Index | int) -> Real:
    """The maps are too large for the cache, so what lies `ahead` is fetched early, in order."""
    table.prefetch((pixel + ahead) * stride)
    return table.vector(column * stride)


def beam_at(
    gain: Memory, beam: Memory, stride: Index, pixel: Index, column: Index, ahead: Index | int
) -> Real:
    return gain.real(pixel) * map_at(beam, stride, pixel, column, ahead)


def _plane_to_pixels(add: bool) -> Callable[..., None]:
    @vector_op
    def part(
        grids: Memory, cell: Index, leaves: Index, pixels: Memory, chirps: Memory, pixel: Index
    ) -> None:
        for leaf in (cell * 0).up_to(leaves):
            for k, value in enumerate(read_leaf(grids, cell + leaf * LEAF)):
                at = leaf * KEPT + k
                factor = chirps.complex(pixel + at)
                pixels[at] = pixels[at].plus_product(factor, value) if add else factor * value

    return part


set_from_plane, add_from_plane = _plane_to_pixels(add=False), _plane_to_pixels(add=True)


@vector_op
def pixels_to_plane(
    grids: Memory, cell: Index, leaves: Index, pixels: Memory, chirps: Memory, pixel: Index
) -> None:
    for leaf in (cell * 0).up_to(leaves):
        places = [leaf * KEPT + k for k in range(KEPT)]
        light = [pixels[at] * chirps.complex(pixel + at).conj() for at in places]
        write_leaf(grids, cell + leaf * LEAF, light)


@vector_op
def normalise(
    pixels: Memory, pixel: Index, count: Index,
    columns: Memory, gain: Memory, beam: Memory, stride: Index, width: Index,
) -> None:  # fmt: skip
    """Give the pixels the beam's amplitude."""
    for at in (pixel * 0).up_to(count):
        amplitude = beam_at(gain, beam, stride, pixel + at, columns.index(pixel + at), width)
        pixels[at] = with_magnitude(pixels[at], amplitude)


@vector_op
def normalise_only_plane(
    grids: Memory, cell: Index, leaves: Index, pixel: Index,
    columns: Memory, gain: Memory, beam: Memory, stride: Index, width: Index,
) -> None:  # fmt: skip
    """To the pixels, `normalise` and back in registers: a single plane's defocus cancels."""
    for leaf in (cell * 0).up_to(leaves):
        at, places = cell + leaf * LEAF, [pixel + leaf * KEPT + k for k in range(KEPT)]
        lit = [
            with_magnitude(value, beam_at(gain, beam, stride, of, columns.index(of), width))
            for of, value in zip(places, read_leaf(grids, at), strict=True)
        ]
        write_leaf(grids, at, lit)
