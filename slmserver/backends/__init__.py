"""Back ends: the ways to propagate light between the panel and the traps."""

from slmserver.backends.base import Backend, BackendError
from slmserver.optics import Calibration, Optics, calibrated

__all__ = ["GPU_BACKENDS", "HOST_BACKENDS", "Backend", "BackendError", "create_backend"]

HOST_BACKENDS = ("cpu", "direct")
GPU_BACKENDS = ("cuda-fused", "cuda-matrix")


def create_backend(
    name: str, optics: Optics, calibration: Calibration, threads: int | None = None
) -> Backend:
    """Build one of the back ends above, unchecked. Raises BackendError if it cannot run here."""
    optics = calibrated(optics, calibration)
    if name == "cpu":
        from slmserver.backends.cpu import CpuBackend

        return CpuBackend(optics, threads)
    if name == "direct":
        from slmserver.backends.direct import DirectBackend

        return DirectBackend(optics)
    from slmserver.backends.cuda import CudaBackend

    return CudaBackend(name, optics)
