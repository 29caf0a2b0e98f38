"""The FFT of `row_transform`, for LANES rows at once. Its innermost pass is in `pixels`."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from slmserver.backends.cpu.kernels import Memory, compiled, vector_op
from slmserver.backends.cpu.records import Complex64s, Int64Table
from slmserver.backends.cpu.simd import LANES, Complex, Index, Real
from slmserver.backends.row_transform import LEAF, outer_radices

TO_PANEL, TO_TRAPS = 1, -1  # the sign of the exponent

# Passes run over the whole grid until its parts have at most this many cells, then part by part
# while each is in the first-level cache.
_PART_CELLS = 320 if LANES == 8 else 160


class FftPlan(NamedTuple):
    """A plan lists the passes and twiddle factors of an FFT of one length."""

    length: int
    passes: Int64Table  # rows of (radix, stride, first twiddle), outermost first
    twiddles: Complex64s
    outer_passes: int  # how many run over the whole grid
    part_cells: int


def plan_fft(width: int) -> FftPlan:
    """Plan the cheapest FFT that gives at least `width` samples."""
    radices = outer_radices(width)
    length = span = part_cells = LEAF * math.prod(radices)
    passes: list[tuple[int, int, int]] = []
    twiddles: list[complex] = []
    outer_passes = 0
    for radix in radices:
        stride = span // radix
        passes.append((radix, stride, len(twiddles)))
        exponents = np.outer(np.arange(stride), np.arange(1, radix))
        twiddles.extend(np.exp(2j * np.pi * exponents / span).ravel())
        if span > _PART_CELLS:
            outer_passes, part_cells = outer_passes + 1, stride
        span = stride
    table = np.array(twiddles, np.complex64)
    return FftPlan(length, np.array(passes, np.int64), table, outer_passes, part_cells)


def small_dft(x: Sequence[Complex], sign: int) -> list[Complex]:
    """Return the discrete Fourier transform of 2, 4 or an odd number of values."""
    n = len(x)
    if n == 2:
        return [x[0] + x[1], x[0] - x[1]]
    if n == 4:
        a, b, c, d = x[0] + x[2], x[0] - x[2], x[1] + x[3], (x[1] - x[3]).times_i(sign)
        return [a + c, b + d, a - c, b - d]
    half = range(1, n // 2 + 1)
    sums = {j: x[j] + x[n - j] for j in half}
    differences = {j: x[j] - x[n - j] for j in half}
    out = [sum(sums.values(), x[0])] * n
    for k in half:
        even = sum((sums[j] * math.cos(2 * math.pi * j * k / n) for j in half), x[0])
        first, *rest = (differences[j] * math.sin(2 * math.pi * j * k / n) for j in half)
        odd = sum(rest, first).times_i(sign)
        out[k], out[n - k] = even + odd, even - odd
    return out


def _butterfly(x: list[Complex], factors: list[Complex] | None, sign: int) -> list[Complex]:
    if factors is None:
        return small_dft(x, sign)
    if sign == TO_PANEL:
        first, *rest = small_dft(x, sign)
        return [first, *(value * factor for value, factor in zip(rest, factors, strict=True))]
    rest = [value * factor.conj() for value, factor in zip(x[1:], factors, strict=True)]
    return small_dft([x[0], *rest], sign)


def _pass(radix: int, sign: int) -> Callable[..., None]:
    @vector_op
    def butterfly(grid: Memory, at: Index, stride: Index, twiddles: Memory, first: Index) -> None:
        factors = [twiddles.complex(first + k) for k in range(radix - 1)]
        x = [grid[at + stride * k] for k in range(radix)]
        for k, value in enumerate(_butterfly(x, factors, sign)):
            grid[at + stride * k] = value

    @vector_op
    def innermost(grid: Memory, at: Index, like: Real) -> None:
        """Do a whole group next to the leaves, with its twiddles as constants."""
        for j in range(LEAF):
            angles = [2 * math.pi * j * k / (radix * LEAF) for k in range(1, radix)]
            factors = [
                Complex(*(like.constant(f(a)) for f in (math.cos, math.sin))) for a in angles
            ]
            x = [grid[at + (j + LEAF * k)] for k in range(radix)]
            for k, value in enumerate(_butterfly(x, factors if j else None, sign)):
                grid[at + (j + LEAF * k)] = value

    @compiled
    def run(grid: Memory, start: int, stop: int, stride: int, twiddles: Memory, first: int) -> None:
        group = start
        while group < stop:
            if stride == LEAF:
                innermost(grid, group, 0.0)
            else:
                for j in range(stride):
                    butterfly(grid, group + j, stride, twiddles, first + j * (radix - 1))
            group += radix * stride

    return run


def _passes(sign: int) -> Callable[..., None]:
    two, three, four, five = (_pass(radix, sign) for radix in (2, 3, 4, 5))

    @compiled
    def run(plan: FftPlan, outer: int, inner: int, grid: Memory, start: int, stop: int) -> None:
        """Apply the passes numbered `outer` up to `inner` to the cells `start` up to `stop`."""
        for step in range(inner - outer):
            row = outer + step if sign == TO_PANEL else inner - 1 - step
            radix, stride, first = plan.passes[row, 0], plan.passes[row, 1], plan.passes[row, 2]
            if radix == 4:
                four(grid, start, stop, stride, plan.twiddles, first)
            elif radix == 2:
                two(grid, start, stop, stride, plan.twiddles, first)
            elif radix == 3:
                three(grid, start, stop, stride, plan.twiddles, first)
            else:
                five(grid, start, stop, stride, plan.twiddles, first)

    return run


#: These apply a range of the passes, in one direction or the other.
passes_to_panel = _passes(TO_PANEL)
passes_to_traps = _passes(TO_TRAPS)
