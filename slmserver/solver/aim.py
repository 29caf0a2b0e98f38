"""What a frame aims at: all that is known of it before it is solved."""

from typing import NamedTuple

import numpy as np

from slmserver.arrays import Bools, Complexes, Floats, Integers
from slmserver.backends.base import Setpoint
from slmserver.compiling import REAL, REALS, WHOLE, WHOLES, taking
from slmserver.solver.figures import efficiency, uniformity
from slmserver.solver.matching import Match
from slmserver.solver.spacing import JUMP, LONGEST_STEP
from slmserver.solver.traps import Traps

_DARK = 1e-6  # an amplitude this far under the largest is lost in single-precision rounding


class Order(NamedTuple):
    """What is asked of one frame."""

    traps: Traps
    efficiency: float | None = None  # in place of hold_efficiency
    gains: Floats | None = None  # from feedback; with None, each trap keeps its own
    boosts: Floats | None = None  # with None, low_flicker takes them from this frame's step
    watched: Bools | None = None  # the traps whose uniformity counts, if not all
    uniformity: float = 0.0  # to be reached with more iterations, if need be
    at_rest: bool = False  # the traps will stay, so the frame is to be as even as it can
    iterations: int = 0  # in place of the method's, on the host


class Aim(NamedTuple):
    """The spots are the traps, followed by parking spots that take the surplus light.

    Back ends know only point pixels. On real ones, each spot's field is theirs times its factor.
    """

    order: Order  # with its gains and boosts worked out
    share: float  # of the light, for the traps
    amplitudes: Floats  # of the real light
    request: Setpoint
    origin: Integers  # each spot's place in the last frame, or -1
    steps: Floats  # in spot widths, of the traps that are lit in both frames; -1 for other spots
    carried: int  # how many those are
    too_far: int  # and how many of them go too far to carry an atom
    new_pattern: bool  # most lit traps have nothing in common with the last frame
    factors: Complexes | None = None
    exact: bool = False  # the factors are this very mask's, with crosstalk

    @property
    def traps(self) -> Traps:
        return self.order.traps

    @property
    def watched(self) -> Floats:
        """The request's amplitudes, with zeros where uniformity does not count."""
        amplitudes, watched = self.request.amplitudes, self.order.watched
        return amplitudes if watched is None else amplitudes * np.resize(watched, len(amplitudes))

    def through(self, factors: Complexes) -> "Aim":
        amplitudes = self.amplitudes / np.abs(factors)
        needed = np.sum(amplitudes**2)
        share = np.full(len(factors), min(self.share * needed, 1.0))
        request = self.request._replace(amplitudes=amplitudes / np.sqrt(needed), share=share)
        return self._replace(request=request, factors=factors)

    def measured(self, real_field: Complexes, field: Complexes) -> "Aim":
        """With the factors that turn a mask's `field` into its real one."""
        factors = real_field / np.where(field != 0, field, 1)
        return self.through(np.where(factors != 0, factors, 1))._replace(exact=True)

    def shortfall(self, field: Complexes) -> float:
        """How far a field is from the request: the lack of uniformity, and any error in share."""
        at_traps, share = field[: len(self.traps.ids)], self.request.share[0]
        unheld = abs(efficiency(at_traps) - share) if len(field) > len(at_traps) else 0
        return 1 - uniformity(field, self.request.amplitudes) + unheld


def take_aim(
    order: Order, share: float, parking_spots: int,
    match: Match, was: Floats, moving: bool, seed: int,
) -> Aim:  # fmt: skip
    """`was` has the amplitudes of the last frame's spots."""
    traps, gains = order.traps, order.gains
    if order.boosts is not None:
        gains = order.boosts if gains is None else gains * order.boosts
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
    request = Setpoint(amplitudes, parked, phases, moves, shares)
    return Aim(order, share, amplitudes, request, origin, steps, carried, too_far, new_pattern)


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
