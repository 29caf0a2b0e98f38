"""The driver contract."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, Self, TypeAlias

import numpy as np
from numpy.typing import NDArray
from pydantic import BaseModel, ConfigDict

Mask: TypeAlias = NDArray[np.uint8]


class DriverError(RuntimeError):
    """The panel could not be opened, or did not take a mask."""


@dataclass(frozen=True, kw_only=True, eq=False)
class Setup:
    """The panel and the optics around it. Most drivers need only the size.

    Masks arrive calibrated. `two_pi_grey` and `correction_waves` say what was applied, for a
    driver that models the light; no driver applies them again.
    """

    width: int = 1024
    height: int = 1024
    pitch_um: float = 17.0
    wavelength_nm: float = 820.0
    focal_length_mm: float = 4.0
    beam_radius_mm: float | None = None
    beam_center_mm: tuple[float, float] = (0.0, 0.0)
    two_pi_grey: int = 256
    correction_waves: NDArray[np.floating[Any]] | None = None


class DriverOptions(BaseModel):
    """A driver's own settings: the config file's [driver] table."""

    model_config = ConfigDict(extra="forbid", frozen=True, strict=True, allow_inf_nan=False)


class Driver(ABC):
    """A panel, open from construction until `close`.

    A subclass opens its device in `__init__`, showing nothing, and implements `_write`. The daemon
    constructs, writes and closes on one thread.
    """

    Options: ClassVar[type[DriverOptions]] = DriverOptions

    def __init__(self, setup: Setup, options: DriverOptions | None = None) -> None:
        self.setup = setup
        self.options = self.Options() if options is None else options
        self._closed = False

    def write(self, mask: Mask) -> None:
        """Hand over a (height, width) uint8 mask; the caller may reuse the array afterwards.

        Returns once the device has it, which may be before it shows. Raises ValueError for a
        wrong array and DriverError for any fault; the mask from before then stays up.
        """
        if self._closed:
            raise DriverError("the driver is closed")
        shape = (self.setup.height, self.setup.width)
        if not isinstance(mask, np.ndarray) or mask.dtype != np.uint8 or mask.shape != shape:
            found = f"{mask.dtype} {mask.shape}" if isinstance(mask, np.ndarray) else type(mask)
            raise ValueError(f"a mask must be a uint8 array of shape {shape}, not {found}")
        try:
            self._write(np.ascontiguousarray(mask))
        except DriverError:
            raise
        except Exception as error:
            raise DriverError(f"{type(error).__name__}: {error}") from error

    def close(self) -> None:
        """Release the device without blanking it. Further calls do nothing."""
        if not self._closed:
            self._closed = True
            self._close()

    @abstractmethod
    def _write(self, mask: Mask) -> None:
        """Send a checked, contiguous mask. Masks must show in order, and none may be skipped."""

    def _close(self) -> None:  # noqa: B027 - optional on purpose
        """Release what `__init__` acquired."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()
