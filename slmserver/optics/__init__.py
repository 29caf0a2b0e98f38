"""The panel, the lens and the beam, and how phase becomes grey."""

from slmserver.optics.calibrated_optics import CalibratedOptics, calibrated
from slmserver.optics.calibration import Calibration
from slmserver.optics.geometry import Optics

__all__ = ["CalibratedOptics", "Calibration", "Optics", "calibrated"]
