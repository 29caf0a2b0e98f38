"""The driver contract."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, ClassVar, Self, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray
from pydantic import BaseModel, ConfigDict

Mask: TypeAlias = NDArray[np.uint8]
Result = TypeVar("Result")


class DriverError(RuntimeError):
    """The panel could not be opened, or did not take a mask."""


@dataclass(frozen=True, kw_only=True, eq=False)
class Setup:
    """The panel and the optics around it. Most drivers need only the size.

    Masks arrive calibrated. The last six fields say what the config applied, for a driver that
    models the light; no driver applies them again.
    """

    width: int = 1024
    height: int = 1024
    pitch_um: float = 17.0
    wavelength_nm: float = 820.0
    focal_length_mm: float = 4.0
    beam_radius_mm: float | None = None
    beam_center_mm: tuple[float, float] = (0.0, 0.0)
    two_pi_grey: int = 256
    correction_waves: NDArray[np.floating[Any]] | None = None  # all that is added to the phase
    grey_waves: NDArray[np.floating[Any]] | None = None  # each level's phase, if not in proportion
    beam_amplitude: NDArray[np.floating[Any]] | None = None  # in place of the radius and centre
    fill_factor: float | None = None  # the lit part of a pixel's area
    crosstalk_px: float | None = None  # with neither, a pixel is a point


class DriverOptions(BaseModel):
    """A driver's own settings: the config file's [driver] table."""

    model_config = ConfigDict(extra="forbid", frozen=True, strict=True, allow_inf_nan=False)


class Driver(ABC):
    """A panel, open from construction until `close`.

    A subclass opens its device in `__init__`, showing nothing, and implements `_write`; the other
    methods with an underscore are optional. The daemon does all of this on one thread. Every
    call raises DriverError for a fault, and the mask from before then stays up.
    """

    Options: ClassVar[type[DriverOptions]] = DriverOptions

    #: Whether the panel has a trigger input, and so implements `_arm`, `_triggered` and `_disarm`.
    has_trigger: bool = False
    #: Edges on that input since `arm`, as far as the device tells. Any thread may read it.
    triggers_seen: int = 0
    #: How many masks the device can store. With any, it implements `_load` and `_select`.
    on_board_frames: int = 0

    _loaded: Sequence[Mask] = ()

    def __init__(self, setup: Setup, options: DriverOptions | None = None) -> None:
        self.setup = setup
        self.options = self.Options() if options is None else options
        self._closed = False

    def write(self, mask: Mask) -> None:
        """Hand over a (height, width) uint8 mask; the caller may reuse the array afterwards.

        Returns once the device has it, which may be before it shows. Raises ValueError for a
        wrong array.
        """
        checked = self.__checked(mask)
        self.__guarded(self._write, checked)

    def load(self, masks: Sequence[Mask]) -> None:
        """Get a sequence ready for `select` and `arm`, on the board if it fits, and show nothing.

        It replaces the one before. The caller leaves the arrays unchanged until then.
        """
        checked, self._loaded = [self.__checked(mask) for mask in masks], ()
        fits = 0 < len(checked) <= self.on_board_frames
        self.__guarded(self._load if fits else lambda masks: None, checked)
        self._loaded = checked

    def select(self, index: int) -> None:
        """Show one mask of the loaded sequence, as `write` would."""
        if not 0 <= index < len(self._loaded):
            raise ValueError(f"there is no mask {index}: {len(self._loaded)} are loaded")
        if self._on_board:
            self.__guarded(self._select, index)
        else:
            self.__guarded(self._write, self._loaded[index])

    def arm(self, count: int) -> None:
        """Let trigger edges show the first `count` loaded masks, one each. More do nothing."""
        if not 0 < count <= len(self._loaded):
            raise ValueError(f"cannot arm {count} masks: {len(self._loaded)} are loaded")
        self.triggers_seen = 0
        self.__guarded(self._arm, count)

    def triggered(self, timeout_s: float) -> list[float]:
        """When each mask went up since the last call, by time.perf_counter.

        If none has, it waits about `timeout_s` for one. Call it again and again while armed.
        """
        return self.__guarded(self._triggered, timeout_s)

    def disarm(self) -> list[float]:
        """Stop following the trigger. Returns what `triggered` has not yet reported."""
        return self.__guarded(self._disarm)

    def poll(self) -> None:
        """Let the driver tend its device. The daemon calls this ten times a second or more."""
        self.__guarded(self._poll)

    def reopen(self) -> Self:
        """Let go of a device that has failed, and give a driver that has opened it afresh."""
        with suppress(Exception):
            self.close()
        return type(self)(self.setup, self.options)

    def close(self) -> None:
        """Release the device without blanking it. Further calls do nothing."""
        if not self._closed:
            self._closed = True
            self._close()

    @abstractmethod
    def _write(self, mask: Mask) -> None:
        """Send a checked, contiguous mask. Masks must show in order, and none may be skipped."""

    def _load(self, masks: Sequence[Mask]) -> None:
        """Store at most `on_board_frames` masks, leaving the one that is showing alone."""
        raise DriverError("the panel cannot store masks")

    def _select(self, index: int) -> None:
        raise DriverError("the panel cannot store masks")

    def _arm(self, count: int) -> None:
        """The masks are `_loaded`, and `_on_board` says whether the device has them too."""
        raise DriverError("the panel has no trigger input")

    def _triggered(self, timeout_s: float) -> list[float]:
        raise DriverError("the panel has no trigger input")

    def _disarm(self) -> list[float]:
        return []

    def _poll(self) -> None:  # noqa: B027 - optional on purpose
        """Pump a window's events, say, or raise DriverError if the device has gone."""

    def _close(self) -> None:  # noqa: B027
        """Release what `__init__` acquired."""

    @property
    def _on_board(self) -> bool:
        return len(self._loaded) <= self.on_board_frames

    def __checked(self, mask: Mask) -> Mask:
        shape = (self.setup.height, self.setup.width)
        if not isinstance(mask, np.ndarray) or mask.dtype != np.uint8 or mask.shape != shape:
            found = f"{mask.dtype} {mask.shape}" if isinstance(mask, np.ndarray) else type(mask)
            raise ValueError(f"a mask must be a uint8 array of shape {shape}, not {found}")
        return np.ascontiguousarray(mask)

    def __guarded(self, call: Callable[..., Result], *arguments: Any) -> Result:
        if self._closed:
            raise DriverError("the driver is closed")
        try:
            return call(*arguments)
        except DriverError:
            raise
        except Exception as error:
            raise DriverError(f"{type(error).__name__}: {error}") from error

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()
