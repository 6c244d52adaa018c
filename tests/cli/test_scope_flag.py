"""`record --scope` is never dropped on its way, since the session would then see whole nodes."""

from types import SimpleNamespace

import pytest

from fleettrace_cli.kubectl.cluster import PluginError
from fleettrace_cli.kubectl.sessions import Session
from tests.cli.test_plugin import drafted


def test_the_flag_becomes_the_field_and_is_absent_by_default():
    assert drafted("--scope=namespace")["spec"]["scope"] == "Namespace"
    assert "scope" not in drafted()["spec"]


@pytest.mark.parametrize("is_strict", [True, False])
def test_a_released_crd_gets_no_session(is_strict):
    paths = []

    def request(method, path, body):
        paths.append(path)
        if is_strict:
            raise PluginError('strict decoding error: unknown field "spec.scope"', 400)
        return body | {"spec": {}}

    cluster = SimpleNamespace(collection=str, request=request)
    with pytest.raises(PluginError, match="the cluster's CRD is too old"):
        Session.create(cluster, {"metadata": {"name": "a"}, "spec": {"scope": "Namespace"}})
    assert [it.endswith("&dryRun=All") for it in paths] == [True]
