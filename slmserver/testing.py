"""Hardware-in-the-loop tests: the real daemon on loopback, with the simulated SLM in reach."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

from slmclient import Client
from slmdrivers.simulated import SimulatedSLM
from slmserver.config.tables import Config, ServerTable, load_config, validate
from slmserver.service.daemon import Daemon
from slmserver.service.process import ANY_PORT

__all__ = ["Rig", "simulated_rig"]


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
    is_file = isinstance(config, str | PathLike)
    settings = load_config(Path(config)) if is_file else validate(Config, config or {})  # type: ignore[arg-type]
    changes = {
        "server": ServerTable(bind=ANY_PORT),
        "slm": settings.slm.model_copy(update={"driver": "simulated"}),
        "driver": settings.driver if settings.slm.driver == "simulated" else {},
    }
    daemon = Daemon(settings.model_copy(update=changes))
    with daemon.in_background() as (endpoint, slm), Client(endpoint, timeout_s=60) as client:
        assert isinstance(slm, SimulatedSLM)
        yield Rig(endpoint, client, slm)
