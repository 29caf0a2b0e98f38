"""`slmserver bench shot`: streamed shots on a lab's optics, and planning alone.

Every daemon gets the same loadings, in turns, from the same script.
"""

from collections.abc import Callable, Iterable
from contextlib import ExitStack
from functools import partial
from typing import Any

import numpy as np
from rich.progress import Progress

from slmserver.benchmarks import measuring
from slmserver.benchmarks.installations import scripted
from slmserver.motion.tasks import LAB_OPTICS, LAB_TASKS, Shot, lab_shot, square
from slmserver.optics import Optics

_FLOOR = 0.6
_SPARE_RANGE = {"two_pi_grey": 196, "top_grey": 255}  # 1.3 waves
# The loading array's side and filling, and the target array's side and pitch over the former's.
_PLANS = {
    "36 x 36 into 32 x 32": (36, 0.79, 32, 1.0),
    "127 x 127 into 101 x 101": (127, 0.75, 101, 1.26),
}

# Another installation runs this too, so it may use only what every release has.
_CLIENT = """
import json, sys, time, numpy, slmclient
with slmclient.Client(*json.loads(input())) as client:
    print([], flush=True)
    loaded_um = None
    for line in sys.stdin:
        sites_um, occupied, targets_um, keys, to_the_end = json.loads(line)
        if sites_um != loaded_um:
            client.set_traps(loaded_um := sites_um)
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
Shoot = Callable[[Shot, bool], Row]  # a loading, and whether to wait for the end of its move


def bench_lab_shots(
    rounds: int,
    backend: str,
    seed: int,
    progress: Progress,
    against: str | None,
    optics: Optics = LAB_OPTICS,
    names: Iterable[str] = (*LAB_TASKS, *_PLANS),
) -> dict[str, list[Row]]:
    """Two tables. Times and frames are medians, and the other figures are the worst."""
    plain = measuring.config_text(optics, solver={"backend": backend})
    quick = measuring.config_text(
        optics, solver={"backend": backend, "low_flicker": True}, calibration=_SPARE_RANGE
    )
    tables: dict[str, list[Row]] = {"lab_shots": [], "planning": []}
    with ExitStack() as stack:

        def start(python: str | None, config: str, **keys: float) -> Shoot:
            return partial(_shoot, stack.enter_context(scripted(python, config, _CLIENT)), keys)

        daemons = {"other": start(against, plain)} if against else {}
        daemons |= {"default": start(None, plain), "floor": start(None, quick, floor=_FLOOR)}
        for name in names:
            whole = name in LAB_TASKS
            turns: dict[str, list[Row]] = {way: [] for way in daemons if whole or way != "floor"}
            for turn in progress.track(range(rounds + 1), description=name):
                # An extra loading goes first and is not counted, as a lab's first shot is not.
                number = seed + (turn - 1) % (rounds + 1)
                shot = lab_shot(name, number) if whole else _plan_case(*_PLANS[name], number)
                for way, figures in turns.items():
                    figures.append(daemons[way](shot, whole))
            counted = {way: figures[1:] for way, figures in turns.items()}
            tables["lab_shots" if whole else "planning"] += [
                {"case": name, "daemon": way, **_summary(figures, counted.get("other"), whole)}
                for way, figures in counted.items()
            ]
    return tables


def _shoot(ask: Callable[[Any], Row], keys: dict[str, float], shot: Shot, whole: bool) -> Row:
    return ask([*(array.tolist() for array in shot), keys, whole])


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
        ratios = {"times_sooner": "shot_ms", "times_fewer_frames": "frames"}
        for ratio, key in (ratios if whole else {"times_sooner": "plan_ms"}).items():
            row[ratio] = measuring.typical_ratio(
                *([[f[key]] for f in run] for run in (theirs, ours))
            )
    return row
