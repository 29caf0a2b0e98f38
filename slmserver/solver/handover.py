"""What one frame hands to the next, trap by trap."""

from typing import NamedTuple

import numpy as np

from slmserver.arrays import Floats, Integers
from slmserver.optics import Optics
from slmserver.solver import spacing
from slmserver.solver.frame import Frame, Spots
from slmserver.solver.goal import Goal
from slmserver.solver.methods import Start, unit
from slmserver.solver.traps import Traps


class Match(NamedTuple):
    """Traps with the same id: their places in this frame and in the last, and how far they go."""

    now: Integers
    before: Integers
    steps: Floats  # in spot widths


def match_traps(optics: Optics, last: Frame | None, traps: Traps) -> Match:
    if last is None:
        return Match(np.empty(0, int), np.empty(0, int), np.empty(0))
    if np.array_equal(traps.ids, last.ids):
        same = np.arange(len(traps.ids))
        return Match(
            same, same, spacing.in_spot_widths(optics, traps.positions_um - last.positions_um)
        )
    _, now, before = np.intersect1d(traps.ids, last.ids, assume_unique=True, return_indices=True)
    offsets_um = traps.positions_um[now] - last.positions_um[before]
    return Match(now, before, spacing.in_spot_widths(optics, offsets_um))


def lit_in_both(match: Match, last: Frame | None, goal: Goal) -> Match:
    """The matched traps that could be carrying an atom."""
    if last is None:
        return match
    lit = (goal.trap_amplitudes[match.now] > 0) & (last._spots.amplitudes[match.before] > 0)
    return Match(match.now[lit], match.before[lit], match.steps[lit])


def hand_over(last: Frame | None, goal: Goal, match: Match, seed: int) -> Start:
    traps, parked = len(goal.trap_amplitudes), np.arange(goal.parking_spots)
    count = traps + len(parked)
    spots = Spots(np.zeros(count), np.zeros(count, complex), np.zeros(count, complex))
    changed, dark = True, np.ones(count, bool)
    if last is not None:
        now = np.concatenate([match.now, traps + parked])
        before = np.concatenate([match.before, len(last.ids) + parked])
        spots.amplitudes[now] = last._spots.amplitudes[before]
        spots.drive[now] = last._spots.drive[before]
        spots.field[now] = last._spots.field[before]
        dark = spots.amplitudes == 0
        if len(match.now) == traps == len(last.ids) and not match.steps.any():
            was = spots.amplitudes[:traps]
            changed = not np.allclose(was / np.sqrt(np.sum(was**2)), goal.trap_amplitudes, 1e-9, 0)
    phases = unit(spots.field)
    if dark.any():
        # A generator of its own, so that a refused or failed request leaves no trace.
        rng = np.random.default_rng([seed, len(match.now)])
        phases[dark] = np.exp(2j * np.pi * rng.random(np.count_nonzero(dark)))
    return Start(goal, spots, phases, last.mask if last else None, changed)
