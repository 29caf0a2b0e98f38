"""The commands that use a camera."""

import importlib.util
import pkgutil
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stdout
from dataclasses import asdict
from functools import reduce
from pathlib import Path
from typing import Annotated, Any

import typer

from slmclient.cli.session import Json, open_session, report
from slmclient.errors import CameraError

app = typer.Typer()

CameraName = Annotated[
    str,
    typer.Option(
        "--camera",
        metavar="MODULE:NAME",
        help="A function from an exposure in seconds to an image, or an slmsuite camera. "
        "MODULE may be a .py file.",
    ),
]
FullScale = Annotated[
    float | None,
    typer.Option(metavar="COUNTS", help="Where it saturates; most slmsuite cameras know."),
]
Settle = Annotated[float, typer.Option(min=0, max=60, help="The wait from a mask to its image.")]
MaxExposure = Annotated[float, typer.Option(min=1e-6, max=60, help="The longest to ask for.")]


@app.command()
def tune(
    context: typer.Context,
    camera: CameraName,
    full_scale: FullScale = None,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="A new folder; tune-DATE-TIME by default.")
    ] = None,
    settle_s: Settle = 0.2,
    max_exposure_s: MaxExposure = 1.0,
    as_json: Json = False,
) -> None:
    """Calibrate the panel with a camera. Use low power.

    It measures the wavefront, the beam, the grey scale and the camera's map, and applies them.
    """
    from slmclient import tuning

    with open_session(context, as_json) as session, session.client() as client:
        client.status()  # before a camera is opened for nothing
        with _progress_bar() as progress:
            result = tuning.tune(
                client,
                load_camera(camera),
                full_scale,
                out=out,
                settle_s=settle_s,
                max_exposure_s=max_exposure_s,
                progress=progress,
            )
        report(session, asdict(result) | {"folder": str(result.folder)})


@app.command()
def equalise(
    context: typer.Context,
    camera: CameraName,
    full_scale: FullScale = None,
    goal: Annotated[float, typer.Option(help="Stop at this spread.")] = 0.005,
    rounds: Annotated[int, typer.Option(min=1, max=100, help="Or after this many.")] = 12,
    settle_s: Settle = 0.2,
    max_exposure_s: MaxExposure = 1.0,
    as_json: Json = False,
) -> None:
    """Even out the depths of the traps, with a camera."""
    from slmclient import tuning

    with open_session(context, as_json) as session, session.client() as client:
        client.status()
        with _progress_bar() as progress:
            result = tuning.equalise(
                client,
                load_camera(camera),
                full_scale,
                goal=goal,
                rounds=rounds,
                settle_s=settle_s,
                max_exposure_s=max_exposure_s,
                progress=progress,
            )
        report(session, asdict(result))


def load_camera(name: str) -> Any:
    """A module is looked for in the current folder first, as `python -m` would."""
    module, _, attribute = name.rpartition(":")
    if not module or not all(part.isidentifier() for part in attribute.split(".")):
        raise CameraError(f"--camera is MODULE:NAME, such as my_camera:grab, not {name!r}")
    is_file = module.endswith(".py")
    sys.path.insert(0, str(Path(module).absolute().parent if is_file else Path.cwd()))
    try:
        if not is_file:
            return pkgutil.resolve_name(name)
        spec = importlib.util.spec_from_file_location(Path(module).stem, module)
        assert spec
        assert spec.loader
        spec.loader.exec_module(loaded := importlib.util.module_from_spec(spec))
        return reduce(getattr, attribute.split("."), loaded)
    except Exception as error:
        raise CameraError(
            f"cannot load the camera {name}: {type(error).__name__}: {error}"
        ) from None


@contextmanager
def _progress_bar() -> Iterator[Callable[[float, str], None]]:
    from rich import progress
    from rich.console import Console

    columns = progress.BarColumn(), progress.TimeElapsedColumn(), "{task.description}"
    console = Console(stderr=True)
    # Camera libraries print, which would spoil --json.
    with (
        redirect_stdout(sys.stderr),
        progress.Progress(*columns, console=console, transient=True) as bar,
    ):
        task = bar.add_task("Opening the camera", total=1)

        def update(share: float, stage: str) -> None:
            bar.update(task, completed=share, description=stage)
            if not console.is_terminal:
                console.print(stage)

        yield update
