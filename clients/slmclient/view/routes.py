"""The web server's answers: the page's files, its feed, pictures and changes."""

import json
from contextlib import suppress
from importlib.resources import files
from pathlib import PurePath
from typing import Any

from aiohttp import web
from aiohttp.typedefs import Handler
from pydantic import BaseModel, ConfigDict, Field, Json, ValidationError

from slmclient.errors import RequestError, SlmError
from slmclient.view import scenes
from slmclient.view.controls import Sliders, slider_values
from slmclient.view.feed import EVERY_S, Feed
from slmclient.view.guard import add_headers, guard
from slmclient.view.link import Line, Link, Reply, in_thread

# Not from `mimetypes`, which on Windows takes them from the registry, where they are often wrong.
_TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript"}
_TYPES |= {".svg": "image/svg+xml"}
_LARGEST = 2**53  # whole number


class _Keys(BaseModel):
    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)


class _OfFrame(_Keys):
    """A frame of a sequence, or else the panel's, which must still have this number."""

    sequence: int | None = Field(default=None, ge=0, le=_LARGEST)
    frame: int = Field(ge=-1, le=_LARGEST)


class _Light(_OfFrame):
    z_um: float = 0.0
    window_um: Json[list[float]] | None = None
    white: float | None = Field(default=None, gt=1e-30, lt=1e30)


class _InMove(_Keys):
    sequence: int = Field(ge=0, le=_LARGEST)
    index: int = Field(ge=-1, le=_LARGEST)


class _OfMove(_Keys):
    sequence: int = Field(ge=0, le=_LARGEST)
    frames: int = Field(ge=1, le=_LARGEST)


class _Offset(_Keys):
    axis: int = Field(ge=0, le=2)
    value: float
    same_drag: bool = False


class _Zernike(_Keys):
    n: int = Field(ge=0, le=_LARGEST)
    m: int = Field(ge=-_LARGEST, le=_LARGEST)
    value: float
    same_drag: bool = False


class _Named(_Keys):
    name: str


class _Saved(_Named):
    overwrite: bool = False


def application(link: Link, token: str | None) -> web.Application:
    """Make the web application. With a token, a page that knows it may change things."""
    app = web.Application(middlewares=[guard(token), _errors_as_json])
    app.on_response_prepare.append(add_headers)
    watching, changing = _Watching(link, control=token is not None), _Changing(link)
    app.add_routes(
        [
            *_page_files(),
            web.get("/api/feed", watching.feed),
            web.get("/api/scene", watching.scene),
            web.get("/api/move", watching.move),
            web.get("/api/mask", watching.mask),
            web.get("/api/light", watching.light),
            web.get("/api/controls", changing.choices),
            web.post("/api/offset", changing.offset),
            web.post("/api/zernike", changing.zernike),
            web.post("/api/undo", changing.undo),
            web.post("/api/{op:reset|abort}", changing.plain),
            web.post("/api/load_pattern", changing.load_pattern),
            web.post("/api/save_pattern", changing.save_pattern),
        ]
    )
    return app


def _page_files() -> list[web.RouteDef]:
    def route(name: str, content: bytes) -> web.RouteDef:
        async def send(request: web.Request) -> web.Response:
            kind = _TYPES[PurePath(name).suffix]
            return web.Response(body=content, content_type=kind, charset="utf-8")

        return web.get("/" if name == "index.html" else f"/{name}", send)

    return [route(f.name, f.read_bytes()) for f in (files("slmclient.view") / "page").iterdir()]


@web.middleware
async def _errors_as_json(request: web.Request, handler: Handler) -> web.StreamResponse:
    try:
        return await handler(request)
    except ValidationError as error:
        first = error.errors()[0]
        status, code = 400, "bad_value"
        message = ": ".join([*map(str, first["loc"]), first["msg"]])
    except RequestError as error:
        status, code, message = 409, error.code, error.message
    except SlmError as error:
        status, code, message = 502, "no_reply", str(error)
    return web.json_response({"code": code, "message": message}, status=status)


