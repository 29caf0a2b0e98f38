"""`slmserver bench --against`: another installation's daemon, timed by its own client."""

import json
import shutil
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any

from slmserver.arrays import Floats
from slmserver.benchmarks import measuring
from slmserver.config.tables import ConfigError
from slmserver.service.process import daemon_process

_TURNS_A_ROUND, _FRAMES_A_TURN, _WARM_UP = 4, 15, 3

# The other Python runs this, so it may use only what every release has.
_CLIENT = """
import itertools, json, sys, time, numpy, slmclient
endpoint, timeout_s, path_um, amplitudes = json.loads(input())
path, amplitudes = itertools.cycle(numpy.array(path_um)), numpy.array(amplitudes)
with slmclient.Client(endpoint, timeout_s) as client:
    client.set_traps(next(path), amplitudes)
    print([], flush=True)
    for count in sys.stdin:
        times_ms = []
        for positions_um in itertools.islice(path, int(count)):
            began_s = time.perf_counter()
            client.set_traps(positions_um, amplitudes)
            times_ms.append(1e3 * (time.perf_counter() - began_s))
        print(times_ms, flush=True)
"""


def other_installation(
    python: str | None, config: str, path_um: Floats, amplitudes: Floats
) -> AbstractContextManager[Callable[[int], list[float]]]:
    """Show the path's first frame, and give a function that times so many more, in milliseconds."""
    return scripted(python, config, _CLIENT, path_um.tolist(), amplitudes.tolist())


def in_turns(
    python: str, config: str, path_um: Floats, amplitudes: Floats, rounds: int
) -> tuple[list[list[float]], list[list[float]]]:
    """Each turn's round trips in milliseconds, of our daemon and of the other's.

    Each has a client in a process of its own. One that shared a process with the published
    update's matrix products was 5 to 10% slower, with the very same daemon.
    """
    with (
        other_installation(None, config, path_um, amplitudes) as ours,
        other_installation(python, config, path_um, amplitudes) as theirs,
    ):
        turns = [
            (ours(_FRAMES_A_TURN)[_WARM_UP:], theirs(_FRAMES_A_TURN)[_WARM_UP:])
            for _ in range(_TURNS_A_ROUND * rounds)
        ]
    return [turn[0] for turn in turns], [turn[1] for turn in turns]


@contextmanager
def scripted(
    python: str | None, config: str, script: str, *settings: object
) -> Iterator[Callable[[Any], Any]]:
    """A daemon and a client of that Python, or of ours, and a function that asks the client.

    The script answers each line of JSON with one. The first has the endpoint, a timeout and the
    `settings`.
    """
    if python and shutil.which(python) is None:
        raise ConfigError(f"--against takes the python of another installation; {python} is none")
    # Isolated, or PYTHONPATH or the working folder could give it our code.
    command = [python, "-E", "-P"] if python else [sys.executable]
    with (
        daemon_process(config=config, quiet=True, python=command) as (endpoint, _),
        subprocess.Popen(
            [*command, "-c", script], stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
        ) as client,
    ):

        def ask(question: object) -> Any:
            assert client.stdout is not None
            print(json.dumps(question), file=client.stdin, flush=True)
            if not (answer := client.stdout.readline()):
                raise ConfigError(f"the client of {command[0]} failed")
            return json.loads(answer)

        ask([endpoint, measuring.TIMEOUT_S, *settings])
        yield ask
