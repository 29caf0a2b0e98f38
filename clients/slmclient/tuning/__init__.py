"""Closing the loop with a camera. See docs/how-to/bring-up-a-panel.md. This imports SciPy."""

from slmclient.errors import CameraError, TuningError
from slmclient.tuning.equalising import Equalised, equalise
from slmclient.tuning.procedure import Tuned, tune

__all__ = ["CameraError", "Equalised", "Tuned", "TuningError", "equalise", "tune"]
