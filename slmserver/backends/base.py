"""What the solver asks of a back end.

Per-trap vectors are complex128 NumPy arrays. A field is scaled so that |E|**2 is the trap's share
of the light, and its phase is referred to the beam (see `Optics.gratings`).
"""

from typing import Protocol

from slmserver.arrays import Complexes, Floats, Mask


class Propagator(Protocol):
    """Light between the panel and one set of trap positions."""

    def project(self, drive: Complexes) -> Complexes:
        """Back-propagate `drive`, keep only the phase, and return the field that it makes."""

    def render(self, drive: Complexes) -> tuple[Mask, Complexes]:
        """Like `project`, but through a new 8-bit mask, which is returned with its field."""

    def measure(self, mask: Mask) -> Complexes:
        """The field that a mask makes at the traps."""


class Backend(Protocol):
    """One way to propagate light. One thread uses it at a time."""

    name: str

    def plan(self, positions_um: Floats) -> Propagator:
        """Prepare for N x 3 positions."""
