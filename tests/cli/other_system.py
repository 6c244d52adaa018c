"""Runs the plugin on Linux with what macOS or Windows lacks taken away, and no compiled analysis.

Usage: python other_system.py darwin|win32 ARGUMENT...
"""

import asyncio
import ctypes
import importlib
import os
import shutil
import signal
import socket
import subprocess
import sys
import time

# These choose their implementation when they load, and have been written for all three systems.
for library in (
    *("argcomplete", "htpy", "http.server", "psutil", "pydantic.main", "rich.live"),
    *("rich.status", "secrets", "sysconfig", "webbrowser", "yaml", "zoneinfo"),
):
    importlib.import_module(library)

ONLY_LINUX = {
    ctypes: "CDLL",
    os: "memfd_create sched_getaffinity pidfd_open eventfd getxattr O_TMPFILE O_PATH splice pipe2",
    signal: "SIGRTMIN SIGPWR pidfd_send_signal",
    socket: "SO_PEERCRED AF_VSOCK TCP_KEEPIDLE TCP_INFO SOCK_CLOEXEC MSG_CMSG_CLOEXEC",
    time: "CLOCK_BOOTTIME",
}
ONLY_UNIX = {
    asyncio.SelectorEventLoop: "add_signal_handler",
    os: "fork getuid geteuid getpgrp killpg tcgetpgrp uname setsid register_at_fork fchmod",
    signal: "SIGKILL SIGHUP SIGPIPE SIGALRM SIGUSR1 pthread_sigmask alarm",
    socket: "AF_UNIX SCM_RIGHTS CMSG_SPACE",
    time: "clock_gettime clock_gettime_ns",
}
NEW_PROCESS_GROUP = 0x200


class WindowsPopen(subprocess.Popen):
    def __init__(self, *arguments, creationflags=0, **options):
        assert not options.keys() & {"preexec_fn", "pass_fds", "start_new_session"}
        if creationflags == NEW_PROCESS_GROUP:
            options["process_group"] = 0
        super().__init__(*arguments, **options)

    def kill(self):
        self.send_signal(9)


def remove(attributes):
    for owner, names in attributes.items():
        for name in names.split():
            if hasattr(owner, name):
                delattr(owner, name)


shutil.which = {"kubectl": shutil.which("kubectl")}.get  # It would look for kubectl.exe.
sys.platform = sys.argv.pop(1)
remove(ONLY_LINUX)
missing = [
    "asyncinotify",
    "uvloop",
    "fleettrace_analysis._packets",
    "fleettrace_common.protobuf._sink",
]
if sys.platform == "win32":
    remove(ONLY_UNIX)
    missing += ["fcntl", "grp", "pty", "pwd", "resource", "termios", "tty"]
    subprocess.Popen, subprocess.CREATE_NEW_PROCESS_GROUP = WindowsPopen, NEW_PROCESS_GROUP
    sys.stdout.reconfigure(encoding="cp1252", errors="strict")
sys.modules.update(dict.fromkeys(missing))
sys.exit(importlib.import_module("fleettrace_cli.kubectl.main").main())
