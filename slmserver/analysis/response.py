"""How the liquid crystal goes from one mask to the next."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.optimize import brentq

from slmserver.arrays import Floats

#: A refresh is sampled at these values of the pixels' mean progress, which is the paper's 1 - a.
PROGRESS = np.linspace(0, 1, 33)


@dataclass(frozen=True, kw_only=True)
class Response:
    """A frame every `refresh_ms`, with one time constant for rising greys and one for falling.

    The exponentials are stretched so that every pixel has arrived when the next frame comes.
    """

    refresh_ms: float
    rise_ms: float
    fall_ms: float

    def __post_init__(self) -> None:
        for name in ("rise_ms", "fall_ms", "refresh_ms"):
            if not 1e-9 <= (value := getattr(self, name)) <= 1e9:
                raise ValueError(f"{name} must be a positive number of a likely size, not {value}")

    @property
    def unsettled(self) -> float:
        """The part of its way that a slow pixel would still have to go without the stretch."""
        return math.exp(-self.refresh_ms / max(self.rise_ms, self.fall_ms))

    def progress(self, elapsed: Floats) -> Floats:
        """Of the rising and of the falling pixels, after these fractions of the refresh."""
        rates = self.refresh_ms / np.array([[self.rise_ms], [self.fall_ms]])
        return np.expm1(-rates * elapsed) / np.expm1(-rates)

    @cached_property
    def sampled_progress(self) -> Floats:
        """The same at the moments when the mean of the two is `PROGRESS`."""

        def excess(elapsed: float, wanted: float) -> float:
            return float(self.progress(np.array([elapsed])).mean()) - wanted

        inner = [
            brentq(excess, 0, 1, args=(wanted,), xtol=1e-30, maxiter=500)
            for wanted in PROGRESS[1:-1]
        ]
        return self.progress(np.array([0, *inner, 1]))
