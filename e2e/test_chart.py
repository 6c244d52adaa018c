"""What the chart renders, and what it lets its pods do."""

import json
import shutil

import pytest
import yaml

from e2e.cluster import chart, layout
from e2e.cluster.chart import NAMESPACE
from e2e.cluster.commands import CommandError, run, wait_for
from e2e.sessions import PICKED, kubectl, own_pods
from fleettrace_common.stores import bundled


@pytest.mark.parametrize(
    "request_",
    [
        f"get secrets -n {NAMESPACE}",
        "get secrets -n default",
        "create pods -n default",
        "delete pods -n default",
        "patch nodes",
        "update tracesessions -n default",
        f"delete daemonsets/fleettrace-agent -n {NAMESPACE}",
        f"create pods --subresource=exec -n {NAMESPACE}",
    ],
)
def test_the_operator_may_not(request_):
    account = f"--as=system:serviceaccount:{NAMESPACE}:fleettrace-operator"
    with pytest.raises(CommandError, match=r"failed:\nno\n"):
        kubectl("auth", "can-i", *request_.split(), account)


def test_a_host_pod_meets_the_restricted_standard_and_nobody_has_a_token(apply, namespace):
    session = apply(target=PICKED, duration="1h")
    host = wait_for("the host pod", session.host_pod)
    kubectl("label", "namespace", namespace, "pod-security.kubernetes.io/enforce=restricted")
    wait_for("the service account", lambda: kubectl("get", "sa", "default", "-n", namespace))

    def admit(pod):
        spec = {key: it for key, it in pod["spec"].items() if not key.startswith("serviceAccount")}
        copy = {"apiVersion": "v1", "kind": "Pod", "metadata": {"name": "copy"}, "spec": spec}
        kubectl("create", "-n", namespace, "--dry-run=server", "-f", "-", input=json.dumps(copy))

    agent = own_pods("standing-agent")[0]
    admit(host)
    with pytest.raises(CommandError, match="violates PodSecurity"):
        admit(agent)
    for pod in (host, agent):
        assert not any("projected" in volume for volume in pod["spec"]["volumes"])


@pytest.mark.parametrize(
    ("setting", "error"),
    [
        ("agent.enabled=false", "'agent' not allowed"),
        ("limits.maxDuration=1d", "maxDuration"),
        ("stores.default.url=file:///etc", "url"),
        ("bundledStore.expiry=7d", "expiry"),
        ("bundledStore.size=500Mi", "size"),
        (
            "bundledStore.enabled=true,stores.default.url=s3://a,stores.bundled.url=s3://b",
            "stores.bundled: .* choose another",
        ),
    ],
)
def test_wrong_values_are_refused(setting, error):
    with pytest.raises(CommandError, match=f"(?s)failed:.*{error}"):
        run("helm", "template", layout.ROOT / "helm", "--set", setting)


def rendered(values, helm="helm", source=layout.ROOT / "helm"):
    command = (helm, "template", "fleettrace", source, "--kube-version=1.33.0", "-a=batch/v1/Job")
    documents = yaml.safe_load_all(run(*command, "--values=-", input=json.dumps(values)))
    return {(it["kind"], it["metadata"]["name"]): it for it in documents if it}


def settings_in(objects):
    return json.loads(objects["ConfigMap", "fleettrace-operator"]["data"]["settings.json"])


def pod_templates(values):
    objects = rendered(values | {"externalRelays": {"machines": ["vm"]}})
    settings = settings_in(objects)
    pods = {"host": settings["hostPod"], "on-demand": settings["agentPod"]}
    return pods | {
        name.removeprefix("fleettrace-"): it["spec"]["template"]
        for (kind, name), it in objects.items()
        if kind in ("Deployment", "DaemonSet", "Job", "StatefulSet")
    }


@pytest.mark.parametrize(
    "values",
    [{}, {"tls": {"enabled": False}, "openShift": True, "externalRelays": {"machines": ["vm"]}}],
    ids=["defaults", "others"],
)
def test_it_renders_the_same_each_time_and_with_helm_3(is_local, values):
    if not is_local:
        pytest.skip("only the local cluster comes with helm3")
    assert rendered(values) == rendered(values) == rendered(values, "helm3")


