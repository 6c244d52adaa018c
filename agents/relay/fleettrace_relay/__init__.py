"""The relay: it keeps a node's producers connected, and forwards their data to hosts.

Each part imports only the parts below it:

    main.py               `fleettrace relay`, in place of Perfetto's `traced_relay`.
    gateway/              `fleettrace gateway`, a relay for machines outside the cluster.
    api.py                The control API, through which the operator sets routes.
    connections.py        Reads whom pods are connected to, for followCalls.
    route_table.py        Keeps the routes, each of which names a host, until they expire.
    machine.py            Keeps one machine's producers, and a Host for each route.
    host.py               Connects to one host, measures clocks, and starts forwarders.
    keeper.py             Keeps one session's history for each of its hosts in turn.
    keeping_forwarder.py  Puts one producer's chunks into a history, and outlives its host.
    history.py            Holds a history, compressed and bounded.
    forwarder.py          Passes one producer's chunks to one host, and commands back.
    overflow.py           Drops and counts chunks when the queue to a host is full.
    dialer.py             Dials one host, and dials again when the link is cut.
    producer_port.py      Receives a producer's chunks and requests.
    commit_routing.py     Picks the host for each chunk.
    metrics.py            Defines the Prometheus metrics.

A chunk passes through producer_port.py, commit_routing.py and forwarder.py. The library's
ipc/link.py then queues it, and carries it to the host.
"""
