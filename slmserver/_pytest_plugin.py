"""The pytest fixtures. Every pytest run where slmserver is installed loads this, so it is light."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import pytest

if TYPE_CHECKING:
    from slmserver.testing import Rig


@pytest.fixture
def slm_config() -> Any:
    """The config for `slm_rig`: override it with a dict of tables, or the path of a config file."""
    return {}


@pytest.fixture
def slm_rig(slm_config: Any) -> Iterator["Rig"]:
    """A fresh daemon with the simulated SLM: `.endpoint`, `.client` and `.slm`."""
    from slmserver.testing import simulated_rig

    with simulated_rig(slm_config) as rig:
        yield rig
