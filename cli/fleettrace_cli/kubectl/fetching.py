"""Choosing among a session's traces, and saving one."""

import hashlib
from pathlib import Path

from rich.console import Console

from fleettrace.api import scalars
from fleettrace.api.status import Artifact
from fleettrace_cli.kubectl import showing
from fleettrace_cli.kubectl.cluster import PluginError
from fleettrace_cli.kubectl.sessions import Session


def choose(session: Session, snapshot: int | None) -> Artifact:
    """By default the whole trace, or until there is one the newest snapshot."""
    status = session.status
    snapshots = [it for it in status.artifacts if it.trigger]
    if snapshot is not None:
        if not 1 <= snapshot <= len(snapshots):
            raise PluginError(f"--snapshot: {session} has {len(snapshots)}, counted from 1")
        return snapshots[snapshot - 1]
    if not status.artifacts:
        raise PluginError(f"{session} has no trace. {showing.headline(status)}")
    return snapshots[-1] if status.artifacts[0].trigger else status.artifacts[0]


def save(session: Session, artifact: Artifact, to: Path | None) -> Path:
    """Into a file or a directory. Only a file that the user has named is ever replaced."""
    if to is None or to.is_dir():
        snapshot = f"-{artifact.url.split('/')[-2]}" if artifact.trigger else ""
        to = (to or Path()) / Path(f"{session.name[:150]}{snapshot}.pftrace").name
        if to.exists() and not _holds(to, artifact):
            to = to.with_stem(f"{to.stem}-{artifact.sha256[:8]}")
    total, console = scalars.show_size(artifact.size_bytes), Console(stderr=True)
    with console.status(f"Downloading {total}") as shown:
        session.download(
            artifact,
            to,
            lambda size: shown.update(f"Downloading {scalars.show_size(size)} of {total}"),
        )
    if artifact.partial:
        showing.say("This trace is partial: a fault cut its recording short.")
    return to


def _holds(path: Path, artifact: Artifact) -> bool:
    if not path.is_file() or path.stat().st_size != artifact.size_bytes:
        return False
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest() == artifact.sha256
