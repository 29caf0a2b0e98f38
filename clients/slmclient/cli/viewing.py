"""The commands for seeing it live."""

import json
import statistics
import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import Annotated, Any

import typer

from slmclient.cli.calibration import Force, write_new
from slmclient.cli.session import Json, open_session, printable, report
from slmclient.errors import RequestError, SlmError

app = typer.Typer()

_EVERY_S = 0.5
_HEADING = (
    f"{'time':<9}{'frame':>9}{'frames/s':>10}{'latency ms':>12}{'max':>8}{'uniformity':>12}"
    f"{'q_min':>8}{'efficiency':>12}{'late':>6}"
)


@app.command()
def view(
    context: typer.Context,
    port: Annotated[
        int, typer.Option(min=0, max=65535, help="Serve the page here; 0 is any free port.")
    ] = 0,
    no_browser: Annotated[
        bool, typer.Option("--no-browser", help="Only print the page's address.")
    ] = False,
    control: Annotated[
        bool, typer.Option("--control", help="Add sliders and buttons that change the light.")
    ] = False,
    as_json: Json = False,
) -> None:
    """Open a live page of the traps and the last thousand shots, until Ctrl-C."""
    import asyncio
    import threading
    import webbrowser

    from slmclient.view.link import Link
    from slmclient.view.server import listen, serve

    def on_ready(address: str) -> None:
        typer.echo(json.dumps({"ok": True, "address": address}) if session.as_json else address)
        typer.echo(f"The page follows {session.endpoint}. Ctrl-C stops it.", err=True)
        if not no_browser:  # some browsers do not return until they are closed
            threading.Thread(target=webbrowser.open, args=[address], daemon=True).start()

    with open_session(context, as_json) as session, suppress(KeyboardInterrupt):
        link = Link(session.endpoint, session.timeout_s, session.keys, session.holder)
        link.open().close()  # bad keys or a bad endpoint end it here, and an absent daemon does not
        try:
            listener = listen(port)
        except OSError as error:
            problem = f"cannot listen on port {port}: {error.strerror or error}"
            raise SlmError(f"{problem}; choose another --port, or leave it out") from None
        with listener:
            asyncio.run(serve(listener, link, control, on_ready))


@app.command()
def snapshot(
    context: typer.Context,
    file: Annotated[Path, typer.Argument(help="The PNG to write.")] = Path("snapshot.png"),
    z_um: Annotated[
        float | None, typer.Option(help="The plane; by default the one with the most traps.")
    ] = None,
    force: Force = False,
    as_json: Json = False,
) -> None:
    """Save a picture of the mask and of the light that it should make, close in on the traps."""
    from slmclient.cli.picture import Plane, draw, window_um

    if file.suffix.lower() != ".png":
        raise typer.BadParameter("the picture is a .png", param_hint="FILE")
    with open_session(context, as_json) as session, session.client() as client:
        for _ in range(3):  # in the hope of three answers about one frame
            frame, mask, positions_um = client.status().frame, client.get_mask(), None
            with suppress(RequestError):  # a mask from a file has no traps
                positions_um = client.get_traps().positions_um
            usual_um = 0.0 if positions_um is None else statistics.mode(positions_um[:, 2])
            plane_um: float = usual_um if z_um is None else z_um
            whole = near = Plane(*client.get_focal_plane(plane_um))
            if positions_um is not None:
                edges_um = window_um(positions_um, whole.extent_um)
                with suppress(RequestError):  # an older daemon has no close-up
                    near = Plane(*client.get_focal_plane(plane_um, window_um=edges_um))
            if steady := client.status().frame == frame:
                break
        write_new(file, draw(frame, mask, whole, near, plane_um, positions_um), force)
        warnings = [] if steady else ["frames kept coming, so the panels show different ones"]
        report(session, {"file": str(file), "frame": frame, "warnings": warnings})


@app.command()
def watch(
    context: typer.Context,
    duration_s: Annotated[
        float | None, typer.Option(min=0, help="Stop after this long, not at Ctrl-C.")
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print each event as a line.")] = False,
) -> None:
    """Follow frames, runs and faults. Each line has the worst figures of half a second."""
    with (
        open_session(context, as_json) as session,
        session.client() as client,
        closing(client.events(_EVERY_S / 2)) as events,
        suppress(KeyboardInterrupt),
        _json_lines() if session.as_json else _table(client.status().faults) as show,
    ):
        began_s = time.monotonic()
        for topic, fields in events:
            show(topic, fields)
            if duration_s is not None and time.monotonic() - began_s > duration_s:
                break


Show = Callable[[str, dict[str, Any]], None]


@contextmanager
def _json_lines() -> Iterator[Show]:
    yield (
        lambda topic, fields: typer.echo(json.dumps({"topic": topic, **fields})) if fields else None
    )


@contextmanager
def _table(faults: dict[str, str]) -> Iterator[Show]:
    frames: list[dict[str, Any]] = []

    def flush() -> None:
        if frames:
            typer.echo(_row(frames))
            frames.clear()

    def show(topic: str, fields: dict[str, Any]) -> None:
        if topic != "frame" or (frames and fields["unix_s"] > frames[0]["unix_s"] + _EVERY_S):
            flush()
        if topic == "frame":
            frames.append(fields)
        elif topic == "run":
            typer.echo(printable(_run_line(fields)))
        elif topic == "fault":
            line = f"{fields['part']}: {fields['message'] or 'recovered'}"
            typer.secho(printable(line), fg="red" if fields["message"] else "green")

    for part, message in faults.items():
        show("fault", {"part": part, "message": message})
    typer.echo(_HEADING)
    try:
        yield show
    finally:
        flush()


def _run_line(record: dict[str, Any]) -> str:
    """Describe a run in one line. An older daemon's record lacks some of the figures."""
    line = "sequence {sequence}, shot {shot}: {outcome} after {frames_shown} frames {reason}"
    parts = [line.format(**record).rstrip()]
    for key in ("floor", "end_uniformity"):
        if record.get(key) is not None:
            parts.append(f"{key} {record[key]:.3f}")
    if record.get("stored_end"):
        parts.append("on the stored end")
    return ", ".join(parts)


def _row(frames: list[dict[str, Any]]) -> str:
    first, last = frames[0], frames[-1]
    span_s = last["unix_s"] - first["unix_s"]
    rate = f"{(last['frame'] - first['frame']) / span_s:.0f}" if span_s > 0 else ""
    latencies_ms = [frame["latency_ms"] for frame in frames if frame["latency_ms"] is not None]
    median, most = (
        f"{f(latencies_ms):.1f}" if latencies_ms else "" for f in (statistics.median, max)
    )
    uniformity, q_min, efficiency = (
        min(frame[key] for frame in frames) for key in ("uniformity", "q_min", "efficiency")
    )
    return (
        f"{time.strftime('%H:%M:%S', time.localtime(last['unix_s'])):<9}{last['frame']:>9}"
        f"{rate:>10}{median:>12}{most:>8}{uniformity:>12.3f}{q_min:>8.3f}{efficiency:>12.3f}"
        f"{sum(frame['late'] for frame in frames):>6}"
    )
