"""The GPU back ends on the host stand-in. The contract is in test_backends and test_solver."""

import gc
import os
import subprocess
import sys
from collections import Counter
from itertools import product
from pathlib import Path

import numpy as np
import pytest

import oracle
from slmclient import RequestError
from slmserver.backends import GPU_BACKENDS, create_backend, startup
from slmserver.backends.base import Spots
from slmserver.backends.cuda.program import translate
from slmserver.cli.selftest import run_selftest
from slmserver.solver import BackendError, Calibration, Optics, Solver
from slmserver.testing import simulated_rig

OPTICS = Optics(width=200, height=64)
TRAPS_UM = oracle.scattered(50, 0, (80, 90, 20))
TRAPS_UM[:45, 2] = 0

paths = pytest.mark.parametrize("path", GPU_BACKENDS)


def kinds(gpu):
    return Counter(kind for kind, _ in gpu.events)


@paths
@pytest.mark.parametrize(
    "settings", [{}, {"method": "wpgs"}, {"hold_efficiency": 0.7, "parking_um": [90, 91]}]
)
@pytest.mark.parametrize("count", [1, 50])
@pytest.mark.usefixtures("checked_gpu")
@pytest.mark.slow
def test_a_chain_is_one_upload_its_launches_one_download_and_one_wait(gpu, path, settings, count):
    gpu.properties["unifiedAddressing"] = 0
    solver, ids = Solver(OPTICS, backend=path, **settings), np.arange(count)
    solver.update(TRAPS_UM[ids])
    solver.update(TRAPS_UM[ids] - 0.1)
    chains, buffers = [], []
    for step in range(1, 5):
        ids = np.roll(ids, 7)
        gpu.events.clear()
        solver.update(TRAPS_UM[ids] + 0.1 * step, ids=ids)
        first, *between, download, last = gpu.events
        assert (first[0], download[0], last[0]) == ("upload", "download", "wait")
        assert first[1][0] <= 100 * count + 3000
        assert download[1][0] <= 200 * 64 + 24 * (count + 1) + 256
        chain = between[between.index(("launch", "stage_0")) :]
        assert {kind for kind, _ in chain} == {"launch"}
        if path == "cuda-fused":
            assert chain == between
            assert len(chain) == (19 if "method" in settings else 16)
        else:  # the factors are made before the first iteration
            assert {kind for kind, _ in between} == {"launch", "allocate"}
        chains.append(chain)
        buffers.append(download[1][1])
    assert chains == 4 * chains[:1]
    assert buffers[0] == buffers[2] != buffers[1] == buffers[3]


@paths
@pytest.mark.usefixtures("checked_gpu")
def test_the_device_follows_the_same_move_as_the_cpu(gpu, path):
    on_gpu, on_cpu = (Solver(OPTICS, backend=name) for name in (path, "cpu"))
    on_gpu.frame = on_cpu.update(TRAPS_UM)
    for step in range(1, 9):
        positions_um = TRAPS_UM + 0.2 * step * np.outer(np.sin(np.arange(50)), [1, -1, 0])
        amplitudes = 1 + 0.03 * step * np.cos(np.arange(50))
        made, expected = (solver.update(positions_um, amplitudes) for solver in (on_gpu, on_cpu))
        np.testing.assert_allclose(made.field, expected.field, rtol=3e-3)


@paths
@pytest.mark.usefixtures("checked_gpu")
def test_going_back_uploads_a_frame_only_if_the_device_no_longer_has_it(gpu, path):
    def sent():
        return kinds(gpu)["upload"] + kinds(gpu)["graph"]  # which fetches its own packet

    solver = Solver(OPTICS, backend=path)
    frames = [solver.update(TRAPS_UM + 0.1 * step) for step in range(4)]
    for back, uploads in [(2, 1), (0, 2)]:
        gpu.events.clear()
        solver.frame = frames[back]
        again = solver.update(frames[back + 1].positions_um)
        assert sent() == uploads
        np.testing.assert_array_equal(again.mask, frames[back + 1].mask)
    gpu.events.clear()
    masks = [solver.update(again.positions_um).mask for _ in range(4)]
    assert sent() == 4
    assert masks[-1] is masks[-2]


