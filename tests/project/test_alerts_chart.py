"""What the chart renders for alerts, webhooks, the rules and the dashboard. It needs no cluster."""

import json
import shutil

import pytest
import yaml

from e2e.cluster import programs
from e2e.cluster.commands import CommandError, run
from e2e.releases import FIRST_RELEASE
from fleettrace_operator.alerts.receiver import PATH
from fleettrace_operator.settings import Exporters, Settings
from tests.support import monitoring
from tools.generate import ROOT

pytestmark = [pytest.mark.outside, pytest.mark.timeout(3600)]  # The first run builds helm.

EVERYTHING = {
    "alerts": {"enabled": True},
    "webhooks": {
        "chat": {"secretName": "hook"},
        "plain": {"url": "http://hook", "format": "teams"},
    },
    "prometheusRule": {"enabled": True},
    "grafanaDashboard": {"enabled": True},
    "networkPolicy": {"alertsFrom": [{"podSelector": {"matchLabels": {"app": "alertmanager"}}}]},
}


def rendered(values, chart=ROOT / "helm", helm="helm"):
    command = (programs.built() / helm, "template", "fleettrace", chart, "--namespace=fleettrace")
    text = run(*command, "--kube-version=1.33.0", "--values=-", input=json.dumps(values))
    return {(it["kind"], it["metadata"]["name"]): it for it in yaml.safe_load_all(text) if it}


def operator_of(objects):
    """Its settings, and the Secret that is mounted at each path."""
    text = objects["ConfigMap", "fleettrace-operator"]["data"]["settings.json"]
    pod = objects["Deployment", "fleettrace-operator"]["spec"]["template"]["spec"]
    secrets = {it["name"]: it.get("secret", {}).get("secretName") for it in pod["volumes"]}
    mounts = {it["mountPath"]: secrets[it["name"]] for it in pod["containers"][0]["volumeMounts"]}
    return Settings.model_validate_json(text), mounts


def test_the_examples_url_leads_through_the_service_and_the_policy_to_the_operator():
    objects = rendered(EVERYTHING)
    (port,) = objects["Service", "fleettrace-alerts"]["spec"]["ports"]
    (container,) = objects["Deployment", "fleettrace-operator"]["spec"]["template"]["spec"][
        "containers"
    ]
    number = {it["name"]: it["containerPort"] for it in container["ports"]}[port["targetPort"]]
    (webhook,) = monitoring.alertmanager_config("token")["receivers"][-1]["webhook_configs"]
    assert webhook["url"] == f"http://fleettrace-alerts.fleettrace.svc:{port['port']}{PATH}"
    config = yaml.safe_load((ROOT / "examples/alertmanager-config.yaml").read_text())
    assert config["spec"]["receivers"][0]["webhookConfigs"][0]["url"] == webhook["url"]
    assert f"--alerts=:{number}" in container["args"]
    allowed = {"from": EVERYTHING["networkPolicy"]["alertsFrom"], "ports": [{"port": number}]}
    assert allowed in objects["NetworkPolicy", "fleettrace-operator"]["spec"]["ingress"]


def test_the_operator_finds_the_secrets_that_the_values_name():
    objects = rendered(EVERYTHING | {"alerts": {"enabled": True, "secretName": "own"}})
    settings, mounts = operator_of(objects)
    assert mounts[settings.webhooks["chat"].secret_directory] == "hook"
    assert mounts[settings.alert_token_file.removesuffix("/token")] == "own"
    assert ("Role", "fleettrace-alerts") not in objects


def test_the_exporters_and_the_formats_reach_the_operator():
    alerts = {"enabled": True, "exporters": {"namespaces": ["obs"], "jobs": []}}
    settings, _ = operator_of(rendered(EVERYTHING | {"alerts": alerts}))
    assert settings.alert_exporters == Exporters(jobs=(), namespaces=("obs",))
    assert [it.format for it in settings.webhooks.values()] == ["json", "teams"]


def test_the_stacks_release_becomes_a_label_unless_the_user_has_set_that():
    values = {"podMonitor": {"enabled": True, "labels": {"release": "own"}}}
    objects = rendered(EVERYTHING | values | {"prometheusRelease": "kps"})
    labels = (
        objects[it, "fleettrace"]["metadata"]["labels"] for it in ("PodMonitor", "PrometheusRule")
    )
    assert [it["release"] for it in labels] == ["own", "kps"]


def test_the_rules_and_the_dashboard_are_the_plain_files():
    objects = rendered(EVERYTHING)
    dashboard = objects["ConfigMap", "fleettrace-dashboard"]["data"]["fleettrace.json"]
    assert json.loads(dashboard) == json.loads(monitoring.DASHBOARD.read_text())
    rules = yaml.safe_load(monitoring.RULES.read_text())
    assert objects["PrometheusRule", "fleettrace"]["spec"] == rules


@pytest.mark.parametrize("helm", ["helm", "helm3"])
def test_it_renders_with_only_the_last_releases_values(tmp_path, helm):
    """`helm upgrade --reuse-values` ignores the new chart's defaults."""
    chart = shutil.copytree(ROOT / "helm", tmp_path / "helm")
    (chart / "values.yaml").write_text(
        run("git", "show", f"{FIRST_RELEASE}:helm/values.yaml", cwd=ROOT)
    )
    before, after = rendered({}, chart, helm), rendered(EVERYTHING, chart, helm)
    assert [operator_of(it)[0].has_alerts for it in (before, after)] == [False, True]
    assert (
        operator_of(after)[0].alert_exporters
        == operator_of(rendered(EVERYTHING))[0].alert_exporters
    )
    assert after.keys() - before.keys() == {
        *((kind, "fleettrace-alerts") for kind in ("Service", "Role", "RoleBinding")),
        ("ConfigMap", "fleettrace-alerts"),
        ("PrometheusRule", "fleettrace"),
        ("ConfigMap", "fleettrace-dashboard"),
    }


@pytest.mark.parametrize(
    ("values", "error"),
    [
        ({"webhooks": {"a": {"secretName": ""}}}, "webhooks.a needs a url or a secretName"),
        ({"webhooks": {"a": {"secretName": "a", "format": "xml"}}}, "webhooks.a.format"),
        ({"alerts": {"enabled": True}, "operator": {"downloadPort": 8083}}, "cannot be 8083"),
    ],
)
def test_wrong_values_are_refused(values, error):
    with pytest.raises(CommandError, match=error):
        rendered(values)
