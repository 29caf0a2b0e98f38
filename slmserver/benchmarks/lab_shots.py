"""`slmserver bench shot`: streamed shots on a lab's optics, and planning alone.

Every daemon gets the same loadings, in turns, from the same script.
"""

from collections.abc import Collection
from contextlib import ExitStack
from typing import Any, NamedTuple

import numpy as np
from rich.progress import Progress

from slmserver.benchmarks import measuring
from slmserver.benchmarks.installations import scripted
from slmserver.motion.tasks import LAB_OPTICS, LAB_TASKS, Shot, lab_shot, square
from slmserver.optics import Optics

_FLOOR = {"floor": 0.6}
_SPARE_RANGE = {"two_pi_grey": 196, "top_grey": 255}  # 1.3 waves
_SMALL_SIDE = 256  # on which little is left but the work between the sweeps
_LOST = 0.06  # of the atoms, before a second round
# The loading array's side and filling, and the target array's side and pitch over the former's.
_PLANS = {
    "36 x 36 into 32 x 32": (36, 0.79, 32, 1.0),
    "127 x 127 into 101 x 101": (127, 0.75, 101, 1.26),
}

_SECOND_ROUND = "a second round of lab1024"

# Another installation runs this too, which must know `floor` and `keep_spare`.
_CLIENT = """
import json, sys, time, numpy, slmclient
with slmclient.Client(*json.loads(input())) as client:
    print([], flush=True)
    loaded_um = None
    for line in sys.stdin:
        sites_um, occupied, targets_um, keys, to_the_end, lost = json.loads(line)
        if sites_um != loaded_um:
            client.set_traps(loaded_um := sites_um)
        if lost:  # which may leave too few
            client.wait(first := client.rearrange(occupied, targets_um, keep_spare=True, **keys))
            occupied = numpy.random.default_rng(occupied).random(len(first.ids)) > lost
            keys["partial"] = True
        request = numpy.array(occupied), numpy.array(targets_um)
        began_unix_s, began_s = time.time(), time.perf_counter()
        move = client.rearrange(*request, **keys)
        figures = {"plan_ms": move.plan_ms, "frames": move.frames}
        if to_the_end:
            record = client.wait(move)
            figures["shot_ms"] = 1e3 * (time.perf_counter() - began_s)
            assert record.outcome == "done", record.reason
            waited_ms = 1e3 * (record.started_unix_s - began_unix_s)
            figures["first_mask_ms"] = waited_ms + record.frame_times_ms[0]
            figures["floor"] = getattr(record, "floor", None)
            light = client.get_traps().intensities
            figures["end_uniformity"] = float(2 * light.min() / (light.max() + light.min()))
        else:
            client.abort()
        client.reset()
        print(json.dumps(figures), flush=True)
"""

Row = dict[str, Any]


class _Lab(NamedTuple):
    """A daemon's config, the keys of its requests, and the cases that it is timed on."""

    config: str
    keys: dict[str, float]
    cases: tuple[str, ...]


def bench_lab_shots(
    rounds: int,
    backend: str,
    seed: int,
    progress: Progress,
    against: str | None,
    optics: Optics = LAB_OPTICS,
    names: Collection[str] = (*LAB_TASKS, *_PLANS, _SECOND_ROUND),
) -> dict[str, list[Row]]:
    """Two tables. Times and frames are medians, and the other figures are the worst."""
    tables: dict[str, list[Row]] = {"lab_shots": [], "planning": []}
    for title, lab in _labs(optics, backend).items():
        with ExitStack() as stack:
            daemons = {"this": stack.enter_context(scripted(None, lab.config, _CLIENT))}
            if against:
                daemons["other"] = stack.enter_context(scripted(against, lab.config, _CLIENT))
            for name in (name for name in lab.cases if name in names):
                turns: dict[str, list[Row]] = {way: [] for way in daemons}
                for turn in progress.track(range(rounds + 1), description=f"{name}, {title}"):
                    # An extra loading goes first and is not counted, so the targets are known.
                    question = _question(name, lab.keys, seed + (turn - 1) % (rounds + 1))
                    for way, figures in turns.items():
                        figures.append(daemons[way](question))
                counted, whole = {way: rows[1:] for way, rows in turns.items()}, name in LAB_TASKS
                tables["lab_shots" if whole else "planning"] += [
                    {"case": name, "lab": title, "daemon": way}
                    | _summary(figures, counted.get("other"), whole)
                    for way, figures in counted.items()
                ]
    return tables


def _labs(optics: Optics, backend: str) -> dict[str, _Lab]:
    plain, low_flicker = {"backend": backend}, {"backend": backend, "low_flicker": True}
    real = _SPARE_RANGE | {"fill_factor": 0.95, "crosstalk_px": 0.15}
    scale = _SMALL_SIDE / optics.width
    small: dict[str, Any] = optics.settings() | {"width": _SMALL_SIDE, "height": _SMALL_SIDE}
    small |= {key: small[key] * scale for key in ("focal_length_mm", "beam_radius_mm")}
    config = measuring.config_text
    return {
        "defaults": _Lab(config(optics, solver=plain), {}, (*LAB_TASKS, *_PLANS, _SECOND_ROUND)),
        "real layers": _Lab(
            config(optics, solver=low_flicker, calibration=real), _FLOOR, LAB_TASKS
        ),
        "small panel": _Lab(
            config(Optics(**small), solver=low_flicker, calibration=_SPARE_RANGE),
            _FLOOR,
            ("lab100",),
        ),
    }


def _question(name: str, keys: dict[str, float], seed: int) -> list[Any]:
    """What the client's script is sent for one loading of a case."""
    if name in _PLANS:
        shot = _plan_case(*_PLANS[name], seed)
    else:
        shot = lab_shot("lab1024" if name == _SECOND_ROUND else name, seed)
    lost = _LOST if name == _SECOND_ROUND else 0
    return [*(array.tolist() for array in shot), keys, name in LAB_TASKS, lost]


def _plan_case(side: int, filling: float, target_side: int, stretch: float, seed: int) -> Shot:
    occupied = np.random.default_rng(seed).permutation(side**2) < round(filling * side**2)
    pitch_um = 5.0
    off_axis_um = np.array(
        [pitch_um / 4, pitch_um / 4, 0]
    )  # so that no trap is on the zeroth order
    sites_um, targets_um = square(side, pitch_um), square(target_side, stretch * pitch_um)
    return Shot(sites_um + off_axis_um, occupied, targets_um + off_axis_um)


def _summary(ours: list[Row], theirs: list[Row] | None, whole: bool) -> Row:
    row: Row = {}
    for key in ("shot_ms", "first_mask_ms", "plan_ms", "frames") if whole else ("plan_ms",):
        row[key] = float(np.median([figures[key] for figures in ours]))
    for key in ("floor", "end_uniformity") if whole else ():
        row[key] = min((f[key] for f in ours if f[key] is not None), default=None)
    if theirs:
        ratios = {"times_sooner": "shot_ms", "planned_times_sooner": "plan_ms"}
        for ratio, key in (ratios if whole else {"times_sooner": "plan_ms"}).items():
            row[ratio] = measuring.typical_ratio(
                *([[f[key]] for f in run] for run in (theirs, ours))
            )
    return row
