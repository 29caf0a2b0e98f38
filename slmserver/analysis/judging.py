"""From the frames of a move to its figures: replay the light, then put atoms in it."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import asdict, dataclass, fields, replace
from typing import Any, NamedTuple

import numpy as np

from slmserver.analysis.atoms import Atoms
from slmserver.analysis.dynamics import Ensemble, simulate, time_steps
from slmserver.analysis.quality import move_quality
from slmserver.analysis.refresh import MODELS
from slmserver.analysis.replay import Replay, Shown, replay
from slmserver.analysis.response import Response
from slmserver.analysis.sampling import chances, choose_sample
from slmserver.analysis.threads import Advance
from slmserver.analysis.verlet import LANES
from slmserver.arrays import Floats
from slmserver.optics import Calibration, Optics
from slmserver.optics.calibration import MAPS

#: Starts a progress bar, given its label and its units of work.
Stage = Callable[[str, int], Advance]

_MOST_ATOMS = 512  # a trap, as in the paper
_AFFORDABLE_STEPS = 3e9  # summed over all atoms


@dataclass
class RecordFigures:
    """These figures mean what they do in a run's record. One that is not known is None."""

    floor: float | None = None
    end_uniformity: float | None = None
    stored_end: bool | None = None


class Move(NamedTuple):
    """`frames` yields the first frame and then `refreshes` more. It can be read once."""

    frames: Iterable[Shown]
    refreshes: int
    start_um: Floats
    end_um: Floats
    record: RecordFigures | None = None  # complete once the frames have been read


class Verdict(NamedTuple):
    replay: Replay
    ensemble: Ensemble | None
    figures: dict[str, Any]  # as in results.json


@dataclass(frozen=True, kw_only=True)
class Judge:
    """The atoms move in the wells of `model`. With no `models` only the frames are judged.

    With `equal_depths` every trap starts at the atoms' depth, as in the paper. Otherwise the mean
    trap does. `atoms_per_trap` of None is 512, or fewer if the move is long.
    """

    optics: Optics
    calibration: Calibration
    response: Response
    atoms: Atoms
    model: str
    traps: int
    atoms_per_trap: int | None
    seed: int
    models: Sequence[str] = MODELS
    equal_depths: bool = False

    def __post_init__(self) -> None:
        time_steps(self.atoms, self.response)  # refuse now, and not after the replay

    def judge(self, move: Move, label: str, stage: Stage) -> Verdict:
        sample = choose_sample(move.start_um, move.end_um, self.traps, self.seed)
        advance = stage(f"{label}: light", move.refreshes)
        seen = replay(
            self.optics, self.calibration, self.response, move.frames, sample, self.models, advance
        )
        figures = asdict(move_quality(seen.fields, np.ones(len(move.start_um)))) | {
            "uniformity_min": float(seen.uniformities.min()),
            "efficiency_min": float(seen.efficiencies.min()),
        }
        if move.record:
            figures["record"] = asdict(move.record)
        if not self.models:
            return Verdict(seen, None, figures)
        ensemble = self.carry(seen, stage(f"{label}: atoms", len(sample)))
        lowest = {name: float(each.lowest_depths.min()) for name, each in seen.transients.items()}
        figures |= {
            "lowest_depth": lowest,
            "floor": lowest,  # the former name, which programs that read results.json may use
            "split_traps": {name: int(each.split.sum()) for name, each in seen.transients.items()},
            "atoms_per_trap": ensemble.atoms_per_trap,
            **asdict(ensemble.outcome(len(move.start_um))),
        }
        return Verdict(seen, ensemble, figures)

    def carry(self, seen: Replay, advance: Advance) -> Ensemble:
        first = np.abs(seen.fields[0]) ** 2
        nominal = (
            first[seen.sample] if self.equal_depths else np.full(len(seen.sample), first.mean())
        )
        steps = time_steps(self.atoms, self.response) * (len(seen.fields) - 1) * len(seen.sample)
        affordable = min(LANES * math.ceil(_AFFORDABLE_STEPS / steps / LANES), _MOST_ATOMS)
        wells, count = seen.transients[self.model].wells, self.atoms_per_trap or affordable
        ensemble = simulate(self.atoms, self.response, wells, nominal, count, self.seed, advance)
        chance = chances(seen.positions_um[0], seen.positions_um[-1], self.traps)
        return replace(ensemble, weights=1 / chance[seen.sample])

    def settings(self, seen: Replay) -> dict[str, Any]:
        """What was judged and how, for results.json."""
        steps_um = np.linalg.norm(np.diff(seen.positions_um, axis=0), axis=2)
        lengths_um = steps_um.sum(axis=0)
        radial_khz, _, axial_khz = self.atoms.frequencies_khz.tolist()
        return {
            "traps": len(lengths_um),
            "sampled_traps": len(seen.sample),
            "refreshes": len(steps_um),
            "path_mean_um": float(lengths_um.mean()),
            "path_max_um": float(lengths_um.max()),
            "step_max_um": float(steps_um.max()),
            "seed": self.seed,
            "model": self.model,
            "optics": self.optics.settings() | {"calibration": _layers(self.calibration)},
            "response": asdict(self.response),
            "atoms": asdict(self.atoms) | {"radial_khz": radial_khz, "axial_khz": axial_khz},
        }


def _layers(calibration: Calibration) -> dict[str, Any]:
    """As `get_calibration` gives them: a map is true or None, since it is large."""
    layers = {field.name: getattr(calibration, field.name) for field in fields(calibration)}
    return layers | {name: True for name in MAPS if layers[name] is not None}
