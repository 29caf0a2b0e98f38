"""One set of positions on the GPU. Single sweeps, for a cold start, are rules of one line."""

from collections.abc import Callable

import numpy as np

from slmserver.arrays import Complexes, Integers, Mask
from slmserver.backends.base import (
    NO_SPOTS,
    Hologram,
    Light,
    Pace,
    Propagator,
    Request,
    Rule,
    Spots,
)


def _project(light: Light, last: Spots, request: Request) -> Spots:
    return Spots(request.amplitudes, request.seed, light.project(request.seed))


def _render(light: Light, last: Spots, request: Request) -> Spots:
    return Spots(request.amplitudes, request.seed, light.render(request.seed))


def _measure(light: Light, last: Spots, request: Request) -> Spots:
    return Spots(request.amplitudes, request.seed, light.measure())


class CudaPropagator(Propagator):
    def __init__(
        self, count: int, run: Callable[[Rule, Hologram | None, Integers, Request], Hologram]
    ) -> None:
        self._count, self._run = count, run

    def advance(
        self,
        rule: Rule,
        last: Hologram | None,
        origin: Integers,
        request: Request,
        pace: Pace | None = None,
    ) -> Hologram:
        return self._run(rule, last, origin, request)

    def project(self, drive: Complexes) -> Complexes:
        return self._single(_project, drive, None).spots.field

    def render(self, drive: Complexes) -> tuple[Mask, Complexes]:
        mask, spots = self._single(_render, drive, None)
        return mask, spots.field

    def measure(self, mask: Mask) -> Complexes:
        no_drive = np.zeros(self._count, complex)
        return self._single(_measure, no_drive, Hologram(mask, NO_SPOTS)).spots.field

    def _single(self, rule: Rule, drive: Complexes, last: Hologram | None) -> Hologram:
        zeros = np.zeros(len(drive))
        request = Request(zeros, zeros, np.asarray(drive, complex), zeros, zeros)
        return self._run(rule, last, np.full(len(drive), -1), request)
