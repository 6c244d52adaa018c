"""A small API server in memory, whose watches a test can break. e2e/ uses the real one."""

import asyncio
import base64
import contextlib
import copy
import json
import uuid
from collections import Counter
from datetime import UTC, datetime

from aiohttp import web

from fleettrace.api.base import API_VERSION, GROUP, PLURAL, VERSION
from fleettrace.api.questions import DELETION, DELETIONS, QUESTION, QUESTIONS

_PATH = (
    r"/{prefix:api/v1|apis/[^/]+/[^/]+}{scope:(?:/namespaces/[^/]+)?}"
    r"/{plural}{name:(?:/[^/]+)?}{status:(?:/status)?}"
)


def _discovery(**plurals):
    common = {"singularName": "", "verbs": ["get", "list", "watch"]}
    resources = [
        common | {"kind": kind, "name": plural, "namespaced": kind != "Namespace"}
        for kind, plural in plurals.items()
    ]
    return {"resources": resources}


_VERSION = {"groupVersion": API_VERSION, "version": VERSION}
_DISCOVERY = {
    "/api": {"versions": ["v1"]},
    "/api/v1": _discovery(Pod="pods", Namespace="namespaces"),
    "/apis": {"groups": [{"name": GROUP, "versions": [_VERSION], "preferredVersion": _VERSION}]},
    f"/apis/{API_VERSION}": _discovery(TraceSession=PLURAL),
}


