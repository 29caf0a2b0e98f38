"""A stand-in for CuPy that runs the real kernel source on the host and records what it is asked.

It has only the calls that the product makes, with CuPy's restrictions: device and host arrays do
not mix, new memory holds garbage, and nothing runs until the host waits for it. A captured launch
does not run at all; its graph keeps the arguments as they were, and keeps no memory alive.
"""

import ctypes
import hashlib
import os
import platform
import re
import shutil
import subprocess
import sys
import threading
import weakref
from functools import cache, partial
from pathlib import Path
from types import SimpleNamespace

import numpy as np

from hostgpu import streams

AVAILABLE = sys.platform == "linux" and platform.machine() == "x86_64" and bool(shutil.which("g++"))
UFUNCS = (
    "absolute", "add", "arctan2", "conjugate", "cos", "divide", "maximum", "minimum",
    "multiply", "remainder", "rint", "sin", "subtract",
)  # fmt: skip

_RUNTIME = Path(__file__).with_name("runtime.h")
_LAUNCH_ERRORS = {
    1: "wrong arguments",
    2: "threads disagree about a barrier",
    3: "misaligned array",
}


@cache
def _compiler():
    return subprocess.check_output(["g++", "--version"])


class DeviceArray:
    def __init__(self, gpu, data):
        self.gpu, self.values = gpu, data

    def _view(self, data):
        assert np.may_share_memory(data, self.values), "this would copy on the device"
        return DeviceArray(self.gpu, data)

    def __array__(self, *arguments, **options):
        raise TypeError("implicit conversion to a NumPy array is not allowed")

    def __bool__(self):
        raise TypeError("this would wait for the device")

    __array_ufunc__ = None
    shape = property(lambda self: self.values.shape)
    T = property(lambda self: self._view(self.values.T))
    real = property(lambda self: self._view(self.values.real))
    imag = property(lambda self: self._view(self.values.imag))

    def __len__(self):
        return len(self.values)

    def __getitem__(self, key):
        return self._view(self.values[key])

    def view(self, dtype):
        assert np.dtype(dtype).names is None, "CuPy has little support for records"
        return self._view(self.values.view(dtype))

    def reshape(self, shape):
        return self._view(self.values.reshape(shape))

    def astype(self, dtype):
        result = self.gpu.empty(self.shape, dtype)
        self.gpu.copyto(result, self, "unsafe")
        return result

    def __add__(self, other):
        return self.gpu.compute(np.add, self, other)

    def __sub__(self, other):
        return self.gpu.compute(np.subtract, self, other)

    def __mul__(self, other):
        return self.gpu.compute(np.multiply, self, other)

    __rmul__ = __mul__

    @property
    def data(self):
        return MemoryPointer(self)


class MemoryPointer:
    def __init__(self, array):
        self.gpu, self.values = array.gpu, array.values

    def copy_from_host_async(self, mem, size, stream=None):
        self._copy("upload", mem, size, lambda ours: ctypes.memmove(ours, mem, size))

    def copy_to_host_async(self, mem, size, stream=None):
        self._copy("download", mem, size, lambda ours: ctypes.memmove(mem, ours, size))

    def _copy(self, kind, address, size, move):
        def run():
            pinned = list(self.gpu.pinned.items())
            assert any(0 <= address - at <= length - size for at, length in pinned), "not pinned"
            move(self.values.ctypes.data)

        assert type(address) is int
        assert self.values.flags.c_contiguous
        assert 0 < size <= self.values.nbytes
        self.gpu.record(kind, (size, address))
        self.gpu.stream.put(run)


