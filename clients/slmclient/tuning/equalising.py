"""`equalise`: rounds of feedback, with the camera as the measurement."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from slmclient.client import Client
from slmclient.errors import TuningError
from slmclient.tuning import following
from slmclient.tuning.camera import Array, Camera
from slmclient.tuning.measuring import Progress, quietly
from slmclient.tuning.metering import Meter, Reading
from slmclient.tuning.trial import Trial
from slmclient.tuning.undoing import leased

_DIMMEST = 0.25  # of the median: no gain can make up for more
_PROBE_SPREAD = 0.1  # that the reading of a probe must be able to tell
_DOUBTFUL_FACTOR = 1.5  # a lone trap seldom needs this much more or less light than the median


@dataclass(frozen=True, kw_only=True)
class Equalised:
    """A spread is (max - min) / (max + min) of the traps' peaks, each over its request."""

    spread_before: float
    spread: float
    rounds: int
    exposures: int
    warnings: list[str]


def equalise(
    client: Client,
    camera: Callable[[float], Any] | Any,
    full_scale: float | None = None,
    *,
    goal: float = 0.005,
    rounds: int = 12,
    settle_s: float = 0.2,
    max_exposure_s: float = 1.0,
    progress: Progress | None = None,
) -> Equalised:
    """Even out the traps that are showing, until their spread is under `goal`.

    The camera is as for `tune`, whose map it needs. It raises TuningError unless each spot follows
    its trap. After any exception, or if it can do no better, the old mask and gains are back.
    The traps do not keep their atoms.
    """
    eye, progress = Camera(camera, full_scale, settle_s, max_exposure_s), progress or quietly
    if not 0 < goal < 1 or rounds < 1:
        raise TuningError("the goal must be between 0 and 1, and the rounds 1 or more")
    with leased(client, "equalise"):
        traps = client.get_traps()
        meter = Meter(client, eye, traps)
        first = last = meter.read(goal)
        _check_lit(first, meter.ids)
        with Trial(client) as trial:
            progress(0.0, "Checking that each spot follows its trap")
            watch, done = _probe(meter, trial), 0
            watch.check(first)
            while last.spread > goal and done < rounds:
                done += 1
                progress(done / (rounds + 1), f"The spread is {last.spread:.1%}")
                # Each new hologram has errors of its own, which a full step would chase.
                trial.feedback(meter.for_feedback(last.depths), strength=1.0 if done < 3 else 0.7)
                watch.check(last := meter.read(goal))
            warnings = eye.warnings
            if done and last.spread >= first.spread:
                warnings.append(f"the rounds left the spread no smaller, so {trial.undo()}")
                last = first
    warnings += [f"the spread is still above the goal of {goal:.2%}"] * (last.spread > goal)
    warnings += _doubts(last.computed / first.computed, meter.ids)
    if missed := np.count_nonzero(traps.amplitudes) - len(meter.seen):
        warnings.append(
            f"{missed} traps are out of the camera's view or plane, and were left alone"
        )
    return Equalised(
        spread_before=first.spread,
        spread=last.spread,
        rounds=done,
        exposures=eye.exposures,
        warnings=warnings,
    )


def _check_lit(reading: Reading, ids: Array) -> None:
    """Refuse a spot that is much dimmer than the rest, unless the daemon knows it to be."""
    passed = reading.depths / np.minimum(reading.computed / np.median(reading.computed), 1)
    if passed.min() < _DIMMEST * np.median(passed):
        raise TuningError(
            f"trap {ids[passed.argmin()]} is nearly dark on the camera: it is blocked, or the "
            "camera's map is stale"
        )


def _probe(meter: Meter, trial: Trial) -> following.Watch:
    """Vary the depths, judge what the camera sees of that, and show the old ones again."""
    readings = []
    for logs in following.probes(len(meter.seen)):
        trial.vary(meter.seen, np.exp(logs))
        readings.append(meter.read(_PROBE_SPREAD))
    watch = following.Watch(readings, meter.ids)
    trial.undo()
    return watch


def _doubts(factors: Array, ids: Array) -> list[str]:
    """Dust on the camera dims a spot just as the optics do, so no measurement tells them apart."""
    factors = factors / np.median(factors)
    row = np.abs(np.log(factors)).argmax()
    if 1 / _DOUBTFUL_FACTOR < factors[row] < _DOUBTFUL_FACTOR:
        return []
    return [
        f"trap {ids[row]} now gets {factors[row]:.2g} times the light that it did; if dust or "
        "other light on the camera is the cause, clear the feedback"
    ]
