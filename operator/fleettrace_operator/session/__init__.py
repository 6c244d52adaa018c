"""Taking one TraceSession from Pending to Succeeded or Failed.

reconciler.py        Runs whenever the session or one of its host pods changes.
concurrency.py       Makes a session wait for its turn.
next_step.py         Decides what to do next about a host, with no I/O.
takeover.py          Decides first for a flight recorder, whose host can be replaced.
host_driver.py       Polls a host, and carries out what is decided.
planner.py           Reads the nodes and pods, for the library's plan/job.py to make the job.
absent_nodes.py      Finds the nodes whose agents cannot connect, and why.
host_pod.py          Creates a host pod.
salvage.py           Recovers the trace of a lost host.
bundled_store.py     Names the cause when the bundled store takes no trace.
several_hosts/       Drives a session that has several hosts.
status_builder.py    Turns a host's progress into the session's status.
snapshot_list.py     Keeps the status's list of snapshots short.
status_writer.py     Writes the status to the API server, and posts Events.
while_recording/     Follows the cluster for a session that is recording.
"""
