"""Debian's Chromium, headless, driven through its DevTools protocol. It reaches only loopback."""

import asyncio
import base64
import contextlib
import itertools
import os
import signal
import subprocess
import tempfile
from pathlib import Path

import aiohttp

_FLAGS = (
    "--headless",
    "--no-sandbox",
    "--disable-gpu",
    "--disable-background-networking",
    "--no-proxy-server",
    # The Perfetto UI looks for a Trace Processor on port 9001, which is not a test's.
    "--host-resolver-rules=MAP *:9001 ~NOTFOUND, MAP 127.0.0.1 127.0.0.1, MAP * ~NOTFOUND",
    "--remote-debugging-port=0",
)


class Tab:
    def __init__(self, socket):
        self._socket = socket
        self._ids = itertools.count()

    async def call(self, method, **params):
        number = next(self._ids)
        await self._socket.send_json({"id": number, "method": method, "params": params})
        while (answer := await self._socket.receive_json()).get("id") != number:
            pass
        assert "error" not in answer, answer
        return answer["result"]

    async def value(self, expression):
        answer = await self.call("Runtime.evaluate", expression=expression, returnByValue=True)
        assert "exceptionDetails" not in answer, answer
        return answer["result"].get("value")

    async def until(self, expression, timeout=90):
        async with asyncio.timeout(timeout):
            while not await self.value(expression):
                await asyncio.sleep(0.2)

    async def screenshot(self):
        return base64.b64decode((await self.call("Page.captureScreenshot"))["data"])


@contextlib.asynccontextmanager
async def opened(url, width=1400, height=900):
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as profile:
        command = ["chromium", *_FLAGS, f"--user-data-dir={profile}", "about:blank"]
        with subprocess.Popen(command, stderr=subprocess.DEVNULL, process_group=0) as process:
            try:
                async with aiohttp.ClientSession() as http:
                    address = await _first_tab(http, Path(profile, "DevToolsActivePort"))
                    async with http.ws_connect(address, max_msg_size=0) as socket:
                        tab = Tab(socket)
                        size = {"width": width, "height": height, "deviceScaleFactor": 1}
                        await tab.call("Emulation.setDeviceMetricsOverride", **size, mobile=False)
                        await tab.call("Page.navigate", url=url)
                        yield tab
            finally:
                os.killpg(process.pid, signal.SIGKILL)


async def _first_tab(http, port_file):
    async with asyncio.timeout(60):
        while True:
            if port_file.exists() and (lines := port_file.read_text().split()):
                async with http.get(f"http://127.0.0.1:{lines[0]}/json") as answer:
                    for target in await answer.json():
                        if target["type"] == "page":
                            return target["webSocketDebuggerUrl"]
            await asyncio.sleep(0.1)
