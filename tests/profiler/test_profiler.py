"""The profiler between a real relay and host. e2e/test_vm_profiles.py has the real eBPF part."""

import asyncio
import gzip
import os
import signal
import subprocess
import sys

import pytest
from google.protobuf import text_format

from fleettrace.api.status import Phase
from fleettrace_common.sources import otel
from fleettrace_common.traces.messages import DataSourceConfig
from fleettrace_common.wire.pprof_pb2 import Profile
from fleettrace_profiler import sampler
from fleettrace_profiler.sampler import Frame, Sample
from fleettrace_profiler.scope import Scope
from tests.profiler import printing
from tests.support import trace_processor, traces
from tests.support.clients import RawProducer, until
from tests.support.daemons import FLEETTRACE, ahead
from tests.support.hosts import HostProcess, problems

PROFILES = {"dataSources": [{"name": "otel.profiles"}]}
STACKS = """
    select t.tid, l.name, p.name, count(*) from perf_sample s join thread t using (utid)
    join stack_profile_callsite c on c.id = s.callsite_id
    join stack_profile_frame l on l.id = c.frame_id
    left join stack_profile_callsite d on d.id = c.parent_id
    left join stack_profile_frame p on p.id = d.frame_id
    group by 1, 2, 3 order by 1
"""


async def profiling(daemons, tmp_path, spec, failures=0, wrapper=(), **timeouts):
    (daemons.directory / "failures").write_text(str(failures))
    timeouts = {"analysis": "0s"} | timeouts
    host = HostProcess(daemons, tmp_path, spec, policy={"has_profiler": True}, **timeouts)
    daemons.relay("a", wrapper=wrapper)
    socket = {"PERFETTO_PRODUCER_SOCK_NAME": daemons.node_socket("a")}
    daemons.start("profiler", f"--program={printing.__file__}", wrapper=wrapper, **socket)
    await host.reaches(lambda it: it.phase is Phase.RECORDING)
    return host


def started(daemons):
    pid, flag = (daemons.directory / "started").read_text().split()
    return int(pid), flag


@pytest.mark.slow
async def test_samples_reach_their_threads_on_the_hosts_clock_after_a_failed_start(
    daemons, tmp_path
):
    spec = PROFILES | {"duration": "1s"}
    host = await profiling(daemons, tmp_path, spec, failures=1, wrapper=ahead(7000), analysis="1m")
    assert (await host.result()).problems == []
    with trace_processor.opened(host.stored("trace.pftrace")) as trace:
        assert trace.faults() == {}
        stacks = trace.rows(STACKS)
        began = trace.value("select int_value from metadata where name = 'tracing_started_ns'")
        first, last = trace.rows("select min(ts), max(ts) from perf_sample")[0]
    assert [it[:3] for it in stacks] == [(102, "main", None), (111, "schedule", "pay")]
    assert began < first < last < began + 3e9

    file, pprof = tmp_path / "store" / host.job.folder / "trace.pftrace", tmp_path / "cpu.pprof"
    said = subprocess.check_output(
        [FLEETTRACE, "analyze", file.with_name("summary.json")], text=True
    )
    assert "pay 50%" in said, "the function is the innermost that is the program's own"
    pprof.write_bytes(subprocess.check_output([FLEETTRACE, "analyze", file, "-o", "pprof"]))
    profile = Profile.FromString(gzip.decompress(pprof.read_bytes()))
    assert sum(it.values[0] for it in profile.samples) == sum(it[3] for it in stacks)


