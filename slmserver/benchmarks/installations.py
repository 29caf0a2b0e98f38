"""`slmserver bench --against`: another installation's daemon, timed by its own client."""

import json
import shutil
import subprocess
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from slmserver.arrays import Floats
from slmserver.benchmarks import measuring
from slmserver.config.tables import ConfigError
from slmserver.service.process import daemon_process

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


@contextmanager
def other_installation(
    python: str, config: str, path_um: Floats, amplitudes: Floats
) -> Iterator[Callable[[int], list[float]]]:
    """Show the path's first frame, and give a function that times so many more, in milliseconds."""
    if shutil.which(python) is None:
        raise ConfigError(f"--against takes the python of another installation; {python} is none")
    isolated = [python, "-E", "-P"]  # or PYTHONPATH or the working folder could give it our code
    with (
        daemon_process(config=config, quiet=True, python=isolated) as (endpoint, _),
        subprocess.Popen(
            [*isolated, "-c", _CLIENT], stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
        ) as client,
    ):

        def ask(question: object) -> list[float]:
            assert client.stdout is not None
            print(json.dumps(question), file=client.stdin, flush=True)
            if not (answer := client.stdout.readline()):
                raise ConfigError(f"the client of {python} failed")
            return json.loads(answer)

        ask([endpoint, measuring.TIMEOUT_S, path_um.tolist(), amplitudes.tolist()])
        yield ask
