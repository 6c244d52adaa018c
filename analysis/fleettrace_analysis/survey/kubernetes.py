"""What k8s.events says about pods. Times are on the host's clock."""

import sys
from dataclasses import dataclass

from fleettrace_analysis.survey.processes import text
from fleettrace_common import workloads
from fleettrace_common.sources import timeline
from fleettrace_common.traces.messages import TrackDescriptor, TrackEvent

_ROOT = "Kubernetes"
_MOST_TRACKS = 150_000
_MOST_OOM_KILLS = 1000
_OOM_KILLED = "OOMKilled"
_SAME_KILL = 2 * 10**9


@dataclass(slots=True)
class PodEvents:
    namespace: str = ""
    workload: str = ""
    """The operator of an earlier release gives neither of these two."""
    limits: str = ""
    """The resources that its own spec.resources limits, with commas between them."""
    address: str = ""
    oom_kills: tuple[tuple[int, str], ...] = ()
    """The time of each, and the container's name."""


class Kubernetes:
    def __init__(self) -> None:
        self.pods: dict[str, dict[str, PodEvents]] = {}
        """By the names of the node and the pod."""
        self.addresses: dict[str, tuple[str, str]] = {}
        """The node and the pod of each IP address."""
        self._peers: dict[str, str] = {}
        self.overflowed = False
        """Whether the trace has more pods than are remembered."""
        self._paths: dict[int, tuple[str, ...]] = {}
        """The names of each track and of those above it, without the root's."""
        self._was_killed: dict[int, bool] = {}

    def about(self, node: str, namespace: str | None, pod: str) -> PodEvents:
        known = self.pods.get(node, {}).get(pod)
        return known if known and known.namespace == namespace else PodEvents()

    def workload(self, node: str, namespace: str | None, pod: str) -> str:
        return self.about(node, namespace, pod).workload or workloads.guess(pod, node)

    def name_of(self, address: str) -> str:
        """Return the Service or the pod that has this address, or else the address."""
        node, pod = self.addresses.get(address, ("", ""))
        own = pod and f"{self.pods[node][pod].namespace}/{pod}".lstrip("/")
        return own or self._peers.get(address, address)

    def describe(self, track: TrackDescriptor) -> None:
        name, parent = text(track.name), self._paths.get(track.parent_uuid)
        if not track.parent_uuid and name == _ROOT:
            path: tuple[str, ...] = ()
        elif parent is not None and len(parent) < 3:
            path = (*parent, sys.intern(name))
        else:
            return
        if len(self._paths) < _MOST_TRACKS:
            self._paths.setdefault(track.uuid, path)
        self.overflowed |= track.uuid not in self._paths

    def add(self, time: int, event: TrackEvent) -> None:
        path = self._paths.get(event.track_uuid, ())
        if len(path) == 2 and path[0] == timeline.PEERS and event.name:
            self._peers[path[1]] = text(event.name).partition(" ")[2]
        if len(path) < 3 or not path[1].startswith("Pod "):
            return
        node, name = sys.intern(path[0].removeprefix("Node ")), path[1].removeprefix("Pod ")
        facts = {it.name: text(it.string_value) for it in event.debug_annotations}
        found = self.pods.setdefault(node, {}).setdefault(name, PodEvents())
        if "workload" in facts:
            found.namespace = sys.intern(facts.get("namespace", ""))
            found.workload = sys.intern(facts["workload"])
            found.limits = sys.intern(facts.get("limits", ""))
        if "ip" in facts and len(self.addresses) < _MOST_TRACKS:
            found.address = facts["ip"]
            self.addresses[found.address] = (node, name)
        if path[2].startswith("Container ") and self._is_oom_kill(event):
            container = path[2].removeprefix("Container ")
            is_known = any(
                its == container and abs(at - time) < _SAME_KILL for at, its in found.oom_kills
            )
            if not is_known and len(found.oom_kills) < _MOST_OOM_KILLS:
                found.oom_kills += ((time, container),)

    def finish(self) -> None:
        self._paths.clear()
        self._was_killed.clear()

    def _is_oom_kill(self, event: TrackEvent) -> bool:
        """A container that is already terminated when its track begins was killed earlier."""
        is_killed = text(event.name).endswith(_OOM_KILLED)
        if event.type == TrackEvent.TYPE_INSTANT:
            return is_killed
        was_killed = self._was_killed.get(event.track_uuid, is_killed)
        self._was_killed[event.track_uuid] = is_killed
        return is_killed and not was_killed
