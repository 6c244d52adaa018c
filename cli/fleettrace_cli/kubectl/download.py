"""Downloads one file with a line that shows its progress, and chooses the name that it gets."""

from pathlib import Path

from rich.console import Console

from fleettrace.api import scalars
from fleettrace.api.status import Artifact
from fleettrace_cli import output
from fleettrace_cli.kubectl.files import Files
from fleettrace_common import checksums


def save(origin: Files, file: Artifact, to: Path, name: str) -> Path:
    """Download to a file, or into a directory under this name, and return the file's path."""
    to = destination(to, name, file.sha256)
    total, console = scalars.show_size(file.size_bytes), Console(stderr=True)
    with console.status(f"Downloading {total}") as shown:
        origin.download(
            file,
            to,
            lambda size: shown.update(f"Downloading {scalars.show_size(size)} of {total}"),
        )
    if file.partial:
        output.say("This trace is partial: a fault cut its recording short.")
    return to


def destination(to: Path, name: str, sha256: str) -> Path:
    """A file with other contents is replaced only if the user named that file."""
    if not to.is_dir():
        return to
    path = to / name
    if path.exists() and not (path.is_file() and checksums.sha256(path) == sha256):
        return path.with_stem(f"{path.stem}-{sha256[:8]}")
    return path
