"""Fetches the sessions for `list`, and makes a row of each, with its first finding."""

from collections.abc import Iterator
from datetime import UTC, datetime
from http import HTTPStatus
from urllib.parse import urlencode

from fleettrace.api.base import API_VERSION, PLURAL
from fleettrace.api.status import Status
from fleettrace_cli.kubectl import sessions
from fleettrace_cli.kubectl.cluster import Cluster, Json, PluginError

_PAGE = 500
_UNITS = (("d", 86400), ("h", 3600), ("m", 60))


def entries(cluster: Cluster, all_namespaces: bool, selector: str) -> list[Json]:
    """Return the sessions, the oldest first."""
    path = f"/apis/{API_VERSION}/{PLURAL}" if all_namespaces else cluster.collection(PLURAL)
    found = [_entry(it) for it in _items(cluster, path, selector)]
    return sorted(found, key=lambda it: (it["created"], it["namespace"], it["name"]))


def rows(listed: list[Json]) -> list[tuple[str, ...]]:
    return [("NAMESPACE", "NAME", "PHASE", "NODES", "AGE", "FINDING"), *map(_row, listed)]


def _items(cluster: Cluster, path: str, selector: str) -> Iterator[Json]:
    query = {"limit": str(_PAGE), "labelSelector": selector}
    while True:
        try:
            page = cluster.get(f"{path}?{urlencode(query)}")
        except PluginError as error:
            if error.code == HTTPStatus.NOT_FOUND:
                raise PluginError(sessions.NOT_INSTALLED) from None
            raise
        yield from page["items"]
        if not (rest := page["metadata"].get("continue")):
            return
        query["continue"] = rest


def _entry(body: Json) -> Json:
    metadata, status = body["metadata"], Status.model_validate(body.get("status", {}))
    analysis = status.analysis
    return {
        "namespace": metadata["namespace"],
        "name": metadata["name"],
        "created": metadata["creationTimestamp"],
        "phase": status.phase.value,
        "degraded": any(it.type == "Degraded" and it.status == "True" for it in status.conditions),
        "nodes": status.nodes.summary,
        "message": status.message,
        "analysis": analysis and analysis.to_json(),
    }


def _row(entry: Json) -> tuple[str, ...]:
    phase = entry["phase"] + ",Degraded" * entry["degraded"]
    age = age_of(datetime.fromisoformat(entry["created"]))
    return entry["namespace"], entry["name"], phase, entry["nodes"] or "-", age, _finding(entry)


def _finding(entry: Json) -> str:
    """Return the first finding, or else why there is none."""
    analysis = entry["analysis"] or {}
    if findings := analysis.get("findings"):
        others = analysis["findingCount"] - 1
        text = findings[0]["message"] + f" (+{others} more)" * (others > 0)
    elif entry["phase"] in ("Failed", "Pending"):
        text = entry["message"] or "-"
    else:
        text = analysis.get("message", "-")
    return " ".join(text.split())


def age_of(created: datetime) -> str:
    seconds = max(int((datetime.now(UTC) - created).total_seconds()), 0)
    ages = (f"{seconds // size}{unit}" for unit, size in _UNITS if seconds >= 2 * size)
    return next(ages, f"{seconds}s")
