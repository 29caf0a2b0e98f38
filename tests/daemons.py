"""Real daemons that keep their state in a test's folder."""

from contextlib import contextmanager

from slmclient import Client
from slmserver.config.tables import Config, validate
from slmserver.service.daemon import Daemon
from slmserver.service.process import ANY_PORT
from slmserver.testing import Rig

SMALL = {"slm": {"width": 96, "height": 64}, "solver": {"backend": "cpu"}}
SMALL_TOML = 'slm = { width = 96, height = 64 }\nsolver = { backend = "cpu" }\n'


@contextmanager
def rig_in(folder, server=None, keys=None, **tables):
    """As `simulated_rig`, but with a [server] table."""
    server = {"bind": ANY_PORT, "state_dir": str(folder), **(server or {})}
    daemon = Daemon(validate(Config, SMALL | tables | {"server": server}))
    with daemon.in_background() as (endpoint, slm), Client(endpoint, 60, keys=keys) as client:
        yield Rig(endpoint, client, slm)