def test_every_pod_takes_the_common_values():
    common = {
        "podLabels": {"team": "sre"},
        "podAnnotations": {"note": "a: {{ b }}"},
        "env": [{"name": "HTTPS_PROXY", "value": "http://proxy:3128"}],
        "envFrom": [{"configMapRef": {"name": "more"}}],
        "extraVolumes": [{"name": "ca", "configMap": {"name": "ca"}}],
        "extraVolumeMounts": [{"name": "ca", "mountPath": "/ca"}],
        "podSecurityContext": {"fsGroup": 7},
        "securityContext": {"procMount": "Default"},
        "priorityClassName": "high",
    }
    pods = pod_templates({"common": common})
    assert pods.keys() == {"operator", "drain", "gateway", "agent", "on-demand", "host", "store"}
    for pod in pods.values():
        metadata, spec = pod["metadata"], pod["spec"]
        assert metadata["labels"].items() > common["podLabels"].items()
        assert metadata["annotations"].items() > common["podAnnotations"].items()
        assert spec["volumes"][-1:] == common["extraVolumes"]
        assert spec["securityContext"].items() > common["podSecurityContext"].items()
        assert spec["priorityClassName"] == "high"
        for container in spec["containers"]:
            assert common["env"][0] in container["env"]
            assert container["envFrom"] == common["envFrom"]
            assert container["volumeMounts"][-1:] == common["extraVolumeMounts"]
            assert container["securityContext"].items() > common["securityContext"].items()
    for name in ("operator", "gateway", "agent", "on-demand", "store"):
        assert pods[name]["spec"]["containers"][0]["startupProbe"]["failureThreshold"] == 300


def test_a_pods_own_block_wins_and_the_agents_stay_root():
    def proxy(value):
        return {"env": [{"name": "HTTPS_PROXY", "value": value}]}

    common = proxy("common") | {"securityContext": {"runAsUser": 7}}
    pods = pod_templates({"common": common, "host": proxy("own")})
    found = {
        name: (
            [it["value"] for it in container["env"] if it["name"] == "HTTPS_PROXY"],
            container["securityContext"]["runAsUser"],
        )
        for name in ("host", "operator", "agent")
        for container in pods[name]["spec"]["containers"]
    }
    assert found == {"host": (["own"], 7), "operator": (["common"], 7), "agent": (["common"], 0)}


OWN_STORE = {"stores": {"default": {"url": "s3://mine"}}}


@pytest.mark.parametrize("values", [OWN_STORE, {"bundledStore": {"enabled": False}}])
def test_without_the_bundled_store_nothing_mentions_it(values):
    text = json.dumps(list(rendered(values).values()))
    for word in ("fleettrace-store", "bundled", "storageclasses", "persistentvolumeclaims"):
        assert word not in text.lower().replace("/etc/fleettrace-stores", "")


def test_beside_a_default_store_the_bundled_one_has_another_name():
    stores = settings_in(rendered(OWN_STORE | {"bundledStore": {"enabled": True}}))["stores"]
    urls = {name: it["url"] for name, it in stores.items()}
    assert urls == {"default": "s3://mine", "bundled": bundled.URL}


@pytest.mark.parametrize("given", [{}, {"bundledStore": {"size": "20Gi", "image": {"tag": "5"}}}])
def test_values_reused_from_a_chart_without_the_bundled_store_get_its_defaults(tmp_path, given):
    older = shutil.copytree(layout.ROOT / "helm", tmp_path / "helm")
    values = {key: it for key, it in chart.defaults().items() if key != "bundledStore"}
    (older / "values.yaml").write_text(json.dumps(values))
    assert rendered(given, source=older) == rendered(given)


def test_on_openshift_the_store_names_no_user_and_no_group():
    spec = pod_templates({"openShift": True})["store"]["spec"]
    named = spec["securityContext"] | spec["containers"][0]["securityContext"]
    assert not named.keys() & {"fsGroup", "runAsUser", "runAsGroup"}


def test_keys_for_another_store_do_not_replace_the_bundled_stores():
    other = {"common": {"env": [{"name": "AWS_SECRET_ACCESS_KEY", "value": "other"}]}}
    env = pod_templates(other)["store"]["spec"]["containers"][0]["env"]
    (key,) = (it for it in env if it["name"] == "AWS_SECRET_ACCESS_KEY")
    assert key["valueFrom"]["secretKeyRef"]["name"] == "fleettrace-store"
