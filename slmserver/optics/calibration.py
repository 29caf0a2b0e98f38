"""What a lab knows of its panel and beam, layer by layer."""

import hashlib
import math
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np

from slmserver.arrays import Floats
from slmserver.optics.response import check_table, check_top
from slmserver.optics.zernike import check_terms

MAPS = {"correction_waves": "the correction", "beam_amplitude": "the beam amplitude"}
_FIRST_LAYERS = 9  # saved frames of format 1 have the digest of these alone


@dataclass(frozen=True, kw_only=True, eq=False)
class Calibration:
    """docs/reference/calibration.md defines the layers. Bad ones raise ValueError.

    With the first two alone, grey = round(frac(phase / 2 pi + correction_waves) * two_pi_grey).
    """

    two_pi_grey: int = 256
    correction_waves: Floats | None = None  # (height, width), added towards higher grey; or NaN
    phase_table_rad: Floats | None = None  # rows of a grey level and its measured phase
    phase_sign: int = 1
    zernike_waves: Floats | None = None  # rows of n, m and the rms
    zernike_radius_mm: float | None = None
    offset_um: Floats | None = None  # x, y and perhaps z, added to every spot
    beam_amplitude: Floats | None = None  # (height, width), in any unit
    aperture_radius_mm: float | None = None
    fill_factor: float | None = None  # the lit part of a pixel's area
    crosstalk_px: float | None = None  # the standard deviation of the blur of the phase
    top_grey: int | None = None  # the highest that may be used

    def __post_init__(self) -> None:
        for name in (*MAPS, "phase_table_rad", "zernike_waves", "offset_um"):
            if (value := getattr(self, name)) is not None:
                object.__setattr__(self, name, real_array(name, value))
        if not isinstance(self.two_pi_grey, int | np.integer) or not 2 <= self.two_pi_grey <= 256:
            raise ValueError(
                f"two_pi_grey must be a whole number, 2 to 256, not {self.two_pi_grey}"
            )
        if self.phase_sign not in (1, -1):
            raise ValueError(f"phase_sign must be 1 or -1, not {self.phase_sign}")
        for name in ("zernike_radius_mm", "aperture_radius_mm"):
            if (value := getattr(self, name)) is not None and not 0 < value < math.inf:
                raise ValueError(f"{name} must be a positive number, not {value}")
        if self.phase_table_rad is not None:
            check_table(self.phase_table_rad)
            if self.two_pi_grey != 256:
                raise ValueError("give a phase table or two_pi_grey, not both")
        self._check_panel()
        if self.zernike_waves is not None:
            check_terms(self.zernike_waves)
        if self.offset_um is not None and self.offset_um.shape not in ((2,), (3,)):
            raise ValueError("offset_um must be x and y, or x, y and z")
        beam = self.beam_amplitude
        if beam is not None and (not beam.any() or beam.min() < 0):
            raise ValueError("the beam amplitude must be positive somewhere, and nowhere negative")

    def _check_panel(self) -> None:
        if (fill := self.fill_factor) is not None and not 0.3 <= fill <= 1:
            hint = f"; for {fill:g}%, write {fill / 100:g}" if 30 <= fill <= 100 else ""
            raise ValueError(f"fill_factor must be from 0.3 to 1, not {fill}{hint}")
        if (blur := self.crosstalk_px) is not None and not 0 <= blur <= 1:
            raise ValueError(f"crosstalk_px must be from 0 to 1 pixel, not {blur}")
        if (top := self.top_grey) is None:
            return
        if not isinstance(top, int | np.integer) or not 1 <= top <= 255:
            raise ValueError(f"top_grey must be a whole number, 1 to 255, not {top}")
        check_top(top, self.two_pi_grey, self.phase_table_rad)

    def check_shape(self, shape: tuple[int, int]) -> None:
        """Raise ValueError unless the maps fit a panel of this (height, width)."""
        for name, title in MAPS.items():
            if (values := getattr(self, name)) is not None and values.shape != shape:
                found = " x ".join(map(str, values.shape[::-1]))
                raise ValueError(
                    f"{title} is {found} pixels but the panel is {shape[1]} x {shape[0]} "
                    "(width x height)"
                )

    @cached_property
    def digest(self) -> str:
        """The same for equal layers."""
        values = [getattr(self, field.name) for field in fields(self)]
        while len(values) > _FIRST_LAYERS and values[-1] is None:
            values.pop()
        return digest(*values)


def real_array(name: str, value: Any) -> Floats:
    """A read-only copy, in single precision if it is a map."""
    try:
        array = np.array(value)
    except ValueError:
        raise ValueError(f"{name} has rows of different lengths") from None
    if array.dtype.kind not in "iuf":
        raise ValueError(f"{name} must hold real numbers")
    with np.errstate(over="ignore"):
        array = array.astype(np.float32 if name in MAPS else float, order="C", copy=False)
    may_have_gaps = name == "correction_waves"  # `calibrated` checks them against the beam
    if np.isinf(array).any() if may_have_gaps else not np.isfinite(array).all():
        raise ValueError(f"{MAPS.get(name, name)} has values that are not finite")
    array.flags.writeable = False
    return array


def digest(*values: Any) -> str:
    """Of numbers, arrays and None."""
    total = hashlib.sha256()
    for value in values:
        array = np.ascontiguousarray(np.nan if value is None else value, float)
        total.update(repr(array.shape).encode())
        total.update(array.data)
    return total.hexdigest()[:32]
