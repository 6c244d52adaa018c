"""Which categories a session's track_event_config enables."""

import fnmatch
from collections.abc import Iterable, Sequence

_MOST_REMEMBERED = 4096


class Categories(dict[str, bool]):
    """An exact name decides before a pattern, and a pattern before `*`. The default is on."""

    def __init__(self, enabled: Iterable[str] = (), disabled: Iterable[str] = ()) -> None:
        super().__init__()
        self._rules: Sequence[tuple[str, bool]] = sorted(
            [*((str(it), True) for it in enabled), *((str(it), False) for it in disabled)],
            key=lambda rule: ("*" in rule[0]) + (rule[0] == "*"),
        )

    def __missing__(self, category: str) -> bool:
        if len(self) >= _MOST_REMEMBERED:
            self.clear()
        verdicts = (on for pattern, on in self._rules if fnmatch.fnmatchcase(category, pattern))
        verdict = self[category] = next(verdicts, True)
        return verdict
