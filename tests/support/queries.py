"""The SQL of docs/queries.md, by heading."""

import re

from tools.generate import ROOT


def run_all(trace):
    page = (ROOT / "docs/queries.md").read_text()
    blocks = re.findall(r"^## (.*?)\n.*?```sql\n(.*?)```", page, re.DOTALL | re.MULTILINE)
    return {heading: trace.rows(sql) for heading, sql in blocks}