@pytest.mark.parametrize(
    ("path", "graphs", "failing"),
    [
        *product(GPU_BACKENDS, [False], ["upload", "launch", "download", "wait"]),
        *product(["cuda-fused"], [True], ["graph", "wait"]),
    ],
)
@pytest.mark.usefixtures("checked_gpu")
@pytest.mark.slow
def test_a_device_error_fails_the_request_and_keeps_the_mask(gpu, path, graphs, failing):
    gpu.properties["unifiedAddressing"] = graphs

    def fault(kind, detail):
        if kind == failing and (kind != "launch" or detail == "stage_3"):
            raise RuntimeError("cudaErrorLaunchFailure: unspecified launch failure")

    with simulated_rig({"slm": {"width": 200, "height": 64}, "solver": {"backend": path}}) as rig:
        rig.client.set_traps(TRAPS_UM)
        gpu.fault = fault
        for _ in range(2):
            with pytest.raises(RequestError, match=r"cudaErrorLaunchFailure.*\(device_error\)"):
                rig.client.set_traps(TRAPS_UM + 0.1)
        assert (rig.client.status().backend, len(rig.slm.frames)) == (path, 1)
        np.testing.assert_array_equal(rig.client.get_mask(), rig.slm.frames[0].mask)
        gpu.fault = None
        rig.client.set_traps(TRAPS_UM + 0.2)
    undisturbed = Solver(OPTICS, backend=path)
    undisturbed.update(TRAPS_UM)
    np.testing.assert_array_equal(rig.slm.frames[-1].mask, undisturbed.update(TRAPS_UM + 0.2).mask)


@pytest.mark.parametrize(
    ("frame_ms", "name", "chosen"),
    [
        ((1, 2, 3), "auto", "cuda-fused"),
        ((3, 2, 4), "auto", "cuda-matrix"),
        ((3, 2, 1), "auto", "cpu"),
        ((3, 2, 1), "cuda", "cuda-matrix"),
    ],
)
@pytest.mark.usefixtures("checked_gpu")
def test_the_fastest_is_chosen(gpu, monkeypatch, frame_ms, name, chosen):
    times = dict(zip([*GPU_BACKENDS, "cpu"], frame_ms, strict=True))
    monkeypatch.setattr(startup, "time_frame_ms", lambda backend, *_: times[backend.name])
    solver = Solver(OPTICS, backend=name)
    assert (solver.backend, solver.backend_notes[-1]) == (chosen, f"using {chosen}")
    assert "cuda-matrix takes 2.00 ms for a test frame" in solver.backend_notes


@pytest.mark.parametrize(
    ("old", "new", "reason"),
    [
        ("0.951056516f", "0.94f", "the field of its mask differs"),
        ("] = greys[column];", "] = greys[column] / 2;", "the field of its mask differs"),
        ("staged[trap - first] * grating", "staged[trap - first] * grating * 0.0f", "differs"),
        ("rsqrtf(intensity + 1e-30f)", "1.0f", "the field of a drive differs"),
        ("row);\n    __syncthreads();", "row);", "differs"),
        ("staged[threadIdx.x] = total;\n        __sync", "if (lane) __sync", "about a barrier"),
        ("starts[LENGTH]; first += STAGED", "no_such_name", "cannot compile"),
    ],
    ids=[
        "constant",
        "mask",
        "loose traps",
        "projection",
        "missing barrier",
        "divergent barrier",
        "no compile",
    ],
)
@pytest.mark.slow
def test_a_broken_kernel_is_never_used(gpu, old, new, reason):
    gpu.edit = lambda code: code.replace(old, new)
    with pytest.raises(BackendError, match=f"cuda-fused cannot be used: .*{reason}"):
        Solver(OPTICS, backend="cuda-fused")


def test_auto_and_cuda_pass_over_a_path_that_fails_its_check(gpu):
    gpu.edit = lambda code: code.replace("0.951056516f", "0.94f")
    for name, allowed in [("cuda", {"cuda-matrix"}), ("auto", {"cuda-matrix", "cpu"})]:
        solver = Solver(OPTICS, backend=name)
        assert solver.backend in allowed
        assert solver.backend_notes[0].startswith("cuda-fused cannot be used: the field")


def test_a_wrong_update_on_the_device_rules_out_both_paths(gpu):
    gpu.edit = lambda code: code.replace("Spot{} : last[origin]", "Spot{} : last[origin / 2]")
    solver = Solver(OPTICS)
    assert solver.backend_notes[-1] == "falling back to cpu"
    assert "its solution differs" in solver.backend_notes[0]


