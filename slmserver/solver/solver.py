"""From one frame to the next: match the traps by id, run a method, and judge the result."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from slmserver.arrays import Complexes, Floats, Integers
from slmserver.backends import create_backend
from slmserver.optics import Calibration, Optics
from slmserver.solver import figures, methods, spacing
from slmserver.solver.frame import Frame, Spots
from slmserver.solver.goal import Goal
from slmserver.solver.methods import Solution, Start
from slmserver.solver.traps import TrapError, Traps, check_positions, check_traps

# The rule and its usual number of iterations.
METHODS = {"default": (methods.default, 5), "wpgs": (methods.wpgs, 5), "wgs": (methods.wgs, 26)}

_WORTH_A_NEW_MASK = 1e-3  # the gain in uniformity, when the request has not changed
_POOR_UNIFORMITY = 0.9
_HELD = 0.99


class _Match(NamedTuple):
    """The traps that two frames share."""

    now: Integers
    before: Integers
    lit: Integers  # places in `now` and `before` of those that are lit in both
    steps: Floats  # in spot widths


class Solver:
    """Turns trap positions into masks, each in phase with the one before.

    `method` is "default", "wpgs" (the published update) or "wgs"; `iterations` defaults to the
    method's own. `backend` is "auto", "cpu" or "direct", and `threads` limits the cpu back end.
    `seed` fixes the phases that new traps start from. With `hold_efficiency` the traps get that
    share of the light and the rest goes to spots at `parking_um`. Bad settings raise ValueError.

    One thread at a time may use a solver.
    """

    def __init__(
        self,
        optics: Optics | None = None,
        *,
        calibration: Calibration | None = None,
        method: str = "default",
        iterations: int | None = None,
        backend: str = "auto",
        threads: int | None = None,
        seed: int = 0,
        hold_efficiency: float | None = None,
        parking_um: ArrayLike | Sequence[Sequence[float]] | None = None,
    ) -> None:
        if method not in METHODS:
            raise ValueError(f"method must be one of {', '.join(METHODS)}, not {method!r}")
        for name, value, least in ("iterations", iterations, 1), ("threads", threads, 1), ("seed", seed, 0):
            if value is not None and not (isinstance(value, int | np.integer) and value >= least):
                raise ValueError(f"{name} must be a whole number from {least} up, not {value!r}")
        self._optics = optics or Optics()
        self._update, usual_iterations = METHODS[method]
        self._iterations = iterations or usual_iterations
        self._seed = seed
        self._hold_efficiency = hold_efficiency
        self._parking_um = self._check_parking(parking_um)
        self._backend = create_backend(backend, self._optics, calibration or Calibration(), threads)
        #: The frame that the next update starts from. Set it to go back, or to None to start cold.
        self.frame: Frame | None = None

    @property
    def backend(self) -> str:
        """The name of the back end in use."""
        return self._backend.name

    def update(
        self,
        positions_um: ArrayLike,
        amplitudes: ArrayLike | None = None,
        ids: ArrayLike | None = None,
    ) -> Frame:
        """Solve the next frame for N x 2 or N x 3 positions.

        `amplitudes` are relative field amplitudes. A trap keeps its phase by id, and ids default
        to 0..N-1. Unusable traps raise TrapError. After any error `frame` is as it was.
        """
        traps = check_traps(self._optics, positions_um, amplitudes, ids)
        spots_um = np.concatenate([traps.positions_um, self._parking_um])
        warnings = self._check_spacing(spots_um, len(traps.ids))
        goal = Goal(traps.relative_amplitudes(), len(self._parking_um), self._hold_efficiency or 1)
        match = self._match(traps, goal)
        solution = self._solve(spots_um, goal, match)
        if not np.isfinite(solution.spots.field).all():
            raise FloatingPointError("the solver produced a field that is not finite")
        self.frame = self._judge(traps, goal, match, solution, warnings)
        return self.frame

    def _check_parking(self, parking_um: object) -> Floats:
        if self._hold_efficiency is None:
            return np.empty((0, 3))
        if not 0 < self._hold_efficiency < 1:
            raise ValueError(f"hold_efficiency must be between 0 and 1, not {self._hold_efficiency}")
        if self._update is not methods.default:
            raise ValueError('hold_efficiency works with method "default" only')
        if parking_um is None:
            raise ValueError("hold_efficiency needs parking_um, the places for the surplus light")
        spots_um = check_positions(self._optics, parking_um, "parking_um")
        if pair := spacing.closest_pair(self._optics, spots_um):
            raise ValueError(f"parking_um: spots {pair[0]} and {pair[1]} overlap")
        return spots_um

    def _check_spacing(self, spots_um: Floats, traps: int) -> list[str]:
        pair = spacing.closest_pair(self._optics, spots_um)
        if pair is None:
            return []
        first, second, distance = pair
        trap, other = second, f"trap {first}"
        if second >= traps:
            trap, other = first, f"parking spot {second - traps}"
        if distance < spacing.COINCIDENT:
            place = ", ".join(f"{value:g}" for value in spots_um[trap])
            raise TrapError("positions_um", f"coincides with {other}, at ({place}) um", trap)
        return [f"trap {trap} overlaps {other}: they are {distance:.2f} spot widths apart"]

    def _match(self, traps: Traps, goal: Goal) -> _Match:
        last = self.frame
        if last is None:
            none = np.empty(0, int)
            return _Match(none, none, none, np.empty(0))
        if np.array_equal(traps.ids, last.ids):
            now = before = np.arange(len(traps.ids))
        else:
            _, now, before = np.intersect1d(traps.ids, last.ids, True, return_indices=True)
        lit = np.flatnonzero(goal.trap_amplitudes[now] * last._spots.amplitudes[before])
        offsets_um = traps.positions_um[now] - last.positions_um[before]
        return _Match(now, before, lit, spacing.in_spot_widths(self._optics, offsets_um))

    def _solve(self, spots_um: Floats, goal: Goal, match: _Match) -> Solution:
        light = self._backend.plan(spots_um)
        start = self._start(goal, match)
        new = np.ones(len(spots_um), bool)
        new[match.now] = False
        if self.frame is None or len(match.lit) == 0:
            return methods.converge(light, start, free=np.ones_like(new))
        if self._update is not methods.default:
            return self._update(light, start, self._iterations)
        staying = np.count_nonzero(match.steps[match.lit] <= spacing.JUMP)
        if 2 * staying < np.count_nonzero(goal.trap_amplitudes):
            # This is a new pattern, not a move, and there is too little to start from.
            return methods.converge(light, start, free=new)
        solution = methods.default(light, start, self._iterations)
        if not start.moving and not self._improves(goal, start.last.field, solution.spots.field):
            return Solution(self.frame.mask, start.last, solution.iterations)
        return solution

    def _start(self, goal: Goal, match: _Match) -> Start:
        traps, parked = len(goal.trap_amplitudes), np.arange(goal.parking_spots)
        count = traps + len(parked)
        last = Spots(np.zeros(count), np.zeros(count, complex), np.zeros(count, complex))
        moving = True
        if self.frame is not None:
            old, old_traps = self.frame._spots, len(self.frame.ids)
            now = np.concatenate([match.now, traps + parked])
            before = np.concatenate([match.before, old_traps + parked])
            last.amplitudes[now], last.drive[now] = old.amplitudes[before], old.drive[before]
            last.field[now] = old.field[before]
            if len(match.now) == traps == old_traps and not match.steps.any():
                was = last.amplitudes[:traps] / np.linalg.norm(last.amplitudes[:traps])
                moving = not np.allclose(was, goal.trap_amplitudes, rtol=1e-9, atol=0)
        phases, dark = methods.unit(last.field), last.amplitudes == 0
        if dark.any():
            # Seeded by the request, so that a refused or failed one leaves no trace.
            rng = np.random.default_rng([self._seed, len(match.now), int(dark.argmax())])
            phases[dark] = np.exp(2j * np.pi * rng.random(np.count_nonzero(dark)))
        return Start(goal, last, phases, self.frame.mask if self.frame else None, moving)

    def _improves(self, goal: Goal, before: Complexes, after: Complexes) -> bool:
        def error(field: Complexes) -> float:
            field = field[: len(goal.trap_amplitudes)]
            unheld = abs(figures.efficiency(field) - goal.hold_efficiency) * bool(goal.parking_spots)
            return 1 - figures.uniformity(field, goal.trap_amplitudes) + unheld

        return error(after) < error(before) - _WORTH_A_NEW_MASK

    def _judge(
        self, traps: Traps, goal: Goal, match: _Match, solution: Solution, warnings: list[str]
    ) -> Frame:
        field = solution.spots.field[: len(traps.ids)]
        field.flags.writeable = solution.mask.flags.writeable = False
        uniformity = figures.uniformity(field, goal.trap_amplitudes)
        efficiency = figures.efficiency(field)
        q_min, max_phase_step_rad = 1.0, 0.0
        if self.frame is not None and len(match.lit):
            before, after = self.frame.field[match.before[match.lit]], field[match.now[match.lit]]
            lowest = figures.lowest_intensities(before, after)
            q_min = float((lowest / np.maximum(np.abs(before) ** 2, 1e-300)).min())
            max_phase_step_rad = float(np.abs(figures.phase_steps_rad(before, after)).max())
            warnings += self._step_warnings(traps, self.frame, match)
        if uniformity < _POOR_UNIFORMITY:
            warnings.append(f"the traps are far from their depths: uniformity is {uniformity:.2f}")
        if self._hold_efficiency and efficiency < _HELD * self._hold_efficiency:
            warnings.append(
                f"the traps get {efficiency:.3f} of the light, "
                f"less than the hold_efficiency of {self._hold_efficiency}"
            )
        brightest = int(np.abs(field).argmax())
        on_axis = spacing.in_spot_widths(self._optics, traps.positions_um[[brightest]])[0] < 1
        if on_axis and abs(field[brightest]) ** 2 > 0.9:
            warnings.append(f"trap {brightest} takes nearly all the light into the zeroth order")
        return Frame(
            mask=solution.mask,
            positions_um=traps.positions_um,
            amplitudes=traps.amplitudes,
            ids=traps.ids,
            field=field,
            iterations=solution.iterations,
            uniformity=uniformity,
            efficiency=efficiency,
            q_min=q_min,
            max_phase_step_rad=max_phase_step_rad,
            warnings=tuple(warnings),
            _spots=solution.spots,
        )

    def _step_warnings(self, traps: Traps, last: Frame, match: _Match) -> list[str]:
        steps = match.steps[match.lit]
        too_far = np.count_nonzero(steps > spacing.LONGEST_STEP)
        if not too_far:
            return []
        worst = match.lit[steps.argmax()]
        trap = match.now[worst]
        step_um = np.linalg.norm(traps.positions_um[trap] - last.positions_um[match.before[worst]])
        limit_um = step_um * spacing.LONGEST_STEP / steps.max()
        return [
            f"step too large to carry an atom for {too_far} of {len(traps.ids)} traps: trap {trap} "
            f"(id {traps.ids[trap]}) moved {step_um:.3g} um, and the limit is {limit_um:.2g} um"
        ]
