"""A panel's phase response, from the first order of a binary grating.

Stripes of two grey levels whose phases differ by phi send a power in proportion to sin^2(phi / 2)
into the first order. Where that is flat, at each half wave, a point alone says little of phi. So
a smooth rising curve is fitted to all the points, with the detector's background and scale.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]

_LEAST_POINTS = 9
_MOST_PIECES = 12
_TURNED = 0.25  # of the range; a smaller reversal is noise
_WORST_FIT = 0.08  # rms, of the range


def phases_from_power(greys: Array, powers: Array) -> Array:
    """Rows of a grey level and its phase in radians. The greys must be in rising order."""
    from scipy.interpolate import BSpline
    from scipy.optimize import least_squares

    if len(np.unique(greys)) < _LEAST_POINTS or greys[0] < 0 or greys[-1] > 255:
        raise ValueError(f"a grating's power is needed at {_LEAST_POINTS} or more greys, 0 to 255")
    shares = (powers - powers.min()) / (np.ptp(powers) or 1)
    if shares[0] > _TURNED:
        raise ValueError(
            "the power must start near its lowest, as the first order does at a grey step of 0; "
            "is this the zeroth order?"
        )
    guesses = _rough_phases(shares)
    pieces = int(np.clip(len(np.unique(greys)) // 4, 2, _MOST_PIECES))
    knots = np.pad(np.linspace(greys[0], greys[-1], pieces + 1), 3, "edge")
    # A spline rises if its coefficients do, so the unknowns are their increments.
    summing = np.tri(pieces + 3)
    basis = BSpline(knots, summing, 3)(greys)
    free = slice(int(greys[0] == 0), None)  # a step of 0 has a phase of 0

    def misfit(unknowns: Array) -> Array:
        background, scale, increments = unknowns[0], unknowns[1], unknowns[2:]
        return background + scale * np.sin(basis[:, free] @ increments / 2) ** 2 - shares

    centres = np.convolve(knots[1:-1], np.ones(3) / 3, "valid")
    starts = [np.diff(np.interp(centres, greys, guess), prepend=0)[free] for guess in guesses]
    bounds = [-0.1, 0.8, *np.zeros(len(starts[0]))], np.inf
    fits = [least_squares(misfit, [0, 1, *start.clip(1e-3)], bounds=bounds) for start in starts]
    fit = min(fits, key=lambda each: each.cost)
    if np.sqrt(np.mean(fit.fun**2)) > _WORST_FIT:
        raise ValueError("the power does not follow sin^2 of half a rising phase")
    levels = np.arange(np.ceil(greys[0]), greys[-1] + 0.5)
    return np.column_stack([levels, BSpline(knots, summing, 3)(levels)[:, free] @ fit.x[2:]])


def _rough_phases(shares: Array) -> list[Array]:
    """Invert each point by itself, on the branch that the turning points before it give.

    The curve may end too soon after its last turn to show it, so there is a guess for each case.
    """
    branches, branch, turn = np.zeros(len(shares)), 0, 0
    for k, share in enumerate(shares):
        onward = (share - shares[turn]) * (-1) ** branch
        if onward > 0:
            turn = k
        elif onward < -_TURNED:
            branch += 1
            branches[turn + 1 :], turn = branch, k
    if branch == 0:
        raise ValueError("the power must pass its peak and fall again, or its scale is unknown")
    within = 2 * np.arcsin(np.sqrt(shares))
    cases = branches, branches + (np.arange(len(shares)) > turn)
    return [np.pi * case + np.where(case % 2, np.pi - within, within) for case in cases]
