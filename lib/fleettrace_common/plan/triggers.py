"""Works out a session's triggers: those in its spec, and the built-in Manual one."""

from collections import Counter

from fleettrace.api import scalars
from fleettrace.api.base import SpecError
from fleettrace.api.spec import MAX_SNAPSHOTS, Spec, Trigger
from fleettrace_common.sources import calls
from fleettrace_common.sources.probe_options import CALLS
from fleettrace_common.traces.messages import TraceConfig

MANUAL = {"name": "manual", "type": "Manual", "delay": "0s", "cooldown": "0s", "maxCount": 8}
USUAL_REFILL = "1h"
_FASTEST_REFILL = "5m"
_NEVER = 1e9
_CRASHES = ["OOMKilled", "Error"]


def of(spec: Spec) -> list[Trigger]:
    """Return the triggers with defaults filled in. A Ring always gets one Manual trigger."""
    if spec.mode != "Ring":
        return []
    triggers = [
        it.model_copy(update={"reasons": it.reasons or _CRASHES})
        if it.type == "ContainerEnd"
        else it
        for it in spec.triggers
    ]
    for index, it in enumerate(triggers):
        if it.refill is not None and scalars.seconds(it.refill) < scalars.seconds(_FASTEST_REFILL):
            raise SpecError(f"spec.triggers[{index}].refill: it must be at least {_FASTEST_REFILL}")
    if (manual := sum(it.type == "Manual" for it in triggers)) > 1:
        raise SpecError("spec.triggers: only one can have the type Manual")
    if not manual:
        triggers.append(Trigger.parse(MANUAL))
    name, count = Counter(it.name for it in triggers).most_common(1)[0]
    if count > 1:
        raise SpecError(f"spec.triggers: the name {name!r} is taken by another trigger")
    if (total := sum(it.max_count for it in triggers if it.action == "Snapshot")) > MAX_SNAPSHOTS:
        raise SpecError(
            f"spec.triggers: their maxCount adds up to {total}, the Manual one's included, and a "
            f"session can have {MAX_SNAPSHOTS} snapshots"
        )
    return triggers


def tell_probes(spec: Spec, config: TraceConfig, namespace: str) -> None:
    """Put the SlowCall triggers into the config of k8s.calls, since the probes fire them."""
    slow = []
    entries = [it.config for it in config.data_sources if it.config.name == CALLS]
    for index, it in enumerate(spec.triggers):
        if not it.call:
            continue
        if not entries:
            raise SpecError(f"spec.triggers[{index}]: a SlowCall trigger needs the preset calls")
        length = round(min(scalars.seconds(it.call.slower_than), _NEVER) * 1e9)
        if length < calls.SHORTEST_SLOW_CALL:
            least = f"{calls.SHORTEST_SLOW_CALL // 10**6}ms"
            raise SpecError(f"spec.triggers[{index}].call.slowerThan: it must be at least {least}")
        slow.append(calls.SlowCallTrigger(it.name, length, it.call.port or 0))
    for entry in entries if slow else ():
        entry.legacy_config = calls.Options(namespace, tuple(slow)).text()
