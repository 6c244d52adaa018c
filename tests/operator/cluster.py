"""A cluster for the operator's tests, in which the test plays the kubelets, hosts and relays."""

import math

from aiohttp import web

from fleettrace.api import status
from fleettrace.api.base import API_VERSION, KIND, PLURAL
from fleettrace.report import Progress
from fleettrace_common import control
from fleettrace_common.control.span_routes import SpanRoutes
from fleettrace_common.plan.job import Job, Store
from fleettrace_common.sources.timeline import Batch
from fleettrace_operator.settings import Settings
from fleettrace_operator.state import pods
from tests.operator.api_server import ApiServer
from tests.support.clients import until

RUNNING = {"running": {}}


class Cluster:
    """One control API answers for the host and for every relay, and notes what it is sent."""

    def __init__(self):
        self.api = ApiServer()
        self.host_accepts = True
        """While it is false, the host refuses timeline entries and firings."""
        self.refusals = 0
        self.firing_bodies, self.firings_left = [], math.inf
        """After that many more, the host has stopped recording."""
        self.progress = Progress(phase="Recording", reason="Recording")
        self.host_nodes, self.entries, self.firings, self.routes = [], [], [], []
        self.span_routes, self.route_pods, self.leases, self.answers = [], [], [], []
        self.connections = {}
        """What the relays say of each pod, by its uid."""
        self.stopped, self.trouble, self._revision = False, None, 0

    def set_up(self, control_port, store):
        def template(name):
            ports = [{"name": it, "containerPort": control_port} for it in ("control", "relays")]
            return {
                "metadata": {"labels": {}},
                "spec": {"containers": [{"name": name, "ports": ports}]},
            }

        self.settings = Settings(
            namespace="ops",
            name="fleettrace",
            tls=False,
            stores={"default": Store(url=f"file://{store}")},
            host_pod=template("host"),
            answer_pod=template("host"),
            agent_pod=template("relay"),
        )
        self.agents = {name: self.add_node(name) for name in "ab"}

    def add_node(self, name):
        """Returns its standing agent."""
        self.api.put("nodes", {"metadata": {"name": name}})
        labels = {pods.ROLE_LABEL: pods.STANDING_AGENT}
        metadata = {"name": f"agent-{name}", "namespace": "ops", "labels": labels}
        spec = self.settings.agent_pod["spec"] | {"nodeName": name}
        return self.api.put(
            "pods", {"metadata": metadata, "spec": spec, "status": running_status("relay")}
        )

    def put_pod(self, name, node="a", ended=None):
        """A user's pod, whose container runs or has ended for this reason."""
        end = {"reason": ended, "containerID": name, "finishedAt": status.now().isoformat()}
        state = {"terminated": end} if ended else RUNNING
        metadata = {"name": name, "namespace": "shop"}
        body = {
            "metadata": metadata,
            "spec": {"nodeName": node},
            "status": running_status("app", state),
        }
        return self.api.put("pods", body)

    def apply(self, name="slow", **spec):
        head = {"apiVersion": API_VERSION, "kind": KIND}
        metadata = {"name": name, "namespace": "shop"}
        return self.api.put(
            PLURAL, head | {"metadata": metadata, "spec": {"duration": "1h", **spec}}
        )

    async def record(self, **spec):
        """Apply a session, start its host pod, and wait until it records."""
        session = self.apply(**spec)
        self.set_host(await until(self.host_pod), RUNNING)
        await until(lambda: self.status().get("phase") == "Recording")
        await until(lambda: self.api.requests["watch", "nodes"])
        return session

    def host_pod(self):
        role = pods.ROLE_LABEL, pods.HOST
        found = (
            it for it in self.api.all("pods") if role in it["metadata"].get("labels", {}).items()
        )
        return next(found, None)

    def set_host(self, pod, state):
        return self.api.put("pods", pod | {"status": running_status("host", state)})

    def status(self):
        return self.api.all(PLURAL)[0].get("status", {})

    def track(self, *path):
        """The names of the entries of one track of k8s.events."""
        return [it.name for it in self.entries if it.track == list(path)]

    def control_api(self):
        async def handle(request):
            if request.path == control.HOST_PROGRESS:
                progress = self.progress.model_copy(update={"revision": self._revision})
                return web.json_response(progress.to_json())
            if request.path == control.RELAY_CONNECTIONS:
                asked = self.connections.keys() & (await request.json())["pods"]
                return web.json_response({it: self.connections[it] for it in asked})
            if request.path == control.RELAY_ROUTES:
                routes, leases = (await request.json()).values()
                self.leases.append(leases)
                self.routes.append([it["id"] for it in routes])
                self.route_pods += [it["pods"] for it in routes]
            elif request.path == control.RECEIVER_ROUTES:
                self.span_routes.append(SpanRoutes.model_validate_json(await request.read()).routes)
            elif request.path == control.HOST_POD_NODES:
                self.answers.append(await request.json())
            elif request.path == control.HOST_STOP:
                self.stopped = True
            elif request.path == control.HOST_JOB:
                job = Job.unpack(await request.text())
                self.host_nodes, self._revision = job.nodes, job.revision
            elif not self.host_accepts:
                self.refusals += 1
                raise web.HTTPServiceUnavailable
            elif request.path == control.HOST_TRIGGERS:
                if self.firings_left <= 0:
                    raise web.HTTPConflict
                self.firings_left -= 1
                self.firing_bodies.append(await request.json())
                self.firings.append(self.firing_bodies[-1]["name"])
            else:
                batch = Batch.model_validate_json(await request.read())
                self.entries += batch.entries
                self.trouble = batch.trouble
            return web.json_response({})

        app = web.Application()
        app.router.add_route("*", "/{path:.*}", handle)
        return app


def running_status(container, state=RUNNING):
    statuses = [{"name": container, "state": state}]
    return {"phase": "Running", "podIP": "127.0.0.1", "containerStatuses": statuses}