class HostGpu:
    """`events` lists (kind, detail). `fault(kind, detail)`, if set, is called first and may raise.

    `edit` may change the kernel source on its way to the compiler, and `edit_graph` the list of a
    graph's launches.
    """

    def __init__(self, folder, sanitize=False):
        self.folder, self.sanitize = Path(folder), sanitize
        self.events, self.pinned = [], {}  # sizes by address
        self.fault, self.edit, self.edit_graph = None, lambda code: code, lambda nodes: nodes
        self.properties = {"name": b"host stand-in", "unifiedAddressing": 1}
        self.thread, self.pool = threading.local(), streams.MemoryPool()

    @property
    def stream(self):
        assert getattr(self.thread, "streams", None), "work outside the stream"
        return self.thread.streams[-1]

    def record(self, kind, detail=None):
        self.stream.admit(kind)
        if self.fault:
            self.fault(kind, detail)
        self.events.append((kind, detail))

    def modules(self):
        """What to put in sys.modules."""

        def operation(function):
            return lambda *operands, out=None: self.compute(function, *operands, out=out)

        cuda = SimpleNamespace(
            Stream=partial(streams.Stream, self),
            Event=partial(streams.Event, self),
            PinnedMemory=partial(streams.PinnedMemory, self),
            PinnedMemoryPointer=streams.pinned_pointer,
            runtime=SimpleNamespace(
                getDeviceProperties=lambda device: self.properties,
                hostAllocPortable=1,
                hostAllocMapped=2,
            ),
        )
        cupy = SimpleNamespace(
            cuda=cuda,
            RawModule=self.compile,
            get_default_memory_pool=lambda: self.pool,
            empty=self.empty,
            asarray=self.asarray,
            copyto=self.copyto,
            dot=self.dot,
            take=operation(np.take),
            **{name: operation(getattr(np, name)) for name in UFUNCS},
        )
        return {"cupy": cupy}

    def empty(self, shape, dtype):
        self.record("allocate")
        data = np.empty(shape, dtype)
        data.view(np.uint8)[...] = 255
        return DeviceArray(self, self.pool.counted(data, self.stream))

    def asarray(self, a):
        self.record("allocate")
        self.record("upload", (a.nbytes, None))
        return DeviceArray(self, self.pool.counted(a.copy(order="K"), self.stream))

    def copyto(self, dst, src, casting="same_kind"):
        self.record("launch", "copyto")
        self.stream.put(partial(np.copyto, dst.values, src.values, casting=casting))

    def dot(self, a, b, out=None):
        self.stream.admit("blas")
        # CuPy copies an operand that is not contiguous, and allocates for a 1 x 1 result.
        if not (a.values.flags.forc and b.values.flags.forc) or out.values.size == 1:
            self.record("allocate")
        return self.compute(np.dot, a, b, out=out)

    def compute(self, function, *operands, out=None):
        assert all(isinstance(x, DeviceArray | float | int) for x in operands), "a host operand"
        arrays = [x for x in operands if isinstance(x, DeviceArray)]
        values = [x.values if isinstance(x, DeviceArray) else x for x in operands]
        if out is None:
            shape = np.broadcast_shapes(*(x.shape for x in arrays))
            out = self.empty(shape, np.result_type(*values))
        elif any(x is not out and np.may_share_memory(x.values, out.values) for x in arrays):
            self.record("allocate")
        self.record("launch", function.__name__)
        self.stream.put(partial(function, *values, out=out.values))
        return out

    def compile(self, *, code, options):
        self.record("compile")
        code = self.edit(code)
        names = re.findall(r"__global__ void __launch_bounds__\(THREADS, \d\) (\w+)", code)
        text = "\n".join([_RUNTIME.read_text(), code, *(f"EXPORT({name})" for name in names)])
        flags = ["-O2", *options, "-fcf-protection=none", "-U_FORTIFY_SOURCE", "-Wl,-Bsymbolic"]
        if self.sanitize:
            flags += ["-O1", "-g", "-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
            flags += ["-fsanitize-sections=block_shared"]
        key = hashlib.sha256(repr((text, flags, _compiler())).encode()).hexdigest()
        file = self.folder / f"{key[:16]}.so"
        if not file.exists():
            unfinished = file.with_suffix(f".{os.getpid()}")
            flags += ["-fno-gnu-unique", "-shared", "-fPIC", "-o", unfinished]
            subprocess.run(["g++", *flags, "-x", "c++", "-"], input=text, text=True, check=True)
            unfinished.replace(file)
        library = ctypes.CDLL(str(file))
        return SimpleNamespace(get_function=lambda name: self._kernel(library, name))

    def _kernel(self, library, name):
        def launch(grid, block, args):
            self.record("launch", name)
            assert all(isinstance(x, DeviceArray | np.generic) for x in args)
            data = [x.values if isinstance(x, DeviceArray) else np.array(x) for x in args]
            assert all(x.flags.c_contiguous for x in data)
            pointers = (ctypes.c_void_p * len(args))(*(x.ctypes.data for x in data))
            sizes = (ctypes.c_long * len(args))(*(x.nbytes if x.ndim else -x.nbytes for x in data))
            scalars = [x for x in data if not x.ndim]
            owners = [x if x.base is None else x.base for x in data if x.ndim]
            # The pool gives freed memory only to later work on the stream, which a graph may be.
            held = scalars if self.stream.captured is not None else data
            arrays = [weakref.ref(x) for x in owners]

            def run(held=held):
                assert all(x() is not None for x in arrays), "a graph uses memory that was freed"
                if code := library[f"launch_{name}"](*grid, *block, len(sizes), pointers, sizes):
                    raise RuntimeError(f"{name}: {_LAUNCH_ERRORS[code]}")

            self.stream.put(run)

        return launch
