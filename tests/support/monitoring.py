"""A real Prometheus and Alertmanager, from Debian's packages, with the shipped configuration."""

import contextlib
import json

import aiohttp
import yaml

from tests.support.clients import until
from tests.support.daemons import free_port
from tools.generate import ROOT

RULES = ROOT / "helm/files/rules.yaml"
DASHBOARD = ROOT / "helm/files/dashboard.json"


def alertmanager_config(token_file, url=None):
    """The example, with the token's place and, for a test outside a cluster, another URL."""
    config = yaml.safe_load((ROOT / "examples/alertmanager.yaml").read_text())
    (webhook,) = config["receivers"][-1]["webhook_configs"]
    webhook["http_config"]["authorization"]["credentials_file"] = str(token_file)
    webhook["url"] = url or webhook["url"]
    return config


def prometheus_config(targets, alertmanagers, rule_files, interval, honored=()):
    """`targets` are pairs of an address and its labels. So are `honored`, for honor_labels."""

    def job(name, pairs):
        scraped = [{"targets": [address], "labels": labels} for address, labels in pairs]
        return {"job_name": name, "static_configs": scraped}

    return {
        "global": {"scrape_interval": interval, "evaluation_interval": interval},
        "rule_files": list(map(str, rule_files)),
        "alerting": {"alertmanagers": [{"static_configs": [{"targets": alertmanagers}]}]},
        "scrape_configs": [job("all", targets), job("honored", honored) | {"honor_labels": True}],
    }


class Server:
    """Prometheus or Alertmanager, on loopback."""

    def __init__(self, daemons, directory, program, config, *flags):
        self.address = f"127.0.0.1:{free_port()}"
        (directory := directory / self.address).mkdir()
        (directory / "config").write_text(json.dumps(config))
        listen = f"--web.listen-address={self.address}"
        self._process = daemons.spawn(
            program, "--config.file=config", listen, "--log.level=warn", *flags, cwd=directory
        )

    async def get(self, path, **params):
        async def answer():
            assert self._process.poll() is None
            with contextlib.suppress(aiohttp.ClientConnectorError):
                url = f"http://{self.address}{path}"
                async with aiohttp.request("GET", url, params=params) as response:
                    assert response.status in (200, 503), await response.text()
                    return response.ok and await response.text()

        return await until(answer)

    async def query(self, expression):
        return json.loads(await self.get("/api/v1/query", query=expression))["data"]["result"]


def prometheus(daemons, directory, targets, alertmanagers=(), rule_files=(), honored=()):
    addresses = [it.address for it in alertmanagers]
    config = prometheus_config(targets, addresses, [RULES, *rule_files], "500ms", honored)
    return Server(daemons, directory, "prometheus", config, "--storage.tsdb.path=data")


def alertmanager(daemons, directory, config):
    """Without gossip, several of them each send every alert, as replicas that are cut off do."""
    flags = ("--storage.path=data", "--cluster.listen-address=")
    return Server(daemons, directory, "prometheus-alertmanager", config, *flags)
