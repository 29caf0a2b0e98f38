"""Which trap of the last frame each new one is, and the request that follows from it."""

import math
from typing import NamedTuple

import numpy as np

from slmserver.arrays import Floats, Integers
from slmserver.backends.base import Request
from slmserver.optics import Optics
from slmserver.solver import spacing
from slmserver.solver.frame import Frame
from slmserver.solver.goal import Goal
from slmserver.solver.traps import Traps

_SAME_UM = 1e-9


class Match(NamedTuple):
    """Traps with the same id: their places in this frame and in the last, and how far they go."""

    now: Integers
    before: Integers
    steps: Floats  # in spot widths
    rigid: bool = False  # the same traps and depths, at most shifted as a whole


def match_traps(optics: Optics, last: Frame | None, traps: Traps) -> Match:
    if last is None:
        return Match(np.empty(0, int), np.empty(0, int), np.empty(0))
    now: Integers
    before: Integers
    if np.array_equal(traps.ids, last.ids):
        now = before = np.arange(len(traps.ids))
        offsets_um = traps.positions_um - last.positions_um
    else:
        _, now, before = np.intersect1d(traps.ids, last.ids, True, return_indices=True)
        offsets_um = traps.positions_um[now] - last.positions_um[before]
    rigid = (
        len(now) == len(traps.ids) == len(last.ids)
        and math.dist(offsets_um[0], offsets_um[-1]) < _SAME_UM  # which mostly spares the rest
        and np.abs(offsets_um - offsets_um[0]).max() < _SAME_UM
    )
    if rigid:
        relative = [x / x.max() for x in (traps.amplitudes[now], last.amplitudes[before])]
        rigid = np.allclose(relative[0], relative[1], rtol=1e-9, atol=0)
    return Match(now, before, spacing.in_spot_widths(optics, offsets_um), rigid)


def lit_in_both(match: Match, last: Frame | None, goal: Goal) -> Match:
    """The matched traps that could be carrying an atom."""
    if last is None or (goal.trap_amplitudes.all() and last.handover.spots.amplitudes.all()):
        return match
    lit = (goal.trap_amplitudes[match.now] > 0) & (last.handover.spots.amplitudes[match.before] > 0)
    return Match(match.now[lit], match.before[lit], match.steps[lit], match.rigid)


def make_request(
    last: Frame | None, goal: Goal, match: Match, seed: int
) -> tuple[Integers, Request]:
    """Each spot's place in the last frame, or -1, and the request for a rule."""
    traps, parking = len(goal.trap_amplitudes), goal.parking_spots
    count = traps + parking
    origin, was, moving = np.full(count, -1), np.zeros(count), True
    if last is not None:
        origin[match.now], origin[traps:] = match.before, len(last.ids) + np.arange(parking)
        was = np.append(last.handover.spots.amplitudes, 0)[origin]
        moving = not match.rigid or goal.share != last.handover.share
    phases, dark = np.ones(count, complex), was == 0
    if dark.any():
        # A generator of its own, so that a refused or failed request leaves no trace.
        rng = np.random.default_rng([seed, len(match.now)])
        phases[dark] = np.exp(2j * np.pi * rng.random(np.count_nonzero(dark)))
    amplitudes, parked = np.zeros((2, count))
    amplitudes[:traps], parked[traps:] = goal.trap_amplitudes, max(parking, 1) ** -0.5
    return origin, Request(
        amplitudes, parked, phases, np.full(count, float(moving)), np.full(count, goal.share)
    )
