"""Asks the operator for the namespace's scope and limits, which needs no right outside it."""

from collections.abc import Iterator

from pydantic.alias_generators import to_camel

from fleettrace.api import scalars
from fleettrace.api.limits import Allowance
from fleettrace.api.questions import Ask, Question
from fleettrace_cli.kubectl import questions
from fleettrace_cli.kubectl.cluster import Cluster, PluginError
from fleettrace_cli.kubectl.doctor.results import OK, Check

_SCOPES = {
    "Cluster": "its sessions see whole nodes, unless they ask for Namespace",
    "Namespace": "its sessions name nothing of another namespace",
}


def ask(cluster: Cluster) -> Allowance:
    """Raises PluginError."""
    try:
        with questions.asked(cluster, Question(ask=Ask.LIMITS)) as answered:
            assert answered.answer.limits
            return answered.answer.limits
    except PluginError as error:
        if "spec.ask" in str(error):
            raise PluginError("the CRD or the operator is too old to tell them") from None
        raise


def checks(allowance: Allowance, namespace: str) -> Iterator[Check]:
    scope = allowance.scope
    yield Check("scope", OK, f"{namespace} has {scope}, so {_SCOPES[scope]}")
    limits = allowance.model_dump(
        exclude={"scope", "stored_bytes"}, exclude_none=True, by_alias=False
    )
    listed = [
        f"{to_camel(name)} {', '.join(it) or 'none' if isinstance(it, list) else it}"
        for name, it in limits.items()
    ]
    yield Check("limits", OK, "; ".join(listed))
    for store, size in sorted(allowance.stored_bytes.items()):
        used = f"{scalars.show_size(size)} of {allowance.max_stored_size}"
        yield Check(f"stored in {store}", OK, f"the namespace has used {used}")
