"""Reads the paths of a namespace's folder, and groups a session's files into traces. No I/O.

A host stores trace.pftrace and report.json in
[PREFIX/]NAME/UID/[host-NN/][takeover-NN/][salvaged/ or snapshots/NN-TRIGGER/]. For several hosts,
the operator adds merged reports and summaries in NAME/UID/ and NAME/UID/snapshots/TRIGGER-FIRING/.
"""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from datetime import datetime
from typing import NamedTuple, Self

from fleettrace.api import questions
from fleettrace.api.questions import StoredTrace
from fleettrace.api.scalars import SUBDOMAIN
from fleettrace.api.status import HANDOVER, Artifact, Status
from fleettrace.report import SessionId
from fleettrace_common.stores.folders import ANSWERS, REPORT, SUMMARY

_UID = "[0-9a-f]{8}(?:-[0-9a-f]{4}){3}-[0-9a-f]{12}"
_FOLDER = re.compile(
    rf"(?P<root>(?:.+/)?(?P<name>{SUBDOMAIN})/(?P<uid>{_UID}))(?:/host-(?P<host>\d{{1,3}}))?"
    r"(?:/takeover-(?P<takeover>\d{1,9}))?"
    r"(?:/(?P<salvaged>salvaged)|/snapshots/(?P<snapshot>\d{1,9})-[^/]+)?"
)


class Place(NamedTuple):
    """A folder in which a host may have stored a trace."""

    folder: str
    root: str
    """The session's folder."""
    name: str
    uid: str
    host: int
    """It is 0 for a session's only host."""
    takeover: int
    is_salvaged: bool
    snapshot: int | None

    @classmethod
    def read(cls, folder: str) -> Self | None:
        if not (it := _FOLDER.fullmatch(folder)):
            return None
        host, takeover = int(it["host"] or 0), int(it["takeover"] or 0)
        snapshot = int(it["snapshot"]) if it["snapshot"] else None
        return cls(
            folder,
            it["root"],
            it["name"],
            it["uid"],
            host,
            takeover,
            bool(it["salvaged"]),
            snapshot,
        )


class File(NamedTuple):
    """One host's file, with what its report says."""

    place: Place
    artifact: Artifact
    session: SessionId
    end_time: datetime
    nodes: int


@dataclass(frozen=True)
class Trace:
    store: str
    files: list[File]
    hosts: int
    is_handover: bool = False
    number: int | None = None
    """For a snapshot, its number in the session, if that is known."""

    @property
    def artifacts(self) -> list[Artifact]:
        return [it.artifact for it in self.files]

    @property
    def session(self) -> SessionId:
        return self.files[0].session

    @property
    def answers(self) -> str:
        """The folder of the answers about it."""
        return f"{self.files[0].place.folder}/{ANSWERS}"

    def merged_files(self) -> list[str]:
        """The names of what the operator may have stored about the files of several hosts."""
        place, artifact = self.files[0].place, self.files[0].artifact
        if not place.host or self.is_handover:
            return []
        below = f"/snapshots/{artifact.trigger}-{artifact.firing}" if artifact.trigger else ""
        return [f"{place.root}{below}/{it}" for it in (REPORT, SUMMARY)]

    def listed(self, *, session_exists: bool) -> StoredTrace:
        first = self.files[0]
        return StoredTrace(
            id=questions.trace_id(self.session.name, self.artifacts),
            session=self.session.name,
            session_uid=self.session.uid,
            session_exists=session_exists,
            store=self.store,
            trigger=HANDOVER if self.is_handover else first.artifact.trigger,
            snapshot=self.number,
            time=min(it.artifact.time or it.end_time for it in self.files),
            nodes=sum(it.nodes for it in self.files),
            hosts=self.hosts,
            size_bytes=sum(it.size_bytes for it in self.artifacts),
            partial=any(it.partial for it in self.artifacts) or None,
        )


def traces(store: str, files: Iterable[File], hosts: int, status: Status) -> Iterator[Trace]:
    """Group one session's files.

    `hosts` is how many the session is known to have had. Its `status` is empty if it is gone, and
    then only a later host's files show that a host was replaced.
    """
    numbers = {it.url: number for number, its in status.numbered_snapshots().items() for it in its}
    ordered = sorted(files, key=lambda it: (it.place.host, it.place.takeover, it.place.is_salvaged))
    last = {it.place.host: it.place.takeover for it in ordered}
    hosts = max(hosts, *last, 1)
    groups: defaultdict[object, dict[int, File]] = defaultdict(dict)
    for it in ordered:
        place, artifact = it.place, it.artifact
        if not artifact.trigger and (place.takeover < last[place.host] or artifact.url in numbers):
            yield Trace(store, [it], 1, is_handover=True, number=numbers.get(artifact.url))
            continue
        key = (artifact.trigger, artifact.firing or artifact.url) if artifact.trigger else None
        # A host that was only cut off can store its own trace after its parts were salvaged.
        if other := groups[key].get(place.host):
            yield Trace(store, [other], hosts)
        groups[key][place.host] = it
    # Each of several hosts counts its own snapshots, and a replaced one's ring is among them.
    are_in_step = hosts == 1 or not any(last.values())
    for group in (list(it.values()) for it in groups.values()):
        own = {it.place.snapshot for it in group}
        counted = own.pop() if are_in_step and len(own) == 1 and len(group) == hosts else None
        yield Trace(store, group, hosts, number=numbers.get(group[0].artifact.url, counted))
