"""Check a TraceSession offline, and print the TraceConfig that it means.

Without --node, each machine_name_filter describes its nodes <in angle brackets>. Whether the
store exists only the operator can tell.
"""

import sys

from google.protobuf import text_format

from fleettrace import daemon
from fleettrace.api.base import SpecError
from fleettrace.plan import triggers
from fleettrace.plan.config import trace_config
from fleettrace.plan.nodes import SelectedNodes, Selection, UnknownNodes
from fleettrace_cli import inputs


def main(argv: list[str]) -> int:
    flags = daemon.parser("validate", __doc__)
    inputs.add_flags(flags, "plan for this node, taken to run the selected pods; repeat for more")
    args = flags.parse_args(argv)
    try:
        spec = inputs.read_manifest(args.file).spec
        nodes: Selection = UnknownNodes(spec.target)
        if args.node:
            nodes = selected = SelectedNodes(spec.target, args.node, pod_nodes=args.node)
            for problem in selected.problems:
                print(f"warning: {problem}", file=sys.stderr)
        triggers.of(spec)
        config = trace_config(spec, nodes, args.limits)
    except SpecError as error:
        return inputs.refuse(args.file, error)
    print(text_format.MessageToString(config), end="")
    return 0
