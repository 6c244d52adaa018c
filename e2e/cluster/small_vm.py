"""A small VM with no network, for tests that change what belongs to a whole kernel.

It boots the VM node's disk, and runs a Python module from a read-only view of this computer.
"""

import os
import shlex
import subprocess
import sys
from pathlib import Path

from e2e.cluster import qemu, vm, vm_disk
from e2e.cluster.layout import ROOT
from e2e.cluster.vm_disk import SHARE

_RESULTS = "/run/results"


def run(module: str, directory: Path, kernel_flag: str) -> None:
    """The module's argument is its view of `directory`, which also gets guest.log and console.log.

    By `kernel_flag`, the module can tell that it is in its VM.
    """
    qemu.install()
    disk = vm_disk.built()
    (directory / "boot.sh").write_text(_boot_script(module))
    outside = "local,path=/,mount_tag=outside,security_model=none,readonly=on,multidevs=remap"
    command = [
        *(qemu.PROGRAM, "-nodefaults", "-display", "none", "-no-reboot"),
        *("-accel", "tcg", "-cpu", vm.CPU, "-smp", "2", "-m", "2G", "-device", "virtio-rng-pci"),
        *("-kernel", f"{disk}/vmlinuz", "-initrd", f"{disk}/initrd.img"),
        *("-append", f"{vm.KERNEL_FLAGS} {kernel_flag}"),
        *("-drive", f"file={disk}/disk.img,format=raw,if=virtio,snapshot=on"),
        *("-virtfs", f"local,path={directory},mount_tag=node,security_model=none"),
        *("-virtfs", outside, "-serial", f"file:{directory}/console.log"),
    ]
    env = os.environ | {"TMPDIR": str(directory)}  # For the disk's changes.
    subprocess.run(command, stdin=subprocess.DEVNULL, env=env, timeout=1800, check=True)


def _boot_script(module: str) -> str:
    path = f"PYTHONPATH={os.environ.get('PYTHONPATH', '')}"
    python = shlex.join(["env", "-C", str(ROOT), path, sys.executable, "-m", module, _RESULTS])
    return f"""
        trap 'echo b > /proc/sysrq-trigger' EXIT
        mount -t 9p -o trans=virtio,ro,cache=loose,msize=524288 outside /srv
        for it in dev proc sys; do mount --rbind /$it /srv/$it; done
        mount -t tmpfs none /srv/run
        mkdir /srv{_RESULTS}
        mount --bind {SHARE} /srv{_RESULTS}
        chroot /srv {python} > {SHARE}/guest.log 2>&1
    """
