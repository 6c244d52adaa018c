"""A program that puts a marker wherever a pod can put a name, and the search for that marker."""

import ipaddress
import re

from fleettrace_common.wire.calls_pb2 import CallEvent
from tests.support import traces

# Its arguments are the marker, an address of its own, a port, and a folder to write to.
PROGRAM = """
import ctypes, os, socket, subprocess, sys, threading, time
mark, address, port, folder = sys.argv[1:5]
def rename(kind):
    ctypes.CDLL(None).prctl(15, f"{mark}{kind}".encode(), 0, 0, 0)
def serve(listener):
    rename("-server")
    while True:
        with listener.accept()[0] as connection:
            connection.recv(9), time.sleep(0.025), connection.send(b"ok")
def work():
    rename("-thread")
    with socket.create_connection((address, int(port))) as connection:
        connection.send(b"get"), connection.recv(9)
    with open(f"{folder}/{mark}-file", "wb", buffering=0) as file:
        file.write(b"x"), os.fsync(file.fileno())
exec(f"def {mark}_function(): return sum(it * it for it in range(20_000))")
os.symlink("/bin/true", brief := f"{folder}/{mark}-brief")
listener = socket.create_server((address, int(port)))
threading.Thread(target=serve, args=[listener], daemon=True).start()
print("ready", flush=True)
for count in range(12_000):
    threading.Thread(target=work).start()
    subprocess.run([brief, f"{mark}-argument"])
    rename(f"-{count}")
    globals()[f"{mark}_function"]()
    time.sleep(0.05)
"""


def inflated(content):
    """Return every byte of a trace's packets."""
    return b"".join(it.SerializeToString() for it in traces.packets(content))


def names(content, mark):
    """Return the words with this marker in any bytes. Numbers in them are left out."""
    found = re.findall(rb"%b[-_a-z]*" % mark.encode(), content)
    return {it.decode().rstrip("-") for it in found}


def lacking(content, mark, kinds):
    """Return the kinds of name that do not occur. In a packet, any byte can follow a name."""
    return [it for it in kinds if f"{mark}{it}".encode() not in content]


def addresses(content):
    """Return the local addresses of a trace's calls, and those of its kernel's TCP events."""
    of_calls, of_events = set(), set()
    for packet in traces.packets(content):
        batch = CallEvent.FromString(packet.track_event.SerializeToString()).calls
        local = (batch.addresses[it] for it in batch.rows[1 :: batch.columns or 1])
        of_calls |= {str(ipaddress.IPv6Address(it).ipv4_mapped) for it in local if any(it)}
        for event in packet.ftrace_events.event:
            for it in ("inet_sock_set_state", "tcp_retransmit_skb"):
                if event.HasField(it):
                    source = getattr(event, it).saddr.to_bytes(4, "little")
                    of_events.add(str(ipaddress.IPv4Address(source)))
    return of_calls, of_events
