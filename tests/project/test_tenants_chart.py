"""What the chart renders for teams: their roles and their limits. It needs no cluster."""

import json
import re
import typing

import pytest
import yaml

from e2e.cluster.commands import CommandError
from fleettrace.api.limits import NamespaceLimits
from fleettrace.api.spec import PresetName
from tests.project.test_alerts_chart import operator_of, rendered
from tools.generate import ROOT


def needs_helm(test):
    return pytest.mark.outside(pytest.mark.timeout(3600)(test))  # The first run builds helm.


def aggregated(objects):
    return {
        name: label.rpartition("-")[2]
        for (_, name), it in objects.items()
        for label in it["metadata"].get("labels", ())
        if "aggregate-to" in label
    }


def test_the_schema_has_the_models_limits_and_every_preset():
    schema = json.loads((ROOT / "helm/values.schema.json").read_text())
    fields = schema["definitions"]["namespaceLimits"]["properties"]
    assert fields.keys() == NamespaceLimits().model_dump().keys()
    assert fields["presets"]["items"]["enum"] == list(typing.get_args(PresetName))


@needs_helm
def test_the_manuals_values_reach_the_operator_and_aggregate_the_roles():
    page = (ROOT / "docs/operate/tenants.md").read_text()
    values = yaml.safe_load(re.search(r"```yaml\n(.*?)```", page, re.DOTALL)[1])
    objects = rendered(values)
    entries = operator_of(objects)[0].limits.to_json()["perNamespace"]
    assert entries == values["limits"]["perNamespace"]
    assert aggregated(objects) == {"fleettrace-author": "edit", "fleettrace-viewer": "view"}
    assert aggregated(rendered({"limits": {"clusterScope": []}})) == {}
    assert aggregated(rendered({"aggregateRoles": True, "limits": {"clusterScope": []}}))


@needs_helm
@pytest.mark.parametrize(
    ("limits", "error"),
    [
        ({}, "first set limits.clusterScope"),
        ({"clusterScope": None}, "first set limits.clusterScope"),
        ({"clusterScope": ["ops", "*"]}, "first set limits.clusterScope"),
        ({"clusterScope": [], "perNamespace": {"shop": {"webhook": []}}}, "webhook"),
        ({"clusterScope": [], "perNamespace": {"team-*": {}}}, r"team-\*"),
    ],
)
def test_wrong_values_are_refused(limits, error):
    with pytest.raises(CommandError, match=error):
        rendered({"aggregateRoles": True, "limits": limits})
