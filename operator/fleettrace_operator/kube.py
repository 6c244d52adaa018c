"""The operator's requests to the API server, as plain JSON. Each maps to one rule of its roles."""

import asyncio
import contextlib
import json
import logging
import os
from collections.abc import AsyncIterator, Callable, Iterator
from datetime import datetime
from typing import Any

import aiohttp
from kubernetes.aio import client, config

from fleettrace.api.base import API_VERSION, KIND, PLURAL
from fleettrace.api.spec import Spec
from fleettrace.api.status import Status
from fleettrace.report import SessionId
from fleettrace_operator import metrics, pods
from fleettrace_operator.sessions import Session
from fleettrace_operator.statuses import Event

log = logging.getLogger(__name__)

Json = dict[str, Any]

COMPONENT = "fleettrace-operator"
RUNNING_PODS = "spec.nodeName!=,status.phase!=Succeeded,status.phase!=Failed"

_TIMEOUT = 30
_WATCH_TIME = 3600
_WATCH_RETRY = 1.0
_PAGE = 500
_LONGEST_EVENT = 1024
_METADATA_ONLY = "application/json;as=PartialObjectMetadata{};g=meta.k8s.io;v=v1"


class ApiError(Exception):
    """`code` is the HTTP status, or 0 if there was no answer."""

    def __init__(self, code: int, message: str) -> None:
        super().__init__(message)
        self.code = code

    @property
    def refused(self) -> bool:
        """The same request would fail again."""
        return self.code in (400, 403, 413, 422)


