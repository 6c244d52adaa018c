"""What the chart lets its pods do."""

import json

import pytest

from e2e.cluster import layout
from e2e.cluster.chart import NAMESPACE
from e2e.cluster.commands import CommandError, run, wait_for
from e2e.sessions import PICKED, kubectl, own_pods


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
    ],
)
def test_wrong_values_are_refused(setting, error):
    with pytest.raises(CommandError, match=f"(?s)failed:.*{error}"):
        run("helm", "template", layout.ROOT / "helm", "--set", setting)
