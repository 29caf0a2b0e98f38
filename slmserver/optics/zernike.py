"""Zernike polynomials, scaled to an rms of one over the unit disc."""

import math

import numpy as np

from slmserver.arrays import Floats

_HIGHEST_ORDER = 20
_LARGEST_WAVES = 1000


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
        total += waves * math.sqrt((n + 1) * (2 if m else 1)) * np.polyval(radial, squared) * around
    return total
