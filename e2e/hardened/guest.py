"""Profiles a node that has Talos's sysctls, as it is, without SYS_ADMIN, and with addresses shown.

Usage, in the VM only: python -m e2e.hardened.guest DIRECTORY, which has fleettrace-ebpf.
"""

import asyncio
import shutil
import sys
import tempfile
from pathlib import Path

import yaml

from e2e.cluster.layout import ROOT
from fleettrace.api.status import Phase
from tests.support.daemons import Daemons, until
from tests.support.hosts import HostProcess

KERNEL_FLAG = "fleettrace.hardened=1"

_SYSCTLS = {
    "kernel/dmesg_restrict": 1,
    "kernel/perf_event_paranoid": 3,
    "kernel/unprivileged_bpf_disabled": 1,
    "kernel/yama/ptrace_scope": 2,
    "net/core/bpf_jit_harden": 2,
    "user/max_user_namespaces": 0,
}
_PATIENCE = 600


async def _profile(daemons, results, name, kptr_restrict, capabilities):
    Path("/proc/sys/kernel/kptr_restrict").write_text(str(kptr_restrict))
    socket = daemons.node_socket("a")
    names = {"PERFETTO_RELAY_SOCK_NAME": daemons.relay_endpoint, "PERFETTO_MACHINE_NAME": "a"}
    daemons.start("relay", PERFETTO_PRODUCER_SOCK_NAME=socket, **names)
    until(Path(socket).exists, _PATIENCE)
    daemons.spawn("dd", "if=/dev/zero", "of=/dev/null", "bs=1M")
    only = ",".join(["-all", *(f"+{it.lower()}" for it in capabilities)])
    daemons.start(
        "profiler",
        f"--program={shutil.copy(results / 'fleettrace-ebpf', daemons.directory)}",
        wrapper=("setpriv", "--no-new-privs", f"--bounding-set={only}"),
        PERFETTO_PRODUCER_SOCK_NAME=socket,
    )
    spec = {"dataSources": [{"name": "otel.profiles"}], "duration": "1h"}
    options = {"policy": {"has_profiler": True}, "analysis": "0s", "node_start": f"{_PATIENCE}s"}
    host = HostProcess(daemons, daemons.directory, spec, **options)
    await host.reaches(lambda it: it.phase is Phase.RECORDING, _PATIENCE)
    await asyncio.sleep(20)
    await host.stop()
    await host.result()
    (results / f"{name}.pftrace").write_bytes(host.stored("trace.pftrace"))
    (results / f"{name}.json").write_bytes(host.stored("report.json"))


if __name__ == "__main__":
    if KERNEL_FLAG not in Path("/proc/cmdline").read_text().split():
        raise SystemExit("this changes the machine's sysctls, so it runs only in its own VM")
    for sysctl, value in _SYSCTLS.items():
        Path("/proc/sys", sysctl).write_text(str(value))
    usual = set(yaml.safe_load((ROOT / "helm/values.yaml").read_text())["profiler"]["capabilities"])
    for case in (("usual", 2, usual), ("denied", 2, usual - {"SYS_ADMIN"}), ("shown", 1, usual)):
        with tempfile.TemporaryDirectory(dir="/run") as scratch, Daemons(Path(scratch)) as started:
            asyncio.run(_profile(started, Path(sys.argv[1]), *case))
