"""Which nodes a session, and each of its data sources, is for."""

from collections.abc import Collection, Mapping, Sequence
from typing import Protocol

from fleettrace.api.base import SpecError, suggestion
from fleettrace.api.selectors import LabelSelector
from fleettrace.api.spec import Target
from fleettrace.api.status import Problem

Labels = Mapping[str, str]

NO_NODES = "NoNodes"


class Selection(Protocol):
    """A host must get no empty list: to Perfetto, an empty filter does not mean no machine."""

    @property
    def names(self) -> list[str]: ...

    def matching(self, selector: LabelSelector, field: str) -> list[str]: ...

    def named(self, names: Sequence[str], field: str) -> list[str]: ...


class SelectedNodes:
    def __init__(
        self,
        target: Target,
        nodes: Mapping[str, Labels],
        pod_nodes: Collection[str] = (),
        strict: bool = True,
    ) -> None:
        """`pod_nodes` run the pods of the target's podSelector.

        Without `strict` a source may be for no node, which will do for finding nodes that join.
        """
        self._strict = strict
        self.problems: list[Problem] = []
        self._nodes = dict(sorted(nodes.items()))
        linux = [
            name for name, it in nodes.items() if it.get("kubernetes.io/os", "linux") == "linux"
        ]
        self._keep(linux, "spec.target: there is no Linux node")
        if target.node_names:
            for name in dict.fromkeys(it for it in target.node_names if it not in self._nodes):
                message = f"there is no Linux node of this name{self._hint(name)}"
                self.problems.append(Problem(node=name, reason="UnknownNode", message=message))
            why = str(self.problems[0]) if self.problems else ""
            self._keep(target.node_names, f"spec.target.nodeNames: {why}")
        if target.node_selector:
            field = "spec.target.nodeSelector"
            self._keep(self.matching(target.node_selector, field), f"{field}: it matches no node")
        if target.pod_selector:
            self._keep(
                pod_nodes,
                f"spec.target.podSelector: no pod matching '{target.pod_selector}' runs on "
                f"{self._these()}",
            )

    @property
    def names(self) -> list[str]:
        return list(self._nodes)

    def matching(self, selector: LabelSelector, field: str) -> list[str]:
        names = [name for name, labels in self._nodes.items() if selector.matches(labels)]
        if self._strict and not names:
            raise SpecError(f"{field}: '{selector}' does not match {self._these()}", NO_NODES)
        return names

    def named(self, names: Sequence[str], field: str) -> list[str]:
        if (found := sorted(self._nodes.keys() & names)) or not self._strict:
            return found
        raise SpecError(f"{field}: it does not name {self._these()}", NO_NODES)

    def _keep(self, names: Collection[str], otherwise: str) -> None:
        wanted = set(names)
        self._nodes = {name: it for name, it in self._nodes.items() if name in wanted}
        if not self._nodes:
            raise SpecError(otherwise, NO_NODES)

    def _hint(self, name: str) -> str:
        # Each hint is a search through all nodes, and only the first few are ever shown.
        return suggestion(name, self._nodes) if len(self.problems) < 3 else ""

    def _these(self) -> str:
        if len(self._nodes) == 1:
            return f"the node {self.names[0]}"
        return f"any of {len(self._nodes)} nodes"


class UnknownNodes:
    """For planning offline: each name stands for a set of nodes, and says which."""

    def __init__(self, target: Target) -> None:
        self._given = target.node_names
        self._conditions = []
        if target.node_selector:
            self._conditions.append(f"labelled {target.node_selector}")
        if target.pod_selector:
            self._conditions.append(f"with pods labelled {target.pod_selector}")

    @property
    def names(self) -> list[str]:
        return self._describe(self._given, self._conditions)

    def matching(self, selector: LabelSelector, field: str) -> list[str]:
        return self._describe(self._given, [*self._conditions, f"labelled {selector}"])

    def named(self, names: Sequence[str], field: str) -> list[str]:
        if found := [name for name in names if not self._given or name in self._given]:
            return self._describe(found, self._conditions)
        raise SpecError(f"{field}: it names none of spec.target.nodeNames", NO_NODES)

    @staticmethod
    def _describe(names: list[str] | None, conditions: list[str]) -> list[str]:
        if not conditions:
            return names or ["<every Linux node>"]
        return [f"<{name} {' and '.join(conditions)}>" for name in names or ["nodes"]]
