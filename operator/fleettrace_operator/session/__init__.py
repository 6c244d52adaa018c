"""Taking one TraceSession from Pending to Succeeded or Failed.

A session is a list of slots, usually of one. A slot records a share of the nodes, with one host
pod at a time. In each round the driver looks at every slot's host, decides every slot's next step,
merges the slots into the status, stores that, and only then acts.

reconciler.py        Runs whenever the session or one of its host pods changes.
concurrency.py       Makes a session wait for its turn.
driver.py            Runs one round for a session that has not finished.
slot.py              What is known of a slot.
next_step.py         Decides what to do next for a slot, with no I/O.
takeover.py          The rules by which a flight recorder's slot gets a new host.
planner.py           Reads the nodes and pods, for plan/job.py in the library to make the job.
peers/               Finds the pods and Services that a session's pods call, and their nodes.
absent_nodes.py      Finds the nodes whose agents cannot connect, and why.
rooms.py             Gives a new host a part of its namespace's maxStoredSize.
host_pod.py          Makes a host pod's manifest.
hosts.py             Creates, polls, stops and deletes host pods.
common_start.py      Tells several hosts of each other, which makes them start.
salvage.py           Recovers the trace of a lost host.
bundled_store.py     Names the cause when the bundled store takes no trace.
merged_status.py     Merges the slots, with no I/O.
merged_files.py      Stores the merged report and summary of several hosts.
status_builder.py    Turns the merged slots into the status, and its changes into Events.
status_writer.py     Writes the status to the API server, and posts the Events.
while_recording/     Follows the cluster for a session that is recording.
"""
