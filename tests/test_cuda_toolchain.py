"""What NVIDIA's compiler and the real CuPy can show without a device. Needs the extra `nvrtc`."""

import hashlib
import inspect
import os
import re
import subprocess
import sys
import warnings
from types import SimpleNamespace

import numpy as np
import pytest

import hostgpu
from conftest import HAS_GPU
from slmserver.backends.cuda.device import COMPILE_OPTIONS, THREADS, source
from slmserver.backends.cuda.memory import Buffers
from slmserver.backends.cuda.paths import KERNELS, SHARED_BYTES, fused_source
from slmserver.backends.cuda.program import translate
from slmserver.optics import Calibration, Optics, calibrated
from slmserver.solver.methods import Default, Method, Wgs, Wpgs

ARCHITECTURES = [75, 80, 86, 89, 90, 100, 120]
PANELS = [
    (512, 512),
    (792, 600),
    (1024, 1024),
    (1272, 1024),
    (1280, 1024),
    (1920, 1080),
    (1920, 1152),
    (1920, 1200),
]
REGISTERS_A_BLOCK = 64 * 1024  # on all of these architectures


@pytest.fixture
def cupy(need):
    try:
        with warnings.catch_warnings(action="ignore"):
            import cupy
    except ImportError:
        cupy = None
    need(cupy, "the extra nvrtc")
    return cupy


@pytest.fixture
def resources(cupy, kernel_folder):
    """Compile to machine code with CuPy's options; for each kernel, what the assembler reports."""
    from cuda.bindings import nvrtc

    def compiler_log(code, options):
        _, program = nvrtc.nvrtcCreateProgram(code.encode(), b"kernels.cu", 0, [], [])
        (status,) = nvrtc.nvrtcCompileProgram(program, len(options), [x.encode() for x in options])
        log = b" " * nvrtc.nvrtcGetProgramLogSize(program)[1]
        nvrtc.nvrtcGetProgramLog(program, log)
        nvrtc.nvrtcDestroyProgram(program)
        assert status == 0, log.decode()
        return log

    def resources(code, architecture):
        options = [*COMPILE_OPTIONS, "-ftz=true", f"-arch=sm_{architecture}", "--ptxas-options=-v"]
        key = hashlib.sha256(repr((code, options, nvrtc.nvrtcVersion())).encode()).hexdigest()
        if not (file := kernel_folder / f"{key[:16]}.log").exists():
            (unfinished := file.with_suffix(f".{os.getpid()}")).write_bytes(
                compiler_log(code, options)
            )
            unfinished.replace(file)
        log = file.read_bytes()
        assert b"warning" not in log, log.decode()
        return {
            name: {
                what: int(number)
                for number, what in re.findall(
                    r"(\d+) (?:bytes )?(registers|smem|stack|spill)", text
                )
            }
            for name, text in re.findall(
                r"entry function '(\w+)'(.*?Used[^\n]*)", log.decode(), re.S
            )
        }

    return resources


def check_fit(kernels, names):
    assert sorted(kernels) == sorted(names)
    for name, used in kernels.items():
        assert used["registers"] * THREADS <= REGISTERS_A_BLOCK, name
        assert used.get("smem", 0) <= SHARED_BYTES, name
        assert (used["stack"], used["spill"]) == (0, 0), name


@pytest.mark.parametrize("architecture", ARCHITECTURES)
@pytest.mark.parametrize(("width", "height"), PANELS)
@pytest.mark.slow
def test_the_sweep_compiles_and_fits(resources, architecture, width, height):
    layers = {"two_pi_grey": 218, "correction_waves": np.zeros((height, width))}
    if width == 1920:
        layers |= {"phase_sign": -1, "aperture_radius_mm": 9.0}
    code = fused_source(
        calibrated(
            Optics(width=width, height=height), Calibration(**layers if width != 1024 else {})
        )
    )
    kernels = resources(code, architecture)
    check_fit(kernels, KERNELS)
    assert kernels["sweep"]["smem"] > 10 * width


@pytest.mark.parametrize("architecture", ARCHITECTURES)
@pytest.mark.parametrize(
    "rule",
    [Default(5), Default(8, parks=True), Default(5, low_flicker=True), Wpgs(5), Wgs(26), Method()],
    ids=repr,
)
@pytest.mark.slow
def test_the_update_kernels_compile_and_fit(resources, architecture, rule):
    program = translate(rule)
    check_fit(resources(program.code, architecture), program.stages)


