"""Formats rows for a terminal, as CSV and as JSON. Each form yields its lines as the rows come."""

import itertools
import json
import math
import re
from collections.abc import Iterable, Iterator, Sequence
from decimal import Decimal

from fleettrace_cli.units import UNKNOWN


class Json(str):
    """A list, a struct or a map, as valid JSON in ASCII."""


class Formatted(str):
    """A value such as a date, which a spreadsheet may read as what it is."""


Value = str | int | float | Decimal | None
Rows = Iterable[Sequence[Value]]

_MEASURED_ROWS = 1000
"""A table's columns are as wide as so many of the first rows need."""
_FORMULA = re.compile(r"[\t\r\n']|\s*[=+\-@\uff1d\uff0b\uff0d\uff20]")
_MONTH = """(jan(uary)? | feb(ruary)? | mar(ch)? | apr(il)? | may | june? | july? | aug(ust)?
    | sep(t|tember)? | oct(ober)? | (nov|dec)(ember)?)"""
_NOT_TEXT = re.compile(
    rf"""\s*(
        true | false
        | [$(]? (\d[\d,]*(\.\d*)? | \.\d+) (e[+-]?\d+)? [%)]?  # 007, 1.10 and 12e3
        | \d+ ([-/:\ t]\d+)+ (\.\d+)? z? | \d+ (:\d+)* \ ?[ap]m  # 1-2 and 10:30
        | \d\d? \. \d\d? \. \d+
        | (\d+[-/\ ]?)? {_MONTH} ([-/\ ]?\d+){{1,2}} | \d+[-/\ ]? {_MONTH}  # mar-1 and 2dec
    )\s*""",
    re.IGNORECASE | re.VERBOSE,
)
"""What a spreadsheet would turn into a number, a date or a truth value."""


def table(names: Sequence[str], rows: Rows) -> Iterator[str]:
    rows = iter(rows)
    first = list(itertools.islice(rows, _MEASURED_ROWS))
    shown = [[_shown(it) for it in row] for row in (names, *first)]
    widths = [max(map(len, column)) for column in zip(*shown, strict=True)]
    pads = [
        str.rjust if any(_is_number(row[at]) for row in first) else str.ljust
        for at in range(len(names))
    ]
    for cells in itertools.chain(shown, (map(_shown, row) for row in rows)):
        padded = (pad(it, width) for pad, it, width in zip(pads, cells, widths, strict=True))
        yield "   ".join(padded).rstrip()


def as_csv(names: Sequence[str], rows: Rows) -> Iterator[str]:
    for row in itertools.chain([names], rows):
        yield ",".join(map(_cell, row)) or '""'  # A reader would skip an empty line.


def as_json(names: Sequence[str], rows: Rows) -> Iterator[str]:
    """It is an array with an object for each row."""
    keys = [f"{json.dumps(it)}: " for it in _distinct(names)]
    last = "["
    for index, row in enumerate(rows):
        yield last + "," * bool(index)
        last = "  {" + ", ".join(key + _json(it) for key, it in zip(keys, row, strict=True)) + "}"
    yield last
    yield "]"


def _is_number(it: Value) -> bool:
    return not (it is None or isinstance(it, str | bool))


def _escaped(text: str, kept: str = "") -> str:
    """Spell out control characters, so that no name can control the terminal."""
    if text.isprintable():
        return text
    return "".join(it if it.isprintable() or it in kept else ascii(it)[1:-1] for it in text)


def _shown(it: Value) -> str:
    if isinstance(it, float):
        if it and not 1e-9 <= abs(it) < 1e15:
            return f"{it:g}"
        return f"{it:.{9 if abs(it) < 1e-3 else 6}f}".rstrip("0").rstrip(".")
    if isinstance(it, str):
        return _escaped(it)
    return UNKNOWN if it is None else _json(it)


def _cell(it: Value) -> str:
    if not isinstance(it, str):
        return "" if it is None else repr(it) if isinstance(it, float) else _json(it)
    is_mistaken = _FORMULA.match(it) or (type(it) is str and _NOT_TEXT.fullmatch(it))
    return '"' + "'" * bool(is_mistaken) + _escaped(it, kept="\t\n").replace('"', '""') + '"'


def _json(it: Value) -> str:
    if isinstance(it, Json):
        return it
    if isinstance(it, float):
        return repr(it) if math.isfinite(it) else "null"
    return f"{it:f}" if isinstance(it, Decimal) else json.dumps(it)


def _distinct(names: Sequence[str]) -> list[str]:
    """Number the later columns of one name, since an object has each key only once."""
    found: list[str] = []
    for name in names:
        others = (f"{name}_{number}" for number in itertools.count(1))
        unused = (it for it in others if it not in names and it not in found)
        found.append(next(unused) if name in found else name)
    return found
