"""Turns producers' chunks into finished packets, and keeps those until they are read.

The files are listed in the order in which data passes through them:

    intake.py         Hands each chunk of a producer to the sequence of its writer.
    sequence.py       Puts one writer's chunks in order, and applies their patches.
    _packets.py       Cuts chunks into packets, and checks, stamps and frames each. It is compiled.
    _timestamps.py    Takes a remote machine's drift out of each packet. It is compiled too.
    packet_batch.py   Holds consecutive packets of one sequence.
    buffer.py         Keeps batches, up to the size that the config gives.
    rings.py          Chooses the batch that a full buffer drops.

remote_flows.py makes the extra packets that join flows between machines, clock_snapshots.py reads
the clocks that producers define, and ftrace_start.py finds where a ring's kernel events begin.
"""
