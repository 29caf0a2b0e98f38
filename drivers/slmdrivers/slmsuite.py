"""The `slmsuite` driver: any SLM class of the slmsuite package. Not yet run on the hardware."""

import inspect
import pkgutil
import sys
from contextlib import redirect_stdout, suppress
from typing import Any

import numpy as np

from slmdrivers._checks import require_size
from slmdrivers.base import Driver, DriverError, DriverOptions, Mask, Setup


class SlmsuiteOptions(DriverOptions):
    slm_class: str
    arguments: dict[str, Any] = {}  # noqa: RUF012 - pydantic copies it


class Slmsuite(Driver):
    """Masks go in as integers, which slmsuite shows with no correction or scaling of its own."""

    Options = SlmsuiteOptions
    options: SlmsuiteOptions

    def __init__(self, setup: Setup, options: SlmsuiteOptions) -> None:
        super().__init__(setup, options)
        # The daemon's first line of output is its endpoint, and slmsuite prints as it opens.
        with redirect_stdout(sys.stderr):
            self._slm = _open(_find_class(options.slm_class), options.arguments, setup)
        try:
            height, width = self._slm.shape
            require_size(setup, width, height)
            if self._slm.bitdepth < 8:
                raise DriverError(f"the panel has {self._slm.bitdepth} bits; masks need 8 or more")
        except BaseException:
            with suppress(DriverError):
                self.close()
            raise

    def _write(self, mask: Mask) -> None:
        dtype = np.uint8 if self._slm.bitdepth == 8 else np.uint16
        levels = np.left_shift(mask, self._slm.bitdepth - 8, dtype=dtype)
        self._slm.set_phase(levels, phase_correct=False, settle=False)

    def _close(self) -> None:
        try:
            self._slm.close()
        except Exception as error:
            raise DriverError(f"{self.options.slm_class} did not close: {error}") from error
        finally:
            # slmsuite closes again when the object is collected, which can be after another
            # driver has opened the same device.
            self._slm.close = lambda: None


def _find_class(name: str) -> type:
    try:
        from slmsuite.hardware.slms.slm import SLM
    except ImportError as error:
        raise DriverError(f"this driver needs `pip install slmsuite`: {error}") from None
    try:
        found = pkgutil.resolve_name(name)
    except Exception as error:
        raise DriverError(f"driver.slm_class: cannot import {name!r}: {error}") from error
    if not (isinstance(found, type) and issubclass(found, SLM)):
        raise DriverError(f"driver.slm_class: {name!r} is not a subclass of slmsuite's SLM")
    return found


def _open(slm_class: type, arguments: dict[str, Any], setup: Setup) -> Any:
    parameters = inspect.signature(slm_class).parameters.values()
    if any(p.name == "wav_um" or p.kind is p.VAR_KEYWORD for p in parameters):
        # The default is 1 um, and some classes store it in the controller.
        arguments = {"wav_um": setup.wavelength_nm / 1e3, **arguments}
    knows_gpus = any("gpu" in inspect.signature(base).parameters for base in slm_class.__mro__)
    if knows_gpus and any(p.name == "gpu" or p.kind is p.VAR_KEYWORD for p in parameters):
        # With CuPy installed it would copy every mask to a GPU and back, or fail for want of one.
        arguments = {"gpu": False, **arguments}
    # slmsuite's constructors end by showing a blank mask, so set_phase does nothing until then.
    muted: Any = type(slm_class.__name__, (slm_class,), {"set_phase": lambda *_, **__: None})
    try:
        slm = muted(**arguments)
    except Exception as error:
        raise DriverError(
            f"{slm_class.__name__} did not open with the arguments {arguments}: {error}"
        ) from error
    del muted.set_phase
    return slm
