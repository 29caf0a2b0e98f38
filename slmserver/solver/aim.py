"""What a frame aims at: all that is known of it before it is solved."""

from typing import NamedTuple

import numpy as np

from slmserver.arrays import Complexes, Floats, Integers
from slmserver.backends.base import Request
from slmserver.compiling import REAL, REALS, WHOLE, WHOLES, taking
from slmserver.solver.figures import efficiency, uniformity
from slmserver.solver.matching import Match
from slmserver.solver.spacing import JUMP, LONGEST_STEP
from slmserver.solver.traps import Traps

_DARK = 1e-6  # an amplitude this far under the largest is lost in single-precision rounding


class Aim(NamedTuple):
    """The spots are the traps, followed by parking spots that take the surplus light."""

    traps: Traps
    gains: Floats | None
    share: float  # of the light, for the traps
    request: Request
    origin: Integers  # each spot's place in the last frame, or -1
    steps: Floats  # in spot widths, of the traps that are lit in both frames; -1 for other spots
    carried: int  # how many those are
    too_far: int  # and how many of them go too far to carry an atom
    new_pattern: bool  # most lit traps have nothing in common with the last frame

    def shortfall(self, field: Complexes) -> float:
        """How far a field is from the aim: the lack of uniformity, plus any error in the share."""
        at_traps = field[: len(self.traps.ids)]
        unheld = abs(efficiency(at_traps) - self.share) if len(field) > len(at_traps) else 0
        return 1 - uniformity(field, self.request.amplitudes) + unheld


def take_aim(
    traps: Traps, gains: Floats | None, share: float, parking_spots: int,
    match: Match, was: Floats, moving: bool, seed: int,
) -> Aim:  # fmt: skip
    """`was` has the amplitudes of the last frame's spots."""
    values, origin, dark, carried, too_far, new_pattern = _aim(
        traps.amplitudes, was[:0] if gains is None else gains, share, parking_spots,
        match.origin, match.steps, was, float(moving),
    )  # fmt: skip
    amplitudes, parked, moves, shares, steps = values
    phases = np.ones(len(origin), complex)
    if dark:
        # A generator of its own, so that a refused or failed request leaves no trace.
        rng = np.random.default_rng([seed, int(np.sum(match.origin >= 0))])
        phases[np.append(was, 0)[origin] == 0] = np.exp(2j * np.pi * rng.random(dark))
    request = Request(amplitudes, parked, phases, moves, shares)
    return Aim(traps, gains, share, request, origin, steps, carried, too_far, new_pattern)


@taking(REALS, REALS, REAL, WHOLE, WHOLES, REALS, REALS, REAL)
def _aim(
    given: Floats, gains: Floats, share: float, parking: int,
    matched: Integers, matched_steps: Floats, was: Floats, moving: float,
) -> tuple[Floats, Integers, int, int, int, bool]:  # fmt: skip
    traps, count, most, total = len(given), len(given) + parking, 0.0, 0.0
    values, origin = np.zeros((5, count)), np.empty(count, np.int64)
    amplitudes, parked, steps = values[0], values[1], values[4]
    for trap in range(traps):
        most = max(most, given[trap])
    for trap in range(traps):
        if given[trap] / most >= _DARK:
            amplitudes[trap] = given[trap] / most * (gains[trap] if len(gains) else 1.0)
            total += amplitudes[trap] ** 2
    scale, dark, lit, carried, staying, too_far = 1 / np.sqrt(total), 0, 0, 0, 0, 0
    for spot in range(count):
        if spot < traps:
            origin[spot], amplitudes[spot] = matched[spot], amplitudes[spot] * scale
        else:
            origin[spot] = len(was) - count + spot if len(was) else -1
            parked[spot] = 1 / np.sqrt(parking)
        values[2, spot], values[3, spot], steps[spot] = moving, share, -1.0
        lit += amplitudes[spot] > 0
        if origin[spot] < 0 or was[origin[spot]] == 0:
            dark += 1
        elif amplitudes[spot] > 0:
            steps[spot], carried = matched_steps[spot], carried + 1
            staying, too_far = (
                staying + (steps[spot] <= JUMP),
                too_far + (steps[spot] > LONGEST_STEP),
            )
    return values, origin, dark, carried, too_far, 2 * staying < lit
