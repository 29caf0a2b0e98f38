"""The daemon's replies. docs/protocol.md defines each field."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import numpy as np
    from numpy.typing import NDArray


@dataclass(frozen=True, kw_only=True)
class Status:
    protocol: int
    backend: str
    driver: str
    frame: int
    state: str
    boot_id: str
    traps: int
    shape: list[int]
    field_of_view_um: float


@dataclass(frozen=True, kw_only=True)
class Update:
    """The reply to `set_traps`."""

    frame: int
    iterations: int
    uniformity: float
    efficiency: float
    q_min: float
    max_phase_step_rad: float
    timing_ms: dict[str, float]
    warnings: list[str]


@dataclass(frozen=True, kw_only=True, eq=False)
class Traps:
    """The traps on the panel, as requested and as realized."""

    frame: int
    ids: NDArray[np.int64]
    positions_um: NDArray[np.float64]
    amplitudes: NDArray[np.float64]
    intensities: NDArray[np.float64]
    phases_rad: NDArray[np.float64]
