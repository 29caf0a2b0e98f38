"""What stands from one request to the next, beside the frame on the panel."""

from dataclasses import dataclass, field

from slmserver.config.layers import Layers
from slmserver.motion.ends import Ends
from slmserver.optics import CalibratedOptics
from slmserver.solver import Frame
from slmserver.solver.feedback import Correction
from slmserver.solver.gains import MeasuredPatterns


@dataclass(eq=False)
class Setup:
    """The daemon's standing settings. Each is replaced, not changed, so any thread may read it."""

    layers: Layers
    loading: Frame | None = None  # what `reset` goes back to
    measured: MeasuredPatterns = field(default_factory=MeasuredPatterns)
    ends: Ends = field(default_factory=Ends)  # for the solver's thread alone; not saved
    correction: Correction | None = None  # the latest feedback's; it is not saved
    #: Those in force when a mask without traps was last shown, since `calibrate` leaves that as is.
    mask_optics: CalibratedOptics | None = None
