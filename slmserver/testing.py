"""Hardware-in-the-loop tests: the real daemon on loopback, with the simulated SLM in reach."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from slmclient import DEFAULT_ENDPOINT, Client
from slmdrivers.simulated import SimulatedSLM
from slmdrivers.simulated_camera import SimulatedCamera
from slmserver.config.assembly import driver_opener, optics_and_calibration
from slmserver.config.tables import Config, ServerTable, load_config, validate
from slmserver.service.daemon import Daemon
from slmserver.service.process import ANY_PORT

__all__ = ["Rig", "simulated_camera", "simulated_rig"]


@dataclass(frozen=True)
class Rig:
    endpoint: str  # for the code under test
    client: Client
    slm: SimulatedSLM


@contextmanager
def simulated_rig(config: Mapping[str, Any] | str | PathLike[str] | None = None) -> Iterator[Rig]:
    """Run a daemon in this process, on a free port.

    `config` is a config file or its tables as a dict. Its [server] table is ignored and any other
    driver is replaced by the simulated SLM, so a lab's own file reaches neither its panel nor its
    saved state.
    """
    daemon = Daemon(_simulated(config))
    with daemon.in_background() as (endpoint, slm), Client(endpoint, timeout_s=60) as client:
        assert isinstance(slm, SimulatedSLM)
        yield Rig(endpoint, client, slm)


def simulated_camera(
    config: Mapping[str, Any] | str | PathLike[str] | None = None,
    endpoint: str = DEFAULT_ENDPOINT,
    **options: Any,
) -> SimulatedCamera:
    """A camera for a daemon in any process. It sees that daemon's mask on the panel of `config`."""
    settings = _simulated(config)
    slm = driver_opener(settings, *optics_and_calibration(settings))()
    assert isinstance(slm, SimulatedSLM)

    def mask() -> NDArray[np.uint8]:
        with Client(endpoint) as client:
            return client.get_mask()

    return SimulatedCamera(slm, mask, **options)


def _simulated(config: Mapping[str, Any] | str | PathLike[str] | None) -> Config:
    is_file = isinstance(config, str | PathLike)
    settings = load_config(Path(config)) if is_file else validate(Config, config or {})  # type: ignore[arg-type]
    changes = {
        "server": ServerTable(bind=ANY_PORT),
        "slm": settings.slm.model_copy(update={"driver": "simulated"}),
        "driver": settings.driver if settings.slm.driver == "simulated" else {},
    }
    return settings.model_copy(update=changes)
