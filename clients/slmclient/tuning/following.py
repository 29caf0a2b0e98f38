"""Whether each spot on the camera follows its own trap's depth.

Feedback from a spot that does not follow drives its trap to the limit of the gains. So the depths
are first varied on purpose, each trap to a pattern of its own, and every later round is watched.
All changes here are of logarithms, less the part that all traps share, which the laser may cause.
"""

import numpy as np
from scipy.linalg import hadamard

from slmclient.errors import CameraError, TuningError
from slmclient.tuning.camera import Array
from slmclient.tuning.metering import Reading

_PROBES, _PROBE_SIZE = 8, 0.15
_LEAST_RESPONSE = 0.6  # a spot's change over its trap's; with one of two spots dead it is 0.5
_SIGMAS = 4  # of the camera's noise, before a spot is blamed
_SURPRISE_SIGMAS, _LEAST_SURPRISE = 6, 0.03  # the second leaves room for the optics to drift


def probes(traps: int) -> Array:
    """Give a row of changes of depth for each probe. Two traps' columns are seldom alike."""
    columns = hadamard(_PROBES)[:, 1:]
    columns = np.hstack([columns, -columns])
    order = np.random.default_rng(0).permutation(traps) % columns.shape[1]
    return _PROBE_SIZE * _centred(columns[:, order])


class Watch:
    """The judge of a camera's readings. It starts from those of the probes, and may refuse them."""

    def __init__(self, probed: list[Reading], ids: Array) -> None:
        self._ids, self._rounds = ids, list[Reading]()
        seen, made = (logs - logs.mean(axis=0) for logs in _logs(probed))
        noise = np.sqrt(np.mean([(each.noise / each.depths) ** 2 for each in probed], axis=0))
        power = np.sum(made**2, axis=0) + 1e-12
        response, error = np.sum(seen * made, axis=0) / power, noise / np.sqrt(power)
        if (deaf := response + _SIGMAS * error < _LEAST_RESPONSE).any():
            raise self._why_deaf(seen, made, response, deaf)
        if response.mean() < _SIGMAS * np.linalg.norm(error) / len(error):
            raise CameraError(
                "the light on the camera does not respond to the traps' depths by more than it "
                "wavers: the camera sees other light, or is too noisy"
            )
        # Each hologram has small errors of its own, so this is more than the camera's noise.
        scatter = np.sum((seen - response * made) ** 2, axis=0) / (len(probed) - 2)
        self._scatter = np.sqrt(np.maximum(scatter, scatter.mean()))

    def check(self, reading: Reading) -> None:
        """Raise TuningError if a spot has not followed its trap since some earlier round."""
        self._rounds.append(reading)
        seen, made = (logs[-1] - logs for logs in _logs(self._rounds))
        noises = np.array([each.noise / each.depths for each in self._rounds])
        noises = np.maximum(noises, self._scatter)
        allowed = np.maximum(_SURPRISE_SIGMAS * np.hypot(noises, noises[-1]), _LEAST_SURPRISE)
        excess = np.abs(seen - made) - (1 - _LEAST_RESPONSE) * np.abs(made) - allowed
        if excess.max() > 0:
            since, row = np.unravel_index(excess.argmax(), excess.shape)
            raise TuningError(
                f"the light on the camera does not respond any more: trap {self._ids[row]} was "
                f"changed by {np.expm1(made[since, row]):+.0%}, and its spot by "
                f"{np.expm1(seen[since, row]):+.0%}. The camera has frozen, or the light has moved "
                "or is blocked"
            )

    def _why_deaf(self, seen: Array, made: Array, response: Array, deaf: Array) -> TuningError:
        problem = "the light on the camera does not respond to the traps' depths"
        if np.sum(seen[1:] * made[:-1]) > _LEAST_RESPONSE * np.sum(made[:-1] ** 2):
            return CameraError(
                f"{problem} until later: the camera lags. Empty its buffer before each exposure, "
                "or wait longer for the panel with --settle-s"
            )
        worst = np.argmin(np.where(deaf, response, np.inf))
        misfits = np.sum((seen[:, [worst]] - made) ** 2, axis=0)
        if misfits.min() < 0.1 * min(misfits[worst], np.sum(seen[:, worst] ** 2)):
            return TuningError(
                f"{problem}: the spot in the place of trap {self._ids[worst]} follows another "
                "trap, so the camera's map is mirrored, turned or shifted; tune again"
            )
        if np.median(response) > _LEAST_RESPONSE:
            return TuningError(
                f"{problem}, in the place of trap {self._ids[worst]}: its spot is blocked, or "
                "other light or a bad pixel is there"
            )
        return CameraError(
            f"{problem}: the spots made {max(np.median(response), 0):.0%} of the change. The "
            "camera is frozen, lags, has its gamma on or sees other light, or the panel is off"
        )


def _logs(readings: list[Reading]) -> tuple[Array, Array]:
    """The depths that were seen and those that were made, with a row for each reading."""
    seen, made = np.log([[each.depths, each.computed] for each in readings]).swapaxes(0, 1)
    return _centred(seen), _centred(made)


def _centred(rows: Array) -> Array:
    return rows - rows.mean(axis=1, keepdims=True)
