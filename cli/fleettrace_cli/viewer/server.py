"""Opens a trace in the Perfetto UI. It is served on loopback, and never leaves the machine."""

import argparse
import contextlib
import sys
import tempfile
import threading
import webbrowser
from collections.abc import Callable
from pathlib import Path

from rich.console import Console

from fleettrace.summary import Summary
from fleettrace_cli import compiled, excerpts, output
from fleettrace_cli.analyze import files
from fleettrace_cli.errors import CommandError
from fleettrace_cli.excerpts import Excerpt
from fleettrace_cli.viewer import loopback, start, ui_files

_PACKET = b"\n"
_SERVING_TIMEOUT = 3600


def if_available(load: Callable[[], Summary]) -> Summary | None:
    """Return a trace's summary, or say why there is none. The UI can show the trace without it."""
    try:
        return load()
    except CommandError as error:
        output.say(f"warning: cannot get the findings: {error}")
        return None


def show_file(trace: Path, args: argparse.Namespace) -> None:
    if not trace.is_file():
        raise CommandError(f"there is no file {trace}")
    excerpt, summary = excerpts.carried_by(trace) or (None, None)
    if not summary:
        wanted = args.request or (excerpt.request if excerpt and args.finding is None else None)
        summary = if_available(lambda: files.summary_of(trace, wanted))
    elif args.request and all(it.trace_id != args.request for it in summary.requests):
        summary.requests = files.summary_of(trace, args.request).requests
    if summary and trace.suffix == ".json":
        raise CommandError(f"{trace} is a summary; open the trace that it describes")
    show(excerpts.Source([trace]), summary, args)


def show(source: excerpts.Source, summary: Summary | None, args: argparse.Namespace) -> None:
    """Serve the trace or its excerpt, and a local UI if there is one, until Ctrl-C or for an hour.

    `args` has the flags of `flags.add_open`.
    """
    trace, *others = source.files
    excerpt, carried = excerpts.carried_by(trace) or (None, None)
    summary = summary or carried
    to_cut = excerpts.is_wanted(args) and not (excerpt and excerpts.is_cut_for(excerpt, args))
    if to_cut and (why := compiled.why_missing()):
        output.say(f"warning: the file is shown whole, and is not cut: {why}")
        to_cut = False
    with tempfile.TemporaryDirectory(prefix="fleettrace-") as directory:
        ui = ui_files.find(args.ui, args.public_ui, Path(directory, "ui"))
        if to_cut or others:
            trace = Path(directory, f"{trace.stem[:200]}-excerpt.pftrace")
            with Console(stderr=True).status("Cutting the trace" if to_cut else "Joining traces"):
                excerpt = excerpts.write(source, trace, args, summary)
        _serve(trace, summary, excerpt, args, ui)


def _serve(
    trace: Path,
    summary: Summary | None,
    excerpt: Excerpt | None,
    args: argparse.Namespace,
    ui: Path | None,
) -> None:
    if excerpt:
        output.say(excerpt.description)
    try:
        with trace.open("rb") as file:
            is_packets = file.read(1) == _PACKET  # Or else the whole file is compressed.
        chosen = start.choose(summary, excerpt, args)
        share = excerpt.share if excerpt else 1
        too_large = excerpts.advice_if_too_large(trace.stat().st_size, summary, share, excerpt)
    except OSError as error:
        raise CommandError(f"{trace}: {error.strerror or error}") from None
    except (ArithmeticError, IndexError, ValueError) as error:
        raise CommandError(f"the summary of {trace} has an impossible value: {error}") from None
    names = {it.machine_id: output.printable(it.name) for it in (summary.nodes if summary else ())}
    in_front = chosen.packets if is_packets else b""
    content = loopback.Content(trace, in_front, chosen.parameters, names, ui)
    with loopback.Server(content, args.port) as server, contextlib.suppress(KeyboardInterrupt):
        if too_large:
            output.say(f"{too_large}\nTo try the whole of it anyway, follow this link.")
        elif chosen.description:
            output.say(chosen.description)
        if args.output:
            served = {
                "url": server.url,
                "file": str(trace.absolute()),
                "ui": "local" if ui else "public",
                "tooLarge": bool(too_large),
                **({"excerpt": excerpt.to_json()} if excerpt else {}),
            }
            output.emit(served | chosen.subject, args.output)
        else:
            print(server.url)
        sys.stdout.flush()
        output.say("Serving the trace on this machine only. Ctrl-C ends it.")
        if not (args.no_browser or too_large):
            threading.Thread(target=webbrowser.open, args=[server.url], daemon=True).start()
        ending = threading.Timer(_SERVING_TIMEOUT, server.shutdown)
        ending.daemon = True
        ending.start()
        server.serve_forever()
