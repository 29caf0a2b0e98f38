"""Gains from a measurement of the traps' depths."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from slmserver.arrays import Complexes, Floats
from slmserver.solver.divergence import Measurement, divergence_warnings
from slmserver.solver.frame import Frame
from slmserver.solver.solver import Solver
from slmserver.solver.traps import TrapError, one_each, refuse

# In amplitude. A wrong measurement, such as that of an empty trap, must not cost the others theirs.
_LARGEST_STEP, _LARGEST_GAIN = 1.25, 2.0


@dataclass(frozen=True, eq=False)
class Correction:
    """The outcome of feedback, and what the next on the same traps compares with."""

    frame: Frame
    warnings: list[str]
    last: Measurement
    best: Measurement


def correct(
    solver: Solver, frame: Frame, intensities: Any, strength: float, previous: Correction | None
) -> Correction:
    """Solve a frame's traps with new gains, from an intensity or a light shift for each.

    A gain is for what the solver cannot see. So the unevenness that it knows of, such as a boost,
    is taken out of the measurement, since solving again removes it. What an earlier correction's
    own frame still has is there to stay, and counts.
    """
    gains = np.ones(len(frame.ids)) if frame.aim.gains is None else frame.aim.gains
    errors = _errors(frame, intensities)
    spread = float(np.tanh(np.nanmax(errors) - np.nanmin(errors)))
    if not previous or previous.frame is not frame:
        errors -= _known_errors(frame, solver.measured(frame).field)
    now = Measurement(gains, errors, spread)
    known, logs = ~np.isnan(now.errors), np.log(gains)
    steps = -strength * (now.errors[known] - now.errors[known].mean())
    wanted = logs[known] + steps
    logs[known] += steps.clip(-np.log(_LARGEST_STEP), np.log(_LARGEST_STEP))
    logs = logs.clip(-np.log(_LARGEST_GAIN), np.log(_LARGEST_GAIN))
    limited = np.count_nonzero(~np.isclose(logs[known], wanted))
    warnings, best = [f"the correction of {limited} traps was limited"] * bool(limited), now
    if previous and _same_traps(previous.frame, frame):
        warnings += divergence_warnings(frame.positions_um, previous.best, previous.last, now)
        best = min(now, previous.best, key=lambda measurement: measurement.spread)
    return Correction(solver.solve_again(frame, np.exp(logs)), warnings, now, best)


def back_to_best(solver: Solver, frame: Frame, previous: Correction | None) -> Correction:
    """Solve a frame's traps with the gains that gave the least spread."""
    if previous is None or not _same_traps(previous.frame, frame):
        raise TrapError("best", "these are not the traps of the latest feedback; use clear instead")
    best = previous.best
    return Correction(solver.solve_again(frame, best.gains), [], best, best)


def _errors(frame: Frame, intensities: Any) -> Floats:
    """The log of each measured amplitude over the requested one; NaN for a trap that is skipped."""
    measured = one_each("intensities", intensities, len(frame.ids)).astype(float)
    known = ~np.isnan(measured) & (frame.aim.wanted > 0)
    refuse("intensities", measured, np.isinf(measured), "is not a finite number")
    # A light shift is in proportion to the depth, with the sign of the detuning.
    sign = -1 if 2 * np.count_nonzero(measured[known] < 0) > np.count_nonzero(known) else 1
    problem = f"is not {'positive' if sign > 0 else 'negative like the others'}"
    refuse(
        "intensities", measured, known & ~(sign * measured > 0), f"{problem}; send NaN to skip it"
    )
    if np.count_nonzero(known) < 2:
        raise TrapError("intensities", "must have a value for at least two lit traps")
    errors = np.full(len(measured), np.nan)
    errors[known] = np.log(sign * measured[known]) / 2 - np.log(frame.amplitudes[known])
    return errors


def _known_errors(frame: Frame, field: Complexes) -> Floats:
    """The log of each computed amplitude over the wanted one."""
    return np.log(np.maximum(np.abs(field), 1e-300) / np.maximum(frame.aim.wanted, 1e-300))


def _same_traps(one: Frame, other: Frame) -> bool:
    return all(map(np.array_equal, one.aim.traps, other.aim.traps))
