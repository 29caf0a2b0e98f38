"""What stands from one request to the next, beside the frame on the panel."""

from dataclasses import dataclass, field

from slmserver.arrays import Floats
from slmserver.config.layers import Layers
from slmserver.optics import CalibratedOptics
from slmserver.solver import Frame, Solver
from slmserver.solver.aim import Order
from slmserver.solver.feedback import MeasuredPatterns, Round
from slmserver.solver.traps import check_traps


@dataclass(eq=False)
class Setup:
    """The daemon's standing settings. Each is replaced, not changed, so any thread may read it."""

    layers: Layers
    loading: Frame | None = None  # what `reset` goes back to
    measured: MeasuredPatterns = field(default_factory=MeasuredPatterns)
    feedback_round: Round | None = None  # the latest; it is not saved
    #: Those in force when a mask without traps was last shown, since `calibrate` leaves that as is.
    mask_optics: CalibratedOptics | None = None


def solve_again(solver: Solver, frame: Frame, gains: Floats | None = None) -> Frame:
    """The same traps at the same depth and phases, with the calibration now in force."""
    traps = check_traps(solver.optics, frame.positions_um, frame.amplitudes, frame.ids)
    solver.frame = frame
    return solver.advance(
        Order(traps, frame.handover.share if len(solver.parking_um) else None, gains)
    )


def up_to_date(solver: Solver, frame: Frame) -> Frame:
    """The frame itself, unless it was made for another calibration."""
    current = frame.handover.calibration == solver.optics.calibration.digest
    return frame if current or not len(frame.ids) else solve_again(solver, frame)
