"""`aqctl_slmserver`, an ARTIQ controller: a proxy with no state, so its manager may restart it."""

import argparse
import asyncio
import sys
from dataclasses import asdict, is_dataclass
from typing import Any

from slmclient.client import DEFAULT_ENDPOINT, Client

DEFAULT_PORT = 3290


# sipyco lists a method by the __name__ of each annotation, which None and unions do not have.
class Controller:
    """The methods of slmclient.Client, returning plain dicts and numbers."""

    def __init__(self, endpoint: str = DEFAULT_ENDPOINT, **settings: Any) -> None:
        self._settings = {"endpoint": endpoint, **settings}

    def ping(self) -> bool:
        """True while this controller is alive. `status` tells of the daemon."""
        return True

    async def status(self) -> Any:
        """What the daemon is doing."""
        return await self._call("status")

    async def set_traps(self, positions_um: Any, *arrays: Any, **options: Any) -> Any:
        """Show traps, and make them the loading pattern."""
        return await self._call("set_traps", positions_um, *arrays, **options)

    async def get_traps(self, *frame: Any, **options: Any) -> Any:
        """The traps on the panel, and their light."""
        return await self._call("get_traps", *frame, **options)

    async def move(self, *arrays: Any, **options: Any) -> Any:
        """Move the traps to positions, or to a saved `pattern`.

        The result's "sequence" is for arm, trigger, wait and abort.
        """
        return await self._call("move", *arrays, **options)

    async def rearrange(self, occupied: Any, *arrays: Any, **options: Any) -> Any:
        """Sort the atoms of the occupied traps into the targets, or into a saved `pattern`."""
        return await self._call("rearrange", occupied, *arrays, **options)

    async def arm(self, sequence: int, *trigger: str, **options: Any) -> Any:
        """Make a prepared sequence wait for its trigger."""
        return await self._call("arm", sequence, *trigger, **options)

    async def trigger(self, *sequence: int, **options: Any) -> Any:
        """Send a software trigger."""
        return await self._call("trigger", *sequence, **options)

    async def wait(self, *sequence: int, **options: Any) -> Any:
        """Wait for a run to end, and return its record."""
        return await self._call("wait", *sequence, **options)

    async def abort(self, *sequence: int, **options: Any) -> Any:
        """Stop a run at the frame that is up."""
        return await self._call("abort", *sequence, **options)

    async def reset(self, **options: Any) -> Any:
        """Go back to the loading pattern."""
        return await self._call("reset", **options)

    async def feedback(self, *intensities: Any, **options: Any) -> Any:
        """Correct the depths by measured intensities."""
        return await self._call("feedback", *intensities, **options)

    async def save_pattern(self, name: str, **options: Any) -> Any:
        """Keep the mask and the traps that are showing, for later moves to end on."""
        return await self._call("save_pattern", name, **options)

    async def list_patterns(self, **options: Any) -> Any:
        """List the names of the saved patterns."""
        return await self._call("list_patterns", **options)

    async def delete_pattern(self, name: str, **options: Any) -> Any:
        """Remove a saved pattern."""
        return await self._call("delete_pattern", name, **options)

    async def load_pattern(self, name: str, **options: Any) -> Any:
        """Show a saved pattern, and make it the loading pattern."""
        return await self._call("load_pattern", name, **options)

    async def lease(self, *duration_s: float, **options: Any) -> Any:
        """Keep other clients from changing anything."""
        return await self._call("lease", *duration_s, **options)

    async def release(self, **options: Any) -> Any:
        """End the lease."""
        return await self._call("release", **options)

    async def _call(self, name: str, *arguments: Any, **options: Any) -> Any:
        """On a thread with its own client, so that ping and abort get through during a wait."""

        def call() -> Any:
            with Client(**self._settings) as client:
                result: Any = getattr(client, name)(*arguments, **options)
            return asdict(result) if is_dataclass(result) else result  # type: ignore[arg-type]

        return await asyncio.to_thread(call)


def main() -> None:
    try:
        from sipyco import common_args
        from sipyco.pc_rpc import simple_server_loop
    except ImportError:
        sys.exit("error: aqctl_slmserver needs sipyco; install slmserver where ARTIQ is installed")

    parser = argparse.ArgumentParser(description="ARTIQ controller for slmserver")
    parser.add_argument("--connect", default=DEFAULT_ENDPOINT, help="where the daemon listens")
    parser.add_argument("--timeout", type=float, default=10.0, help="seconds to wait for a reply")
    parser.add_argument("--keys", help="this client's folder from `slmserver keygen`")
    parser.add_argument("--holder", default="artiq", help="its name for the lease")
    common_args.simple_network_args(parser, DEFAULT_PORT)
    common_args.verbosity_args(parser)
    options = parser.parse_args()
    common_args.init_logger_from_args(options)
    settings = {"timeout_s": options.timeout, "keys": options.keys, "holder": options.holder}
    simple_server_loop(
        {"slm": Controller(options.connect, **settings)},
        common_args.bind_address_from_args(options),
        options.port,
        allow_parallel=True,
    )


if __name__ == "__main__":
    main()
