"""One frame set against the frame before: what to solve, and what the solution comes to."""

import time
from dataclasses import replace
from functools import lru_cache

import numpy as np

from slmserver.arrays import Complexes, Floats
from slmserver.backends.base import Hologram, Setpoint
from slmserver.optics import CalibratedOptics
from slmserver.solver import figures, review, spacing
from slmserver.solver.aim import Aim, padded
from slmserver.solver.frame import Frame
from slmserver.solver.matching import match_traps
from slmserver.solver.pixel_factors import image_warnings


class Problem:
    """All that a back end needs for a frame, and what decides how it is solved.

    Its spots are the traps, followed by the parking spots that take the surplus light. Raises
    TrapError if two of them coincide.
    """

    def __init__(
        self, optics: CalibratedOptics, aim: Aim, last: Aim, parking_um: Floats, seed: int
    ) -> None:
        self.began_s, traps, parking = time.perf_counter(), aim.traps, len(parking_um)
        self._optics, self.spots_um = optics, with_parking(traps.positions_um, parking_um)
        # A steered frame is on a path that was checked as a whole, and its move does the warning.
        self._warnings = (
            [] if aim.steering else review.check_spacing(optics, self.spots_um, len(traps.ids))
        )
        self.match = match = match_traps(optics, last.traps, traps)
        #: Each spot's place in the last frame, or -1.
        self.origin = match.origin
        if parking:
            had = len(last.traps.ids)
            self.origin = np.append(
                match.origin, had + np.arange(parking) if had else [-1] * parking
            )

        steps = match.steps[match.carried]
        longest, moving = steps.max(initial=0.0), not match.rigid or aim.share != last.share
        #: No trap that was lit is lit still.
        self.all_new = not len(steps)
        near, lit = np.count_nonzero(steps <= spacing.JUMP), np.count_nonzero(aim.wanted)
        #: Most lit traps have nothing in common with the last frame.
        self.mostly_new = bool(2 * near < lit)
        #: The request is the last one again, gains and all.
        self.repeats = not (moving or longest or aim.steering) and np.allclose(
            aim.wanted, last.wanted[match.origin]
        )
        if longest > spacing.LONGEST_STEP:
            self._warnings.append(review.too_far(last.traps, traps, match))

        self._usual = _usual_setpoint(len(traps.ids), parking, seed, moving)
        self._take_aim(aim)

    def correct_for_pixels(self, factors: Complexes, measured: bool = False) -> None:
        """Aim anew, given each spot's real field over that of point pixels."""
        self._take_aim(replace(self.aim, pixel_factors=factors, crosstalk_measured=measured))

    def uniformity(self, field: Complexes) -> float:
        """How near a field on point pixels is to the aim, as the effort's goal counts it.

        With parking spots, an error in the traps' share counts as much as one between two traps.
        """
        amplitudes, carrying = self.setpoint.amplitudes, self.aim.carrying
        at_traps = field[: len(self.aim.wanted)]
        if carrying is not None:
            amplitudes = amplitudes * padded(carrying * 1.0, len(field))
        uniformity = figures.uniformity(field, amplitudes)
        if len(at_traps) == len(field):
            return uniformity
        due = min(self.setpoint.share[0], figures.power(field))
        return min(uniformity, 1 - abs(figures.power(at_traps) / due - 1))

    def frame(
        self,
        hologram: Hologram,
        last: Frame,
        iterations: int,
        timing_ms: dict[str, float],
        estimated: bool,
    ) -> Frame:
        """Describe a solution. Raises FloatingPointError for one that must not be shown."""
        (mask, spots), aim, optics, match = hologram, self.aim, self._optics, self.match
        # A drive of NaN or of zeros renders as a blank mask, whose own field is finite.
        if not (0.5 < figures.power(spots.drive) < 2 and figures.power(spots.field) < np.inf):
            raise FloatingPointError("the solver produced a drive or a field that is not finite")
        if mask.flags.writeable:  # or else it is finished already
            optics.stop_down(mask).setflags(write=False)
        (field := aim.real(spots.field)[: len(aim.wanted)]).setflags(write=False)
        before = field if self.all_new else last.field[match.origin]
        reference = figures.intensities(before) * match.carried
        uniformity, q_min, step_rad = figures.compare(field, aim.wanted, before, reference)
        efficiency = figures.efficiency(field)
        return Frame(
            mask=mask,
            field=field,
            iterations=iterations,
            uniformity=uniformity,
            efficiency=efficiency,
            q_min=min(q_min, 1.0),
            max_phase_step_rad=step_rad,
            timing_ms=timing_ms,
            warnings=() if aim.steering else self._reviewed(field, uniformity, efficiency),
            aim=aim,
            spots=spots,
            calibration=optics.calibration.digest,
            estimated=estimated,
        )

    def _reviewed(self, field: Complexes, uniformity: float, efficiency: float) -> tuple[str, ...]:
        aim, optics = self.aim, self._optics
        warnings = self._warnings + review.check_light(optics, aim.traps, field, uniformity)
        if len(self.spots_um) > len(field):
            warnings += review.check_share(efficiency, aim.share)
        if aim.pixel_factors is not None and not aim.crosstalk_measured:
            warnings += image_warnings(optics, aim.traps.positions_um)
        return tuple(warnings)

    def _take_aim(self, aim: Aim) -> None:
        (amplitudes, share), spots = aim.aimed(), len(self.origin)
        parked, seed, moving, steer = self._usual
        if aim.steering:
            seed, steer = aim.steering.phases, aim.steering.parts
        self.aim, shares = aim, np.full(spots, share)
        self.setpoint = Setpoint(padded(amplitudes, spots), parked, seed, moving, shares, steer)


def with_parking(positions_um: Floats, parking_um: Floats) -> Floats:
    """The positions of all spots."""
    return np.concatenate([positions_um, parking_um]) if len(parking_um) else positions_um


@lru_cache(maxsize=8)
def _usual_setpoint(
    traps: int, parking: int, seed: int, moving: bool
) -> tuple[Floats, Complexes, Floats, Floats]:
    """A setpoint's `parked`, `seed`, `moving` and `steer`, which most frames have in common."""
    parked = np.append(np.zeros(traps), np.ones(parking) / np.sqrt(parking or 1))
    turns = np.random.default_rng([seed, 0]).random(len(parked))
    return parked, np.exp(2j * np.pi * turns), np.full(len(parked), float(moving)), 0 * parked
