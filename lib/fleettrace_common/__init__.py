"""What the daemons, the commands and the SDK share. This package is private.

plan/       Turns a TraceSession into a job for a host.
sources/    The data sources, and the configs that they accept.
control/    The HTTP APIs through which the operator controls the other daemons.
stores/     A session's files in a bucket.
results/    Merges and words what a session tells its user.
ipc/        Perfetto's IPC protocol, and the link between a relay and a host.
shm/        Perfetto's shared memory.
wire/       The generated IPC messages.
protobuf/   Reads and writes protobuf from compiled code.
traces/     The packets of a trace.
timing/     Clocks, and their drift.
linux/      What the kernel says about a machine and its processes.
runtime/    What every daemon needs in order to run.

checksums.py computes the checksum of a stored file, and workloads.py guesses a pod's workload.

Earlier releases had these modules in `fleettrace`, so the names that they had then must stay.
fleettrace/old_paths.py leads from the old paths to these.
"""