@pytest.mark.slow
async def test_a_pasted_config_gets_its_frequency_and_a_crash_is_reported(daemons, tmp_path):
    perf = "timebase { frequency: 250 } callstack_sampling { scope { target_pid: 101 } }"
    config = f'data_sources {{ config {{ name: "linux.perf" perf_event_config {{ {perf} }} }} }}'
    spec = {"traceConfig": config, "mode": "Ring", "bufferSize": "64Ki"}
    host = await profiling(daemons, tmp_path, spec)
    pid, flag = started(daemons)
    assert flag == "-frequency=250"
    os.kill(pid, signal.SIGKILL)
    await until(
        lambda: (daemons.directory / "started").read_text().split()[:1] not in ([], [str(pid)])
    )
    await asyncio.sleep(0.3)
    await host.stop()
    (problem,) = (await host.result()).problems
    assert problem.message.startswith("linux.perf: the profiler ended while it recorded (code -9)")
    with trace_processor.opened(host.stored("trace.pftrace")) as trace:
        assert [it[:3] for it in trace.rows(STACKS)] == [(111, "pay", "main")]


@pytest.mark.slow
@pytest.mark.parametrize("source", otel.PROFILER_SOURCES)
async def test_a_ring_that_wraps_between_refreshes_keeps_the_stacks_of_most_samples(
    daemons, tmp_path, source
):
    daemons.env["CPUS"] = "20"
    config = f"""
        data_sources {{ config {{
          name: "{source}" perf_event_config {{ callstack_sampling {{}} }}
        }} }}
        incremental_state_config {{ clear_period_ms: 3600000 }}
    """
    spec = {"traceConfig": config, "mode": "Ring", "bufferSize": "512Ki"}
    host = await profiling(daemons, tmp_path, spec)
    await until(host.has_wrapped, 60)
    await host.stop()
    await host.result()
    content = host.stored("trace.pftrace")
    stored = sum(it.HasField("perf_sample") for it in traces.packets(content))
    with trace_processor.opened(content) as trace:
        assert trace.value("select count(callsite_id) from perf_sample") > stored / 2


@pytest.mark.faults
async def test_a_profiler_that_cannot_start_degrades_its_node_with_the_cause(daemons, tmp_path):
    host = await profiling(daemons, tmp_path, PROFILES, failures=99)
    await host.reaches(lambda it: ("a", "SourceIncomplete") in problems(it))
    await host.stop()
    problem = (await host.result()).problems[0]
    assert (problem.node, problem.reason) == ("a", "SourceIncomplete")
    assert problem.message.endswith("did not start: failed to load eBPF tracer: no BTF")


@pytest.mark.parametrize(
    ("level", "cause", "cure"),
    [
        (2, "cannot replace /proc/kallsyms: unshare", "kptr_restrict to 1, or add SYS_ADMIN"),
        (1, "cannot replace /proc/kallsyms: unshare", "so add SYSLOG"),
        (2, "failed to lookup copy_from_user_nofault: symbol not found", "kptr_restrict to 1 [(]"),
    ],
)
async def test_a_start_that_needs_the_kernels_addresses_names_the_setting(
    tmp_path, monkeypatch, level, cause, cure
):
    monkeypatch.setattr(sampler, "_SYSCTLS", tmp_path)
    monkeypatch.setattr(sampler, "_RETRY", 0)
    (tmp_path / "kptr_restrict").write_text(f"{level}\n")
    (program := tmp_path / "failing").write_text(f"#!/bin/sh\necho '{cause}' >&2")
    program.chmod(0o700)
    with pytest.raises(sampler.SamplerError, match=cure):
        await sampler.Sampler(str(program), 99).start()


@pytest.mark.slow
async def test_a_kernel_without_names_is_a_note_and_no_problem(daemons, tmp_path):
    daemons.env["HIDDEN_KERNEL"] = "1"
    host = await profiling(daemons, tmp_path, PROFILES | {"duration": "1s"})
    assert (await host.result()).problems == []
    assert b"the kernel's functions are all named [kernel]" in host.stored("report.json")


