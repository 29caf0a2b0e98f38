"""The paper's tasks, run with WGS, the published WPGS and the default method on the same paths.

The paper leaves some things open, and these are the choices here:

- The loaded sites are seeded, and the assignment has the least sum of squared distances.
- All methods start from one converged hologram, and their masks have 8 bits.
- WGS starts each frame from the last mask, and fixes the phases for the last 6 of 26 iterations.
  Starting afresh would make the phase steps seven times the paper's or more, and some trap dark.
- WPGS never relaxes its weights.
- Lost atoms do not count in the heating.
- The paper gives 10 us as both the length and the time constant of a refresh. Here that time
  constant is stretched, so that the pixels arrive in 10 us.

The paper gives atoms to every trap, so unlike a sample it can see a loss that is confined to one.
"""

from collections.abc import Iterator
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from slmserver.analysis import published
from slmserver.analysis.judging import Judge, Move, Stage, Verdict
from slmserver.analysis.quality import move_quality
from slmserver.analysis.replay import Shown
from slmserver.analysis.response import Response
from slmserver.motion.tasks import TASKS, Task, make_task
from slmserver.solver import Calibration, Optics, Solver

METHODS = ("wgs", "wpgs", "default")

# How much the heating hangs on what the paper leaves open, or idealises.
VARIANTS = {
    "steady_ramp": ("short_way", Response(refresh_ms=0.01, rise_ms=1e6, fall_ms=1e6)),
    "settled": ("short_way", replace(published.RESPONSE, refresh_ms=0.05)),
    "grey_range": ("grey_range", published.RESPONSE),
}
_ATOMS_IN_A_VARIANT = 128
_BACKEND = "cpu"  # also where there is a GPU, so that figures compare between computers


def paper_judge(traps: int, atoms_per_trap: int | None, seed: int) -> Judge:
    return Judge(
        optics=Optics(),
        calibration=Calibration(),
        response=published.RESPONSE,
        atoms=published.ATOMS,
        model="short_way",
        traps=traps,
        atoms_per_trap=atoms_per_trap or published.ATOMS_PER_TRAP,
        seed=seed,
        equal_depths=True,
    )


def minimal_task() -> Task:
    """3 x 3 traps 5 um apart, whose middle row goes 2 um along a diagonal in ten steps."""
    start_um = np.array([(x, y, 0.0) for y in (-5, 0, 5) for x in (-5, 0, 5)])
    move_um = np.outer(start_um[:, 1] == 0, [np.sqrt(2), -np.sqrt(2), 0])
    return Task(np.linspace(start_um, start_um + move_um, 11), np.ones(9))


def reproduce(name: str, judge: Judge, stage: Stage) -> tuple[dict[str, Any], dict[str, Verdict]]:
    """The contents of results.json, and each method's verdict."""
    task = minimal_task() if name == "minimal" else make_task(name, judge.seed)
    verdicts = {method: _run(task, method, judge, method, stage) for method in METHODS}
    results = {"task": name, "settings": judge.settings(verdicts["default"].replay)}
    for method, verdict in verdicts.items():
        figures = _compared(verdict.figures, published.FIGURES[name].get(method, {}))
        figures["variants"] = _variants(verdict, judge, method, stage)
        if name == "3d":
            figures["layers"] = list(_layers(verdict, judge.model, method))
        results[method] = figures
    return results, verdicts


def reproduce_gaussian(judge: Judge, stage: Stage) -> dict[str, Any]:
    """Every task in every beam, without atoms. A method's figures are its worst."""
    runs: dict[str, list[dict[str, Any]]] = {method: [] for method in METHODS}
    for name in TASKS:
        task = make_task(name, judge.seed)
        for number, radius in enumerate(published.BEAM_RADII):
            radius_mm = radius * judge.optics.width * judge.optics.pitch_um / 2e3
            lit = replace(judge, optics=replace(judge.optics, beam_radius_mm=radius_mm), models=())
            for method in METHODS:
                verdict = _run(task, method, lit, f"{name}, R = {radius}, {method}", stage)
                q_min = published.GAUSSIAN_Q_MIN.get((name, method))
                figures = _compared(verdict.figures, {"q_min": q_min[number]} if q_min else {})
                runs[method].append({"task": name, "beam_radius": radius, **figures})
    results = {"task": "gaussian", "settings": {"seed": judge.seed, "optics": asdict(judge.optics)}}
    for method, rows in runs.items():
        worst = {
            key: (min if key.endswith("_min") else max)(row[key] for row in rows)
            for key in verdict.figures
        }
        results[method] = worst | {"runs": rows}
    return results


def _run(task: Task, method: str, judge: Judge, label: str, stage: Stage) -> Verdict:
    solver = Solver(judge.optics, method=method, backend=_BACKEND)
    frames = (solver.update(positions_um, task.amplitudes) for positions_um in task.frames_um)
    shown = (Shown(f.mask, f.positions_um, f.amplitudes, f.field, f.efficiency) for f in frames)
    move = Move(shown, len(task.frames_um) - 1, task.frames_um[0], task.frames_um[-1])
    return judge.judge(move, label, stage)


def _compared(figures: dict[str, Any], paper: dict[str, Any]) -> dict[str, Any]:
    common = [key for key in paper if figures.get(key) is not None]
    difference = {key: figures[key] - paper[key] for key in common}
    return figures | {"published": paper, "difference": difference}


def _variants(verdict: Verdict, judge: Judge, method: str, stage: Stage) -> dict[str, Any]:
    # With one time constant the wells depend on the progress alone, so the replay serves all.
    seen, outcomes = verdict.replay, {}
    advance = stage(f"{method}: variants", len(VARIANTS) * len(seen.sample))
    count = min(verdict.figures["atoms_per_trap"], _ATOMS_IN_A_VARIANT)
    for name, (model, response) in VARIANTS.items():
        varied = replace(judge, model=model, response=response, atoms_per_trap=count)
        outcomes[name] = asdict(varied.carry(seen, advance).outcome(seen.fields.shape[1]))
    return outcomes


def _layers(verdict: Verdict, model: str, method: str) -> Iterator[dict[str, Any]]:
    seen, planes_um = verdict.replay, verdict.replay.positions_um[0, :, 2]
    for z_um in np.unique(planes_um).tolist():
        inside = planes_um == z_um
        count, sampled = int(inside.sum()), inside[seen.sample]
        figures = {
            "z_um": z_um,
            "q_min": move_quality(seen.fields[:, inside], np.ones(count)).q_min,
            "split_traps": {model: int(seen.transients[model].split[inside].sum())},
        }
        if verdict.ensemble and sampled.any():
            figures |= asdict(verdict.ensemble.outcome(count, sampled))
        yield _compared(figures, published.LAYERS.get(method, {}).get(z_um, {}))
