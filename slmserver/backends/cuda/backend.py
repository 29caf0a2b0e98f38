"""The GPU back ends. Frames go by one lane, and the light between two frames by another."""

from collections.abc import Iterable, Iterator

import numpy as np

from slmserver.arrays import Complexes, Floats, Integers, Mask
from slmserver.backends.base import (
    SINGLE_SWEEPS,
    Backend,
    Hologram,
    Progress,
    Propagator,
    Rule,
    RulePropagator,
    Setpoint,
)
from slmserver.backends.cuda.batches import in_batches
from slmserver.backends.cuda.device import Device
from slmserver.backends.cuda.lane import Lane, Queued
from slmserver.backends.cuda.packet import Layout
from slmserver.optics import CalibratedOptics


class CudaBackend(Backend):
    """Frames are made in the order in which they are queued."""

    on_host = False

    def __init__(self, name: str, optics: CalibratedOptics, device: Device | None = None) -> None:
        self.name, device = name, device or Device()
        self._frames = Lane(name, optics, device)
        with device.working():
            beside = device.beside()
        self._aside = Lane(name, optics, beside)

    @property
    def why_no_graph(self) -> str:
        """Why a frame is a chain of launches; empty if it is a graph."""
        return self._frames.why_no_graph

    @why_no_graph.setter
    def why_no_graph(self, reason: str) -> None:
        self._frames.why_no_graph = self._aside.why_no_graph = reason

    def compile(self, rules: Iterable[Rule]) -> None:
        """These rules and the single sweeps, so that no frame waits for the compiler."""
        for rule in (*rules, *SINGLE_SWEEPS.values()):
            self._frames.compile(rule)
        self._aside.compile(SINGLE_SWEEPS["measure"])

    def plan(self, positions_um: Floats) -> Propagator:
        return _CudaPropagator(self._frames, self._aside, self._frames.lay_out(positions_um))

    def advance_queued(
        self, rule: Rule, last: Hologram, frames: Iterable[tuple[Floats, Integers, Setpoint]]
    ) -> Iterator[Hologram]:
        return in_batches(self._frames, rule, last, frames)

    def queue(
        self,
        positions_um: Floats,
        rule: Rule,
        last: Hologram | Queued | None,
        origin: Integers,
        setpoint: Setpoint,
    ) -> Queued:
        """`Propagator.advance` without the wait. A frame that is never collected does no harm."""
        return self._frames.submit(self._frames.lay_out(positions_um), rule, last, origin, setpoint)

    def collect(self, frame: Queued) -> Hologram:
        """Wait for this frame, and for none that was queued after it."""
        return self._frames.collect(frame)


class _CudaPropagator(RulePropagator):
    def __init__(self, frames: Lane, aside: Lane, layout: Layout) -> None:
        self._frames, self._aside = frames, aside
        self._layout, self.count = layout, len(layout.places)

    def advance(
        self,
        rule: Rule,
        last: Hologram | None,
        origin: Integers,
        setpoint: Setpoint,
        progress: Progress | None = None,
    ) -> Hologram:
        return self._frames.collect(self._frames.submit(self._layout, rule, last, origin, setpoint))

    def measure_midway(self, before: Mask, after: Mask) -> Complexes:
        """It neither waits for the queued frames nor touches their slots."""
        aside, zeros = self._aside, np.zeros(self.count)
        setpoint = Setpoint(zeros, zeros, np.zeros(self.count, complex), zeros, zeros)
        aside.load_mean((before, after), self.count, self._frames)
        rule, all_new = SINGLE_SWEEPS["measure"], np.full(self.count, -1)
        return aside.collect(aside.submit(self._layout, rule, None, all_new, setpoint)).spots.field
