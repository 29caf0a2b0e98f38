"""The frames of a lab's move: planned here as the daemon would, or read from a running daemon."""

from collections import deque
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import chain
from pathlib import Path
from typing import NamedTuple

import numpy as np

from slmclient import Client
from slmclient.trapfiles import read_species, read_traps
from slmserver.analysis.judging import Move, RecordFigures
from slmserver.analysis.replay import Shown
from slmserver.arrays import Complexes, Integers, Mask
from slmserver.config.assembly import optics_and_calibration
from slmserver.config.tables import Config, blaming, validate
from slmserver.motion import planning, requests
from slmserver.motion.ends import Ends
from slmserver.motion.figures import Step
from slmserver.motion.plan import Plan
from slmserver.motion.routes import Route
from slmserver.motion.slowing import solve_keeping_floor
from slmserver.optics import CalibratedOptics, calibrated
from slmserver.solver import Frame, Solver, figures
from slmserver.solver.gains import MeasuredPatterns
from slmserver.solver.traps import Traps


class Source(NamedTuple):
    move: Move
    start: Traps
    end: Traps
    warnings: list[str]  # complete once the frames have been read


class Sorting(NamedTuple):
    """What makes a move a `rearrange`."""

    keep_spare: bool
    species: Path | None
    target_species: Path | None


class _Lit(NamedTuple):
    mask: Mask
    pattern: Traps
    field: Complexes

    def shown(self, carried_ids: Integers) -> Shown:
        positions_um, amplitudes, ids = self.pattern
        rows = np.intersect1d(ids, carried_ids, return_indices=True)[1]
        efficiency = figures.efficiency(self.field)
        return Shown(self.mask, positions_um[rows], amplitudes[rows], self.field[rows], efficiency)