class ApiServer:
    def __init__(self):
        self.running_pods = set()
        """The names of the pods that a deletion only marks, as it does until a kubelet is done."""
        self.requests = Counter()
        """By verb and plural, as in `("watch", "pods")`."""
        self.discovery = dict(_DISCOVERY)
        self.forbidden = set()
        """The requests to refuse, by verb and plural."""
        self._objects = {}
        self._history = []
        self._oldest = 0
        self._changed = asyncio.Event()
        self._watches = set()
        self._silenced = set()

    def application(self):
        async def discover(request):
            return web.json_response(self.discovery[request.path])

        app = web.Application()
        app.add_routes([web.get(it, discover) for it in _DISCOVERY])
        app.router.add_route("*", _PATH, self._serve)
        return app

    def add_asking_crds(self):
        kinds = {"TraceSession": PLURAL, QUESTION: QUESTIONS, DELETION: DELETIONS}
        self.discovery[f"/apis/{API_VERSION}"] = _discovery(**kinds)

    def all(self, plural):
        return [copy.deepcopy(it) for key, it in self._objects.items() if key[0] == plural]

    def put(self, plural, body):
        """Create or replace an object, and return it as it is stored."""
        body = copy.deepcopy(body)
        metadata = body["metadata"]
        metadata.setdefault("name", f"{metadata.get('generateName')}{uuid.uuid4()}")
        key = (plural, metadata.get("namespace", ""), metadata["name"])
        before = self._objects.get(key)
        fresh = {"uid": str(uuid.uuid4()), "creationTimestamp": datetime.now(UTC).isoformat()}
        body["metadata"] = (before["metadata"] if before else fresh | {"generation": 1}) | metadata
        for name, text in body.pop("stringData", {}).items():
            body["data"][name] = base64.b64encode(text.encode()).decode()
        self._objects[key] = body
        return self._record(plural, "MODIFIED" if before else "ADDED", body)

    def delete(self, plural, body):
        metadata = body["metadata"]
        stored = self._objects.pop((plural, metadata.get("namespace", ""), metadata["name"]))
        return self._record(plural, "DELETED", copy.deepcopy(stored))

    def silence_watches(self):
        """The open watches stay open, and never send anything again."""
        self._silenced |= self._watches

    @contextlib.contextmanager
    def gap(self):
        """No watch hears of what happens within this. Each is then cut, and cannot resume."""
        yield
        self.put("compactions", {"metadata": {}})
        self._oldest = len(self._history)

    def _record(self, plural, kind, body):
        body["metadata"]["resourceVersion"] = str(len(self._history) + 1)
        self._history.append((plural, kind, body))
        self._changed.set()
        self._changed = asyncio.Event()
        return copy.deepcopy(body)

    async def _serve(self, request):
        plural, name = request.match_info["plural"], request.match_info["name"][1:]
        namespace = request.match_info["scope"].rpartition("/")[2]
        stored = self._objects.get((plural, namespace, name))
        reading = "get" if name else "watch" if "watch" in request.query else "list"
        verb = reading if request.method == "GET" else request.method.lower()
        self.requests[verb, plural] += 1
        if (verb, plural) in self.forbidden:
            return _failure(403, f"{plural} is forbidden")
        if verb == "watch":
            return await self._watch(request, plural, namespace)
        if verb == "list":
            return web.json_response(self._page(request, plural, namespace))
        if name and not stored and request.content_type != "application/apply-patch+yaml":
            return _failure(404, "not found")
        if verb == "delete" and name in self.running_pods and b"grace" not in await request.read():
            metadata = stored["metadata"] | {
                "deletionTimestamp": stored["metadata"]["creationTimestamp"]
            }
            return web.json_response(self.put(plural, stored | {"metadata": metadata}))
        if verb in ("get", "delete"):
            return web.json_response(stored if verb == "get" else self.delete(plural, stored))
        body = json.loads(await request.read())
        metadata = body["metadata"]
        metadata["namespace"] = namespace
        if verb == "post" and (plural, namespace, metadata.get("name")) in self._objects:
            return _failure(409, "it already exists")
        if "dryRun" in request.query:
            metadata.setdefault("name", metadata.get("generateName"))
        if verb == "put" and metadata["resourceVersion"] != stored["metadata"]["resourceVersion"]:
            return _failure(409, "it has been modified")
        if request.match_info["status"]:
            body = stored | {"status": body["status"]}
        elif request.content_type == "application/merge-patch+json":
            body = copy.deepcopy(stored)
            body["metadata"].setdefault("annotations", {}).update(metadata["annotations"])
        return web.json_response(body if "dryRun" in request.query else self.put(plural, body))

    def _page(self, request, plural, namespace):
        found = [it for it in self.all(plural) if _matches(it, namespace, request.query)]
        start = int(request.query.get("continue", 0))
        end = start + int(request.query.get("limit", len(found)))
        metadata = {"resourceVersion": str(len(self._history))}
        metadata["continue"] = str(end) if end < len(found) else ""
        return {"metadata": metadata, "items": found[start:end]}

    async def _watch(self, request, plural, namespace):
        response, position = web.StreamResponse(), int(request.query["resourceVersion"])
        await response.prepare(request)
        self._watches.add(watch := object())

        async def send(kind, body):
            await response.write(json.dumps({"type": kind, "object": body}).encode() + b"\n")

        while True:
            if watch in self._silenced or position == len(self._history):
                await self._changed.wait()
            elif position < self._oldest:
                await send("ERROR", {"code": 410, "reason": "Expired", "message": "too old"})
                return response
            else:
                of, kind, body = self._history[position]
                position += 1
                if of == plural and _matches(body, namespace, request.query):
                    await send(kind, body)


def _failure(code, message):
    return web.json_response({"kind": "Status", "code": code, "message": message}, status=code)


def _matches(body, namespace, query):
    def field(path):
        value = body
        for step in path.split("."):
            value = (value or {}).get(step)
        return value or ""

    def holds(term, look_up):
        key, equals, wanted = term.partition("=")
        if not equals:
            return look_up(key) is not None
        return (look_up(key.rstrip("!")) == wanted) != key.endswith("!")

    selectors = (
        ("labelSelector", body["metadata"].get("labels", {}).get),
        ("fieldSelector", field),
    )
    return namespace in ("", body["metadata"].get("namespace")) and all(
        holds(term, look_up)
        for name, look_up in selectors
        for term in filter(None, query.get(name, "").split(","))
    )
