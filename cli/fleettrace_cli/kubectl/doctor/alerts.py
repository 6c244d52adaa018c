"""Says what became of the last alerts, from what the operator's replicas note in a ConfigMap."""

import json
from collections.abc import Iterator
from datetime import datetime, timedelta

from fleettrace.api import status
from fleettrace.api.base import API_VERSION, GROUP, PLURAL
from fleettrace.api.status import Status
from fleettrace_cli.kubectl.cluster import Cluster, Json
from fleettrace_cli.kubectl.doctor.results import FAILED, OK, Check

_RECENT = timedelta(hours=1)
"""Alertmanager goes on sending what was refused, so an older refusal is over."""
_REFUSALS = {
    400: "point only a webhook of Alertmanager at this Service",
    401: "give Alertmanager the token that is now in the Secret for alerts",
    413: "lower max_alerts in Alertmanager's configuration",
}
_LIST_THE_EXPORTER = (
    "its exporter is not in the chart's alerts.exporters, so it counts as being about the "
    "exporter itself; if no tenant controls that exporter, add its job and its namespace there"
)


def checks(cluster: Cluster, config_map: Json) -> Iterator[Check]:
    """An alert that fires nothing is no failure, since most alerts are meant for no session."""
    annotations = config_map["metadata"].get("annotations", {})
    request, matched, missed = (
        json.loads(annotations.get(f"{GROUP}/last-{it}", "{}"))
        for it in ("request", "matched", "missed")
    )
    yield _last_request(request)
    if matched:
        yield _last_matched(cluster, matched)
    has_matched_since = (
        missed
        and matched.get("fingerprint") == missed["fingerprint"]
        and _time(matched) >= _time(missed)
    )
    if missed and not has_matched_since:
        found = f"{_described(missed)} fired nothing, because {missed['reason']}"
        yield Check("last missed alert", OK, found, _LIST_THE_EXPORTER * missed["disbelieved"])


def _last_request(request: Json) -> Check:
    if not request:
        return Check("alerts", OK, "the receiver is on, and no request has reached it yet")
    found = f"the last request, at {_shown(_time(request))}, was answered with {request['code']}"
    if request["code"] in _REFUSALS and status.now() - _time(request) < _RECENT:
        return Check("alerts", FAILED, found, _REFUSALS[request["code"]])
    return Check("alerts", OK, found)


def _last_matched(cluster: Cluster, entry: Json) -> Check:
    """Only the host knows whether it ignored the alert, and it says so in the session's status."""
    check = "last matched alert"
    found = f"{_described(entry)} reached the trigger {entry['trigger']} of {entry['session']}"
    namespace, _, name = entry["session"].partition("/")
    body = cluster.get_if_visible(f"/apis/{API_VERSION}/namespaces/{namespace}/{PLURAL}/{name}")
    states = Status.model_validate(body.get("status", {})).triggers or ()
    state = next((it for it in states if it.name == entry["trigger"] and it.ignored), None)
    if not (state and state.last_alert and state.last_time) or state.last_time > _time(entry):
        return Check(check, OK, found)
    began = datetime.fromisoformat(entry["startTime"])
    if (state.last_alert.name, state.last_alert.start_time) == (entry["name"], began):
        return Check(check, OK, found)
    if state.ignored_since:
        why, cure = (
            "has used up its maxCount",
            "raise the trigger's maxCount, or its rate of refill",
        )
    else:
        why, cure = "was in its cooldown", "shorten the trigger's cooldown"
    return Check(check, OK, f"{found}, but fired nothing, because that {why}", cure)


def _described(entry: Json) -> str:
    about = "".join(f" about the {it} {entry[it]}" for it in ("namespace", "node") if entry[it])
    return f"at {_shown(_time(entry))}, {entry['name']}{about}"


def _time(entry: Json) -> datetime:
    return datetime.fromisoformat(entry["time"])


def _shown(time: datetime) -> str:
    return f"{time:%Y-%m-%d %H:%M:%S} UTC"
