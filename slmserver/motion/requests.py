"""The keys of `move` and `rearrange` that decide the frames. See docs/reference/protocol.md."""

from typing import Literal

from pydantic import Field

from slmserver.keys import Array, Flag, Keys, Whole
from slmserver.motion.plan import FADE_FRAMES


class MotionKeys(Keys):
    """These keys are common to `move` and `rearrange`."""

    pattern: str | None = Field(default=None, min_length=1, max_length=256)
    amplitudes: Array = None
    step_um: float | None = Field(default=None, ge=1e-9)
    profile: Literal["linear", "minimum_jerk"] = "linear"
    fade_frames: Whole = Field(default=FADE_FRAMES, ge=1, le=10_000)
    min_distance_um: float = Field(default=0.0, ge=0)
    floor: float | None = Field(default=None, gt=0, le=1)
    detour: Flag = False
    within_layers: Flag = False


class MoveKeys(MotionKeys):
    """These keys say where a `move` takes the traps."""

    positions_um: Array = None
    ids: Array = None


class RearrangeKeys(MotionKeys):
    """These keys say which atoms a `rearrange` has, and which targets it fills."""

    occupied: Array = None
    target_um: Array = None
    partial: Flag = False
    keep_spare: Flag = False
    species: Array = None
    target_species: Array = None