class _Watching:
    """The handlers that change nothing. All that is costly gives way to the daemon's work."""

    def __init__(self, link: Link, control: bool) -> None:
        self._link, self._control = link, control

    async def feed(self, request: web.Request) -> web.WebSocketResponse:
        """Send a page the news until it hangs up."""
        socket = web.WebSocketResponse(compress=False)
        await socket.prepare(request)
        feed = Feed(self._link)
        with suppress(ConnectionError):
            await socket.send_json({"endpoint": self._link.endpoint, "control": self._control})
            while not socket.closed:
                if news := await in_thread(feed.news):
                    await socket.send_json(news)
                with suppress(TimeoutError):
                    await socket.receive(EVERY_S)
        feed.close()  # not on cancelling, when a thread may still be using it
        return socket

    async def scene(self, request: web.Request) -> web.Response:
        """Give the traps of one frame of a sequence."""
        keys = _InMove.model_validate(dict(request.query)).model_dump()
        traps = await self._link.run(lambda line: scenes.traps_between_runs(line, **keys))
        return web.json_response(scenes.scene(traps, await self._link.ask("get_calibration")))

    async def move(self, request: web.Request) -> web.Response:
        """Give the traps of many frames of a sequence, beginning with its start and its end."""
        asked = _OfMove.model_validate(dict(request.query))
        found = await self._link.run(
            lambda line: scenes.scenes_of_move(line, asked.sequence, asked.frames)
        )
        return web.json_response(found)

    async def mask(self, request: web.Request) -> web.Response:
        """Give the mask of a frame."""
        reply = await self._of_frame("get_mask", _OfFrame.model_validate(dict(request.query)))
        return web.Response(body=scenes.mask_png(reply), content_type="image/png")

    async def light(self, request: web.Request) -> web.Response:
        """Give the light of a frame in one plane, with its edges in a header."""
        asked = _Light.model_validate(dict(request.query))
        if asked.sequence and (await self._of_frame("get_traps", asked))["recalibrated"]:
            raise RequestError("stale_sequence", "No light: the calibration has changed since.")
        keys = {"z_um": asked.z_um, "window_um": asked.window_um, "patient": True}
        reply = await self._of_frame("get_focal_plane", asked, **keys)
        return web.Response(
            body=scenes.light_png(reply, asked.white),
            content_type="image/png",
            headers={"Extent-Um": json.dumps(reply["extent_um"])},
        )

    async def _of_frame(self, op: str, asked: _OfFrame, **keys: Any) -> Reply:
        if asked.sequence is not None:
            keys |= {"sequence": asked.sequence, "index": asked.frame}

        def ask(line: Line) -> Reply:
            if asked.sequence is None:  # so that no picture is computed only to be thrown away
                _check_frame(line.ask("status"), asked)
            _check_frame(reply := line.ask(op, when_idle=True, **keys), asked)
            return reply

        return await self._link.run(ask)


def _check_frame(reply: Reply, asked: _OfFrame) -> None:
    if reply["frame"] != asked.frame:
        raise RequestError("busy", "the panel shows another frame by now")


class _Changing:
    """The handlers of the controls."""

    def __init__(self, link: Link) -> None:
        self._link, self._sliders = link, Sliders(link)

    async def choices(self, request: web.Request) -> web.Response:
        """Give the saved patterns' names, and how many changes can be undone."""
        names = (await self._link.ask("list_patterns"))["names"]
        return web.json_response({"patterns": names, "undoable": self._sliders.undoable})

    async def offset(self, request: web.Request) -> web.Response:
        """Move a slider of the offset."""
        to = _Offset.model_validate_json(await request.read())
        return self._calibrated(await self._sliders.set_offset(to.axis, to.value, to.same_drag))

    async def zernike(self, request: web.Request) -> web.Response:
        """Move the slider of a Zernike term."""
        to = _Zernike.model_validate_json(await request.read())
        return self._calibrated(await self._sliders.set_zernike(to.n, to.m, to.value, to.same_drag))

    async def undo(self, request: web.Request) -> web.Response:
        """Undo the last move of a slider."""
        return self._calibrated(await self._sliders.undo())

    async def plain(self, request: web.Request) -> web.Response:
        """Pass on an op that takes no keys."""
        return web.json_response(await self._link.ask(request.match_info["op"]))

    async def load_pattern(self, request: web.Request) -> web.Response:
        """Show a saved pattern, which becomes the loading pattern."""
        keys = _Named.model_validate_json(await request.read()).model_dump()
        return web.json_response(await self._link.ask("load_pattern", **keys))

    async def save_pattern(self, request: web.Request) -> web.Response:
        """Save what is showing under a name."""
        keys = _Saved.model_validate_json(await request.read()).model_dump()
        return web.json_response(await self._link.ask("save_pattern", **keys))

    def _calibrated(self, reply: Reply) -> web.Response:
        answer = {"sliders": slider_values(reply), "undoable": self._sliders.undoable}
        return web.json_response(answer | {"warnings": reply["warnings"]})