@pytest.mark.parametrize(
    "optics", [Optics(width=8, height=8), Optics(width=640, height=48, beam_radius_mm=0.1)]
)
@pytest.mark.slow
def test_the_check_suits_any_optics(gpu, optics):
    assert (
        Solver(optics, backend="cuda", hold_efficiency=0.5, parking_um=[9, 9])
        .backend_notes[0]
        .startswith("cuda-fused takes")
    )


def test_a_row_too_long_for_shared_memory_is_refused(gpu):
    with pytest.raises(BackendError, match=r"4160 pixels needs \d+ bytes of shared memory"):
        create_backend("cuda-fused", Optics(width=4160, height=64), Calibration())


def test_without_cupy(monkeypatch):
    monkeypatch.setitem(sys.modules, "cupy", None)
    solver = Solver(OPTICS)
    assert (solver.backend, solver.backend_notes[-1]) == ("cpu", "falling back to cpu")
    with pytest.raises(BackendError, match=r"^[^\n]*CuPy is not installed; install .cupy-cuda12x"):
        Solver(OPTICS, backend="cuda")


@pytest.mark.parametrize("broken", [False, True])
@pytest.mark.slow
def test_selftest_reports_on_the_gpu_paths(gpu, tmp_path, capsys, monkeypatch, broken):
    monkeypatch.setattr("slmserver.cli.selftest._ENOUGH_S", 0.0)
    monkeypatch.setattr("slmserver.cli.selftest.computer_checks.chosen", lambda config: {})
    if broken:
        gpu.edit = lambda code: code.replace("0.951056516f", "0.94f")
    (tmp_path / "lab.toml").write_text("[slm]\nwidth = 200\nheight = 144")
    assert run_selftest(tmp_path / "lab.toml", time_driver=False, as_json=False) != broken
    printed = capsys.readouterr().out
    assert (printed.count("passed"), printed.count("FAILED")) == (4 - broken, broken)


def test_a_rule_that_branches_or_changes_an_array_cannot_be_traced():
    def branching(light, last, request):
        return last if last.amplitudes.sum() > 0 else None

    def changing(light, last, request):
        drive = last.drive
        drive *= 2
        return Spots(last.amplitudes, drive, last.field)

    for rule, message in [(branching, "cannot branch"), (changing, "in place")]:
        with pytest.raises(TypeError, match=message):
            translate(rule)


def sanitized_move(folder, *edit):
    libraries = [
        subprocess.check_output(["g++", f"-print-file-name={name}"], text=True).strip()
        for name in ("libasan.so", "libstdc++.so")
    ]
    options = "detect_leaks=0:detect_stack_use_after_return=0"
    return subprocess.run(
        [sys.executable, "-m", "hostgpu.sanitized_move", folder, *edit],
        cwd=Path(__file__).parent,
        env=os.environ | {"LD_PRELOAD": " ".join(libraries), "ASAN_OPTIONS": options},
        capture_output=True,
        text=True,
        timeout=600,
    )


@pytest.mark.slow
def test_a_move_under_address_sanitizer_agrees_with_the_direct_sum(gpu):
    result = sanitized_move(gpu.folder)
    assert result.returncode == 0, result.stderr
    assert float(result.stdout) < 1e-3


@pytest.mark.parametrize(
    ("old", "new", "report"),
    [
        (
            "grid[cell < LENGTH ? cell : cell - LENGTH]",
            "*(&grid[0] + cell)",
            "overflow|insufficient space",
        ),
        ("field[trap] = total", "field[trap + 1] = total", "heap-buffer-overflow"),
    ],
    ids=["shared", "global"],
)
@pytest.mark.slow
def test_the_sanitizer_does_catch_a_step_out_of_bounds(gpu, old, new, report):
    result = sanitized_move(gpu.folder, old, new)
    assert result.returncode != 0
    assert any(words in result.stderr for words in report.split("|")), result.stderr


@paths
def test_calibrations_do_not_pile_up_memory_in_cupys_pool(checked_gpu, path):
    solver, held_bytes = Solver(OPTICS, backend=path), []
    gc.disable()  # a back end must go as soon as it is replaced
    try:
        for step in range(5):
            solver.calibrate(Calibration(offset_um=(step % 2, 2, 0)))
            solver.update(TRAPS_UM[:4])
            held_bytes.append(checked_gpu.pool.total_bytes)
    finally:
        gc.enable()
    assert 0 < max(held_bytes[3:]) <= max(held_bytes[:3])
