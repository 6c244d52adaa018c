"""The SQL of the manual, by heading. `set_up` and `run_all` are for Trace Processor."""

import re

from tools.generate import ROOT


def blocks(name="reference/tracks.md"):
    page = (ROOT / "docs" / name).read_text()
    return dict(re.findall(r"^## (.*?)\n.*?```sql\n(.*?)```", page, re.DOTALL | re.MULTILINE))


def set_up(trace):
    trace.rows(blocks()["Set-up"])


def run_all(trace):
    return {heading: trace.rows(sql) for heading, sql in blocks().items()}
