"""The GPU, by way of CuPy: one device, one stream, pinned buffers and compiled kernels."""

import math
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib.resources import files
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from slmserver.backends.base import BackendError

THREADS = 256  # in every block of every kernel
COMPILE_OPTIONS = ("--std=c++17",)

_INSTALL = (
    'install "cupy-cuda12x[ctk]" or "cupy-cuda13x[ctk]" (the extras cuda12 and cuda13), '
    "whichever matches the CUDA version that nvidia-smi shows"
)


def source(*names: str, **defines: object) -> str:
    """The text of some .cu files, after these definitions."""
    lines = [f"#define {name} {value}" for name, value in {"THREADS": THREADS, **defines}.items()]
    return "\n".join(
        [*lines, *(files(__package__).joinpath(name).read_text("ascii") for name in names)]
    )


def _one_line(error: Exception) -> str:
    lines = [line.strip(" =") for line in str(error).splitlines() if line.strip(" =")]
    return f"{type(error).__name__}: {' '.join(lines)[:300]}"


class Device:
    """The first visible CUDA device. Raises BackendError, with the remedy, if there is none."""

    def __init__(self) -> None:
        try:
            with warnings.catch_warnings(action="ignore"):  # of a missing toolkit, reported below
                import cupy
                import cupyx
        except Exception as error:
            missing = isinstance(error, ModuleNotFoundError) and error.name == "cupy"
            cause = (
                "CuPy is not installed" if missing else f"CuPy does not load ({_one_line(error)})"
            )
            raise BackendError(f"{cause}; {_INSTALL}") from error
        self.xp, self._empty_pinned = cupy, cupyx.empty_pinned
        try:
            self.name: str = cupy.cuda.runtime.getDeviceProperties(0)["name"].decode()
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

    def wait(self) -> None:
        self._stream.synchronize()

    def pinned(self, size: int) -> NDArray[np.uint8]:
        return self._empty_pinned(size, np.uint8)

    def kernels(self, code: str, names: Sequence[str]) -> list["Kernel"]:
        """Compile, or load from CuPy's cache."""
        try:
            module = self.xp.RawModule(code=code, options=COMPILE_OPTIONS)
            return [Kernel(module.get_function(name)) for name in names]
        except Exception as error:
            raise BackendError(f"CuPy cannot compile ({_one_line(error)}); {_INSTALL}") from error


class Kernel:
    def __init__(self, function: Any) -> None:
        self._function = function

    def __call__(self, blocks: int, *arguments: Any) -> None:
        # CuPy would pass a Python int as 64 bits.
        values = tuple(np.int32(value) if isinstance(value, int) else value for value in arguments)
        self._function((blocks,), (THREADS,), values)


class Mirror:
    """Device bytes and a pinned host copy of them. Transfers are queued, not waited for."""

    def __init__(self, device: Device, size: int) -> None:
        self.host, self.device = device.pinned(size), device.xp.empty(size, np.uint8)

    def upload(self, size: int) -> None:
        self.device[:size].set(self.host[:size])

    def download(self, size: int) -> None:
        self.device[:size].get(out=self.host[:size], blocking=False)


def view(memory: Any, offset: int, dtype: DTypeLike, shape: tuple[int, ...]) -> Any:
    """An array on part of some host or device bytes."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    return memory[offset : offset + size].view(dtype).reshape(shape)


def aligned(size: int) -> int:
    return -(-size // 256) * 256
