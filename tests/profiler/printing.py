#!/usr/bin/env python3
"""Prints what fleettrace-ebpf would, since that reads every process and so runs only in a VM.

The file `failures` beside PERFETTO_PRODUCER_SOCK_NAME says how many starts fail. With the variable
CPUS it prints the samples of that many busy CPUs, in 2,000 stacks of 30 frames. With HIDDEN_KERNEL
it says that it has no names for the kernel's functions.
"""

import json
import os
import random
import select
import sys
import time
from pathlib import Path

PODS = {101: "11111111-1111-1111-1111-111111111111", 102: "22222222-2222-2222-2222-222222222222"}


def line(*fields):
    print(json.dumps(fields), flush=True)


def busy_node(cpus):
    for number in range(1000):
        line("frame", f"com.example.Service.method{number}", "Service.java", "interpreted")
    for _ in range(2000):
        line("stack", random.choices(range(1000), k=30))
    while not select.select([sys.stdin], [], [], 0.1)[0]:
        now, stacks = time.monotonic_ns(), random.choices(range(2000), k=10 * cpus)
        samples = (["sample", now, 101, 111, at % cpus, it] for at, it in enumerate(stacks))
        print(*map(json.dumps, samples), sep="\n", flush=True)
        line("reached", now)


if __name__ == "__main__":
    failures = Path(os.environ["PERFETTO_PRODUCER_SOCK_NAME"]).with_name("failures")
    if left := int(failures.read_text()):
        failures.write_text(str(left - 1))
        sys.exit("failed to load eBPF tracer: no BTF")
    failures.with_name("started").write_text(f"{os.getpid()} {sys.argv[1]}")
    line("ready", "HIDDEN_KERNEL" not in os.environ)
    line("frame", "main", "/usr/bin/python3", "native")
    line("frame", "pay", "/app/shop.py", "interpreted")
    line("frame", "schedule", "kernel", "kernel")
    line("stack", [0, 1, 2])
    line("stack", [0])
    for pid, pod in PODS.items():
        line("process", pid, f"0::/../../kubepods-pod{pod.replace('-', '_')}.slice/x.scope\n")
    if cpus := os.environ.get("CPUS"):
        busy_node(int(cpus))
    while not select.select([sys.stdin], [], [], 0.01)[0]:
        line("sample", time.monotonic_ns(), 101, 111, 0, 0)
        line("sample", time.monotonic_ns(), 102, 102, 1, 1)
        line("reached", time.monotonic_ns())
