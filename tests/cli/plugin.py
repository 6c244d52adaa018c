"""Runs the plugin through the real kubectl, against the operator's real download routes."""

import asyncio
import base64
import contextlib
import os
import subprocess
import sys
from pathlib import Path

import pytest
from aiohttp.test_utils import TestServer

from fleettrace_common.control.client import ControlClient
from fleettrace_operator import downloads
from fleettrace_operator.kube.client import Kube
from fleettrace_operator.kube.login import Login

PLUGIN = "import sys; from fleettrace_cli.kubectl.main import main; sys.exit(main())"
_PROXY = "/api/v1/namespaces/ops/services/http:fleettrace-downloads:downloads/proxy"


@pytest.fixture
async def plugin(cluster, tmp_path):
    @contextlib.asynccontextmanager
    async def start(*arguments, program=PLUGIN):
        for secret in cluster.api.all("secrets"):
            control.use_token(base64.b64decode(secret["data"]["token"]).decode())
        address = f"http://127.0.0.1:{server.port}"
        process = await asyncio.create_subprocess_exec(
            *(sys.executable, "-c", program, *arguments, "-n", "shop", "--server", address),
            env=os.environ | {"PATH": str(Path(sys.executable).parent)},
            cwd=tmp_path,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
        )
        try:
            yield process
        finally:
            if process.returncode is None:
                process.terminate()
                await process.communicate()

    async def run(*arguments, program=PLUGIN, code=0):
        async with start(*arguments, program=program) as process, asyncio.timeout(90):
            stdout, stderr = (it.decode() for it in await process.communicate())
        assert process.returncode == code, stderr
        return subprocess.CompletedProcess(arguments, code, stdout, stderr)

    run.start = start
    async with (
        contextlib.aclosing(Kube(await Login.load(), "ops")) as kube,
        contextlib.aclosing(ControlClient()) as control,
    ):
        app = cluster.api.application()
        app.add_subapp(_PROXY, downloads.Downloads(kube, control, cluster.settings).application())
        async with TestServer(app) as server:
            config = (tmp_path / "kubeconfig").read_text()
            config = config.replace(f":{cluster.api_port}", f":{server.port}")
            (tmp_path / "through-the-proxy").write_text(config)
            yield run
