"""The panel, the lens and the beam, and how phase becomes grey."""

from slmserver.optics.calibration import Calibration
from slmserver.optics.geometry import Optics

__all__ = ["Calibration", "Optics"]
