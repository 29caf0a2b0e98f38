"""Each site's histogram, as one Gaussian for an empty trap and another for an atom."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from slmclient.errors import ImageError

Array = NDArray[Any]

_ROUNDS = 30
_BLOCK_SITES = 32  # are fitted at a time, which keeps the memory small
_POOLED_SHOTS = 10  # the other sites' widths count as this many shots of a site's own
_LEAST_SHOTS = 1.5  # in each peak
_LEAST_SEPARATION = 1.35  # over the sum of the widths; one Gaussian cut in two gives about 1
_DIMMEST = 0.3  # of the typical atom


class Peaks(NamedTuple):
    """Each array has a row for empty and one for occupied, and a column for each site."""

    means: Array
    widths: Array
    has_both: Array  # one row only: whether the site was seen both ways

    @property
    def thresholds(self) -> Array:
        """Where the two errors are least in sum, so that it holds for any loading."""
        candidates = np.linspace(self.means[0], self.means[1], 201)
        logs = _log_densities(candidates, self.means, self.widths)
        return candidates[np.abs(logs[1] - logs[0]).argmin(axis=0), np.arange(len(self.has_both))]

    @property
    def fidelities(self) -> Array:
        from scipy.special import ndtr

        right = ndtr(np.abs(self.thresholds - self.means) / self.widths).mean(axis=0)
        return np.where(self.has_both, right, np.nan)


def fit_peaks(signals: Array, seen: Array, neighbours: Array) -> Peaks:
    """`signals` is shots by sites. The `seen` ones set the scale. `neighbours` is nearest first."""
    low, high = np.percentile(signals, [2, 98], axis=0)
    blocks = [slice(k, k + _BLOCK_SITES) for k in range(0, len(low), _BLOCK_SITES)]

    def clipped(sites: slice) -> Array:
        reach = (high - low)[sites] / 2
        return signals[:, sites].clip(low[sites] - reach, high[sites] + reach).astype(float)

    moments = [_moments(clipped(b), clipped(b) > (low + high)[b] / 2) for b in blocks]
    for _ in range(_ROUNDS):  # expectation and maximisation
        shots, means, squares = np.concatenate(moments, axis=-1)
        steps = means[1] - means[0]
        step = np.median(steps[seen])
        dark, lit = np.median((squares / np.maximum(shots - 1, 1))[:, seen], axis=1)
        # An atom adds shot noise in proportion to its light.
        added = max(lit - dark, 0) * (steps / max(step, 1e-20)).clip(0, 5)
        pooled = dark + np.array([0 * added, added]) + (1e-3 * step) ** 2 + 1e-20
        widths = np.sqrt((squares + _POOLED_SHOTS * pooled) / (shots - 1 + _POOLED_SHOTS))
        moments = [_resorted(clipped(b), shots[:, b], means[:, b], widths[:, b]) for b in blocks]
    has_both = (shots.min(axis=0) > _LEAST_SHOTS) & (steps > _DIMMEST * step)
    has_both &= steps > _LEAST_SEPARATION * widths.sum(axis=0)
    if has_both[seen].mean() < 0.5:
        raise ImageError(
            "the counts with and without an atom do not part into two peaks; expose for longer, "
            "or take more shots, so that each trap is seen both full and empty"
        )

    for site in np.flatnonzero(~has_both):
        others = neighbours[site][has_both[neighbours[site]]][:8]
        others = others if len(others) else has_both
        empty, full = np.median(means[:, others], axis=1)
        level = np.median(signals[:, site])
        is_full = 0.7 < (level - empty) / (full - empty) < 1.5
        means[:, site] = level + (np.array([0, 1]) - is_full) * (full - empty)
        widths[:, site] = np.median(widths[:, others], axis=1)
        if not is_full:  # with no atom to miss, keep well clear of the noise
            widths[:, site] = widths[:, site].max()
    return Peaks(means, widths, has_both)


def _resorted(signals: Array, shots: Array, means: Array, widths: Array) -> Array:
    """Share each signal between the two Gaussians, and give their new moments."""
    logs = _log_densities(signals, means, widths) + np.log(shots)[:, None]
    bright = (1 + np.tanh((logs[1] - logs[0]) / 2)) / 2
    bright[signals < means[0] - widths[0]] = 0  # the wider Gaussian wins there too
    return _moments(signals, bright)


def _moments(signals: Array, bright: Array) -> Array:
    """Give each peak's number of shots, its mean, and its sum of squares about that."""
    shares = np.array([1 - bright, bright]) + 1e-9
    shots = shares.sum(axis=1)
    means = (shares * signals).sum(axis=1) / shots
    return np.array([shots, means, (shares * (signals - means[:, None]) ** 2).sum(axis=1)])


def _log_densities(signals: Array, means: Array, widths: Array) -> Array:
    return -(((signals - means[:, None]) / widths[:, None]) ** 2) / 2 - np.log(widths[:, None])
