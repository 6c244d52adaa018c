"""The HTML page of a summary."""

import base64
import hashlib
import html.parser
import re
import shlex
import subprocess
import sys
import xml.etree.ElementTree as ET

import pytest

from fleettrace.summary import Figure, Kind
from fleettrace_cli import units
from fleettrace_cli.kubectl import command_line
from fleettrace_cli.page import render
from tests.cli.summaries import cluster, everything
from tests.support import browser


class _Tree(html.parser.HTMLParser):
    def __init__(self):
        super().__init__()
        self.builder = ET.TreeBuilder()

    def handle_starttag(self, tag, attrs):
        self.builder.start(tag, dict(attrs))
        if tag == "meta":
            self.builder.end(tag)

    def handle_endtag(self, tag):
        self.builder.end(tag)

    def handle_data(self, data):
        self.builder.data(data)


def parsed(summary, *command):
    tree = _Tree()
    tree.feed(render(summary, *command).strip())
    return tree.builder.close()


def text(element):
    return "".join(element.itertext())


def section(page, name):
    return page.find(f".//section[@id='{name}']")


def spans(chart):
    """Return the class of each coloured box, and its width in percent."""
    return [(it.get("class"), float(it.get("width")[:-1])) for it in chart.iter("rect")]


def texts(element, css_class):
    return [text(it) for it in element.iterfind(f".//*[@class='{css_class}']")]


def legends(element):
    return [list(map(text, it)) for it in element.iterfind(".//ul[@class='legend']")]


def rows(table):
    return [[text(cell) for cell in row] for row in table.iterfind("tbody/tr")]


def test_a_finding_comes_first_with_all_that_is_known_of_it():
    summary = cluster()
    card = parsed(summary).find("body/main/section[1]/article")
    assert text(card.find("h2")) == summary.findings[0].message
    assert summary.findings[0].advice in text(card)
    assert "worst 1.00 s into the trace, for 100 ms, on CPU 0" in text(card)
    assert rows(card.find(".//table")) == [["checkout-7d9c6b5f4-00002", "node-0", "3 s"]]


def test_each_finding_has_the_command_that_opens_it():
    commands = [shlex.split(text(it)) for it in parsed(cluster(2, 9, 7)).iter("code")]
    given = [command_line.parser().parse_args(it[2:]) for it in commands]
    assert [(it.command, it.session, it.namespace, it.finding) for it in given] == [
        ("open", "slow", "shop", number) for number in range(1, 8)
    ]


def test_the_command_quotes_a_files_name():
    page = parsed(cluster(), ["fleettrace", "open", "my $trace"])
    assert text(page.find(".//code")) == "fleettrace open 'my $trace' --finding 1"


def test_a_bar_is_divided_as_the_pods_time_is():
    summary = cluster(pods=1)
    (pod,) = summary.pods
    pod.running_seconds, pod.throttled_seconds, pod.waiting_seconds, pod.disk_seconds = 1, 8, 2, 4
    drawn = spans(section(parsed(summary), "pods"))
    widths = {state: width / drawn[0][1] for state, width in drawn}
    assert widths == pytest.approx({"running": 1, "throttled": 8, "waiting": 2, "blocked": 4}, 0.01)


def test_a_culprit_has_a_bar_beside_its_victim_though_it_lost_no_time():
    summary = cluster(1, 50)
    culprit = summary.pods[-1]
    culprit.waiting_seconds = culprit.disk_seconds = 0
    summary.findings[0].culprit = culprit.name
    assert texts(section(parsed(summary), "pods"), "label")[:2] == [
        f"{summary.pods[0].name}Finding 1: CPU throttling",
        f"{culprit.name}The culprit of finding 1",
    ]


@pytest.mark.parametrize(
    ("kind", "remark"),
    [
        ("CpuThrottled", "2 s throttled"),
        ("NoisyNeighbor", "3 s waiting"),
        ("DiskWait", "4 s blocked"),
        ("OomKill", "9 s running"),
    ],
)
def test_a_bar_is_labelled_with_the_state_of_its_finding(kind, remark):
    summary = cluster()
    summary.findings[0].kind = kind
    for it in summary.pods:
        it.running_seconds, it.throttled_seconds, it.waiting_seconds, it.disk_seconds = 9, 2, 3, 4
    victim, bystander, replica = texts(section(parsed(summary), "pods"), "remark")
    assert (victim, bystander, replica) == (remark, "9 s running", remark)


