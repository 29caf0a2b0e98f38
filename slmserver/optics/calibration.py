"""How a wanted phase becomes a grey level."""

from dataclasses import dataclass

import numpy as np

from slmserver.arrays import Floats


@dataclass(frozen=True, kw_only=True, eq=False)
class Calibration:
    """grey = round(frac(phase / 2 pi + correction_waves) * two_pi_grey) mod two_pi_grey.

    `correction_waves` is a (height, width) map that cancels the panel's own unevenness, so the
    light leaves a pixel with the phase 2 pi * (grey / two_pi_grey - correction_waves).
    """

    two_pi_grey: int = 256
    correction_waves: Floats | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.two_pi_grey, int | np.integer) or not 2 <= self.two_pi_grey <= 256:
            raise ValueError(
                f"two_pi_grey must be a whole number, 2 to 256, not {self.two_pi_grey}"
            )
        if self.correction_waves is not None and not np.isfinite(self.correction_waves).all():
            raise ValueError("the correction has values that are not finite")

    def check_shape(self, shape: tuple[int, int]) -> None:
        """Raise ValueError unless the correction fits a panel of this (height, width)."""
        if self.correction_waves is not None and self.correction_waves.shape != shape:
            found = " x ".join(map(str, self.correction_waves.shape[::-1]))
            raise ValueError(
                f"the correction is {found} pixels but the panel is {shape[1]} x {shape[0]} "
                "(width x height)"
            )
