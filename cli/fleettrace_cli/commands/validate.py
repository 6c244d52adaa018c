"""Check a TraceSession offline, and print the Perfetto TraceConfig that it results in.

It warns of data sources and options that fleettrace's probes lack.

Without --node, each machine_name_filter describes its nodes <in angle brackets>. This does not
check that the store exists, since only the operator knows the stores.
"""

import sys

from google.protobuf import json_format, text_format

from fleettrace.api.base import SpecError
from fleettrace_cli import inputs, output
from fleettrace_common.plan import triggers
from fleettrace_common.plan.config import trace_config
from fleettrace_common.plan.nodes import SelectedNodes, Selection, UnknownNodes
from fleettrace_common.runtime import daemon
from fleettrace_common.sources import probe_options


def main(argv: list[str]) -> int:
    flags = daemon.parser("validate", __doc__)
    inputs.add_flags(
        flags, "assume that this node exists and runs the selected pods; repeat for more"
    )
    flags.add_argument(
        "-o", "--output", choices=("json", "yaml"), help="print the TraceConfig in this format"
    )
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
        return inputs.print_error(args.file, error)
    for warning in probe_options.warnings(config):
        print(f"warning: {warning}", file=sys.stderr)
    if args.output:
        output.emit(json_format.MessageToDict(config), args.output)
    else:
        print(text_format.MessageToString(config), end="")
    return 0
