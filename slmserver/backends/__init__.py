"""Back ends: the ways to propagate light between the panel and the traps."""

from slmserver.backends.base import Backend, Propagator
from slmserver.optics import Calibration, Optics

__all__ = ["BACKENDS", "Backend", "Propagator", "create_backend"]

BACKENDS = ("auto", "cpu", "direct")


def create_backend(
    name: str, optics: Optics, calibration: Calibration, threads: int | None = None
) -> Backend:
    """Build a back end by name, compiled and ready. Raises ValueError for an unknown name."""
    calibration.check_shape(optics.shape)
    if name in ("auto", "cpu"):
        from slmserver.backends.cpu import CpuBackend

        return CpuBackend(optics, calibration, threads)
    if name == "direct":
        from slmserver.backends.direct import DirectBackend

        return DirectBackend(optics, calibration)
    raise ValueError(f"backend {name!r} is not available; choose from {', '.join(BACKENDS)}")
