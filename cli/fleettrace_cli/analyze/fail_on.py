"""Decides the exit code for --fail-on. What a trace cannot show is an error, and never a pass."""

import re
from collections.abc import Iterator

from fleettrace.api.base import suggestion
from fleettrace.summary import Calls, Finding, Summary
from fleettrace_analysis.findings.checks import CHECKS
from fleettrace_cli import output
from fleettrace_cli.analyze import comparison
from fleettrace_cli.errors import CommandError
from fleettrace_cli.units import duration

FAILED = 3

_ANY, _OWN, _NEW = "any", "own", "new"
_MOST_SAID = 10


class FailOn:
    def __init__(self, words: list[str], *, compares: bool) -> None:
        """Raises CommandError for a word that is not understood, so before any work is done."""
        self._words: set[str] = set()
        self._slower: float | None = None
        kinds = [str(it.kind) for it in CHECKS]
        known = {it.lower(): it for it in (_ANY, _OWN, _NEW, *kinds)}
        for word in words:
            name = word.partition("=")[0].strip().lower()
            if name in ("slower", _NEW) and not compares:
                raise CommandError(f"--fail-on: {word} needs --compare")
            if name == "slower":
                if not (found := re.fullmatch(r"\w+ *= *([0-9]{1,6}(?:\.[0-9]+)?) *%", word)):
                    raise CommandError(f"--fail-on: write it as slower=20%, not {word!r}")
                share = float(found[1]) / 100
                self._slower = share if self._slower is None else min(share, self._slower)
            elif word.lower() in known:
                self._words.add(known[word.lower()])
            else:
                hint = suggestion(word, known.values()) or f"; the kinds are {', '.join(kinds)}"
                raise CommandError(f"--fail-on: {word!r} is no kind of finding{hint}")

    def exit_code(self, summary: Summary, earlier: Summary | None) -> int:
        """Say what fails the trace. Raises CommandError if nothing does, but something might."""
        failures = [f"{it.kind}: {it.message}" for it in self._findings(summary, earlier)]
        pairs = list(_same_services(earlier, summary)) if earlier else []
        failures += (line for pair in pairs for line in self._regressions(*pair))
        for line in failures[:_MOST_SAID]:
            output.say(f"Failed by --fail-on: {line}")
        if more := len(failures[_MOST_SAID:]):
            output.say(f"... and {more} more")
        if failures:
            return FAILED
        if unknown := sorted(self._words - {_ANY, _OWN, _NEW, *summary.checked}):
            raise CommandError(f"--fail-on: this trace lacks the data for {', '.join(unknown)}")
        if summary.partial and (self._words or self._slower is not None):
            raise CommandError("--fail-on: this trace is partial, so the trouble may be missing")
        if self._words and not summary.checked:
            raise CommandError("--fail-on: nothing could be checked in this trace")
        if _OWN in self._words and not any(it.own for it in summary.pods):
            raise CommandError("--fail-on: own: this trace has none of its session's own pods")
        if self._slower is not None and not pairs:
            cure = "" if earlier and earlier.calls and summary.calls else "; use the preset calls"
            raise CommandError(f"--fail-on: slower: no workload has calls in both traces{cure}")
        return 0

    def _findings(self, summary: Summary, earlier: Summary | None) -> Iterator[Finding]:
        new = []
        if earlier and _NEW in self._words:
            changes = comparison.compare(earlier, summary).findings
            new = [it.after for it in changes if not it.before]
        own = {(it.namespace, it.pod) for it in summary.pods if it.own}
        for it in summary.findings:
            is_own = _OWN in self._words and (it.namespace, it.pod) in own
            if is_own or it in new or not self._words.isdisjoint((_ANY, it.kind)):
                yield it

    def _regressions(self, before: Calls, after: Calls) -> Iterator[str]:
        for name, old, new in (
            ("p50", before.p50_seconds, after.p50_seconds),
            ("p99", before.p99_seconds, after.p99_seconds),
        ):
            if self._slower is not None and round(new - old * (1 + self._slower), 9) > 0:
                yield (
                    f"the {name} of {after.name} at port {after.port} went from {duration(old)} to "
                    f"{duration(new)}, in {before.count:,} and {after.count:,} calls."
                )


def _same_services(before: Summary, after: Summary) -> Iterator[tuple[Calls, Calls]]:
    """Pair the services of the session's own pods, or else all. A port may have moved."""
    wanted = [it for it in after.calls if it.own] or after.calls
    for new in wanted:
        old = [it for it in before.calls if it.name == new.name]
        ports = {it.port for it in after.calls if it.name == new.name}
        same = [it for it in old if it.port == new.port]
        if same or (len(old) == 1 and len(ports) == 1):
            yield (same or old)[0], new
