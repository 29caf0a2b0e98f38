"""What stands from one request to the next, beside the frame on the panel."""

from dataclasses import dataclass, field
from weakref import WeakSet

from slmserver.arrays import Floats
from slmserver.config.layers import Layers
from slmserver.solver import Frame, Solver
from slmserver.solver.aim import Order
from slmserver.solver.feedback import MeasuredPatterns, Round
from slmserver.solver.traps import check_traps


@dataclass(eq=False)
class Setup:
    """But for `flat`, the values are replaced and never changed, so any thread may read them."""

    layers: Layers
    loading: Frame | None = None  # what `reset` goes back to
    measured: MeasuredPatterns = field(default_factory=MeasuredPatterns)
    feedback_round: Round | None = None  # the latest; it is not saved
    flat: WeakSet[Frame] = field(default_factory=WeakSet)  # masks that no restart may bring back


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