class Lab:
    """A lab's optics and solver, with no panel. Bad settings and bad traps raise ValueError."""

    def __init__(
        self,
        config: Config,
        profile: str,
        stored_end: bool = False,
        optics: CalibratedOptics | None = None,
        **flags: bool,
    ) -> None:
        """The profile and the `flags` go into every request. `optics` replace the config's.

        With `stored_end`, a move ends on the mask that an earlier shot, with other phases, left.
        """
        self.optics = optics or calibrated(*optics_and_calibration(config))
        self.calibration = self.optics.calibration
        self._path_keys: dict[str, object] = {"profile": profile, **flags}
        self._ends = Ends()
        with blaming("[solver]"):
            settings = config.solver.model_dump()
            solver = partial(Solver, self.optics, calibration=self.calibration, **settings)
            self._solver = solver()
            self._earlier_solver = solver(seed=config.solver.seed + 1) if stored_end else None

    def from_files(
        self, files: list[Path], columns: str | None, sorting: Sorting | None, **pace: float | None
    ) -> Source:
        """What `set_traps` with the first file and then a move to the second would show."""
        first, last = (read_traps(file, columns) for file in files)
        with blaming(f"{files[0]}:"):
            self._solver.frame = None
            start = self._solver.update(first.positions_um, first.amplitudes, first.ids)
        keys = self._path_keys | {"amplitudes": last.amplitudes, **pace}
        request: requests.MoveKeys | requests.RearrangeKeys
        if sorting:
            keys |= {"occupied": start.amplitudes > 0, "target_um": last.positions_um}
            keys["keep_spare"] = sorting.keep_spare
            if sorting.species and sorting.target_species:
                keys["species"] = read_species(sorting.species, first.ids)
                keys["target_species"] = read_species(sorting.target_species, last.ids)
            request = validate(requests.RearrangeKeys, keys)
        else:
            request = validate(
                requests.MoveKeys, keys | {"positions_um": last.positions_um, "ids": last.ids}
            )
        with blaming(f"{files[1]}:"):
            planner = planning.Planner(self.optics, request)
            plan, reply = planner.plan(start, self._solver)
        return self._solved(start, plan, [*start.warnings, *reply["warnings"]])

    def with_step(self, source: Source, step_um: float) -> Move:
        """The same move from a cold start, in steps of another size, which no floor limits."""
        self._solver.frame = None
        start, keys = self._solver.update(*source.start), source.end._asdict()
        request = validate(requests.MoveKeys, keys | self._path_keys | {"step_um": step_um})
        plan, _ = planning.Planner(self.optics, request).plan(start, self._solver)
        return self._solved(start, plan, []).move

    def from_daemon(self, client: Client, sequence: int) -> Source:
        """It only reads."""
        last = client.get_traps(sequence)
        record = RecordFigures(floor=last.floor, end_uniformity=last.uniformity)
        start, end = (_fetch(client, sequence, index) for index in (-1, last.frame))
        frames = (_fetch(client, sequence, index) for index in range(last.frame + 1))
        return _source(start, frames, last.frame + 1, end.pattern, record, self._floor_doubts())

    def _solved(self, start: Frame, plan: Plan, warnings: list[str]) -> Source:
        route = Route(start=start, plan=plan, warnings=[], measured=MeasuredPatterns())
        if self._earlier_solver:
            self._store_end(route, self._earlier_solver)
            route = route.to_known_end(self._solver, self._ends, may_disturb=True)
        route, record = route.fitted(self._solver), RecordFigures()
        steps: list[Step] = []
        if plan.style.floor_asked:
            route, steps = solve_keeping_floor(route, self._solver, self._ends)
        else:
            warnings.extend(self._floor_doubts())

        def frames() -> Iterator[_Lit]:
            for step in steps or route.steps(self._solver, self._ends, streamed=False):
                yield _lit(step.frame)
            warnings.extend(step.warnings)
            record.floor, record.stored_end = step.figures.floor, step.figures.stored_end
            record.end_uniformity = step.figures.end_uniformity

        return _source(_lit(start), frames(), len(route.plan), plan.end, record, warnings)

    def _floor_doubts(self) -> list[str]:
        if not (self.calibration.crosstalk_px and len(self._solver.parking_um)):
            return []
        return [
            "crosstalk scatters the parking spots' light onto the traps; the lowest depth leaves "
            "that out, and so does the floor, unless the move was prepared with a floor"
        ]

    def _store_end(self, route: Route, solver: Solver) -> None:
        """Run the route once from another hologram of its start, unless its end is stored."""
        if self._ends.find(route.plan.end, route.start) is None:
            solver.frame = None
            earlier = replace(route, start=solver.update(*route.plan.start), to_remember=True)
            deque(earlier.fitted(solver).steps(solver, self._ends, streamed=False), maxlen=0)


def _source(
    start: _Lit,
    rest: Iterator[_Lit],
    refreshes: int,
    end: Traps,
    record: RecordFigures,
    warnings: list[str],
) -> Source:
    _, before, after = _carried(start.pattern, end)
    ids = start.pattern.ids[before]
    frames = (frame.shown(ids) for frame in chain([start], rest))
    ends_um = start.pattern.positions_um[before], end.positions_um[after]
    move = Move(frames, refreshes, *ends_um, record)
    return Source(move, start.pattern, end, warnings)


def _carried(start: Traps, end: Traps) -> tuple[Integers, Integers, Integers]:
    """The ids that are lit in both, in rising order, and their rows in each."""
    ids, before, after = np.intersect1d(start.ids, end.ids, return_indices=True)
    lit = (start.amplitudes[before] > 0) & (end.amplitudes[after] > 0)
    return ids[lit], before[lit], after[lit]


def _lit(frame: Frame) -> _Lit:
    return _Lit(frame.mask, frame.aim.traps, frame.field)


def _fetch(client: Client, sequence: int, index: int) -> _Lit:
    traps = client.get_traps(sequence, index)
    pattern = Traps(traps.positions_um, traps.amplitudes, traps.ids)
    field = np.sqrt(traps.intensities) * np.exp(1j * traps.phases_rad)
    return _Lit(client.get_mask(sequence, index), pattern, field)
