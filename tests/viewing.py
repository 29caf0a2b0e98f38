"""`slmctl view` in a process of its own, and what a page would ask of it."""

import asyncio
import http.client
import io
import json
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from urllib.parse import parse_qs, urlencode, urlsplit

import aiohttp
import numpy as np
from PIL import Image


class View:
    def __init__(self, address, process):
        self.address, self.process, parts = address, process, urlsplit(address)
        self.port, self.token = parts.port, parse_qs(parts.query).get("token", [None])[0]

    def request(self, method, path, body=None, **headers):
        headers = {name.replace("_", "-"): value for name, value in headers.items()}
        with closing(http.client.HTTPConnection("127.0.0.1", self.port, timeout=60)) as connection:
            connection.request(method, path, body, headers)
            response = connection.getresponse()
            response.body = response.read()
        return response

    def post(self, action, /, **keys):
        token = f"Bearer {self.token}"
        response = self.request("POST", f"/api/{action}", json.dumps(keys), Authorization=token)
        return json.loads(response.body)

    def picture(self, name, **keys):
        """Its grey levels, and its edges if it has any."""
        response = self.request("GET", f"/api/{name}?{urlencode(keys)}")
        assert response.status == 200, response.body
        edges_um = json.loads(response.getheader("Extent-Um", "null"))
        return np.array(Image.open(io.BytesIO(response.body))), edges_um

    def news(self, wanted, **headers):
        """All that a new page is told, up to this key."""

        async def listen():
            known, address = {}, f"http://127.0.0.1:{self.port}/api/feed"
            async with (
                aiohttp.ClientSession() as session,
                session.ws_connect(address, headers=headers) as socket,
            ):
                while not known.get(wanted):
                    known |= await asyncio.wait_for(socket.receive_json(), 60)
            return known

        with ThreadPoolExecutor() as pool:  # Playwright may have a loop on this thread
            return pool.submit(asyncio.run, listen()).result()


def command(endpoint, *options):
    words = ["view", "--no-browser", "--connect", endpoint, *map(str, options)]
    return [sys.executable, "-m", "slmclient", *words]


@contextmanager
def viewing(endpoint, *options):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(command(endpoint, *options), **pipes) as process:
        try:
            yield View(process.stdout.readline().strip(), process)
        finally:
            process.terminate()
        assert "Traceback" not in (said := process.stderr.read()), said
