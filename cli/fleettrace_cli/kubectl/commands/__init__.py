"""The plugin's commands. To add one, add a row below and a file that has the command's name.

The file has `add_flags(flags)`, and `run(args)`, which returns the exit code. It may also have a
NAMESPACE_HELP, if --namespace is not a session's. The file is loaded for --help and for shell
completion too, so it imports what it runs on inside its functions.
"""

COMMANDS = {
    "record": "record a trace, and download it",
    "attach": "wait for an existing session to finish, and download its trace",
    "stop": "finish a session now, and keep its trace",
    "snapshot": "store what a Ring session holds now as a snapshot, and download it",
    "list": "list the sessions, each with its first finding",
    "status": "show a session's state and findings, and each node's bytes, loss and clock error",
    "analyze": "say what was slow in a trace, why, and what to change",
    "get": "download a trace, and verify its checksum",
    "open": "show a trace in the Perfetto UI, at its first finding",
    "query": "run SQL over a trace's tables",
    "traces": "list the stored traces, also those of sessions that were deleted",
    "delete": "delete stored traces",
    "install": "install fleettrace in the cluster, or upgrade it, and then check it",
    "doctor": "check the installation, and say how to fix any problem",
}
