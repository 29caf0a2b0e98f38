"""One move at several step sizes: what a shorter move time costs in atoms."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from slmserver.analysis.judging import Judge, Move, Stage
from slmserver.motion.plan import usual_step_um

_TIMES_THE_USUAL = (0.5, 1.0, 1.5, 2.0, 2.5, 3.0)  # the last is wide enough to split a trap
_MOST_TRAPS, _MOST_ATOMS = 16, 128


def sweep_steps(
    judge: Judge, plan: Callable[[float], Move], atoms_per_trap: int, stage: Stage
) -> list[dict[str, Any]]:
    """The figures of the move that `plan` makes for each step_um, all with the same atoms."""
    judge = replace(
        judge,
        models=(judge.model,),
        traps=min(judge.traps, _MOST_TRAPS),
        atoms_per_trap=judge.atoms_per_trap or min(atoms_per_trap, _MOST_ATOMS),
    )
    rows: list[dict[str, Any]] = []
    for factor in _TIMES_THE_USUAL:
        step_um = float(f"{factor * usual_step_um(judge.optics):.3g}")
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
