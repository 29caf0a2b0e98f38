"""The commands for whole moves."""

from dataclasses import asdict
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

import typer

from slmclient.cli.atoms import DetectorFile, Frame, load_occupied
from slmclient.cli.session import REFUSED, All, Json, Session, open_session, pick, report
from slmclient.cli.trap_options import (
    Angle,
    Center,
    Columns,
    LatticeKind,
    Pixels,
    Planes,
    Spacing,
    Transpose,
    file_options,
    load_traps,
)
from slmclient.cli.traps import showing_ids
from slmclient.client import Client, MoveOptions
from slmclient.replies import Move

app = typer.Typer()


class Profile(StrEnum):
    LINEAR = "linear"
    MINIMUM_JERK = "minimum_jerk"


class Trigger(StrEnum):
    SOFTWARE = "software"
    HARDWARE = "hardware"
    NONE = "none"


Pattern = Annotated[
    str | None,
    typer.Option(metavar="NAME", help="End on this saved pattern, in place of a trap file."),
]
Step = Annotated[float | None, typer.Option(help="The longest step; half a spot width by default.")]
Speed = Annotated[Profile, typer.Option(metavar="NAME", help=f"Either {' or '.join(Profile)}.")]
Fade = Annotated[int | None, typer.Option(help="How many frames a fade takes; 10 by default.")]
Distance = Annotated[float | None, typer.Option(help="Refuse paths that come closer than this.")]
Floor = Annotated[
    float | None, typer.Option(help="The share of its depth that every trap must keep, 0 to 1.")
]
Detour = Annotated[bool, typer.Option("--detour", help="Bend or delay paths that would meet.")]
WithinLayers = Annotated[bool, typer.Option("--within-layers", help="Keep each atom at its z.")]
Period = Annotated[float | None, typer.Option(help="The time from one frame to the next.")]
Shot = Annotated[str | None, typer.Option(help="A name for the run's record.")]
Prepare = Annotated[bool, typer.Option("--prepare", help="Solve every frame and show none.")]
Wait = Annotated[bool, typer.Option(help="Wait for the end, and print how it went.")]
Latest = Annotated[int | None, typer.Argument(help="The sequence; the latest run by default.")]


@app.command()
def move(
    context: typer.Context,
    file: Annotated[
        Path | None, typer.Argument(help="A trap file of where the traps end up.")
    ] = None,
    pattern: Pattern = None,
    columns: Columns = None,
    transpose: Transpose = False,
    pixels: Pixels = False,
    spacing_um: Spacing = None,
    center_um: Center = None,
    lattice: LatticeKind = None,
    angle_deg: Angle = None,
    planes_um: Planes = None,
    step_um: Step = None,
    profile: Speed = Profile.LINEAR,
    fade_frames: Fade = None,
    min_distance_um: Distance = None,
    floor: Floor = None,
    detour: Detour = False,
    within_layers: WithinLayers = False,
    frame_period_ms: Period = None,
    shot: Shot = None,
    prepare: Prepare = False,
    wait: Wait = True,
    show_all: All = False,
    as_json: Json = False,
) -> None:
    """Move the traps smoothly to a file or a saved pattern."""
    _check_end(context, file)
    with open_session(context, as_json, show_all) as session, session.client() as client:
        traps = load_traps(session, file, file_options(context)) if file else {}
        plan = client.move(**traps, **_options(context))
        _follow(session, client, plan, wait and not prepare)


@app.command()
def rearrange(
    context: typer.Context,
    occupied: Annotated[Path, typer.Argument(help="A file with a 1 or a 0 for each trap.")],
    targets: Annotated[
        Path | None, typer.Argument(help="A trap file of the sites to fill.")
    ] = None,
    pattern: Pattern = None,
    detector: DetectorFile = None,
    frame: Frame = None,
    columns: Columns = None,
    transpose: Transpose = False,
    pixels: Pixels = False,
    spacing_um: Spacing = None,
    center_um: Center = None,
    lattice: LatticeKind = None,
    angle_deg: Angle = None,
    planes_um: Planes = None,
    partial: Annotated[
        bool, typer.Option("--partial", help="With too few atoms, fill from the centre.")
    ] = False,
    keep_spare: Annotated[
        bool, typer.Option("--keep-spare", help="Keep surplus atoms for another round.")
    ] = False,
    species: Annotated[
        Path | None, typer.Option(help="A file with a whole number for each trap's atom.")
    ] = None,
    target_species: Annotated[
        Path | None, typer.Option(help="A file with the species that each target is to get.")
    ] = None,
    step_um: Step = None,
    profile: Speed = Profile.LINEAR,
    fade_frames: Fade = None,
    min_distance_um: Distance = None,
    floor: Floor = None,
    detour: Detour = False,
    within_layers: WithinLayers = False,
    frame_period_ms: Period = None,
    shot: Shot = None,
    prepare: Prepare = False,
    wait: Wait = True,
    show_all: All = False,
    as_json: Json = False,
) -> None:
    """Sort the loaded atoms into targets or a saved pattern."""
    from slmclient.trapfiles import read_species

    _check_end(context, targets)
    with open_session(context, as_json, show_all) as session, session.client() as client:
        sites = load_traps(session, targets, file_options(context)) if targets else {}
        plan = client.rearrange(
            load_occupied(client, occupied, detector, frame),
            sites.get("positions_um"),
            sites.get("amplitudes"),
            partial=partial,
            keep_spare=keep_spare,
            species=read_species(species, showing_ids(client)) if species else None,
            target_species=read_species(target_species, sites.get("ids"))
            if target_species
            else None,
            **_options(context),
        )
        _follow(session, client, plan, wait and not prepare)


