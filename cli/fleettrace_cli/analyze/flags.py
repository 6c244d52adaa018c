"""The flags that `analyze` has in both programs. Other commands have some of them too."""

import argparse

from fleettrace_cli import flag_values


def add_output(flags: argparse.ArgumentParser) -> None:
    request = "explain the request with this OpenTelemetry trace id"
    flags.add_argument("--request", metavar="TRACE_ID", type=flag_values.trace_id, help=request)
    flags.add_argument(
        "-o",
        "--output",
        choices=("json", "yaml", "html", "pprof"),
        help="instead of text, print summary.json, one self-contained page, or the CPU samples",
    )
    add_fail_on(flags)
    add_excerpt(flags)


def add_fail_on(flags: argparse.ArgumentParser) -> None:
    flags.add_argument(
        "--fail-on",
        metavar="WHAT,...",
        type=flag_values.names,
        action="extend",
        default=[],
        help="exit with 3 on a finding of one of these kinds, such as LockWait; `any` is every "
        "finding, and `own` one about the session's own pods; with --compare, `new` is one that "
        "OTHER lacks, and slower=20%% is a p50 or p99 that has grown by more than that",
    )


def add_excerpt(flags: argparse.ArgumentParser) -> None:
    add = flags.add_argument_group("options that keep only a part of the trace").add_argument
    for flag, summary in (
        ("--node", "keep these nodes"),
        ("--pod", "keep the nodes of these pods; a name may be NAMESPACE/NAME"),
    ):
        add(
            flag,
            metavar="NAME,...",
            type=flag_values.names,
            action="extend",
            default=[],
            help=summary,
        )
    times = "a time into the trace, such as 1m30s, or a date and time, such as 2030-01-31T14:05:00Z"
    add(
        "--start",
        metavar="TIME",
        type=flag_values.time,
        help=f"keep what happened from then on: {times}",
    )
    add("--end", metavar="TIME", type=flag_values.time, help="keep what happened until then")