def test_a_pod_that_a_full_node_held_up_is_labelled_with_its_waiting():
    summary = cluster(pods=2)
    found = summary.findings[0]
    found.kind, found.pod, found.affected = "NodeSaturated", None, ["shop/checkout"]
    for it in summary.pods:
        it.running_seconds, it.throttled_seconds, it.waiting_seconds = 9, 0, 3
    assert texts(section(parsed(summary), "pods"), "remark") == ["3 s waiting", "9 s running"]


def test_the_table_has_each_limit_beside_its_use():
    summary = cluster(pods=1)
    summary.pods[0].memory_peak_bytes, summary.pods[0].memory_limit_bytes = 60 << 20, 64 << 20
    table = section(parsed(summary), "pods").find(".//table")
    cells = list(zip(map(text, table.iter("th")), rows(table)[0], strict=True))
    assert cells[-2:] == [("Peak memory", "60Mi"), ("Memory limit", "64Mi")]


def test_a_plot_has_its_limit_and_tells_zero_from_no_reading():
    summary = everything()
    figure = parsed(summary).find(".//figure")
    assert legends(figure) == [["peak 500m", "its limit, 250m", "no reading", "the trigger"]]
    heights = [100 - float(it) for it in re.findall(r"V([\d.]+)h", figure.find(".//path").get("d"))]
    limit = 100 - float(figure.find(".//line[@class='limit']").get("y1")[:-1])
    assert [it / limit for it in heights] == pytest.approx([0, 1, 2, 0], abs=0.01)
    assert [(it.get("x"), it.get("width")) for it in figure.iter("rect")] == [("75%", "25%")]


def test_every_figure_is_drawn_but_one_of_a_later_release():
    summary = everything()
    (plot,) = summary.findings[0].plots
    summary.findings[0].plots = [plot.model_copy(update={"figure": it}) for it in (*Figure, "new")]
    assert len(parsed(summary).findall(".//figure")) == len(Figure)


@pytest.mark.parametrize("failed", [False, True])
def test_a_legend_has_only_what_its_chart_shows(failed):
    summary = everything()
    summary.requests[0].spans[1].failed = failed
    summary.requests[0].hops[0].causes["Disk"] = 1e-6
    for it in summary.nodes:
        it.busy = it.queue = [0.3] * 100
    page = parsed(summary)
    assert legends(section(page, "requests")) == [
        ["the request waited for it", *["it failed"] * failed],
        ["running", "throttled"],
    ]
    assert legends(section(page, "nodes")) == [["25 to 50%"], ["0.1 to 0.5"]]


def test_what_a_box_or_a_bar_is_too_small_to_say_is_written_out():
    page = parsed(everything())
    assert texts(section(page, "requests"), "remark")[-1] == (
        "300 ms: 200 ms throttled, 100 ms running"
    )
    listed = section(page, "profiles").find("details")
    assert (texts(listed, "label"), texts(listed, "remark")) == (
        ["main", "render", "escape"],
        ["2 s, 100.0%", "1 s, 50.0%", "20 ms, 1.0%"],
    )


_MEASURE = """(() => {
  document.querySelectorAll('details').forEach(it => it.open = true);
  const walker = document.createTreeWalker(document.body, NodeFilter.SHOW_TEXT);
  const sizes = [], outside = [], range = document.createRange();
  while (walker.nextNode()) {
    const node = walker.currentNode, parent = node.parentElement;
    range.selectNode(node);
    const box = range.getBoundingClientRect();
    if (!box.width) continue;
    const scale = parent.closest('text, foreignObject')?.getScreenCTM().a ?? 1;
    sizes.push(parseFloat(getComputedStyle(parent).fontSize) * scale);
    if ((box.left < 0 || box.right > innerWidth) && !parent.closest('.flames'))
      outside.push(node.data);
  }
  const scrolls = it => it.scrollWidth > it.clientWidth;
  const scrolling = [...document.querySelectorAll('html, .scroll, .flames')].filter(scrolls);
  const bars = [...document.querySelectorAll('.bar, .area')].map(it => it.clientWidth);
  return [Math.min(...sizes), Math.min(...bars), outside, scrolling.length];
})()"""


@pytest.mark.outside
async def test_a_phone_and_a_laptop_show_all_of_it_in_a_readable_size(tmp_path):
    summary = everything(name=lambda it: f"{it}_{'long' * 12}")
    (page := tmp_path / "page.html").write_text(render(summary))
    async with browser.opened(page.as_uri()) as tab:
        await tab.until("location.protocol == 'file:' && document.readyState == 'complete'")
        for width in (390, 1400):
            size = {"width": width, "height": 800, "deviceScaleFactor": 1, "mobile": False}
            await tab.call("Emulation.setDeviceMetricsOverride", **size)
            smallest_text, narrowest_chart, outside, scrolling = await tab.value(_MEASURE)
            assert (smallest_text >= 11, narrowest_chart >= 250) == (True, True), width
            assert (outside, scrolling) == ([], 0), width


