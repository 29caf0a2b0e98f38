"""The GPU back ends. Frames have one queue, and the light between two frames has another."""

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
    only_seed,
)
from slmserver.backends.cuda.batches import in_batches
from slmserver.backends.cuda.device import Device
from slmserver.backends.cuda.lane import FrameQueue, Queued
from slmserver.backends.cuda.packet import SpotTables
from slmserver.optics import CalibratedOptics


class CudaBackend(Backend):
    """This back end runs whole rules on a CUDA device, by the path that `name` gives.

    Frames are made in the order in which they are queued. Raises BackendError if there is no device
    or the path cannot run on it.
    """

    on_host = False

    def __init__(self, name: str, optics: CalibratedOptics, device: Device | None = None) -> None:
        self.name, device = name, device or Device()
        self._frames = FrameQueue(name, optics, device)
        with device.working():
            beside = device.beside()
        self._midway = FrameQueue(name, optics, beside)

    @property
    def why_no_graph(self) -> str:
        """This says why a frame is a chain of launches, and is empty if it is a graph."""
        return self._frames.why_no_graph

    @why_no_graph.setter
    def why_no_graph(self, reason: str) -> None:
        self._frames.why_no_graph = self._midway.why_no_graph = reason

    def compile(self, rules: Iterable[Rule]) -> None:
        """Compile these rules and the single sweeps, so that no frame waits for the compiler."""
        for rule in (*rules, *SINGLE_SWEEPS.values()):
            self._frames.compile(rule)
        self._midway.compile(SINGLE_SWEEPS["measure"])

    def plan(self, positions_um: Floats) -> Propagator:
        return _CudaPropagator(self._frames, self._midway, self._frames.tabulate(positions_um))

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
        return self._frames.submit(
            self._frames.tabulate(positions_um), rule, last, origin, setpoint
        )

    def collect(self, frame: Queued) -> Hologram:
        """Wait for this frame, and for none that was queued after it."""
        return self._frames.collect(frame)


class _CudaPropagator(RulePropagator):
    """This propagator holds the tables for one set of positions, and waits for each frame."""

    def __init__(self, frames: FrameQueue, midway: FrameQueue, spot_tables: SpotTables) -> None:
        self._frames, self._midway = frames, midway
        self._spot_tables, self.count = spot_tables, len(spot_tables.places)

    def advance(
        self,
        rule: Rule,
        last: Hologram | None,
        origin: Integers,
        setpoint: Setpoint,
        progress: Progress | None = None,
    ) -> Hologram:
        frame = self._frames.submit(self._spot_tables, rule, last, origin, setpoint)
        return self._frames.collect(frame)

    def measure_midway(self, before: Mask, after: Mask) -> Complexes:
        """Measure on the second queue, which neither waits for the frames nor uses their slots."""
        midway, setpoint = self._midway, only_seed(np.zeros(self.count))
        midway.load_mean((before, after), self.count, self._frames)
        rule, all_new = SINGLE_SWEEPS["measure"], np.full(self.count, -1)
        frame = midway.submit(self._spot_tables, rule, None, all_new, setpoint)
        return midway.collect(frame).spots.field
