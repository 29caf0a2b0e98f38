"""Who may use the web server.

It listens on loopback, but any site that is open in the lab's browser can send requests there.
Such a site can neither read an answer nor make a change, nor have a picture computed.
"""

import secrets

from aiohttp import web
from aiohttp.typedefs import Handler, Middleware

_OWN_NAMES = ("127.0.0.1", "localhost")
_HEADERS = {
    "Content-Security-Policy": (
        "default-src 'self'; img-src 'self' blob:; base-uri 'none'; form-action 'none'; "
        "frame-ancestors 'none'"
    ),
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
}


def guard(token: str | None) -> Middleware:
    """Make the middleware that refuses strangers. With no token, it refuses every change."""

    @web.middleware
    async def check(request: web.Request, handler: Handler) -> web.StreamResponse:
        problem = _foreign(request)
        if request.method not in ("GET", "HEAD"):
            problem = problem or _not_allowed(request, token)
        if problem:
            return web.json_response({"code": "forbidden", "message": problem}, status=403)
        return await handler(request)

    return check


async def add_headers(request: web.Request, response: web.StreamResponse) -> None:
    """Tell the browser to run only the page's own scripts, and never to show it in a frame."""
    response.headers.update(_HEADERS)


def _foreign(request: web.Request) -> str | None:
    """A site whose own name leads to this computer shows in Host, and any other in the rest.

    The port in Host is free, so that the page also works through an SSH tunnel.
    """
    host = request.headers.get("Host", "").lower()
    name, _, port = host.partition(":")
    if name not in _OWN_NAMES or (port and not port.isdecimal()):
        return "this page answers only as 127.0.0.1 or localhost"
    site = request.headers.get("Sec-Fetch-Site", "none")  # an image's request has no Origin
    follows_link = request.path == "/" and request.headers.get("Sec-Fetch-Dest") == "document"
    if request.headers.get("Origin", f"http://{host}") != f"http://{host}" or not (
        site in ("none", "same-origin") or follows_link
    ):
        return "another site may not use this page"
    return None


def _not_allowed(request: web.Request, token: str | None) -> str | None:
    if token is None:
        return "this page only watches; start `slmctl view` with --control to change things"
    given = request.headers.get("Authorization", "").encode(errors="replace")
    if not secrets.compare_digest(given, f"Bearer {token}".encode()):
        return "a change needs the token; open the whole address that `slmctl view` printed"
    return None