@pytest.mark.parametrize("architecture", ARCHITECTURES)
def test_the_mean_of_two_masks_compiles_and_fits(resources, architecture):
    check_fit(resources(source("midway.cu"), architecture), ["mean_of_masks"])


def test_the_stand_in_has_nothing_that_cupy_lacks(cupy):
    def parameters(function):
        try:
            return list(inspect.signature(function).parameters)
        except ValueError:  # Cython puts the signature in the docstring
            return re.findall(r"(\w+)(?:=[^,]*)?[,)]", function.__doc__.split("\n")[0])

    for name in hostgpu.UFUNCS:
        assert isinstance(getattr(cupy, name), cupy.ufunc)
        assert getattr(cupy, name).nin == getattr(np, name).nin
    for name in (
        "T",
        "real",
        "imag",
        "shape",
        "data",
        "view",
        "reshape",
        "astype",
        "__len__",
        "__getitem__",
    ):
        assert hasattr(cupy.ndarray, name)
    for function, used in [
        (cupy.cuda.Stream.begin_capture, {"mode"}),
        (cupy.cuda.Graph.launch, {"stream"}),
        (cupy.cuda.Event, {"disable_timing"}),
        (cupy.cuda.Event.record, {"stream"}),
        (cupy.cuda.Stream, {"non_blocking"}),
        (cupy.RawModule, {"code", "options"}),
        (cupy.RawKernel.__call__, {"grid", "block", "args"}),
        (cupy.dot, {"out"}),
        (cupy.take, {"out"}),
        (cupy.copyto, {"casting"}),
    ]:
        assert used <= set(parameters(function)), function
    for function, first in [
        (cupy.empty, ["shape", "dtype"]),
        (cupy.cuda.PinnedMemory, ["size", "flags"]),
        (cupy.cuda.MemoryPointer.copy_from_host_async, ["mem", "size"]),
        (cupy.cuda.MemoryPointer.copy_to_host_async, ["mem", "size"]),
    ]:
        assert [name for name in parameters(function) if name != "self"][:2] == first
    assert (cupy.cuda.runtime.hostAllocPortable, cupy.cuda.runtime.hostAllocMapped) == (1, 2)
    assert callable(cupy.cuda.Stream.end_capture)
    assert callable(cupy.cuda.Event.synchronize)
    assert callable(cupy.cuda.runtime.getDeviceProperties)
    assert callable(cupy.cuda.Stream.synchronize)
    assert callable(cupy.RawModule.get_function)


def test_a_mask_on_cupys_pinned_pointer_is_given_back_when_its_last_view_dies(cupy):
    """The pointer is the real one, on ordinary memory."""
    memory = np.zeros(4096, np.uint8)
    pointer = cupy.cuda.PinnedMemoryPointer(SimpleNamespace(ptr=memory.ctypes.data, size=4096), 0)
    device = SimpleNamespace(pinned=lambda size: pointer)
    work, buffers = SimpleNamespace(slot_bytes=4096, capacity=4, spots_at=256), Buffers(device)
    buffer = buffers.take(work)
    row = buffers.lend_mask(buffer, (8, 8))[2:][1]
    memory[24] = 7
    assert (row[0], pointer.ptr) == (7, memory.ctypes.data)
    assert buffers.take(work) is not buffer
    del row
    assert buffers.take(work) is buffer


@pytest.mark.skipif(HAS_GPU, reason="there is a device")
@pytest.mark.slow
def test_real_cupy_without_a_device(cupy):
    command = [
        sys.executable,
        "-m",
        "slmserver",
        "serve",
        "--bind",
        "tcp://127.0.0.1:*",
        "--backend",
    ]
    refused = subprocess.run([*command, "cuda"], capture_output=True, text=True, timeout=120)
    assert (refused.returncode, refused.stderr.count("\n")) == (1, 1)
    assert re.search(
        r"no usable device \(CUDARuntimeError: cudaError.*cupy-cuda12x", refused.stderr
    )

    pipe = subprocess.PIPE
    with subprocess.Popen([*command, "auto"], stdout=pipe, stderr=pipe, text=True) as daemon:
        ready = daemon.stdout.readline()
        daemon.terminate()
        log = daemon.stderr.read()
    assert "ready" in ready
    assert re.search(r"no usable device.*\n.*falling back to cpu", log)
