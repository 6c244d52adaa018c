"""Alerts as Alertmanager posts them, and a webhook that notes what it is sent."""

import contextlib

import aiohttp
from aiohttp import web
from aiohttp.test_utils import TestServer

from fleettrace_operator.alerts.receiver import PATH

TOKEN = "the-alert-token"
START = "2026-01-01T00:00:00.123456789Z"


def target(job, service, namespace="monitoring", **labels):
    """The labels that the Prometheus operator gives a target."""
    return {"job": job, "service": service, "namespace": namespace, "endpoint": "http"} | labels


# The exporters of a release of kube-prometheus-stack that is named kps.
STATE_METRICS = target(
    "kube-state-metrics",
    "kps-kube-state-metrics",
    pod="kps-kube-state-metrics-7d9c6b5f4-x2x4z",
    container="kube-state-metrics",
)
NODE_EXPORTER = target(
    "node-exporter",
    "kps-prometheus-node-exporter",
    pod="kps-prometheus-node-exporter-x2x4z",
    container="node-exporter",
)
KUBELET = target("kubelet", "kps-kube-prometheus-stack-kubelet", "kube-system")


def alert(start=START, status="firing", annotations=None, **labels):
    """An alert named Slow about the namespace shop. A label that is None is left out."""
    labels = {"alertname": "Slow", "namespace": "shop"} | labels
    return {
        "status": status,
        "labels": {key: it for key, it in labels.items() if it is not None},
        "annotations": annotations or {},
        "startsAt": start,
        "endsAt": "0001-01-01T00:00:00Z",
    }


async def post(address, *alerts, token=TOKEN, body=None, **fields):
    """Return the status code, and the answer's JSON or text."""
    content = {"data": body} if body else {"json": {"version": "4", "alerts": alerts, **fields}}
    headers = {"Authorization": f"Bearer {token}"} if token else {}
    url = f"http://{address}{PATH}"
    async with aiohttp.request("POST", url, headers=headers, **content) as response:
        return response.status, await (response.json() if response.ok else response.text())


class Hook:
    def __init__(self):
        self.codes = []
        """What to answer the next requests with. After them it answers 200."""
        self.requests, self.messages = [], []
        """Every request, and the bodies of those that were answered with 200."""

    @contextlib.asynccontextmanager
    async def running(self, context=None):
        async def handle(request):
            self.requests.append(request)
            if self.codes:
                headers = {"Location": "/elsewhere"}
                return web.Response(status=self.codes.pop(0), text=request.path, headers=headers)
            self.messages.append(await request.json())
            return web.Response(text="ok")

        app = web.Application()
        app.router.add_route("*", "/{path:.*}", handle)
        server = TestServer(app)
        await server.start_server(ssl=context, access_log=None)
        self.url = str(server.make_url("/hooks/the-password"))
        try:
            yield self
        finally:
            await server.close()