@pytest.mark.slow
async def test_a_profiler_that_is_known_to_be_absent_is_not_waited_for(daemons, tmp_path):
    spec = {"dataSources": [{"name": "otel.profiles"}, {"name": "test.numbers"}], "duration": "1ms"}
    policy = {"has_profiler": True}
    host = HostProcess(daemons, tmp_path, spec, policy=policy, node_start="5m", analysis="0s")
    daemons.relay("a")
    producer = await RawProducer.connect(daemons.node_socket("a"))
    await host.reaches(lambda it: "profilers" in it.message)
    await host.widen(host.job.model_copy(update={"revision": 1, "absent_profilers": {"a": "why"}}))
    (problem,) = (await host.result()).problems
    assert str(problem) == "a: its profiler never connected (why)"
    producer.port.channel.close()


async def test_only_the_selected_pods_stacks_are_kept_and_a_new_pod_joins(daemons, tmp_path):
    host = await profiling(daemons, tmp_path, PROFILES | {"target": {"podSelector": {}}})
    for revision, pods in enumerate(([printing.PODS[102]], list(printing.PODS.values())), 1):
        await host.widen(host.job.model_copy(update={"revision": revision, "pods": {"a": pods}}))
        await asyncio.sleep(0.3)
    await host.stop()
    assert (await host.result()).problems == []
    samples = [it for it in traces.packets(host.stored("trace.pftrace")) if it.perf_sample.pid]
    pids = [it.perf_sample.pid for it in sorted(samples, key=lambda it: it.timestamp)]
    assert (set(pids[:5]), set(pids[-5:])) == ({102}, {101, 102})
    assert len({(it.timestamp // 1000, it.perf_sample.pid) for it in samples}) == len(samples)


@pytest.mark.parametrize(
    ("options", "kinds"),
    [
        ("callstack_sampling {}", ["native"]),
        ("callstack_sampling { kernel_frames: true }", ["native", "kernel"]),
        ("callstack_sampling { kernel_frames: true user_frames: UNWIND_SKIP }", ["kernel"]),
        ('callstack_sampling { scope { target_cmdline: "pyt*" } }', ["native"]),
        ('callstack_sampling { scope { target_cmdline: "/pyt*" } }', None),
        ('callstack_sampling { scope { exclude_cmdline: "/*" } }', None),
        ("callstack_sampling { scope { target_pid: 1 } }", None),
        ("callstack_sampling {} target_cpu: 1", None),
    ],
)
def test_a_configs_scope_picks_processes_cpus_and_frames(options, kinds):
    text = f'name: "{otel.PERF}" perf_event_config {{ {options} }}'
    stack = (Frame("main", "app", "native"), Frame("schedule", "kernel", "kernel"))
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-uc", "print(); input()"], **pipes) as child:
        child.stdout.readline()
        sample = Sample(1, child.pid, child.pid, 0, None, stack)
        kept = Scope(text_format.Parse(text, DataSourceConfig())).kept(sample)
        child.kill()
    assert (kept and [it.kind for it in kept.stack]) == kinds


@pytest.mark.faults
async def test_a_profiler_that_is_behind_at_the_end_says_how_much_is_missing(daemons, tmp_path):
    host = await profiling(daemons, tmp_path, PROFILES)
    await asyncio.sleep(0.5)
    os.kill(started(daemons)[0], signal.SIGSTOP)
    await asyncio.sleep(0.5)
    await host.stop()
    (problem,) = (await host.result()).problems
    assert (problem.node, problem.reason) == ("a", "SourceIncomplete")
    assert float(problem.message.partition("so the last ")[2].partition("s ")[0]) >= 0.4


@pytest.mark.faults
async def test_a_longer_stop_timeout_lets_a_profiler_catch_up(daemons, tmp_path):
    config = 'data_source_stop_timeout_ms: 60000 data_sources { config { name: "otel.profiles" } }'
    host = await profiling(daemons, tmp_path, {"traceConfig": config})
    pid, _ = started(daemons)
    os.kill(pid, signal.SIGSTOP)
    asyncio.get_running_loop().call_later(6, os.kill, pid, signal.SIGCONT)
    await host.stop()
    assert problems(await host.result()) == []
