"""Which back end to use. A GPU path must first agree with the CPU, on this very panel."""

from dataclasses import dataclass

from slmserver.backends import (
    GPU_BACKENDS,
    HOST_BACKENDS,
    Backend,
    BackendError,
    create_backend,
    startup,
)
from slmserver.backends.cpu.program import assemble
from slmserver.backends.cuda.backend import CudaBackend
from slmserver.optics import Calibration, Optics, calibrated
from slmserver.solver.methods import Method

BACKENDS = ("auto", *HOST_BACKENDS, "cuda", *GPU_BACKENDS)


@dataclass(frozen=True)
class Choice:
    """A choice is the back end to use, with notes on how it was chosen."""

    backend: Backend
    notes: tuple[str, ...] = ()  # what became of each candidate


def choose_backend(
    name: str | Backend,
    optics: Optics,
    calibration: Calibration,
    threads: int | None,
    method: Method,
) -> Choice:
    """Build the back end that `name` asks for, or the fastest of those that it allows.

    Raises ValueError for an unknown name, and BackendError if no candidate is fit for use.
    """
    if isinstance(name, CudaBackend):  # a benchmark's, on a device that computes nothing
        return Choice(name)
    if name not in BACKENDS:
        raise ValueError(f"backend {name!r} is not available; choose from {', '.join(BACKENDS)}")
    if name in ("cpu", "auto"):
        assemble(method)  # so that no frame waits for it
    if name in HOST_BACKENDS:
        return Choice(create_backend(name, optics, calibration, threads))

    optics = calibrated(optics, calibration)
    built: list[CudaBackend] = []
    refusals: dict[str, list[str]] = {}  # the paths that each reason ruled out
    for path in (name,) if name in GPU_BACKENDS else GPU_BACKENDS:
        try:
            built.append(CudaBackend(path, optics))
        except BackendError as error:
            refusals.setdefault(str(error), []).append(path)
    if built or name == "auto":
        cpu = create_backend("cpu", optics, calibration, threads)
    fit: list[Backend] = []
    for gpu in built:
        try:
            gpu.compile([method, method.ending])
            startup.check_gpu(cpu, gpu, optics, method)
            fit.append(gpu)
        except BackendError as error:
            refusals.setdefault(str(error), []).append(gpu.name)
    if name == "auto":
        fit.append(cpu)

    frame_ms: dict[str, float] = {}
    for backend in list(fit) if len(fit) > 1 else ():
        try:
            frame_ms[backend.name] = startup.time_frame_ms(backend, optics, method)
        except BackendError as error:
            refusals.setdefault(str(error), []).append(backend.name)
            fit.remove(backend)

    notes = [f"{' and '.join(paths)} cannot be used: {why}" for why, paths in refusals.items()]
    if not fit:
        raise BackendError("; ".join(notes))
    best = min(fit, key=lambda backend: frame_ms.get(backend.name, 0))
    notes += [f"{path} takes {ms:.2f} ms for a test frame" for path, ms in frame_ms.items()]
    if isinstance(best, CudaBackend) and best.why_no_graph:
        notes.append(f"{best.name} runs a chain of launches, not a graph: {best.why_no_graph}")
    fell_back = name == "auto" and len(fit) == 1
    return Choice(best, (*notes, f"{'falling back to' if fell_back else 'using'} {best.name}"))
