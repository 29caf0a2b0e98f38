"""The frames of a lab's move: planned here as the daemon would, or read from a running daemon."""

from collections.abc import Iterator
from itertools import chain
from pathlib import Path
from typing import NamedTuple

import numpy as np

from slmclient import Client
from slmclient.trapfiles import read_traps
from slmserver.analysis.judging import Move
from slmserver.analysis.replay import Shown
from slmserver.arrays import Complexes, Integers, Mask
from slmserver.backends import create_backend
from slmserver.motion.plan import Pattern, Plan
from slmserver.service import arguments, planning
from slmserver.service.assembly import optics_and_calibration
from slmserver.service.config import Config, blaming, validate
from slmserver.solver import Frame, Solver, figures

_CHECKED_TRAPS = 32
_SAME_LIGHT = 0.02  # of the strongest trap's field


class Source(NamedTuple):
    move: Move
    start: Pattern
    end: Pattern
    warnings: list[str]  # complete once the frames have been read


class _Lit(NamedTuple):
    mask: Mask
    pattern: Pattern
    field: Complexes

    def shown(self, carried_ids: Integers) -> Shown:
        positions_um, amplitudes, ids = self.pattern
        rows = np.intersect1d(ids, carried_ids, return_indices=True)[1]
        efficiency = figures.efficiency(self.field)
        return Shown(self.mask, positions_um[rows], amplitudes[rows], self.field[rows], efficiency)


class Lab:
    """A lab's optics and solver, with no panel. Bad settings and bad traps raise ValueError."""

    def __init__(self, config: Config, profile: str) -> None:
        self.optics, self.calibration = optics_and_calibration(config)
        self._profile = profile
        with blaming("[solver]"):
            settings = config.solver.model_dump()
            self._solver = Solver(self.optics, calibration=self.calibration, **settings)

    def from_files(
        self, files: list[Path], columns: str | None, rearrange: bool, step_um: float | None
    ) -> Source:
        """What `set_traps` with the first file and then a move to the second would show."""
        first, last = (read_traps(file, columns) for file in files)
        with blaming(f"{files[0]}:"):
            self._solver.frame = None
            start = self._solver.update(first.positions_um, first.amplitudes, first.ids)
        keys: dict[str, object] = {
            "amplitudes": last.amplitudes,
            "step_um": step_um,
            "profile": self._profile,
        }
        request: arguments.Move | arguments.Rearrange
        if rearrange:
            keys |= {"occupied": start.amplitudes > 0, "target_um": last.positions_um}
            request = validate(arguments.Rearrange, keys)
        else:
            request = validate(
                arguments.Move, keys | {"positions_um": last.positions_um, "ids": last.ids}
            )
        with blaming(f"{files[1]}:"):
            planner = planning.Planner(self.optics, request)
            plan, reply = planner.plan(start, self._solver.parking_um)
        return self._solved(start, plan, [*start.warnings, *reply["warnings"]])

    def with_step(self, source: Source, step_um: float) -> Move:
        """The same move from a cold start, in steps of another size."""
        self._solver.frame = None
        start, keys = self._solver.update(*source.start), source.end._asdict()
        request = validate(arguments.Move, keys | {"step_um": step_um, "profile": self._profile})
        plan, _ = planning.Planner(self.optics, request).plan(start, self._solver.parking_um)
        return self._solved(start, plan, []).move

    def from_daemon(self, client: Client, sequence: int) -> Source:
        """It only reads. The sequence starts from the panel's frame if that can be its start."""
        count = client.get_traps(sequence).frame + 1
        first, second, last = (
            _fetch(client, sequence, index) for index in (0, min(1, count - 1), count - 1)
        )
        self._check_same_optics(first)
        start, skipped, warnings = _fetch(client, None, None), 0, []
        if not _leads_to(start, first, second, last):
            start, skipped = first, 1
            warnings.append(
                "the panel no longer shows the frame that the sequence starts from, so its first "
                "refresh is left out"
            )
        rest = (_fetch(client, sequence, index) for index in range(skipped, count))
        return _source(start, rest, count - skipped, last.pattern, warnings)

    def _solved(self, start: Frame, plan: Plan, warnings: list[str]) -> Source:
        def frames() -> Iterator[_Lit]:
            for step in planning.solve(self._solver, start, plan, []):
                yield _lit(step.frame)
            warnings.extend(step.warnings)

        return _source(_lit(start), frames(), len(plan), plan.end, warnings)

    def _check_same_optics(self, frame: _Lit) -> None:
        if frame.mask.shape == self.optics.shape:
            some = slice(None, None, 1 + len(frame.field) // _CHECKED_TRAPS)
            backend = create_backend("direct", self.optics, self.calibration)
            field = backend.plan(frame.pattern.positions_um[some]).measure(frame.mask)
            if np.abs(field - frame.field[some]).max() <= _SAME_LIGHT * np.abs(frame.field).max():
                return
        raise ValueError("the daemon has other optics or calibration; give its file as --config")


def _source(
    start: _Lit, rest: Iterator[_Lit], refreshes: int, end: Pattern, warnings: list[str]
) -> Source:
    _, before, after = _carried(start.pattern, end)
    ids = start.pattern.ids[before]
    frames = (frame.shown(ids) for frame in chain([start], rest))
    move = Move(frames, refreshes, start.pattern.positions_um[before], end.positions_um[after])
    return Source(move, start.pattern, end, warnings)


def _carried(start: Pattern, end: Pattern) -> tuple[Integers, Integers, Integers]:
    """The ids that are lit in both, in rising order, and their rows in each."""
    ids, before, after = np.intersect1d(start.ids, end.ids, return_indices=True)
    lit = (start.amplitudes[before] > 0) & (end.amplitudes[after] > 0)
    return ids[lit], before[lit], after[lit]


def _leads_to(showing: _Lit, first: _Lit, second: _Lit, last: _Lit) -> bool:
    """A sequence begins with the traps that it found, and its first step is not its longest."""

    def step_um(old: _Lit, new: _Lit) -> float:
        _, before, after = _carried(old.pattern, new.pattern)
        steps_um = new.pattern.positions_um[after] - old.pattern.positions_um[before]
        return float(np.linalg.norm(steps_um, axis=1).max()) if len(before) else np.inf

    through = _carried(showing.pattern, last.pattern)[0]
    if not len(through) or not np.isin(through, first.pattern.ids).all():
        return False
    if np.array_equal(showing.mask, last.mask):  # it has been played
        return False
    longest_um = step_um(first, second) or step_um(first, last) or np.inf
    return step_um(showing, first) <= 1.001 * longest_um


def _lit(frame: Frame) -> _Lit:
    return _Lit(frame.mask, Pattern(frame.positions_um, frame.amplitudes, frame.ids), frame.field)


def _fetch(client: Client, sequence: int | None, index: int | None) -> _Lit:
    traps = client.get_traps(sequence, index)
    pattern = Pattern(traps.positions_um, traps.amplitudes, traps.ids)
    field = np.sqrt(traps.intensities) * np.exp(1j * traps.phases_rad)
    return _Lit(client.get_mask(sequence, index), pattern, field)
