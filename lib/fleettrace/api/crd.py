"""Builds the CustomResourceDefinitions from the models."""

from typing import Any

from pydantic import BaseModel

from fleettrace.api import questions
from fleettrace.api.base import GROUP, KIND, VERSION, rules
from fleettrace.api.spec import CONTROLS, Spec
from fleettrace.api.status import Phase, Status

Schema = dict[str, Any]

_COLUMNS = [
    ("Phase", "string", ".status.phase", 0),
    ("Nodes", "string", ".status.nodes.summary", 0),
    ("Size", "string", ".status.size", 0),
    ("URL", "string", ".status.artifacts[0].url", 0),
    ("Degraded", "string", '.status.conditions[?(@.type=="Degraded")].status', 0),
    ("Age", "date", ".metadata.creationTimestamp", 0),
    ("Message", "string", ".status.message", 1),
    ("Finding", "string", ".status.analysis.message", 1),
]
_ASKING_COLUMNS = [
    ("Trace", "string", ".spec.trace", 0),
    ("Phase", "string", ".status.phase", 0),
    ("Age", "date", ".metadata.creationTimestamp", 0),
    ("Message", "string", ".status.message", 0),
]


def definitions() -> list[Schema]:
    """Return those of TraceSession, TraceQuestion and TraceDeletion."""
    asks = "Lists the traces that are stored for its namespace, or asks about one of them."
    deletes = "Deletes one of the traces that are stored for its namespace."
    return [
        definition(),
        _asking(questions.QUESTION, asks, questions.Question, questions.Answer),
        _asking(questions.DELETION, deletes, questions.Deletion, questions.Outcome),
    ]


def definition() -> Schema:
    """Return that of TraceSession."""
    spec = schema_of(Spec) | {
        "description": "What to record, and where to store it.",
        "default": {},
    }
    status = schema_of(Status) | {
        "description": "The session's progress and result.",
        "default": {},
    }
    fixed = [name for name in spec["properties"] if name not in CONTROLS]
    does = (
        "Records many nodes into one Perfetto trace, with their clocks aligned, "
        "and stores it in a bucket."
    )
    schema = _resource(does, spec, status) | rules(*map(_unchanged_once_started, fixed))
    return _definition(KIND, schema, _COLUMNS, shortNames=["ts"])


def _asking(kind: str, does: str, spec: type[BaseModel], status: type[BaseModel]) -> Schema:
    fixed = rules(("self == oldSelf", f"the spec cannot change; make another {kind}"))
    schema = _resource(
        does,
        schema_of(spec) | {"description": "What is wanted."} | fixed,
        schema_of(status) | {"description": "The progress and the result.", "default": {}},
    )
    return _definition(kind, schema | {"required": ["spec"]}, _ASKING_COLUMNS)


def _resource(description: str, spec: Schema, status: Schema) -> Schema:
    return {
        "type": "object",
        "description": description,
        "properties": {
            "apiVersion": {"type": "string"},
            "kind": {"type": "string"},
            "metadata": {"type": "object"},
            "spec": spec,
            "status": status,
        },
    }


def _definition(
    kind: str, schema: Schema, columns: list[tuple[str, str, str, int]], **names: list[str]
) -> Schema:
    plural = f"{kind.lower()}s"
    return {
        "apiVersion": "apiextensions.k8s.io/v1",
        "kind": "CustomResourceDefinition",
        "metadata": {"name": f"{plural}.{GROUP}"},
        "spec": {
            "group": GROUP,
            "scope": "Namespaced",
            "names": {
                "kind": kind,
                "listKind": f"{kind}List",
                "plural": plural,
                "singular": kind.lower(),
                **names,
            },
            "versions": [
                {
                    "name": VERSION,
                    "served": True,
                    "storage": True,
                    "subresources": {"status": {}},
                    "additionalPrinterColumns": [
                        # The server drops a 0, and another manager's apply would then conflict.
                        {"name": name, "type": form, "jsonPath": path}
                        | ({"priority": priority} if priority else {})
                        for name, form, path, priority in columns
                    ],
                    "schema": {"openAPIV3Schema": schema},
                }
            ],
        },
    }


def _unchanged_once_started(name: str) -> tuple[str, str]:
    new, old = f"self.spec.{name}", f"oldSelf.spec.{name}"
    return (
        f"oldSelf.status.phase == '{Phase.PENDING}'"
        f" || (has({new}) ? has({old}) && {new} == {old} : !has({old}))",
        f"spec.{name} cannot change once the session has started; only {', '.join(CONTROLS)} can",
    )


def schema_of(model: type[BaseModel]) -> Schema:
    schema = model.model_json_schema()
    return _structural(schema, schema.get("$defs", {}))


def _structural(schema: Schema, definitions: Schema) -> Schema:
    """Rewrite a JSON schema for Kubernetes, which allows no references, unions or nulls."""
    schema = dict(schema)
    if options := schema.pop("anyOf", None):
        (only,) = (it for it in options if it != {"type": "null"})
        schema = only | schema
    if reference := schema.pop("$ref", None):
        schema = definitions[reference.rpartition("/")[2]] | schema
    for key in ("title", "$defs", "propertyNames"):
        schema.pop(key, None)
    if schema.get("default", "") is None:
        del schema["default"]
    if "description" in schema:
        schema["description"] = " ".join(schema["description"].split())
    if "properties" in schema:
        members = schema["properties"].items()
        schema["properties"] = {name: _structural(it, definitions) for name, it in members}
    for key in ("items", "additionalProperties"):
        if key in schema:
            schema[key] = _structural(schema[key], definitions)
    return schema
