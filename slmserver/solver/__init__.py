"""Trap positions in, phase-stable masks out. No sockets and no files.

>>> solver = Solver(Optics(width=256, height=256))
>>> frame = solver.update([[10.0, 5.0], [-20.0, 12.0]])
>>> frame.mask.shape
(256, 256)
"""

from slmserver.backends import BackendError
from slmserver.optics import Calibration, Optics
from slmserver.solver.frame import Frame
from slmserver.solver.solver import Solver
from slmserver.solver.traps import TrapError

__all__ = ["BackendError", "Calibration", "Frame", "Optics", "Solver", "TrapError"]