class Kube:
    def __init__(self, namespace: str) -> None:
        configuration = client.Configuration.get_default_copy()
        # Each recording holds several watches, which must not keep other requests waiting.
        configuration.connection_pool_maxsize = 0
        self._client = client.ApiClient(configuration)
        self.own = f"/api/v1/namespaces/{namespace}"
        self.leases = f"/apis/coordination.k8s.io/v1/namespaces/{namespace}/leases"
        self._pods = f"{self.own}/pods"
        self._daemon_sets = f"/apis/apps/v1/namespaces/{namespace}/daemonsets"

    @staticmethod
    async def log_in() -> None:
        try:
            config.load_incluster_config()
        except config.ConfigException:
            await config.load_kube_config(os.environ.get("KUBECONFIG"))

    async def aclose(self) -> None:
        await self._client.close()

    async def node_labels(self) -> dict[str, dict[str, str]]:
        listed = self._list("/api/v1/nodes", {}, _METADATA_ONLY.format("List"))
        return {it["metadata"]["name"]: it["metadata"].get("labels", {}) async for it in listed}

    async def names(self, path: str, labels: str) -> list[str]:
        listed = self._list(path, {"labelSelector": labels}, _METADATA_ONLY.format("List"))
        return [it["metadata"]["name"] async for it in listed]

    async def pods_by_node(self, namespace: str, selector: str) -> dict[str, list[str]]:
        query = {"labelSelector": selector, "fieldSelector": RUNNING_PODS}
        found: dict[str, list[str]] = {}
        async for pod in self._list(f"/api/v1/namespaces/{namespace}/pods", query):
            found.setdefault(pod["spec"]["nodeName"], []).append(pods.uid_on_node(pod))
        return found

    async def _watch(
        self, path: str, fields: str, labels: str, metadata_only: bool
    ) -> AsyncIterator[tuple[Json, bool]]:
        """Each object as it is now and then as it changes, with whether it is deleted."""
        query = {
            "watch": "true",
            "fieldSelector": fields,
            "labelSelector": labels,
            "timeoutSeconds": str(_WATCH_TIME),
        }
        headers = {"Accept": _METADATA_ONLY.format("")} if metadata_only else None
        with _translated():
            async with await self._send(
                "GET", path, None, query, headers, _WATCH_TIME + _TIMEOUT
            ) as response:
                if response.status >= 300:
                    raise ApiError(response.status, (await response.json()).get("message", ""))
                pending = b""
                async for data in response.content.iter_any():
                    *lines, pending = (pending + data).split(b"\n")
                    for change in map(json.loads, lines):
                        if change["type"] == "ERROR":
                            return
                        yield change["object"], change["type"] == "DELETED"

    async def follow(
        self,
        path: str,
        take: Callable[[Json, bool], object],
        fields: str = "",
        labels: str = "",
        *,
        metadata_only: bool = False,
        on_error: Callable[[str], object] = lambda message: None,
    ) -> None:
        """Until cancelled. Whenever the watch starts over, it tells of every object again."""
        while True:
            try:
                async for body, deleted in self._watch(path, fields, labels, metadata_only):
                    take(body, deleted)
            except ApiError as error:
                message = f"the watch of {path.rpartition('/')[2]} failed: {error}"
                log.warning("%s", message)
                on_error(message)
            await asyncio.sleep(_WATCH_RETRY)

    async def get_session(self, session: SessionId) -> Json | None:
        body = await self._unless_missing("GET", _path(session))
        return body if body and body["metadata"]["uid"] == session.uid else None

    async def spec_of(self, session: SessionId) -> Spec:
        """It insists until cancelled."""
        while True:
            try:
                if body := await self.get_session(session):
                    return Spec.parse(body.get("spec", {}), "spec")
            except ApiError as error:
                log.warning("cannot read the session %s: %s", session.name, error)
            await asyncio.sleep(_WATCH_RETRY)

    async def set_status(self, session: Session, status: Status) -> None:
        """Fails with 409 unless the session is still as it was seen."""
        metadata = session.id.to_json() | {"resourceVersion": session.resource_version}
        body = {"apiVersion": API_VERSION, "kind": KIND, "metadata": metadata}
        await self.request(
            "PUT", f"{_path(session.id)}/status", body | {"status": status.to_json()}
        )

    async def delete_session(self, session: Session) -> None:
        seen = {"uid": session.id.uid, "resourceVersion": session.resource_version}
        await self.request("DELETE", _path(session.id), {"preconditions": seen})

    async def post_event(self, session: SessionId, event: Event, now: datetime) -> None:
        body = {
            "metadata": {"generateName": f"{session.name[:50].rstrip('.-')}-"},
            "involvedObject": {"apiVersion": API_VERSION, "kind": KIND, **session.to_json()},
            "type": event.type,
            "reason": event.reason,
            "message": event.message[:_LONGEST_EVENT],
            "source": {"component": COMPONENT},
            "firstTimestamp": now.isoformat(),
            "lastTimestamp": now.isoformat(),
            "count": 1,
        }
        await self.request("POST", f"/api/v1/namespaces/{session.namespace}/events", body)

    async def get(self, collection: str, name: str) -> Json | None:
        return await self._unless_missing("GET", f"{collection}/{name}")

    async def save(self, collection: str, body: Json) -> Json:
        """Create it, or with a resourceVersion replace it. Fails with 409 if another was first."""
        metadata = body["metadata"]
        if "resourceVersion" in metadata:
            return await self.request("PUT", f"{collection}/{metadata['name']}", body)
        return await self.request("POST", collection, body)

    async def get_pod(self, name: str) -> Json | None:
        return await self.get(self._pods, name)

    async def create_pod(self, pod: Json) -> Json:
        return await self.save(self._pods, pod)

    async def annotate_pod(self, name: str, annotations: dict[str, str]) -> None:
        await self.request(
            "PATCH",
            f"{self._pods}/{name}",
            {"metadata": {"annotations": annotations}},
            headers={"Content-Type": "application/merge-patch+json"},
        )

    async def delete_pod(self, name: str, *, at_once: bool = False) -> bool:
        """False if it was gone already. Only `at_once` removes a pod whose node is lost."""
        options = {"gracePeriodSeconds": 0} if at_once else None
        return await self._unless_missing("DELETE", f"{self._pods}/{name}", options) is not None

    async def apply_daemon_set(self, wanted: Json) -> None:
        await self.request(
            "PATCH",
            f"{self._daemon_sets}/{wanted['metadata']['name']}",
            wanted,
            query={"fieldManager": COMPONENT, "force": "true"},
            headers={"Content-Type": "application/apply-patch+yaml"},
        )

    async def delete_daemon_set(self, name: str) -> None:
        await self._unless_missing("DELETE", f"{self._daemon_sets}/{name}")

    async def _list(
        self, path: str, query: dict[str, str], accept: str = "application/json"
    ) -> AsyncIterator[Json]:
        query = query | {"limit": str(_PAGE)}
        while True:
            page = await self.request("GET", path, query=query, headers={"Accept": accept})
            for item in page.get("items") or []:
                yield item
            if not (token := page["metadata"].get("continue")):
                return
            query["continue"] = token

    async def _unless_missing(
        self, method: str, path: str, body: Json | None = None
    ) -> Json | None:
        try:
            return await self.request(method, path, body)
        except ApiError as error:
            if error.code != 404:
                raise
            return None

    async def request(
        self,
        method: str,
        path: str,
        body: Json | None = None,
        query: dict[str, str] | None = None,
        headers: dict[str, str] | None = None,
    ) -> Json:
        with _translated():
            async with await self._send(method, path, body, query, headers, _TIMEOUT) as response:
                answer: Json = json.loads(await response.read())
        if response.status >= 300:
            raise ApiError(response.status, answer.get("message", ""))
        return answer

    async def _send(
        self,
        method: str,
        path: str,
        body: Json | None,
        query: dict[str, str] | None,
        headers: dict[str, str] | None,
        timeout: int,
    ) -> aiohttp.ClientResponse:
        request = await self._client.param_serialize(
            method,
            path,
            query_params=list((query or {}).items()),
            header_params={"Content-Type": "application/json", **(headers or {})},
            body=body,
            auth_settings=["BearerToken"],
        )
        answer = await self._client.call_api(*request, _request_timeout=timeout)
        response: aiohttp.ClientResponse = answer.response
        metrics.API_REQUESTS.labels(method, response.status).inc()
        return response


@contextlib.contextmanager
def _translated() -> Iterator[None]:
    try:
        yield
    except (aiohttp.ClientError, TimeoutError, ValueError) as error:
        raise ApiError(0, f"the API server does not answer in JSON: {error!r}") from error


def _path(session: SessionId) -> str:
    return f"/apis/{API_VERSION}/namespaces/{session.namespace}/{PLURAL}/{session.name}"
