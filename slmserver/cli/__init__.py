"""The `slmserver` command. Each subcommand imports what it needs, so that --help is quick."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from slmserver.cli import diagnostics

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)


class TaskName(StrEnum):
    PLANE = "2d"
    LAYERS = "3d"
    INTERLAYER = "interlayer"
    LAB100 = "lab100"
    LAB1024 = "lab1024"


class BenchName(StrEnum):
    PLANE = "2d"
    LAYERS = "3d"
    INTERLAYER = "interlayer"
    LAB100 = "lab100"
    LAB1024 = "lab1024"
    OVERHEAD = "overhead"
    GPU_HOST = "gpu-host"
    SHOT = "shot"
    SCALE = "scale"
    CALIBRATION = "calibration"
    BUDGET = "budget"
    PANEL = "panel"
    SERIAL = "serial"


Json = Annotated[bool, typer.Option("--json", help="Print one JSON object, for scripts.")]
Backend = Annotated[
    str | None,
    typer.Option(help="auto, cpu, cuda, cuda-fused, cuda-matrix or direct."),
]
ConfigFile = Annotated[
    Path | None, typer.Option(metavar="FILE", help="A TOML file; every key is optional.")
]
Seed = Annotated[int, typer.Option(min=0, help="Decides which sites are loaded.")]


@contextmanager
def _one_line_errors() -> Iterator[None]:
    from slmclient import SlmError
    from slmdrivers import DriverError
    from slmserver.backends import BackendError
    from slmserver.config.tables import ConfigError
    from slmserver.service.process import StartError

    try:
        yield
    except (BackendError, ConfigError, DriverError, SlmError, StartError) as error:
        print(f"error: {error}", file=sys.stderr)
        raise typer.Exit(1) from None


def _print_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(f"slmserver {version('slmserver')}")
        raise typer.Exit


@app.callback()
def main(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    """Phase-stable holograms for moving atoms."""
    from slmclient._text import print_any_character

    print_any_character()


@app.command()
def serve(
    config: ConfigFile = None,
    bind: Annotated[
        str | None,
        typer.Option(metavar="ENDPOINT", help="Where to listen; tcp://127.0.0.1:5555 by default."),
    ] = None,
    insecure: Annotated[
        bool, typer.Option("--insecure", help="Allow an address that other computers can reach.")
    ] = False,
    keys: Annotated[
        Path | None,
        typer.Option(
            metavar="DIR", help="Encrypt, and admit only the clients that keygen allowed."
        ),
    ] = None,
    state_dir: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Where the state and patterns are saved.")
    ] = None,
    fresh: Annotated[
        bool, typer.Option("--fresh", help="Start with no traps, whatever state was saved.")
    ] = False,
    log_json: Annotated[
        bool, typer.Option("--log-json", help="Log JSON lines, with every request.")
    ] = False,
    backend: Backend = None,
    check: Annotated[
        bool, typer.Option("--check", help="Check the config, print it in full, and exit.")
    ] = False,
) -> None:
    """Run the daemon until it is interrupted."""
    from slmserver.cli.serve import run_daemon

    with _one_line_errors():
        server = {"bind": bind, "insecure": insecure, "keys_dir": keys, "state_dir": state_dir}
        run_daemon(config, server | {"log": log_json and "json"}, backend, check, fresh)


@app.command()
def keygen(
    folder: Annotated[Path, typer.Argument(help="Where the keys go; give it to serve as --keys.")],
    clients: Annotated[list[str], typer.Argument(help="A name for each client to allow.")],
) -> None:
    """Make CURVE keys for the daemon, if it has none, and for more clients."""
    from slmserver.service.wire.access import make_keys

    with _one_line_errors():
        for name, own in zip(clients, make_keys(folder, clients), strict=True):
            print(f"{name}: copy {own} to that client, and name it there as --keys")


@app.command()
def soak(
    frames: Annotated[int, typer.Option(min=100, max=10**8, help="How many to send.")] = 100_000,
    as_json: Json = False,
) -> None:
    """Stream frames to a daemon with a small simulated panel; report latency, losses and memory."""
    from slmserver.benchmarks.soak import run_soak

    with _one_line_errors():
        passed = run_soak(frames, as_json)
    raise typer.Exit(0 if passed else 1)


@app.command()
def displays(as_json: Json = False) -> None:
    """List the monitors, to choose one for the display driver."""
    from slmserver.cli.displays import run_displays

    with _one_line_errors():
        run_displays(as_json)


@app.command()
def demo(
    task: Annotated[TaskName, typer.Argument(help="The paper's, or a lab's.")] = TaskName.PLANE,
    seed: Seed = 0,
    gif: Annotated[
        Path | None, typer.Option(metavar="FILE", help="A new file for an animation of the light.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Start a daemon, stream a rearrangement to it, and print quality and latency."""
    if gif and (gif.suffix.lower() != ".gif" or gif.exists() or not gif.parent.is_dir()):
        raise typer.BadParameter(
            "name a new .gif file, in a folder that exists", param_hint="--gif"
        )
    from slmserver.cli.demo import run_demo

    with _one_line_errors():
        run_demo(task.value, seed, as_json, gif)


@app.command()
def bench(
    tasks: Annotated[
        list[BenchName] | None, typer.Argument(help="The five tasks by default.")
    ] = None,
    rounds: Annotated[int, typer.Option(min=1, max=100, help="Turns that each side takes.")] = 7,
    backend: Backend = None,
    seed: Seed = 0,
    peers: Annotated[
        bool, typer.Option("--peers", help="Time slmsuite and FINUFFT on the tasks too.")
    ] = False,
    against: Annotated[
        str | None,
        typer.Option(metavar="PYTHON", help="Time the slmserver of this Python too, in turns."),
    ] = None,
    as_json: Json = False,
) -> None:
    """Time set_traps round trips against the published update in NumPy. Leave the computer idle."""
    from slmserver.benchmarks.round_trips import run_bench

    with _one_line_errors():
        run_bench(
            [str(task) for task in tasks or TaskName],
            rounds,
            backend or "auto",
            seed,
            peers,
            against,
            as_json,
        )


@app.command()
def selftest(
    config: ConfigFile = None,
    time_driver: Annotated[
        bool,
        typer.Option(
            "--time-driver", help="Open the config's panel too, and time writing holograms to it."
        ),
    ] = False,
    as_json: Json = False,
) -> None:
    """Check the back ends, keys, saved state, restart and frame timing on this computer."""
    from slmserver.cli.selftest import run_selftest

    with _one_line_errors():
        passed = run_selftest(config, time_driver, as_json)
    raise typer.Exit(0 if passed else 1)


app.command()(diagnostics.reproduce)
app.command()(diagnostics.report)
