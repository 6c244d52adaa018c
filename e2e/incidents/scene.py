"""The servers of one case, and their load, in a namespace of their own."""

import contextlib
import json
import os
import secrets
import subprocess
import sys
from pathlib import Path

from e2e.cluster import lifecycle
from e2e.cluster.commands import wait_for
from e2e.cluster.layout import HUB_ADDRESS, NODES
from e2e.incidents import programs
from e2e.sessions import get, kubectl

A, B, C = (it.name for it in NODES)

_APPS = Path(__file__).with_name("apps")
_NOBODY = 65534
_LONGEST = 600
_NGINX = (
    'printf %s "$LOCATION" >location.conf; cp /apps/nginx.conf .; '
    "openssl req -x509 -newkey rsa:2048 -nodes -subj /CN=test -keyout key -out cert; "
    "exec nginx -p /scratch -c nginx.conf -e stderr"
)


class Scene(contextlib.ExitStack):
    def __init__(self, namespace):
        super().__init__()
        self.namespace = namespace

    @classmethod
    def in_new_namespace(cls):
        scene = cls(name := f"e2e-{secrets.token_hex(4)}")
        kubectl("create", "namespace", name)
        scene.callback(kubectl, "delete", "namespace", name, "--wait=false")
        scene.callback(kubectl, "delete", "deployments,pods,tracesessions", "--all", "-n", name)
        return scene

    def beside(self):
        """Another team's scene, which ends with this one."""
        return self.enter_context(Scene.in_new_namespace())

    def deploy(
        self,
        name,
        script,
        node,
        port=None,
        env=None,
        replicas=1,
        sidecar="",
        pod=None,
        lasts=_LONGEST,
        **resources,
    ):
        """Start a Deployment that runs a shell script. With a `port`, it gets a Service too.

        `sidecar` is the script of a second container, and `pod` has more of the pod's spec.
        """
        servers = programs.servers()
        mounts = {"usr": servers / "usr", "etc": servers / "etc", "apps": _APPS}
        mounts["gobin"] = programs.go_servers()
        volumes = [{"name": it, "hostPath": {"path": str(path)}} for it, path in mounts.items()]
        env = {"PATH": "/usr/sbin:/usr/bin", "HOME": "/scratch", "PYTHONPATH": "/apps"} | (
            env or {}
        )
        container = {
            "name": "main",
            "image": os.environ["E2E_IMAGE"],
            "command": ["timeout", str(lasts), "sh", "-ec", script],
            "workingDir": "/scratch",
            "env": [{"name": key, "value": str(it)} for key, it in env.items()],
            "resources": resources,
            "volumeMounts": [
                *({"name": it, "mountPath": f"/{it}", "readOnly": True} for it in mounts),
                {"name": "scratch", "mountPath": "/scratch"},
            ],
        }
        second = container | {"name": "sidecar", "command": [*container["command"][:-1], sidecar]}
        if port:
            container["startupProbe"] = {
                "tcpSocket": {"port": port},
                "periodSeconds": 1,
                "failureThreshold": 120,
            }
        pod = (
            {"terminationGracePeriodSeconds": 0}
            | (pod or {})
            | {
                "nodeName": node,
                "containers": [container, second] if sidecar else [container],
                "securityContext": {"runAsUser": _NOBODY},
                "enableServiceLinks": False,
                "volumes": [*volumes, {"name": "scratch", "emptyDir": {}}],
            }
        )
        labels = {"app": name}
        template = {"metadata": {"labels": labels}, "spec": pod}
        spec = {"replicas": replicas, "selector": {"matchLabels": labels}, "template": template}
        self._create("apps/v1", "Deployment", name, spec)
        if port:
            self._create("v1", "Service", name, {"selector": labels, "ports": [{"port": port}]})

    def wait(self):
        kubectl("rollout", "status", "deployments", "-n", self.namespace, "--timeout=3m")

    def gunicorn(self, name, node, flags="--workers 2", before="", **more):
        """It serves apps/api.py on port 8000."""
        script = f"exec {before} gunicorn --bind :8000 --timeout 0 {flags} api:app"
        self.deploy(name, script, node, 8000, **more)

    def nginx(self, name, node, location="return 200 ok;", port=8080, **more):
        """It serves every path as `location` says, on port 8080, and with TLS on 8443."""
        self.deploy(name, _NGINX, node, port, {"LOCATION": location}, **more)

    def proxied(self, name, node, address):
        """nginx on port 8080 passes each request to gunicorn at this address, in the same pod."""
        app = f"exec gunicorn --bind {address} --threads 8 api:app"
        self.nginx(name, node, f"proxy_pass http://{address};", sidecar=app)

    def redis(self, name, node, **more):
        self.deploy(name, "exec redis-server --save '' --protected-mode no", node, 6379, **more)

    def postgres(self, name, node, rows=1000, flags="", **more):
        """Its table `items` has so many rows, of 500 bytes."""
        self.deploy(name, f"exec sh /apps/postgres.sh {rows} {flags}", node, 5432, **more)

    def java(self, name, node, trouble, **more):
        self.deploy(name, f"exec java -Xmx600m /apps/Api.java {trouble}", node, 8000, **more)

    def node(self, name, node, **more):
        self.deploy(name, "exec node /apps/api.js", node, 8000, **more)

    def go(self, name, node, **more):
        self.deploy(name, "exec /gobin/gateway", node, 8000, **more)

    def dns_server(self, name, node):
        """Returns its address."""
        self.deploy(name, "exec python3 /apps/servers.py lossy_dns", node)
        ports = [{"port": 53, "targetPort": 5353, "protocol": "UDP"}]
        self._create("v1", "Service", name, {"selector": {"app": name}, "ports": ports})
        return get("service", "-n", self.namespace, name)["spec"]["clusterIP"]

    def outside(self, name):
        """Run one of apps/servers.py in the cluster's network, on no node. Returns its address."""
        network = f"--net={lifecycle.hub_process()}/ns/net"
        command = [
            "nsenter",
            network,
            "timeout",
            str(_LONGEST),
            sys.executable,
            _APPS / "servers.py",
        ]
        self.callback(self.enter_context(subprocess.Popen([*command, name])).terminate)
        return HUB_ADDRESS

    def pod_addresses(self, name):
        self.wait()
        pods = get("pods", "-n", self.namespace, "-l", f"app={name}")["items"]
        return [it["status"]["podIP"] for it in pods]

    def load(self, url, clients=4, pause=40, node=C, name="load"):
        """Each client waits about `pause` ms between its requests."""
        script = f"wrk -t1 -c{clients} -d{_LONGEST}s --timeout 30s -s /apps/pause.lua {url}"
        self.client(name, script, node, env={"PAUSE": pause})

    def client(self, name, command, node=C, **more):
        """Once all else is ready, run a command. It may fail until its Service leads somewhere."""
        self.wait()
        self.deploy(name, f"until {command}; do sleep 0.2; done", node, **more)

    def _create(self, version, kind, name, spec):
        body = {"apiVersion": version, "kind": kind, "metadata": {"name": name}, "spec": spec}
        create = ("create", "-n", self.namespace, "-f", "-")
        wait_for(name, lambda: kubectl(*create, input=json.dumps(body)), 20)
