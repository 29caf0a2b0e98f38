"""Thermal atoms in the wells of a move: heating, survival and loss, as in arXiv:2604.04600."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import betaincinv

from slmserver.analysis.atoms import Atoms
from slmserver.analysis.response import Response
from slmserver.analysis.threads import Advance, in_threads
from slmserver.analysis.verlet import LANES, integrate
from slmserver.analysis.wells import Wells
from slmserver.arrays import Bools, Floats

CONFIDENCE = 0.95  # of the one-sided bounds

_FEWEST_STEPS = 160  # in a refresh, as in the paper
_MOST_STEPS = 5_000_000
_RAD_PER_STEP = 0.2  # Verlet's energy then wavers by 1% at most, and does not drift


@dataclass(frozen=True)
class Outcome:
    """Standard errors are over traps, so with one trap there are none."""

    heating_kt: float | None  # the survivors' mean gain of energy
    heating_kt_se: float | None
    survival: float
    survival_se: float | None
    survival_bound: float  # the survival is above this, with CONFIDENCE
    expected_loss: float  # of one atom in every trap, sampled or not
    expected_loss_se: float | None
    expected_loss_bound: float  # the loss is under this, with CONFIDENCE
    trajectories: int
    trajectories_lost: int


@dataclass(frozen=True, eq=False)
class Ensemble:
    """Sums over each trap's atoms, as (traps, frames)."""

    held: Floats  # how many are still there
    gain_kt: Floats  # the energy that those have gained
    weights: Floats  # how many traps each one stands for
    atoms_per_trap: int

    def heating_by_frame_kt(self) -> Floats:
        held = self.weights @ self.held
        return self.weights @ self.gain_kt / np.where(held, held, np.nan)

    def loss_by_frame(self) -> Floats:
        return np.average(1 - self.held / self.atoms_per_trap, axis=0, weights=self.weights)

    def outcome(self, population: int, traps: Bools | slice = slice(None)) -> Outcome:
        """For some of the sampled traps, which stand for `population` traps of the move."""
        held, weights = self.held[traps, -1], self.weights[traps]
        lost = self.atoms_per_trap - held
        loss, loss_se = _ratio(weights * lost, weights * self.atoms_per_trap)
        # A trap that splits loses all its atoms together. So for the traps that were left out, a
        # sampled trap is a single trial.
        trials = float(weights.sum() / weights.max())
        if len(held) == population:
            trials *= self.atoms_per_trap
        bound = _lower_bound(1 - loss, trials)
        heating_kt = heating_kt_se = None
        if held.any():
            heating_kt, heating_kt_se = _ratio(weights * self.gain_kt[traps, -1], weights * held)
        return Outcome(
            heating_kt=heating_kt,
            heating_kt_se=heating_kt_se,
            survival=1 - loss,
            survival_se=loss_se,
            survival_bound=bound,
            expected_loss=population * loss,
            expected_loss_se=None if loss_se is None else population * loss_se,
            expected_loss_bound=population * (1 - bound),
            trajectories=len(held) * self.atoms_per_trap,
            trajectories_lost=int(lost.sum()),
        )


def time_steps(atoms: Atoms, response: Response, depth: float = 1.0) -> int:
    """How many a refresh takes in a well of this relative depth. Raises ValueError if too many."""
    periods = atoms.frequencies_khz.max() * math.sqrt(depth) * response.refresh_ms
    if not (steps := 2 * math.pi * periods / _RAD_PER_STEP) <= _MOST_STEPS:
        raise ValueError(
            f"a refresh of {response.refresh_ms:g} ms is {periods:.3g} trap periods, too many to "
            "simulate; check the units of the refresh time, the waist and the depth"
        )
    return max(_FEWEST_STEPS, math.ceil(steps))


def simulate(
    atoms: Atoms,
    response: Response,
    wells: Wells,
    nominal_intensities: Floats,
    atoms_per_trap: int,
    seed: int,
    advance: Advance = lambda traps: None,
) -> Ensemble:
    """A trap has the atoms' full depth at its nominal intensity.

    The thermal samples depend only on the seed and the trap's place, so every method gets the same.
    """
    depths = wells.intensities / nominal_intensities[:, None, None]
    _, refreshes, samples = depths.shape

    def run(trap: int) -> tuple[Floats, Floats]:
        steps = time_steps(atoms, response, depths[trap].max())
        schedule = (samples - 1) * response.progress(np.linspace(0, 1, steps + 1)).mean(axis=0)
        batches = math.ceil(atoms_per_trap / LANES)
        rng = np.random.default_rng([seed, trap])
        start = atoms.thermal(depths[trap, 0, 0], batches * LANES, rng)
        start[:, :3] += wells.positions_um[trap, 0, 0]
        well = (wells.positions_um[trap], atoms.depth_per_mass * depths[trap], wells.hops[trap])
        path_um, depth, hops = map(np.ascontiguousarray, well)
        sizes = 1e3 * response.refresh_ms / steps, float(atoms.waist_um), atoms.rayleigh_um
        energies = np.empty((batches, refreshes + 1, LANES))
        for batch, out in zip(np.split(start, batches), energies, strict=True):
            integrate(batch, path_um, depth, hops, schedule, *sizes, out)
        energies_kt = np.hstack(list(energies))[:, :atoms_per_trap] / atoms.kt_per_mass
        return np.isfinite(energies_kt).sum(axis=1), np.nansum(energies_kt - energies_kt[0], axis=1)

    sums = []
    for result in in_threads(run, range(len(depths))):
        sums.append(result)
        advance(1)
    held, gain_kt = np.swapaxes(sums, 0, 1)
    return Ensemble(held, gain_kt, np.ones(len(held)), atoms_per_trap)


def _lower_bound(share: float, trials: float) -> float:
    """Clopper and Pearson's bound on a probability, from the share of trials that succeeded.

    For a weighted sample, `trials` is the number of independent ones that would tell as much.
    """
    if share * trials <= 0:
        return 0.0
    return float(betaincinv(share * trials, (1 - share) * trials + 1, 1 - CONFIDENCE))


def _ratio(above: Floats, below: Floats) -> tuple[float, float | None]:
    """The ratio of the sums, and its standard error."""
    ratio = float(above.sum() / below.sum())
    if len(above) == 1:
        return ratio, None
    return ratio, float(
        np.std(above - ratio * below, ddof=1) / below.mean() / math.sqrt(len(above))
    )
