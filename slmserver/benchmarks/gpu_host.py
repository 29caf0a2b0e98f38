"""`slmserver bench gpu-host`: what a GPU frame costs the host, on a device that does nothing.

That leaves out the time inside CuPy and the driver: a graph launch, an event and a wait.
"""

import ctypes
import math
import time
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from itertools import cycle, islice
from types import SimpleNamespace
from typing import Any

import numpy as np
from rich.progress import Progress

from slmserver.backends.base import Spots
from slmserver.backends.cuda import CudaBackend
from slmserver.backends.cuda.batches import BATCH
from slmserver.backends.cuda.device import Device, Kernel, aligned
from slmserver.backends.cuda.memory import SPOT
from slmserver.benchmarks import measuring
from slmserver.benchmarks.overhead import echoing
from slmserver.motion.floor import RAREST
from slmserver.motion.frames import solve_plan
from slmserver.motion.plan import Plan, Style
from slmserver.motion.tasks import make_task, task_optics
from slmserver.solver import Frame, Solver
from slmserver.solver.gains import MeasuredPatterns
from slmserver.solver.solver import METHODS
from slmserver.solver.traps import Traps

_TASKS = ("2d", "3d", "lab100", "lab1024")
_TURNS_A_ROUND = 4
_FRAMES_A_TURN, _WARM_UP_FRAMES = 48, 10
_CYCLE = math.lcm(BATCH, RAREST)  # frames, after which a move's work repeats


def _nothing(*arguments: Any, **options: Any) -> None:
    pass


class _IdleDevice(Device):
    """Its pinned memory comes with one real frame's spots in it, so that the solver accepts it.

    That frame is even, as a real device's would be, so none falls short and is refined.
    """

    def __init__(self, pixels: int, spots: Spots) -> None:
        self.xp, self.reaches_host, self._stream = np, True, nullcontext()
        self._spots_at, self._spots = aligned(pixels), spots

    wait = upload = download = _nothing

    def beside(self) -> Device:
        return self

    def event(self) -> Any:
        return SimpleNamespace(record=_nothing, synchronize=_nothing)

    def capture(self, launch: Callable[[], None]) -> Any:
        return SimpleNamespace(launch=_nothing)

    def kernels(self, code: str, names: Sequence[str]) -> list[Kernel]:
        return [Kernel(_nothing) for _ in names]

    def pinned(self, size: int) -> Any:
        memory: Any = (ctypes.c_ubyte * size)()
        memory.ptr, memory.size = ctypes.addressof(memory), lambda: size
        records: Any = np.ndarray(len(self._spots.field), SPOT, memory, self._spots_at)
        for name, values in self._spots._asdict().items():
            records[name] = values
        return memory


def bench_gpu_host(
    rounds: int, backend: str, seed: int, progress: Progress
) -> list[dict[str, Any]]:
    """`backend` is not used, since the path is always cuda-fused."""
    return [_case(task, rounds, seed) for task in progress.track(_TASKS, description="gpu-host")]


def _unrefined(frame: Frame) -> None:
    if frame.iterations != METHODS["default"][1]:
        raise RuntimeError(f"a frame took {frame.iterations} iterations, so it is no usual one")


def _case(task: str, rounds: int, seed: int) -> dict[str, Any]:
    frames_um, amplitudes = make_task(task, seed)
    middle_um, count = measuring.middle_half(frames_um), _WARM_UP_FRAMES + _FRAMES_A_TURN
    on_cpu = Solver(task_optics(task), backend="cpu")
    start, optics = on_cpu.update(middle_um[0], amplitudes), on_cpu.optics
    device = _IdleDevice(start.mask.size, start.spots)
    idle: Any = CudaBackend("cuda-fused", optics, device)
    solver = Solver(optics, backend=idle)

    # A short way, so that no two traps can meet, in more frames than a turn has.
    ends = [Traps(positions_um, start.amplitudes, start.ids) for positions_um in middle_um[:2]]
    step_um = np.linalg.norm(middle_um[1] - middle_um[0], axis=1).max() / (count + 2 * BATCH)
    plan = Plan(optics, ends[0], ends[1], Style(step_um=step_um), solver.parking_um)

    def turn_ms(work: Callable[[], object]) -> list[float]:
        times_s = [time.perf_counter()]
        for _ in range(count):
            work()
            times_s.append(time.perf_counter())
        return (1e3 * np.diff(times_s)[_WARM_UP_FRAMES:]).tolist()

    def update_turn_ms() -> list[float]:
        solver.frame, path = start, islice(cycle(measuring.there_and_back(middle_um)), 1, None)
        return turn_ms(lambda: _unrefined(solver.update(next(path), amplitudes)))

    def move_turn_ms() -> list[float]:
        """Some steps queue a batch or measure the floor, so each has a median of its own."""
        steps = solve_plan(solver, start, plan, [], MeasuredPatterns())
        times_ms = turn_ms(lambda: _unrefined(next(steps).frame))
        return [float(np.mean([np.median(times_ms[place::_CYCLE]) for place in range(_CYCLE)]))]

    with echoing(middle_um[0], amplitudes) as echo:
        turns = [
            (turn_ms(echo), update_turn_ms(), move_turn_ms())
            for _ in range(_TURNS_A_ROUND * rounds)
        ]
    echo_ms, update_ms, move_ms = zip(*turns, strict=True)
    return {
        "case": task,
        "echo_ms": float(np.median(echo_ms)),
        "update_ms": float(np.median(update_ms)),
        "update_echoes": measuring.typical_ratio(update_ms, echo_ms),
        "move_ms": float(np.median(move_ms)),
        "move_echoes": measuring.typical_ratio(move_ms, echo_ms),
    }
