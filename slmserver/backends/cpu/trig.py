"""Vector trigonometry, with angles in turns. The polynomials are fitted when a kernel compiles."""

from collections.abc import Callable
from functools import cache

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial

from slmserver.arrays import Floats
from slmserver.backends.cpu.simd import Complex, Real


def _in_squares(even: Callable[[Floats], Floats], limit: float, degree: int) -> list[float]:
    """Return the coefficients of p, with p(x**2) close to even(x) for |x| <= limit."""
    fit = Chebyshev.interpolate(lambda square: even(np.sqrt(square)), degree, [0, limit**2])
    return [float(term) for term in fit.convert(kind=Polynomial).coef]


@cache
def coefficients() -> tuple[list[float], list[float], list[float]]:
    """Return polynomials in x**2 for cos(2 pi x), sin(2 pi x) / x and arctan(x) / (2 pi x)."""
    return (
        _in_squares(lambda x: np.cos(2 * np.pi * x), 0.5, 5),
        _in_squares(lambda x: np.sin(2 * np.pi * x) / x, 0.5, 5),
        _in_squares(lambda x: np.arctan(x) / x / (2 * np.pi), 1.0, 4),
    )


def phasor(turns: Real) -> Complex:
    """Return exp(2 pi i turns), to 3e-6."""
    cosine, sine, _ = coefficients()
    x = turns - turns.rounded()
    square = x * x
    return Complex(square.polynomial(cosine), square.polynomial(sine) * x)


def angle_turns(z: Complex) -> Real:
    """Return the argument of z in turns, from -1/2 to 1/2, to 6e-5 rad.

    The polynomial gives the angle from the diagonal of the first quadrant.
    """
    x, y = abs(z.re), abs(z.im)
    ratio = (y - x).over(y + x + 1e-30)
    short_of_a_quarter = (ratio * ratio).polynomial(coefficients()[2]) * ratio - 0.125
    return (short_of_a_quarter.times_sign(z.re) + 0.25).times_sign(z.im)
