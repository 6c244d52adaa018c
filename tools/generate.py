"""Generates the protobuf modules, the CRD, and the manual's tables of fields and checks."""

import json
import re
import subprocess
import sys
import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path

import yaml

from fleettrace.api import crd
from fleettrace.api.spec import Spec
from fleettrace.api.status import Status
from fleettrace_analysis.evidence import RECORDED_BY
from fleettrace_analysis.findings.checks import CHECKS
from fleettrace_analysis.tables.schema import PLACE, TABLES, Column

ROOT = Path(__file__).resolve().parent.parent


def generated() -> dict[Path, str]:
    """Return the content that each generated file should have."""
    spec, status = ROOT / "docs/reference/tracesession.md", ROOT / "docs/reference/status.md"
    findings, queries = ROOT / "docs/diagnose/findings.md", ROOT / "docs/diagnose/queries.md"
    return {
        findings: _with_checks(findings.read_text()),
        queries: _with_columns(queries.read_text()),
        **_definitions(),
        spec: _with_tables(spec.read_text(), "spec", crd.schema_of(Spec)),
        status: _with_tables(status.read_text(), "status", crd.schema_of(Status)),
        **_ipc_modules(),
    }


def _definitions() -> dict[Path, str]:
    head = "# Made from lib/fleettrace/api by `make generate`.\n"
    return {
        ROOT / folder / f"{it['spec']['names']['plural']}.yaml": head
        + yaml.safe_dump(json.loads(json.dumps(it)), sort_keys=False, width=100)
        for it in crd.definitions()
        for folder in ("crds", "helm/crds")
    }


def _ipc_modules() -> dict[Path, str]:
    sources = sorted((ROOT / "protos").rglob("*.proto"))
    with tempfile.TemporaryDirectory() as out:
        flags = [f"-I{ROOT / 'protos'}", f"--python_out={out}", f"--pyi_out={out}"]
        subprocess.run([sys.executable, "-m", "grpc_tools.protoc", *flags, *sources], check=True)
        return {
            ROOT / "lib" / it.relative_to(out): it.read_text() for it in Path(out).rglob("*.py*")
        }


def _with_checks(page: str) -> str:
    rows = ["| Kind | The preset that it needs | When it is reported |", "|---|---|---|"]
    for check in CHECKS:
        presets = " or ".join(dict.fromkeys(RECORDED_BY[it] for it in check.needs))
        rows.append(f"| `{check.kind}` | {presets} | {check.rule} |")
    return _filled(page, "checks", rows)


def _with_columns(page: str) -> str:
    def rows(columns: Iterable[Column]) -> list[str]:
        listed = (f"| `{it.name}` | {it.type} | {it.meaning} |" for it in columns)
        return ["| Column | Type | Meaning |", "|---|---|---|", *listed]

    lines = rows(PLACE)
    for table in TABLES:
        own = (it for it in table.columns if it not in PLACE)
        lines += ["", f"### {table.name}", "", table.meaning, "", *rows(own)]
    return _filled(page, "tables", lines)


def _filled(page: str, name: str, lines: list[str]) -> str:
    before, marker, rest = page.partition(f"<!-- {name} -->\n")
    return before + marker + "\n".join([*lines, rest[rest.index("<!-- end -->") :]])


def _with_tables(page: str, part: str, schema: crd.Schema) -> str:
    """Fill in the table between each marker and the next `<!-- end -->`.

    `<!-- spec fields: triggers notify -->` gets the fields that it names. `<!-- spec fields -->`
    gets all that no marker names, so a new field is listed without a change to the page.
    """
    tables = re.compile(rf"(<!-- {part} fields:?([\w ]*) -->\n).*?(?=<!-- end -->)", re.DOTALL)
    fields = schema["properties"]
    named = {name for _, names in tables.findall(page) for name in names.split()}

    def filled(table: re.Match[str]) -> str:
        names = table[2].split() or [it for it in fields if it not in named]
        rows = _rows({"properties": {it: fields[it] for it in names}}, "", part == "spec")
        return table[1] + "\n".join(["| Field | Type | Meaning |", "|---|---|---|", *rows, ""])

    return tables.sub(filled, page)


def _rows(schema: crd.Schema, prefix: str, defaults: bool) -> Iterator[str]:
    for name, field in schema["properties"].items():
        inner = field.get("items", field)
        meaning = field["description"]
        if defaults and field.get("default") not in (None, "", {}):
            meaning += f" Default: `{json.dumps(field['default']).strip(chr(34))}`."
        is_selector = name.endswith("Selector")
        kind = "LabelSelector" if is_selector else _kind(inner)
        yield f"| `{prefix}{name}` | {'list of ' if 'items' in field else ''}{kind} | {meaning} |"
        if "properties" in inner and not is_selector and name != "conditions":
            yield from _rows(inner, f"{prefix}{name}{'[]' if 'items' in field else ''}.", defaults)


def _kind(schema: crd.Schema) -> str:
    if "enum" in schema:
        return ", ".join(f"`{it}`" for it in schema["enum"])
    if schema.get("format") == "date-time":
        return "date-time"
    return str(schema.get("type", "integer or string"))


if __name__ == "__main__":
    for path, content in generated().items():
        path.write_text(content)
