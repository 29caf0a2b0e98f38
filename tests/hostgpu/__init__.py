"""A stand-in for CuPy that runs the real kernel source on the host and records what it is asked.

It has only the calls that the product makes, with CuPy's restrictions: device and host arrays do
not mix, new memory holds garbage, and a download arrives only when the stream is synchronised.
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
from pathlib import Path
from types import SimpleNamespace

import numpy as np

AVAILABLE = sys.platform == "linux" and platform.machine() == "x86_64" and bool(shutil.which("g++"))
UFUNCS = (
    "absolute", "add", "arctan2", "conjugate", "cos", "divide", "maximum", "multiply",
    "remainder", "rint", "sin", "subtract",
)  # fmt: skip

_RUNTIME = Path(__file__).with_name("runtime.h")
_LAUNCH_ERRORS = {
    1: "wrong arguments",
    2: "threads disagree about a barrier",
    3: "misaligned array",
}


class DeviceArray:
    def __init__(self, gpu, data):
        self.gpu, self.data = gpu, data

    def _view(self, data):
        assert np.may_share_memory(data, self.data), "this would copy on the device"
        return DeviceArray(self.gpu, data)

    def __array__(self, *arguments, **options):
        raise TypeError("implicit conversion to a NumPy array is not allowed")

    def __bool__(self):
        raise TypeError("this would wait for the device")

    __array_ufunc__ = None
    shape = property(lambda self: self.data.shape)
    T = property(lambda self: self._view(self.data.T))
    real = property(lambda self: self._view(self.data.real))
    imag = property(lambda self: self._view(self.data.imag))

    def __len__(self):
        return len(self.data)

    def __getitem__(self, key):
        return self._view(self.data[key])

    def view(self, dtype):
        assert np.dtype(dtype).names is None, "CuPy has little support for records"
        return self._view(self.data.view(dtype))

    def reshape(self, shape):
        return self._view(self.data.reshape(shape))

    def astype(self, dtype):
        return self.gpu.compute(lambda data: data.astype(dtype), self)

    def __add__(self, other):
        return self.gpu.compute(np.add, self, other)

    def __sub__(self, other):
        return self.gpu.compute(np.subtract, self, other)

    def __mul__(self, other):
        return self.gpu.compute(np.multiply, self, other)

    __rmul__ = __mul__

    def set(self, arr, stream=None):
        self._check_transfer("upload", arr)
        self.data[...] = arr

    def get(self, stream=None, order="C", out=None, blocking=True):
        assert not blocking
        self._check_transfer("download", out)
        self.gpu.arriving.append((out, self.data.copy()))

    def _check_transfer(self, kind, host):
        assert (host.dtype, host.shape) == (self.data.dtype, self.data.shape)
        assert any(np.may_share_memory(host, pinned) for pinned in self.gpu.pinned), "not pinned"
        self.gpu.record(kind, (host.nbytes, host.ctypes.data))


class HostGpu:
    """`events` lists (kind, detail). `fault(kind, detail)`, if set, is called first and may raise.

    `edit` may change the kernel source on its way to the compiler.
    """

    def __init__(self, folder, sanitize=False):
        self.folder, self.sanitize = Path(folder), sanitize
        self.events, self.arriving, self.pinned = [], [], []
        self.fault, self.edit = None, lambda code: code
        self._thread = threading.local()

    def record(self, kind, detail=None):
        assert getattr(self._thread, "on_stream", False), f"{kind} outside the stream"
        if self.fault:
            self.fault(kind, detail)
        self.events.append((kind, detail))

    def modules(self):
        """What to put in sys.modules."""
        gpu = self

        class Stream:
            def __init__(self, non_blocking=False):
                pass

            def __enter__(self):
                gpu._thread.on_stream = True

            def __exit__(self, *exception):
                gpu._thread.on_stream = False

            def synchronize(self):
                gpu.record("wait")
                while gpu.arriving:
                    np.copyto(*gpu.arriving.pop(0))

        def operation(function):
            return lambda *operands, out=None: self.compute(function, *operands, out=out)

        runtime = SimpleNamespace(getDeviceProperties=lambda device: {"name": b"host stand-in"})
        cupy = SimpleNamespace(
            cuda=SimpleNamespace(Stream=Stream, runtime=runtime),
            RawModule=self.compile,
            empty=self.empty,
            asarray=self.asarray,
            copyto=self.copyto,
            dot=self.dot,
            take=operation(np.take),
            **{name: operation(getattr(np, name)) for name in UFUNCS},
        )
        return {"cupy": cupy, "cupyx": SimpleNamespace(empty_pinned=self.empty_pinned)}

    def empty(self, shape, dtype):
        self.record("allocate")
        data = np.empty(shape, dtype)
        data.view(np.uint8)[...] = 255
        return DeviceArray(self, data)

    def empty_pinned(self, shape, dtype):
        self.record("allocate")
        self.pinned.append(np.full(shape, 255, dtype))
        return self.pinned[-1]

    def asarray(self, a):
        self.record("allocate")
        self.record("upload", (a.nbytes, None))
        return DeviceArray(self, a.copy(order="K"))

    def copyto(self, dst, src, casting="same_kind"):
        self.record("launch", "copyto")
        np.copyto(dst.data, src.data, casting=casting)

    def dot(self, a, b, out=None):
        # CuPy copies an operand that is not contiguous, and allocates for a 1 x 1 result.
        if not (a.data.flags.forc and b.data.flags.forc) or out.data.size == 1:
            self.record("allocate")
        return self.compute(np.dot, a, b, out=out)

    def compute(self, function, *operands, out=None):
        assert all(isinstance(x, DeviceArray | float | int) for x in operands), "a host operand"
        arrays = [x for x in operands if isinstance(x, DeviceArray)]
        if out is None or any(
            x is not out and np.may_share_memory(x.data, out.data) for x in arrays
        ):
            self.record("allocate")
        self.record("launch", function.__name__)
        values = [x.data if isinstance(x, DeviceArray) else x for x in operands]
        return DeviceArray(self, function(*values, **({} if out is None else {"out": out.data})))

    def compile(self, *, code, options):
        self.record("compile")
        code = self.edit(code)
        names = re.findall(r"__global__ void __launch_bounds__\(THREADS, \d\) (\w+)", code)
        text = "\n".join([_RUNTIME.read_text(), code, *(f"EXPORT({name})" for name in names)])
        flags = ["-O2", *options, "-fcf-protection=none", "-U_FORTIFY_SOURCE", "-Wl,-Bsymbolic"]
        if self.sanitize:
            flags += ["-O1", "-g", "-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
            flags += ["-fsanitize-sections=block_shared"]
        file = self.folder / f"{hashlib.sha256(repr((text, flags)).encode()).hexdigest()[:16]}.so"
        if not file.exists():
            partial = file.with_suffix(f".{os.getpid()}")
            flags += ["-fno-gnu-unique", "-shared", "-fPIC", "-o", partial]
            subprocess.run(["g++", *flags, "-x", "c++", "-"], input=text, text=True, check=True)
            partial.replace(file)
        library = ctypes.CDLL(str(file))
        return SimpleNamespace(get_function=lambda name: self._kernel(library, name))

    def _kernel(self, library, name):
        def launch(grid, block, args):
            self.record("launch", name)
            assert all(isinstance(x, DeviceArray | np.generic) for x in args)
            data = [x.data if isinstance(x, DeviceArray) else np.array(x) for x in args]
            assert all(x.flags.c_contiguous for x in data)
            pointers = (ctypes.c_void_p * len(args))(*(x.ctypes.data for x in data))
            sizes = (ctypes.c_long * len(args))(*(x.nbytes if x.ndim else -x.nbytes for x in data))
            if code := library[f"launch_{name}"](*grid, *block, len(args), pointers, sizes):
                raise RuntimeError(f"{name}: {_LAUNCH_ERRORS[code]}")

        return launch
