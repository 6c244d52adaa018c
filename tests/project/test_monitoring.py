"""The shipped rules and dashboard. tests/integration/test_alerts.py gives them to Prometheus."""

import re

import pytest
from prometheus_client import Counter, Gauge

import fleettrace_operator.metrics
import fleettrace_otlp.metrics
import fleettrace_relay.metrics
from tests.support.monitoring import DASHBOARD, RULES

MODULES = (fleettrace_operator.metrics, fleettrace_otlp.metrics, fleettrace_relay.metrics)
LABELS = {
    it.describe()[0].name + "_total" * isinstance(it, Counter): set(it._labelnames)
    for module in MODULES
    for it in vars(module).values()
    if isinstance(it, Counter | Gauge)
}
OF_THE_POD_MONITOR = {"app_kubernetes_io_component"}


@pytest.mark.parametrize("file", [RULES, DASHBOARD], ids=lambda it: it.name)
def test_every_metric_and_label_that_is_queried_exists(file):
    queries = re.findall(r'expr"?: (.*)', file.read_text())
    assert len(queries) > 5
    for query in queries:
        (metric,) = re.findall(r"fleettrace_\w+", query)
        grouped = re.findall(r"\w+", "".join(re.findall(r"by \((.*?)\)", query)))
        selected = re.findall(r"[{,](\w+)!?=", query)
        assert {*grouped, *selected} <= LABELS[metric] | OF_THE_POD_MONITOR, query