def test_the_heat_map_tells_idle_from_not_recorded():
    summary = cluster(nodes=1)
    summary.nodes[0].busy, summary.step_seconds = [0] * 60 + [None] * 30 + [0.95] * 30, 0.25
    drawn = spans(section(parsed(summary), "nodes").find(".//svg"))
    assert drawn == [("level0", 50), ("missing", 25), ("level4", 25)]


def test_a_large_cluster_shows_the_worst_and_folds_the_rest():
    summary = cluster(100, 500, 40)
    page = parsed(summary)
    assert len(render(summary)) < 1 << 20
    assert len(page.findall(".//section/article")) == 5
    assert len(page.findall(".//article")) == 40
    assert len(texts(section(page, "pods"), "remark")) == 20
    assert len(rows(section(page, "pods").find("details//table"))) == 500
    assert rows(section(page, "quality").find("div/table"))[0][::5] == ["node-99", "12 relayFull"]
    longest = max(summary.pods, key=lambda it: it.waiting_seconds)
    assert rows(section(page, "waits").find("div/table"))[0][:2] == [longest.name, "batch/export-7"]


def test_nothing_found_says_what_was_checked_and_what_was_not():
    page = parsed(cluster(findings=0))
    assert text(page.find(".//article")) == "Nothing foundChecked: CPU throttling, Noisy neighbour."
    assert "Retransmits need the network preset. On node-0, node-1." in text(page)


def test_an_empty_trace_is_not_called_healthy():
    summary = cluster(0, 0, 0)
    summary.checked, summary.end_ns, summary.partial = [], summary.start_ns, True
    page = parsed(summary)
    assert text(page.find(".//article/h2")) == "Nothing could be checked"
    assert "This trace is partial" in text(page)


def test_what_was_not_measured_is_not_shown_as_zero():
    summary = cluster()
    for node in summary.nodes:
        node.has_schedule = False
    for pod in summary.pods:
        pod.disk_seconds = 0
    summary.checked = [Kind.NODE_SATURATED]
    page = parsed(summary)
    assert {"Throttled", "Waiting", "Blocked"}.isdisjoint(
        map(text, section(page, "pods").iter("th"))
    )
    assert section(page, "waits") is None


@pytest.mark.parametrize("kind", [*Kind, "FromALaterRelease"])
def test_every_kind_has_a_title(kind):
    summary = cluster()
    summary.findings[0].kind = kind
    title = text(parsed(summary).find(".//article//b"))
    assert (title == f"1. {kind}") == (kind == "FromALaterRelease")


def test_names_stay_text():
    markup = "</title></svg><b id='x'>\"&amp;]]><!--"
    plain, marked = parsed(everything()), parsed(everything(name=lambda it: markup + it))
    assert [(it.tag, list(it.attrib)) for it in marked.iter()] == [
        (it.tag, list(it.attrib)) for it in plain.iter()
    ]
    assert texts(section(marked, "pods"), "label")[0].startswith(f"{markup}shop/{markup}checkout")


def test_control_characters_are_replaced():
    page = render(cluster(name=lambda it: f"\u202e\0\x1b{it}"))
    assert "???node-0" in page
    assert page.replace("\n", "").isprintable()


def test_the_policy_allows_only_the_pages_own_style():
    page = parsed(everything())
    digest = base64.b64encode(hashlib.sha256(page.find("head/style").text.encode()).digest())
    policy = page.find("head/meta[@http-equiv='Content-Security-Policy']").get("content")
    assert policy.split("; ")[:2] == ["default-src 'none'", f"style-src 'sha256-{digest.decode()}'"]
    assert page.find(".//*[@style]") is None


def test_the_page_needs_no_compiled_module():
    script = "import sys, fleettrace_cli.page; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert [it for it in loaded if it.startswith("fleettrace") and "._" in it] == []


@pytest.mark.parametrize(
    ("seconds", "shown"),
    [(0, "0"), (2e-5, "20 µs"), (0.0009999, "1 ms"), (0.9999, "1 s"), (1234.5, "1,234 s")],
)
def test_a_duration_has_a_fitting_unit(seconds, shown):
    assert units.duration(seconds) == shown
