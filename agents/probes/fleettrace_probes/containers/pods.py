"""One pod's meters: gives them their names, and says how much of its CPU time has reached it."""

from collections.abc import Sequence

from fleettrace_probes.containers import names
from fleettrace_probes.containers.cgroups import Role, Tree
from fleettrace_probes.containers.meters import ContainerMeter, Meter, PodMeter
from fleettrace_probes.containers.tracks import TracksOf

_LINK_TIMEOUT_NS = 2 * 10**9
"""A pod's oldest cgroup that has had no symlink for this long is its sandbox."""
_NAME_TIMEOUT_NS = 10 * 10**9
"""How long any other cgroup waits for a symlink."""
_NAMES = {Role.CONMON: names.SANDBOX, Role.OVERHEAD: names.OVERHEAD, Role.GUEST: names.GUEST}


class Pod:
    def __init__(self, tracks_of: TracksOf, tree: Tree, meter: PodMeter) -> None:
        self.meter = meter
        self.containers: dict[str, ContainerMeter] = {}
        """By id, oldest first. One that has ended stays until it has a name."""
        self._tracks_of = tracks_of
        self._tree = tree
        self._used_by_ended = 0
        self._had_process = False
        self._missed_container = False

    def give_names(self, links: Sequence[names.Link], now: int, began: int, *, last: bool) -> None:
        """Name what has no name, and drop the containers that have ended.

        The session's first cgroups were found by `began`. With `last`, no symlink is still to come.
        """
        if links and not self.meter.tracks:
            self._name(self.meter, links[0].name._replace(container=""))
        if self.meter.tracks and not all(it.tracks for it in self.containers.values()):
            self._name_containers(self.meter.tracks.name, links, now, began, last)
        for key, it in list(self.containers.items()):
            if it.ended_at and (it.tracks or now - it.ended_at > _NAME_TIMEOUT_NS):
                del self.containers[key]
                if not _is_counted(it):
                    continue
                if it.tracks and it.had_process:
                    self._had_process = True
                    self._used_by_ended += it.used
                else:
                    self._missed_container = True

    def attributed(self, now: int, *, last: bool) -> int:
        """Return how much of the CPU time that the pod used in the session has this pod's name.

        Until the `last` reading, a container that may still get its name counts as named.
        """
        known, missed = [], self._missed_container
        for it in filter(_is_counted, self.containers.values()):
            is_waiting = not last and now - it.found_at < _NAME_TIMEOUT_NS
            if it.had_process and (it.tracks or is_waiting):
                known.append(it)
            elif it.used or it.ended_at:
                missed = True
        of_containers = self._used_by_ended + sum(it.used for it in known)
        if missed or not (known or self._had_process):
            return of_containers
        # The pod's cgroup also has what its containers used after their last readings.
        return max(self.meter.used, of_containers)

    def _name_containers(
        self, pod: names.Name, links: Sequence[names.Link], now: int, began: int, last: bool
    ) -> None:
        containers = {}
        for key, it in self.containers.items():
            if it.group.role is Role.CONTAINER:
                containers[key] = it
            elif not it.tracks:
                self._name(it, pod._replace(container=_NAMES[it.group.role]))
        newest = max((it.found_at for it in containers.values()), default=0)
        complete = last or newest < began or now - newest > _LINK_TIMEOUT_NS
        linked = names.of_containers(list(containers), links, complete=complete)
        for index, (key, it) in enumerate(containers.items()):
            age = now - it.found_at
            if it.tracks:
                continue
            if key in linked:
                name = linked[key]
            elif index == 0 and (complete or linked or age > _LINK_TIMEOUT_NS):
                # `pause` has one thread. Kata and gVisor give their sandbox the same cgroup name.
                name = names.GUEST if self._tree.has_several_threads(it.group) else names.SANDBOX
            elif index and (last or age > _NAME_TIMEOUT_NS):
                name = names.unnamed(key)
            else:
                continue
            self._name(it, pod._replace(container=name))

    def _name(self, meter: Meter, name: names.Name) -> None:
        meter.give_name(self._tracks_of(meter.group, name))


def _is_counted(container: ContainerMeter) -> bool:
    """Whether its CPU time is a part of what the pod's cgroup has, and has counters."""
    return not container.group.is_outside and container.group.role is not Role.CONMON
