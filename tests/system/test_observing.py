"""Metrics, logs and the live commands, on real processes."""

import json
import os
import pty
import socket
import subprocess
from contextlib import contextmanager, suppress

import httpx
import pytest

from tests.support.clusters.processes import NODES, REKNIT, Up, clean_environment, reknit
from tests.support.scraping import Scrape, targets_of
from tests.support.waiting import wait_for

pytestmark = pytest.mark.slow

NAME, VALUE = "payroll/zanzibar", b"quetzalcoatl"


@pytest.fixture(scope="module")
def up(tmp_path_factory):
    with Up(tmp_path_factory.mktemp("up") / ".reknit", REKNIT_LOG_LEVEL="debug") as running:
        running.store({NAME: VALUE, "large": bytes(300_000)})
        yield running


def scrape(up, service="gateway"):
    return Scrape(targets_of(up)[service])


def log_of(up, service):
    return [json.loads(line) for line in (up.root / service / "log").read_text().splitlines()]


@contextmanager
def running(up, *arguments, on_a_terminal=False):
    """Yields what returns all that the command has printed so far."""
    ours, theirs = pty.openpty() if on_a_terminal else os.pipe()
    os.set_blocking(ours, False)
    printed = bytearray()

    def so_far():
        with suppress(OSError):
            while data := os.read(ours, 65536):
                printed.extend(data)
        return printed.decode(errors="replace")

    environment = clean_environment(TERM="xterm", COLUMNS="120")
    command = [REKNIT, *arguments]
    with subprocess.Popen(command, cwd=up.root.parent, stdout=theirs, env=environment) as process:
        try:
            yield so_far
        finally:
            process.kill()
            os.close(ours), os.close(theirs)


def test_requests_are_counted_and_no_metric_or_log_has_a_value_or_a_token(up):
    labels = {"route": "secrets", "method": "GET"}
    before = scrape(up)("http_requests_total", **labels, status="200") or 0
    up.assert_holds({NAME: VALUE})
    for path in (f"/{NAME}", f"/v1/{NAME}", f"/api/v1/{NAME}", f"/api/v1/history/{NAME}"):
        up.http.get(path)
    after = scrape(up)
    assert after("http_requests_total", **labels, status="200") == before + 1
    assert after("http_request_duration_seconds_count", **labels) >= 1
    assert set(targets_of(up)) == {"gateway", "coordinator", *NODES}
    for service in targets_of(up):
        metrics, log = scrape(up, service), (up.root / service / "log").read_text()
        assert metrics("service_info", service=service) == 1
        assert metrics("certificate_expiry_timestamp_seconds") > 0
        assert "zanzibar" not in metrics.text
        assert VALUE.decode() not in metrics.text + log
        assert up.token[:40] not in metrics.text + log


def test_one_id_follows_a_request_through_every_service(up):
    response = up.put("traced", b"value", headers={"X-Request-Id": "deploy-4711"})
    assert response.headers["x-request-id"] == "deploy-4711"
    for service in ("gateway", "coordinator", *NODES):
        line = wait_for(
            lambda name=service: next(
                (line for line in log_of(up, name) if line.get("request_id") == "deploy-4711"), None
            ),
            f"the id in the log of {service}",
        )
        assert line["service"] == service
    unfit = up.get(NAME, headers={"X-Request-Id": 'a" b'}).headers["x-request-id"]
    assert unfit not in ("", 'a" b', up.get(NAME).headers["x-request-id"])


def test_a_lost_node_shows_in_the_metrics_and_to_whoever_watches(up):
    up.wait_healthy()
    with (
        running(up, "status", "--watch", on_a_terminal=True) as screen,
        running(up, "status", "--watch", "--json") as piped,
    ):
        wait_for(lambda: "can lose 2 more nodes; any 2 nodes learn nothing" in screen(), "a status")
        wait_for(piped, "a line")
        with up.kept_down("node-2"):
            up.wait_down("node-2")
            up.store({"missed": b"value"})
            wait_for(lambda: scrape(up)("cluster_shares_missing") == 1, "the missing share")
            metrics = scrape(up)
            wait_for(lambda: "can lose 1 more node;" in screen(), "the screen to follow")
            wait_for(lambda: "degraded" in piped(), "another line")
        with up.kept_down("coordinator"):
            wait_for(lambda: "unavailable" in screen(), "the outage")
            wait_for(lambda: scrape(up)("cluster_scheduler_up") == 0, "the outage")
        wait_for(lambda: screen().rfind("healthy") > screen().rfind("unavailable"), "its end")
        assert json.loads(piped().splitlines()[0])["health"] == "healthy"
    assert metrics("cluster_node_up", node="node-2") == 0
    assert metrics("cluster_node_up") == 4
    assert metrics("cluster_spare_nodes") == metrics("cluster_health", state="degraded") == 1


def test_a_drill_tells_its_story_and_the_metrics_agree(up):
    up.wait_healthy()
    before = wait_for(lambda: (m := scrape(up))("cluster_health", state="healthy") and m, "health")
    result = reknit("drill", "node-3", cwd=up.root.parent)
    assert result.returncode == 0, result.stderr
    listed = next(j for j in up.http.get("/api/v1/jobs").json()["jobs"] if j["kind"] == "drill")
    job = up.finished(listed["id"])
    story = [event["text"] for event in job["events"]]
    assert story.index("striking the nodes") < story.index("rebuilding node-3 in two rounds")
    assert all(text in result.stdout.decode() for text in story)
    for number, word in enumerate(("one", "two"), 1):
        flows, sent = [f for f in job["flows"] if f["round"] == number], job[f"round_{word}_bytes"]
        assert sum(flow["bytes"] for flow in flows) == sent > 0

        def counted(metrics, label=str(number)):
            return metrics("cluster_repair_sent_bytes_total", round=label)

        wait_for(lambda sent=sent: counted(scrape(up)) - counted(before) >= sent, "the count")
    assert {flow["to"] for flow in job["flows"] if flow["round"] == 2} == {"node-3"}


def test_a_metrics_port_serves_nothing_else_and_outlasts_bad_requests(up):
    url = httpx.URL(targets_of(up)["node-1"])
    assert httpx.get(url.copy_with(path="/"), trust_env=False).status_code == 404
    for sent in (b"", b"\x00\xff", b"GET /" + b"a" * 100_000):
        with socket.create_connection((url.host, url.port)) as link, suppress(OSError):
            link.sendall(sent)
    assert scrape(up, "node-1")("node_shares") >= 2
    assert not any("exception" in line for line in log_of(up, "node-1"))
