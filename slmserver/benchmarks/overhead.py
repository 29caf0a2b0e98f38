"""`slmserver bench overhead`: round trips to tiny panels, over a bare echo of the same request."""

import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from itertools import cycle, islice
from typing import Any

import msgpack
import numpy as np
import zmq
from rich.progress import Progress

from slmclient import Client
from slmserver.arrays import Floats
from slmserver.benchmarks import measuring
from slmserver.benchmarks.installations import other_installation
from slmserver.motion.tasks import field_filling_task
from slmserver.optics import Optics
from slmserver.service.process import ANY_PORT, daemon_process

_CASES = ((10, 64), (32, 128))  # the side of the array, and of the panel
_TURNS_A_ROUND = 4
_FRAMES_A_TURN, _WARM_UP_FRAMES = 50, 10

_ECHO = f"""
import msgpack, zmq
socket = zmq.Context().socket(zmq.REP)
socket.bind("{ANY_PORT}")
print(socket.last_endpoint.decode(), flush=True)
while True:
    socket.send(msgpack.packb(msgpack.unpackb(socket.recv())))
"""


def bench_overhead(
    rounds: int, backend: str, seed: int, progress: Progress, against: str | None
) -> list[dict[str, Any]]:
    return [_case(*sides, rounds, backend, seed, progress, against) for sides in _CASES]


def _case(
    side: int,
    pixels: int,
    rounds: int,
    backend: str,
    seed: int,
    progress: Progress,
    against: str | None,
) -> dict[str, Any]:
    optics = Optics(width=pixels, height=pixels)
    frames_um, amplitudes = field_filling_task(optics, side, seed)
    path_um = measuring.there_and_back(measuring.middle_half(frames_um))
    driver = {"frame_period_ms": 0.0, "history_frames": 2}
    config = measuring.config_text(optics, solver={"backend": backend}, driver=driver)
    path, count = cycle(path_um), _WARM_UP_FRAMES + _FRAMES_A_TURN
    ours, echo_ms, against_ms = [], [], []
    with ExitStack() as stack:
        if against:
            other_turn = stack.enter_context(
                other_installation(against, config, path_um, amplitudes)
            )
        echo = stack.enter_context(echoing(path_um[0], amplitudes))
        endpoint, _ = stack.enter_context(daemon_process(config=config, quiet=True))
        client = stack.enter_context(Client(endpoint, measuring.TIMEOUT_S))
        client.set_traps(next(path), amplitudes)
        for _turn in progress.track(range(_TURNS_A_ROUND * rounds), description="overhead"):
            echo_ms.append([echo() for _ in range(count)][_WARM_UP_FRAMES:])
            turn = [measuring.timed_update(client, at, amplitudes) for at in islice(path, count)]
            ours.append(turn[_WARM_UP_FRAMES:])
            if against:
                against_ms.append(other_turn(count)[_WARM_UP_FRAMES:])
    ours_ms = [[timing["round_trip"] for timing in turn] for turn in ours]
    solver_ms = [[t["plan"] + t["solve"] + t["figures"] for t in turn] for turn in ours]
    row = {
        "case": f"{side**2} traps, {pixels} x {pixels}",
        "median_ms": float(np.median(ours_ms)),
        "solver_ms": float(np.median(solver_ms)),
        "echo_ms": float(np.median(echo_ms)),
        "times_echo": measuring.typical_ratio(ours_ms, echo_ms),
        "without_solver": measuring.typical_ratio(np.subtract(ours_ms, solver_ms), echo_ms),
    }
    if against:
        row["speed_over_against"] = measuring.typical_ratio(against_ms, ours_ms)
    return row


@contextmanager
def echoing(positions_um: Floats, amplitudes: Floats) -> Iterator[Callable[[], float]]:
    """Gives a function that times one echo, in milliseconds."""
    request = {"op": "set_traps", "id": 32 * "0", "deadline_ms": 1e4} | {
        key: {"dtype": array.dtype.str, "shape": array.shape, "data": array.tobytes()}
        for key, array in (("positions_um", positions_um), ("amplitudes", amplitudes))
    }
    socket: zmq.Socket[bytes] = zmq.Context.instance().socket(zmq.REQ)
    with (
        subprocess.Popen(
            [sys.executable, "-c", _ECHO], stdout=subprocess.PIPE, text=True
        ) as server,
        socket,
    ):

        def echo() -> float:
            began_s = time.perf_counter()
            socket.send(msgpack.packb(request))
            msgpack.unpackb(socket.recv())
            return 1e3 * (time.perf_counter() - began_s)

        try:
            assert server.stdout is not None
            socket.linger, socket.rcvtimeo = 0, int(1e3 * measuring.TIMEOUT_S)
            socket.connect(server.stdout.readline().strip())
            yield echo
        finally:
            server.kill()