@app.command()
def arm(
    context: typer.Context,
    sequence: Annotated[int, typer.Argument(help="A prepared sequence.")],
    trigger: Annotated[Trigger, typer.Option(help="none plays it at once.")] = Trigger.SOFTWARE,
    each_frame: Annotated[
        bool, typer.Option("--each-frame", help="One trigger for each frame, not one for all.")
    ] = False,
    trigger_timeout_s: Annotated[
        float | None, typer.Option(help="How long to wait for a trigger; 60 by default.")
    ] = None,
    frame_period_ms: Period = None,
    shot: Shot = None,
    as_json: Json = False,
) -> None:
    """Make a prepared sequence wait for its trigger."""
    with open_session(context, as_json) as session, session.client() as client:
        expected = client.arm(
            sequence,
            trigger.value,
            each_frame=each_frame,
            trigger_timeout_s=trigger_timeout_s,
            frame_period_ms=frame_period_ms,
            shot=shot,
        )
        report(session, {"sequence": sequence, "triggers_expected": expected})


@app.command("trigger")
def trigger_(context: typer.Context, sequence: Latest = None, as_json: Json = False) -> None:
    """Send a software trigger."""
    with open_session(context, as_json) as session, session.client() as client:
        report(session, {"triggers_seen": client.trigger(sequence)})


@app.command("wait")
def wait_(
    context: typer.Context, sequence: Latest = None, show_all: All = False, as_json: Json = False
) -> None:
    """Wait for a run to end, and print how it went."""
    with open_session(context, as_json, show_all) as session, session.client() as client:
        _conclude(session, asdict(client.wait(sequence)))


@app.command()
def abort(
    context: typer.Context,
    sequence: Annotated[int | None, typer.Argument(help="By default, all under way.")] = None,
    as_json: Json = False,
) -> None:
    """Stop a run where it is, or discard a prepared sequence."""
    with open_session(context, as_json) as session, session.client() as client:
        reply = {"aborted": client.abort(sequence), "frame": client.status().frame}
        report(session, reply, reply | {"aborted": reply["aborted"] or "nothing"})


@app.command()
def reset(context: typer.Context, as_json: Json = False) -> None:
    """Go back to the loading pattern in one step.

    That is the pattern of the last `set`, `grid` or `pattern load`.
    """
    with open_session(context, as_json) as session, session.client() as client:
        report(session, {"frame": client.reset()})


def _check_end(context: typer.Context, file: Path | None) -> None:
    """Raise a usage error unless the move's end is given in just one way."""
    if (file is None) == (context.params["pattern"] is None):
        context.fail("Give either a trap file of the end, or --pattern.")
    if file is None and (given := list(file_options(context))):
        context.fail(f"--{given[0].replace('_', '-')} is for a trap file, not for --pattern.")


def _options(context: typer.Context) -> dict[str, Any]:
    return {name: context.params[name] for name in MoveOptions.__annotations__}


def _follow(session: Session, client: Client, plan: Move, wait: bool) -> None:
    if wait:
        _conclude(session, asdict(plan) | asdict(client.wait(plan)))
    else:
        reply = asdict(plan)
        keys = "sequence", "floor", "end_uniformity", "stored_end", "frames", "longest_move_um"
        report(session, reply, pick(reply, *keys))


def _conclude(session: Session, record: dict[str, Any]) -> None:
    summary = pick(record, "outcome", "reason", "floor", "end_uniformity", "late_frames")
    summary["duration_ms"] = max(record["frame_times_ms"], default=None)
    summary["frames"] = record["frames"]
    if record["frames_shown"] != record["frames"]:
        summary["frames_shown"] = record["frames_shown"]
    report(session, record, summary | pick(record, "stored_end", "sequence", "shot"))
    if record["outcome"] != "done":
        raise typer.Exit(REFUSED)
