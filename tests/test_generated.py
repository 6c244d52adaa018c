import yaml

from fleettrace import __version__
from fleettrace.plan.config import Limits
from fleettrace.plan.job import Timeouts
from tools.generate import ROOT, generated


def test_generated_files_are_current():
    stale = [str(path) for path, content in generated().items() if path.read_text() != content]
    assert stale == [], "run `make generate`"


def test_the_chart_agrees_with_the_code():
    chart = yaml.safe_load((ROOT / "helm/Chart.yaml").read_text())
    values = yaml.safe_load((ROOT / "helm/values.yaml").read_text())
    assert chart["version"] == chart["appVersion"] == __version__
    assert (values["limits"], values["timeouts"]) == (Limits().to_json(), Timeouts().to_json())
