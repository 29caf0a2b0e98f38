"""The optics and the calibration with which a running daemon made a sequence."""

from contextlib import suppress
from dataclasses import fields

import numpy as np

from slmclient import Client, RequestError
from slmserver.backends import create_backend
from slmserver.config.assembly import optics_and_calibration
from slmserver.config.tables import CalibrationTable, Config
from slmserver.optics import CalibratedOptics, Calibration, calibrated
from slmserver.solver.crosstalk import blurred_field

_CHECKED_TRAPS = 32
_SAME_LIGHT = 0.02  # of the strongest trap's field
_SAME_WITH_CROSSTALK = 0.06  # only a frame at rest includes the light that it scatters


def optics_of(client: Client, sequence: int, config: Config) -> tuple[CalibratedOptics, list[str]]:
    """Give the config's optics with the daemon's calibration, and any warnings.

    The config's own calibration is read only if the daemon's does not explain the sequence's first
    mask. Raises ValueError if neither does.
    """
    bare, _ = optics_and_calibration(config.model_copy(update={"calibration": CalibrationTable()}))
    problem = (
        "the daemon's masks were made for other optics; give the file that it was started with "
        "as --config, for its [slm] and [optics]"
    )
    if tuple(client.status().shape) != bare.shape:
        raise ValueError(problem)
    present = None
    with suppress(ValueError, RequestError):  # other optics, or a daemon too old to give its maps
        present = calibrated(bare, _calibration(client))
    if present and _explains(present, client, sequence):
        return present, []

    changed = f"the daemon's calibration has changed since sequence {sequence} was made"
    with suppress(ValueError):  # its files may be on the daemon's computer
        configured = calibrated(*optics_and_calibration(config))
        if _explains(configured, client, sequence):
            return configured, [f"{changed}, so the config's is used"] if present else []
    with suppress(RequestError):  # the mask that is up may have no traps
        if present and _explains(present, client, None):
            problem = f"{changed}; prepare the move again"
    raise ValueError(problem)


def _calibration(client: Client) -> Calibration:
    reply = client.get_calibration(maps=True)
    given = reply | reply["maps"]
    return Calibration(**{f.name: given[f.name] for f in fields(Calibration) if f.name in given})


def _explains(optics: CalibratedOptics, client: Client, sequence: int | None) -> bool:
    """Say whether a sequence's first mask, or the one that is up, makes the light reported."""
    index = None if sequence is None else -1
    traps, mask = client.get_traps(sequence, index), client.get_mask(sequence, index)
    reported = np.sqrt(traps.intensities) * np.exp(1j * traps.phases_rad)
    some = slice(None, None, 1 + len(reported) // _CHECKED_TRAPS)
    spots_um = traps.positions_um[some]
    light = create_backend("direct", optics, optics.calibration).plan(spots_um)
    field = blurred_field(optics, light, mask, spots_um) if optics.pixels else light.measure(mask)
    slack = _SAME_WITH_CROSSTALK if optics.calibration.crosstalk_px else _SAME_LIGHT
    return bool(np.abs(field - reported[some]).max() <= slack * np.abs(reported).max())
