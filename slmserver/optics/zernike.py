"""Zernike polynomials, scaled to an rms of one over the unit disc."""

import math
from collections.abc import Iterable, Sequence

import numpy as np

from slmserver.arrays import Floats

_HIGHEST_ORDER = 20
_LARGEST_WAVES = 1000
_LIKELY_WAVES = 2  # a quarter of a wave rms already leaves a tenth of a spot's peak


def check_terms(terms: Floats) -> None:
    if terms.size and terms.shape[-1:] != (3,):
        raise ValueError("zernike_waves must have rows of n, m and the rms in waves")
    for n, m, waves in terms.reshape(-1, 3):
        if n % 1 or (n - m) % 2 or not abs(m) <= n <= _HIGHEST_ORDER:
            raise ValueError(
                f"zernike_waves has no term n = {n:g}, m = {m:g}: n - m must be even, "
                f"and |m| <= n <= {_HIGHEST_ORDER}"
            )
        if abs(waves) > _LARGEST_WAVES:
            raise ValueError(f"zernike_waves: {waves:g} is over {_LARGEST_WAVES} waves")


def doubts(terms: Iterable[Sequence[float]]) -> list[str]:
    """Warn of aberrations so large that they were probably meant in another unit."""
    return [
        f"zernike_waves: {term[2]:g} waves rms is very much for the term n = {term[0]:g}, "
        f"m = {term[1]:g}. If it comes from another program, convert it: slmsuite's weight of "
        f"{term[2]:g} rad is {term[2] / (2 * math.pi * _peak(term[0], term[1])):.3g} waves rms"
        for term in terms
        if len(term) == 3 and term[0] >= 2 and abs(term[2]) > _LIKELY_WAVES
    ]


def _peak(n: float, m: float) -> float:
    """Give a term's value at the edge of the disc, where it is largest, for an rms of one."""
    return math.sqrt((n + 1) * (2 if m else 1))


def zernike_sum(terms: Floats, x: Floats, y: Floats) -> Floats:
    """On the grid of columns `x` and rows `y`. m > 0 goes with a cosine, m < 0 with a sine."""
    point = x + 1j * y[:, None]
    squared, total = np.abs(point) ** 2, np.zeros(point.shape)
    for row in terms.reshape(-1, 3):
        n, m, waves = int(row[0]), int(row[1]), row[2]
        half = (n - abs(m)) // 2
        radial = [
            (-1) ** k * math.comb(n - k, k) * math.comb(n - 2 * k, half - k)
            for k in range(half + 1)
        ]
        around = (point ** abs(m)).imag if m < 0 else (point**m).real
        total += waves * _peak(n, m) * np.polyval(radial, squared) * around
    return total
