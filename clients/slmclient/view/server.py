"""Starting and stopping the web server."""

import asyncio
import secrets
import socket
from collections.abc import Callable

from aiohttp import web

from slmclient.view.link import Link
from slmclient.view.routes import application

_HOST = "127.0.0.1"
_SHUTDOWN_S = 0.1  # for requests that are under way


def listen(port: int) -> socket.socket:
    """Take a port on loopback, or with 0 any free one. Raises OSError."""
    return socket.create_server((_HOST, port))


async def serve(
    listener: socket.socket, link: Link, control: bool, on_ready: Callable[[str], None]
) -> None:
    """Serve the page until cancelled. `on_ready` gets its address."""
    token = secrets.token_urlsafe(24) if control else None
    runner = web.AppRunner(application(link, token), access_log=None, shutdown_timeout=_SHUTDOWN_S)
    await runner.setup()
    try:
        await web.SockSite(runner, listener).start()
        address = f"http://{_HOST}:{listener.getsockname()[1]}/"
        on_ready(f"{address}?token={token}" if token else address)
        await asyncio.Event().wait()
    finally:
        await runner.cleanup()
