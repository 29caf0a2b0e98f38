"""One move at several step sizes: what a shorter move time costs in atoms."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from slmserver.analysis.judging import Judge, Move, Stage, Verdict
from slmserver.motion.plan import usual_step_um
from slmserver.solver import spacing

_TIMES_THE_USUAL = (0.5, 1.0, 1.5, 2.0, 2.5, 3.0)  # the last is wide enough to split a trap
_MOST_TRAPS, _MOST_ATOMS = 16, 128


def sweep_steps(
    judge: Judge, plan: Callable[[float], Move], verdict: Verdict, stage: Stage
) -> list[dict[str, Any]]:
    """The figures of the move that `plan` makes for each step_um. `verdict` is of that move."""
    judge = replace(
        judge,
        models=(judge.model,),
        traps=min(judge.traps, _MOST_TRAPS),
        atoms_per_trap=judge.atoms_per_trap or min(verdict.figures["atoms_per_trap"], _MOST_ATOMS),
    )
    # A spot is longer than wide, so a move along z bears longer steps.
    optics, paths_um = judge.optics, np.subtract(*verdict.replay.positions_um[[-1, 0]])
    as_if_sideways_um = spacing.in_spot_widths(optics, paths_um).max() * optics.spot_width_um.min()
    stretch = np.linalg.norm(paths_um, axis=1).max() / as_if_sideways_um if paths_um.any() else 1
    rows: list[dict[str, Any]] = []
    for factor in _TIMES_THE_USUAL:
        step_um = float(f"{factor * max(1, int(stretch)) * usual_step_um(optics):.3g}")
        move = plan(step_um)
        if rows and move.refreshes == rows[-1]["refreshes"]:  # so short that it is the same move
            continue
        figures = judge.judge(move, f"step of {step_um:g} um", stage).figures
        move_time_ms = move.refreshes * judge.response.refresh_ms
        rows.append(
            {"step_um": step_um, "refreshes": move.refreshes, "move_time_ms": move_time_ms}
            | figures
        )
    return rows
