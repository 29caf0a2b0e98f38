"""The GPU, by way of CuPy: one device, a stream, pinned memory, kernels and graphs."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from copy import copy
from importlib.resources import files
from typing import Any

import numpy as np

from slmserver.backends.base import BackendError

THREADS = 256  # in every block of every kernel
COMPILE_OPTIONS = ("--std=c++17",)

_INSTALL = (
    'install "cupy-cuda12x[ctk]" or "cupy-cuda13x[ctk]" (the extras cuda12 and cuda13), '
    "whichever matches the CUDA version that nvidia-smi shows"
)


def source(*names: str, **defines: object) -> str:
    """Return the text of some .cu files, with these macros defined before it."""
    lines = [f"#define {name} {value}" for name, value in {"THREADS": THREADS, **defines}.items()]
    return "\n".join(
        [*lines, *(files(__package__).joinpath(name).read_text("ascii") for name in names)]
    )


def _one_line(error: Exception) -> str:
    lines = [line.strip(" =") for line in str(error).splitlines() if line.strip(" =")]
    return f"{type(error).__name__}: {' '.join(lines)[:300]}"


class Device:
    """This is the first visible CUDA device, with one stream of work.

    Raises BackendError, with the remedy, if there is none.
    """

    def __init__(self) -> None:
        try:
            with warnings.catch_warnings(action="ignore"):  # a missing toolkit is reported below
                import cupy
        except Exception as error:
            missing = isinstance(error, ModuleNotFoundError) and error.name == "cupy"
            cause = (
                "CuPy is not installed" if missing else f"CuPy does not load ({_one_line(error)})"
            )
            raise BackendError(f"{cause}; {_INSTALL}") from error
        self.xp, self._runtime = cupy, cupy.cuda.runtime
        try:
            properties = self._runtime.getDeviceProperties(0)
            self.name: str = properties["name"].decode()
            #: Whether kernels can use the host's addresses of pinned memory.
            self.reaches_host = bool(properties["unifiedAddressing"])
            # CuPy's pool gives freed memory only to the stream that had it. Each calibration makes
            # a new back end, so the memory of those before would pile up.
            cupy.get_default_memory_pool().free_all_blocks()
            self._stream = cupy.cuda.Stream(non_blocking=True)
        except Exception as error:
            raise BackendError(
                f"CuPy finds no usable device ({_one_line(error)}); "
                f"check the NVIDIA driver, and {_INSTALL}"
            ) from error

    @contextmanager
    def working(self) -> Iterator[None]:
        """Put the calling thread's work on the stream, and turn any failure into BackendError."""
        try:
            with self._stream:
                yield
        except BackendError:
            raise
        except Exception as error:
            raise BackendError(f"the GPU failed: {_one_line(error)}") from error

    def beside(self) -> "Device":
        """Return the same device with another stream, whose work does not wait for this one's."""
        other = copy(self)
        other._stream = self.xp.cuda.Stream(non_blocking=True)
        return other

    def wait(self) -> None:
        """Wait until the stream has done all its work."""
        self._stream.synchronize()

    def event(self) -> Any:
        """Make an event, with which the host can wait for one point in the stream."""
        return self.xp.cuda.Event(disable_timing=True)

    def pinned(self, size: int) -> Any:
        """Allocate host memory that the device can reach, as a buffer with a `ptr`.

        It is not from CuPy's pool, which rounds up to a power of two.
        """
        flags = self._runtime.hostAllocPortable | self._runtime.hostAllocMapped
        return self.xp.cuda.PinnedMemoryPointer(self.xp.cuda.PinnedMemory(size, flags), 0)

    def upload(self, array: Any, address: int, size: int) -> None:
        """Queue a copy from pinned memory to the start of a device array."""
        array.data.copy_from_host_async(address, size)

    def download(self, array: Any, address: int, size: int) -> None:
        """Queue a copy from the start of a device array to pinned memory."""
        array.data.copy_to_host_async(address, size)

    def capture(self, launch: Callable[[], None]) -> Any:
        """Record the kernels that `launch` queues as a graph, without running them.

        `launch` must not transfer or use cuBLAS, which CuPy refuses during a capture. Nor may it
        allocate, since the memory would go back to its pool while the graph still used it.
        """
        try:
            self._stream.begin_capture()
            try:
                launch()
            except BaseException:
                with suppress(Exception):  # this ends a spoilt capture too, but then raises
                    self._stream.end_capture()
                raise
            return self._stream.end_capture()
        except Exception as error:
            raise BackendError(f"the capture of a graph failed ({_one_line(error)})") from error

    def kernels(self, code: str, names: Sequence[str]) -> list["Kernel"]:
        """Compile `code`, or load it from CuPy's cache, and return the kernels of these names."""
        try:
            module = self.xp.RawModule(code=code, options=COMPILE_OPTIONS)
            return [Kernel(module.get_function(name)) for name in names]
        except Exception as error:
            raise BackendError(f"CuPy cannot compile ({_one_line(error)}); {_INSTALL}") from error


class Kernel:
    """A kernel is a compiled CUDA function. A call queues it on that many blocks of THREADS."""

    def __init__(self, function: Any) -> None:
        self._function = function

    def __call__(self, blocks: int, *arguments: Any) -> None:
        # CuPy would pass a Python int as 64 bits.
        values = tuple(np.int32(value) if isinstance(value, int) else value for value in arguments)
        self._function((blocks,), (THREADS,), values)


def aligned(size: int) -> int:
    """Round a size in bytes up to a multiple of 256."""
    return -(-int(size) // 256) * 256
