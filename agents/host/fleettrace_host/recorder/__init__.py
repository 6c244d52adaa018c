"""Records one TraceSession: waits for its nodes, records, and uploads the trace with a report.

main.py               Runs `fleettrace host`, the program of a host pod.
api.py                Serves the control API that the operator calls.
relay_auth.py         Checks the certificates of relays.
recording.py          Takes one Job from start to finish.
node_readiness.py     Waits until the nodes can record.
pacing.py             Decides how far a host of many nodes slows its regular work down.
reports.py            Builds the report.json of the recording, and of each snapshot.
node_reports.py       Builds each node's entry in report.json, and finds its problems.
cluster_tracks.py     Writes Kubernetes' events into the trace.
peers.py              Starts with the session's other hosts, and passes triggers to them.
shared_clock.py       Keeps one clock with those hosts.
scope.py              Limits the data sources to the session's pods, or to its namespace.
flight_recorder.py    Joins the triggers to the snapshots, and to the nodes' histories.
triggers.py           Acts on the triggers in the TraceSession's spec.
budgets.py            Counts how often each of those may still fire.
node_firings.py       Takes the firings of apps and of slow calls.
snapshots.py          Writes and uploads snapshots of a ring.
surroundings.py       Chooses the nodes whose histories a snapshot fetches.
earlier_snapshots.py  Has those snapshots analysed that an earlier host could not.
checkpoints.py        Saves progress, so that a host that is killed loses little.
uploads.py            Uploads a finished trace and its report.
summaries.py          Has each stored trace analysed, and uploads its summary.
analyzer.py           Is the child process that runs one analysis.
"""
