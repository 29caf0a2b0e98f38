"""The daemon's replies. docs/reference/protocol.md defines each field."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import numpy as np
    from numpy.typing import NDArray

#: The `shot` of the moves that tuning and equalising make, which carry no atoms.
CALIBRATION_SHOT = "(calibration)"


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
    numerical_aperture: float | None = None
    spot_width_um: list[float] | None = None
    sequence: int | None = None
    faults: dict[str, str] = field(default_factory=dict)
    lease: str | None = None
    telemetry: str | None = None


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


@dataclass(frozen=True, kw_only=True)
class Correction(Update):
    """The reply to `feedback`."""

    spread: float | None


@dataclass(frozen=True, kw_only=True, eq=False)
class Traps:
    """The traps on the panel, as requested and as realized."""

    frame: int
    ids: NDArray[np.int64]
    positions_um: NDArray[np.float64]
    amplitudes: NDArray[np.float64]
    intensities: NDArray[np.float64]
    phases_rad: NDArray[np.float64]
    uniformity: float | None = None
    floor: float | None = None  # of a sequence, up to this frame


@dataclass(frozen=True, kw_only=True)
class _Figures:
    """Of the traps that carry atoms. None if no frame has been solved, or shown, yet."""

    floor: float | None = None
    depth_change: float | None = None
    q_min: float | None
    max_phase_step_rad: float | None
    uniformity: float | None
    end_uniformity: float | None = None
    stored_end: bool | None = None
    efficiency: float | None
    depth_given_up: float | None
    warnings: list[str]


@dataclass(frozen=True, kw_only=True)
class Move(_Figures):
    """The reply to `move` and `rearrange`. Only a prepared one has the figures."""

    sequence: int
    frames: int
    ids: list[int]
    filled: list[int]
    longest_move_um: float
    closest_approach_um: float | None
    plan_ms: float


@dataclass(frozen=True, kw_only=True)
class Record(_Figures):
    """The reply to `wait`. All went as planned if `outcome` is "done"."""

    sequence: int
    shot: str | int | None
    outcome: str
    reason: str
    frames: int
    frames_shown: int
    frame: int
    started_unix_s: float
    frame_times_ms: list[float]
    late_frames: int
    late_indices: list[int]
    triggers_expected: int
    triggers_seen: int
