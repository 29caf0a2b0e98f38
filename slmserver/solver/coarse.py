"""Frames in mid-move, solved on every few pixels and only drawn on all of them.

The light of a compact array changes little from one pixel to the next, so a sample of the pixels
gives its fields to a few percent. The mask needs every pixel, but not the way back to the traps,
and other threads can draw it while the next frame is solved.
"""

from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from slmserver.arrays import Complexes, Floats, Mask
from slmserver.backends.base import Hologram
from slmserver.backends.cpu import CpuBackend
from slmserver.interruption import checkpoint
from slmserver.optics import CalibratedOptics
from slmserver.optics.geometry import MIN_PIXELS
from slmserver.optics.sampled import SampledOptics, sampled
from slmserver.solver.effort import Effort, Progress
from slmserver.solver.frame import Frame
from slmserver.solver.methods import Method
from slmserver.solver.problem import Problem, with_parking
from slmserver.solver.solving import Solving

_FEWEST_PIXELS = 2**15  # with fewer, the work between the sweeps takes most of the time
_LEAST_SAVING = 3  # in pixels a thread; the drawing and a higher goal use up the rest
_FIELDS_OF_VIEW = 2  # a pattern wider than this part of one meets the bulk of its own aliases
_KEPT_TRIALS = 8
_SHAKE = 0.2  # of the way to the pattern's centre
# The error is seldom largest on the deepest trap and on the shallowest at once. So the goal rises
# by this part of the unevenness that it allows, which is half of what the largest error could add.
_GOAL_MARGIN = 1 / 3


class FieldErrors(NamedTuple):
    """The largest errors in a spot's field, for a frame at rest and for one in mid-move."""

    at_rest: float
    in_motion: float


class Solved(NamedTuple):
    """A problem with its solution, whose field is an estimate."""

    problem: Problem
    hologram: Hologram
    iterations: int


class CoarsePanel:
    """Every few pixels of the panel that the `full` back end sweeps. It takes that one's masks."""

    def __init__(self, optics: SampledOptics, full: CpuBackend) -> None:
        self.optics, self._full, self._backend = optics, full, CpuBackend(optics, threads=1)
        self._samples: deque[tuple[Mask, Mask]] = deque(maxlen=3)  # of the latest masks

    def solve(
        self, problems: Iterator[Problem], method: Method, effort: Effort, start: Hologram
    ) -> Iterator[Solved]:
        """Solve each problem from the one before. Each is drawn while the next is solved."""
        effort = effort._replace(goal=effort.goal + _GOAL_MARGIN * (1 - effort.goal))
        last, mask = Hologram(self._sample(start.mask), start.spots), start.mask
        drawing: Callable[[], Solved] | None = None
        for problem in problems:
            checkpoint()
            light = self._backend.plan(problem.spots_um)
            solving = Solving(self.optics, method, light, problem, last)
            solving.warm(method, None)
            solving.refine(Progress(effort, problem.uniformity))
            if drawn := drawing and drawing():
                mask = drawn.hologram.mask
            last = solving.hologram
            drawing = self._draw(Solved(problem, last, solving.iterations), method, mask)
            if drawn:
                yield drawn
        if drawing:
            yield drawing()

    def measure(self, mask: Mask, positions_um: Floats) -> Complexes:
        """Estimate `Solver.measure`."""
        return self._backend.plan(positions_um).measure(self._sample(mask))

    def measure_midway(self, before: Mask, after: Mask, positions_um: Floats) -> Complexes:
        """Estimate `Solver.measure_midway`."""
        light = self._backend.plan(positions_um)
        return light.measure_midway(self._sample(before), self._sample(after))

    def _draw(self, coarse: Solved, method: Method, last: Mask) -> Callable[[], Solved]:
        sample, spots = coarse.hologram
        before = last if method.low_flicker else None
        finished = self._full.draw(coarse.problem.spots_um, spots.drive, before)

        def drawn() -> Solved:
            self._samples.append((mask := finished(), sample))
            return coarse._replace(hologram=Hologram(mask, spots))

        return drawn

    def _sample(self, mask: Mask) -> Mask:
        for full, sample in self._samples:
            if full is mask:
                return sample
        self._samples.append((mask, sample := self.optics.sample(mask)))
        return sample


