"""The frames of a lab's move: planned here as the daemon would, or read from a running daemon."""

from collections.abc import Iterator
from itertools import chain
from pathlib import Path
from typing import NamedTuple

import numpy as np

from slmclient import Client
from slmclient.trapfiles import read_species, read_traps
from slmserver.analysis.judging import Move
from slmserver.analysis.replay import Shown
from slmserver.arrays import Complexes, Integers, Mask
from slmserver.backends import create_backend
from slmserver.config.assembly import optics_and_calibration
from slmserver.config.tables import Config, blaming, validate
from slmserver.motion import planning, requests
from slmserver.motion.frames import solve_plan
from slmserver.motion.plan import Plan
from slmserver.motion.steering import fitted_to_end
from slmserver.optics import calibrated
from slmserver.solver import Frame, Solver, figures
from slmserver.solver.crosstalk import blurred_field
from slmserver.solver.gains import MeasuredPatterns
from slmserver.solver.traps import Traps

_CHECKED_TRAPS = 32
_SAME_LIGHT = 0.02  # of the strongest trap's field
_SAME_WITH_CROSSTALK = 0.06  # only a frame at rest includes the light that it scatters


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

    def __init__(self, config: Config, profile: str, **flags: bool) -> None:
        """The profile and the `flags` go into every request."""
        optics, self.calibration = optics_and_calibration(config)
        self.optics = calibrated(optics, self.calibration)
        self._path_keys: dict[str, object] = {"profile": profile, **flags}
        with blaming("[solver]"):
            settings = config.solver.model_dump()
            self._solver = Solver(self.optics, calibration=self.calibration, **settings)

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
        start, last = _fetch(client, sequence, -1), client.get_traps(sequence)
        self._check_same_optics(start)
        rest = (_fetch(client, sequence, index) for index in range(last.frame + 1))
        end = Traps(last.positions_um, last.amplitudes, last.ids)
        return _source(start, rest, last.frame + 1, end, [])

    def _solved(self, start: Frame, plan: Plan, warnings: list[str]) -> Source:
        plan = fitted_to_end(plan, start, None, self._solver)

        def frames() -> Iterator[_Lit]:
            for step in solve_plan(self._solver, start, plan, [], MeasuredPatterns()):
                yield _lit(step.frame)
            warnings.extend(step.warnings)

        return _source(_lit(start), frames(), len(plan), plan.end, warnings)

    def _check_same_optics(self, frame: _Lit) -> None:
        if frame.mask.shape == self.optics.shape:
            some = slice(None, None, 1 + len(frame.field) // _CHECKED_TRAPS)
            backend = create_backend("direct", self.optics, self.calibration)
            light = backend.plan(spots_um := frame.pattern.positions_um[some])
            if self.optics.pixels:
                field = blurred_field(self.optics, light, frame.mask, spots_um)
            else:
                field = light.measure(frame.mask)
            slack = _SAME_WITH_CROSSTALK if self.calibration.crosstalk_px else _SAME_LIGHT
            if np.abs(field - frame.field[some]).max() <= slack * np.abs(frame.field).max():
                return
        raise ValueError("the daemon has other optics or calibration; give its file as --config")


def _source(
    start: _Lit, rest: Iterator[_Lit], refreshes: int, end: Traps, warnings: list[str]
) -> Source:
    _, before, after = _carried(start.pattern, end)
    ids = start.pattern.ids[before]
    frames = (frame.shown(ids) for frame in chain([start], rest))
    move = Move(frames, refreshes, start.pattern.positions_um[before], end.positions_um[after])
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
