"""The metrics, alert rules and dashboard, as Prometheus itself takes them."""

import json
import re
import shutil
import subprocess
from pathlib import Path

import httpx
import pytest
import yaml

from reknit_cli.local.local_cluster import free_port
from tests.support.scraping import targets_of
from tests.support.waiting import wait_for

pytestmark = pytest.mark.deploy

MONITORING = Path(__file__).parents[3] / "deploy" / "monitoring"


def promtool(*arguments, stdin=None):
    result = subprocess.run(["promtool", *arguments], input=stdin, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr


def shipped_queries():
    groups = yaml.safe_load((MONITORING / "alerts.yaml").read_text())["groups"]
    panels = json.loads((MONITORING / "dashboard.json").read_text())["panels"]
    on_panels = [target["expr"] for panel in panels for target in panel["targets"]]
    filled = [q.replace("$job", "reknit").replace("$__rate_interval", "1m") for q in on_panels]
    return [rule["expr"] for group in groups for rule in group["rules"]], filled


@pytest.fixture
def prometheus(up):
    """The shipped configuration, laid out beside the cluster as in the project, but faster."""
    folder = shutil.copytree(MONITORING, up.root.parent / "deploy" / "monitoring")
    configuration = folder / "prometheus.yaml"
    configuration.write_text(configuration.read_text().replace("15s", "1s"))
    address = f"127.0.0.1:{free_port()}"
    command = ["prometheus", f"--config.file={configuration}", f"--web.listen-address={address}"]
    with (
        subprocess.Popen([*command, f"--storage.tsdb.path={folder / 'data'}"]) as process,
        httpx.Client(base_url=f"http://{address}", trust_env=False) as http,
    ):

        def query(expression):
            try:
                response = http.get("/api/v1/query", params={"query": expression})
            except httpx.ConnectError:
                return []
            assert response.status_code in (200, 503), response.text
            return response.json()["data"]["result"] if response.is_success else []

        try:
            yield query
        finally:
            process.kill()


def test_promtool_accepts_the_rules_and_they_fire_when_they_should():
    promtool("check", "rules", MONITORING / "alerts.yaml")
    promtool("test", "rules", Path(__file__).with_name("alerts_test.yaml"))


def test_promtool_accepts_the_metrics_of_every_service(up):
    up.assert_holds(up.store({"watched": b"value"}))
    targets = targets_of(up)
    assert len(targets) == 7
    for url in targets.values():
        promtool("check", "metrics", stdin=httpx.get(url, trust_env=False).text)


def test_prometheus_answers_every_shipped_query_and_notices_a_lost_node(up, prometheus):
    up.store({"watched": b"value"})
    assert up.get("absent").status_code == 404
    for route in ("scrubs", "refreshes"):
        assert up.finished(up.http.post(f"/api/v1/{route}").json()["id"])["state"] == "succeeded"
    wait_for(lambda: len(prometheus("up == 1")) == 7, "every service to be scraped")
    rules, panels = shipped_queries()
    for expression in panels:
        wait_for(lambda query=expression: prometheus(query), expression)
    for name in re.findall(r"reknit_[a-z]\w+", " ".join(rules)):
        assert prometheus(name), f"a rule uses {name}, which no service has"
    assert not prometheus('ALERTS{severity="critical"}')
    with up.kept_down("node-2"):
        (alert,) = wait_for(lambda: prometheus('ALERTS{alertname="ReknitNodeDown"}'), "an alert")
    assert alert["metric"]["node"] == "node-2"