@dataclass
class _Trial:
    """Holograms with known fields, on which the coarse panels are tried for moves near a frame."""

    own: tuple[Mask, Floats, Complexes]  # the mask, its spots and its field there
    shaken: tuple[Mask, Floats, Complexes]
    known: dict[int, FieldErrors] = field(default_factory=dict)  # by stride

    def passes(self, panel: CoarsePanel, most: FieldErrors) -> bool:
        """Whether the panel gives every spot's field well enough."""
        if (stride := panel.optics.stride) not in self.known:
            self.known[stride] = FieldErrors._make(
                float(np.abs(panel.measure(mask, spots_um) - exact).max())
                for mask, spots_um, exact in (self.own, self.shaken)
            )
        errors = self.known[stride]
        return errors.at_rest <= most.at_rest and errors.in_motion <= most.in_motion


class CoarsePanels:
    """The coarse panels of one calibration, and their measured errors."""

    def __init__(
        self, optics: CalibratedOptics, full: CpuBackend, parking_um: Floats, low_flicker: bool
    ) -> None:
        self._optics, self._full = optics, full
        self._parking_um, self._low_flicker = parking_um, low_flicker
        self._panel = cache(partial(_panel, optics, full))
        self._trials: deque[_Trial] = deque(maxlen=_KEPT_TRIALS)

    def between(self, start: Frame, end: Frame, most: FieldErrors) -> CoarsePanel | None:
        """The coarsest panel that is worth using, and is right to `most` near both frames."""
        optics, spots_um = self._optics, [self._spots_um(frame) for frame in (start, end)]
        extent_um = max(float(np.ptp(places[:, :2].T.copy(), axis=1).max()) for places in spots_um)
        coarsest = min(
            optics.field_of_view_um / (_FIELDS_OF_VIEW * extent_um + 1e-9),
            (optics.width * optics.height / _FEWEST_PIXELS) ** 0.5,
            min(optics.shape) / MIN_PIXELS,
        )
        for stride in range(int(coarsest), 1, -1):
            if stride**2 < _LEAST_SAVING * self._full.threads:
                break
            panel = self._panel(stride)
            if all(self._trial(frame).passes(panel, most) for frame in (start, end)):
                return panel
        return None

    def _trial(self, frame: Frame) -> _Trial:
        """The frame's own hologram, and one with its traps shaken off their lattice.

        A lattice's stray light is in spots, whose aliases either miss every trap or hit them all.
        That of traps in motion is spread out.
        """
        for trial in self._trials:
            if trial.own[0] is frame.mask:
                return trial
        traps_um = frame.positions_um
        parts = _SHAKE * np.random.default_rng(0).random((len(traps_um), 1))
        centre_um = (traps_um.min(axis=0) + traps_um.max(axis=0)) / 2
        shaken_um = traps_um + parts * (centre_um - traps_um) * (1, 1, 0)
        light = self._full.plan(shaken_um := with_parking(shaken_um, self._parking_um))
        if self._low_flicker:
            mask, exact = light.render_low_flicker(frame.spots.drive, frame.mask)
        else:
            mask, exact = light.render(frame.spots.drive)
        own = frame.mask, self._spots_um(frame), frame.spots.field
        self._trials.append(trial := _Trial(own, (mask, shaken_um, exact)))
        return trial

    def _spots_um(self, frame: Frame) -> Floats:
        return with_parking(frame.positions_um, self._parking_um)


def _panel(optics: CalibratedOptics, full: CpuBackend, stride: int) -> CoarsePanel:
    return CoarsePanel(sampled(optics, stride), full)
