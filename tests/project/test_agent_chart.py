"""What the chart renders for the agents' history. It needs no cluster."""

import pytest

from tests.project.test_alerts_chart import operator_of, rendered

pytestmark = [pytest.mark.outside, pytest.mark.timeout(3600)]  # The first run builds helm.


@pytest.mark.parametrize(
    ("size", "limit", "flag", "wanted"),
    [
        (None, "256Mi", 32, "320Mi"),
        ("1Gi", "0.5Gi", 1024, "2560Mi"),
        ("0", 268435456, 0, "256Mi"),
        ("512Ki", "1G", 0.5, "955Mi"),
        ("64Mi", None, 64, None),
    ],
)
def test_the_relays_memory_limit_follows_from_keep_size(size, limit, flag, wanted):
    agents = {"keepSize": size, "relay": {"resources": {"limits": {"memory": limit}}}}
    relay = operator_of(rendered({"agents": agents}))[0].agent_pod["spec"]["containers"][0]
    assert f"--keep-size={flag}" in relay["args"]
    assert relay["resources"].get("limits", {}).get("memory") == wanted
