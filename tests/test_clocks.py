import pytest
from hypothesis import given
from hypothesis import strategies as st

from fleettrace.clocks import BOOTTIME, Exchange, Reading
from tests.support import traces
from tests.support.clients import Consumer, config, until
from tests.support.daemons import ahead

DELAYS = st.integers(0, 10**9)


def exchange(offset, there, back, there_again):
    sent = 10**15
    times = [sent, sent + there, sent + there + back, sent + there + back + there_again]
    ping, update = (
        Reading({BOOTTIME: remote + offset}, {BOOTTIME: host})
        for remote, host in (times[:2], times[2:])
    )
    return Exchange(ping, update)


@given(st.integers(-(10**14), 10**14), DELAYS, DELAYS, DELAYS)
def test_the_true_offset_lies_within_the_reported_error(offset, there, back, there_again):
    measured = exchange(offset, there, back, there_again)
    assert abs(measured.offset() - offset) <= measured.error <= there + back + there_again + 2


def test_the_least_delayed_exchange_is_kept():
    quick = exchange(5, 10, 10, 10)
    assert quick.beats(exchange(5, 900, 10, 900))
    assert not exchange(5, 10, 700, 10).beats(quick)


@pytest.mark.parametrize("late", [False, True], ids=["at the start", "joining late"])
async def test_nodes_with_other_boot_clocks_land_on_one_timeline(daemons, tmp_path, late):
    daemons.traced()
    consumer = await Consumer.connect(daemons.consumer_socket)
    wanted = config(
        """
        trace_all_machines: true  write_into_file: true
        flush_period_ms: 100  file_write_period_ms: 100
        data_sources { config { name: "linux.sys_stats" sys_stats_config { stat_period_ms: 10 } } }
        data_sources { config {
          name: "linux.process_stats" process_stats_config { scan_all_processes_on_start: true }
        } }
        """
    )
    path = tmp_path / "trace"
    with path.open("wb") as file:
        for count, (node, seconds) in enumerate([("a", 5000), ("b", 90_000)], 1):
            daemons.relay(node, wrapper=ahead(seconds))
            daemons.probes(node, wrapper=ahead(seconds))
            await consumer.wait_for_source("linux.system_info", count)
            if count == (1 if late else 2):
                await consumer.enable(wanted, file.fileno())
                await until(lambda: path.stat().st_size)
    size = path.stat().st_size
    await until(lambda: path.stat().st_size > size + 20_000)
    await consumer.finish()
    traces.assert_recorded(path.read_bytes(), ["a", "b"])
