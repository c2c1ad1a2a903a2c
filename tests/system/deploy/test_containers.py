"""The compose file, on a real engine. It uses a project, a port and volumes of its own."""

import json
import os
import subprocess
from pathlib import Path

import pytest
import yaml

from reknit._settings import read_client_env
from reknit_cli.local.local_cluster import free_port
from reknit_cluster.limits import MIB
from tests.support.clusters.processes import NODES, Api
from tests.support.waiting import wait_for

pytestmark = [pytest.mark.containers, pytest.mark.timeout(900)]

ROOT = Path(__file__).parents[3]
SERVICES = [*NODES, "coordinator", "gateway"]


def docker(*arguments):
    return subprocess.run(
        ["docker", *arguments], check=True, stdout=subprocess.PIPE, text=True
    ).stdout


class Compose(Api):
    def __init__(self, folder):
        self.project, self._client_env = f"reknit-test-{os.urandom(4).hex()}", folder / "client.env"
        self._port = free_port()

    def make(self, target, *more):
        settings = [
            f"COMPOSE_PROJECT={self.project}",
            f"CLIENT_ENV={self._client_env}",
            f"REKNIT_PORT={self._port}",
        ]
        subprocess.run(
            ["make", target, *settings, *more], cwd=ROOT, check=True, stdin=subprocess.DEVNULL
        )

    def up(self):
        self.make("compose-up")
        settings = read_client_env(self._client_env)
        self.connect(settings["REKNIT_ADDR"], settings["REKNIT_TOKEN"])
        self.wait_healthy()

    def inspect(self, service):
        labels = (f"project={self.project}", f"service={service}")
        found = docker(
            "ps", "-aq", *(f"--filter=label=com.docker.compose.{label}" for label in labels)
        )
        return json.loads(docker("inspect", found.strip()))[0]


@pytest.fixture(scope="module")
def compose(tmp_path_factory):
    cluster = Compose(tmp_path_factory.mktemp("compose"))
    try:
        cluster.up()
        yield cluster
    finally:
        cluster.make("compose-destroy")


def test_each_service_is_confined_and_only_the_gateway_is_published(compose):
    for service in SERVICES:
        container = compose.inspect(service)
        assert docker("exec", container["Id"], "id", "-u").strip() == "10001"
        volumes = {
            mount["Name"].removeprefix(f"{compose.project}_") for mount in container["Mounts"]
        }
        assert volumes - {service} == {f"{service}-credentials"}
        ports = (container["HostConfig"]["PortBindings"] or {}).values()
        published = [binding["HostIp"] for bindings in ports for binding in bindings]
        assert published == (["127.0.0.1"] if service == "gateway" else [])
    wait_for(
        lambda: all(compose.inspect(s)["State"]["Health"]["Status"] == "healthy" for s in SERVICES)
    )


def test_secrets_survive_a_wipe_drill_a_lost_volume_and_a_restart(compose):
    values = compose.store({"password": b"hunter2", "archive": os.urandom(3 * MIB)})

    compose.make("compose-profile", "PROFILE=mbr=mbr:n=5,need=3,hide=2,helpers=4")
    values |= compose.store({"added": b"under a new profile"}, params={"profile": "mbr"})

    job = compose.drill("wipe", "node-2")
    assert (job["state"], job["error"]) == ("succeeded", None)
    assert compose.inspect("node-2")["RestartCount"] == 1

    container = compose.inspect("node-3")["Id"]
    docker("kill", container)
    docker("rm", container)
    docker("volume", "rm", f"{compose.project}_node-3")
    compose.wait_down("node-3")
    compose.assert_holds(values)
    compose.up()

    compose.make("compose-replace", "NODE=node-5")
    wait_for(lambda: compose.inspect("node-5")["RestartCount"], "the old node to retire")
    wait_for(lambda: compose.status().get("warnings") == [], "the refresh")

    # With two others gone, every read needs both rebuilt nodes.
    docker("kill", compose.inspect("node-1")["Id"], compose.inspect("node-4")["Id"])
    compose.assert_holds(values)

    compose.make("compose-down")
    compose.up()
    compose.assert_holds(values)


def test_the_overlay_needs_a_password_and_lets_only_coordinators_reach_the_database():
    def config(password):
        # The Makefile says which compose and which files.
        rule = "config: ; @$(CLUSTER) config"
        command = ["make", "--no-print-directory", "--eval", rule, "config", "OVERLAY=postgres"]
        environment = os.environ | {"REKNIT_POSTGRES_PASSWORD": password}
        return subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, text=True)

    refused = config("")
    assert refused.returncode != 0
    assert "REKNIT_POSTGRES_PASSWORD" in refused.stderr

    merged = config("p@ss/word")
    assert merged.returncode == 0, merged.stderr
    project = yaml.safe_load(merged.stdout)
    services, trusted = project["services"], {"postgres", "coordinator", "coordinator-2"}
    assert {name for name, s in services.items() if "catalog" in s["networks"]} == trusted
    assert {name for name, s in services.items() if "p@ss/word" in str(s)} == trusted
    assert list(services["postgres"]["networks"]) == ["catalog"]
    assert project["networks"]["catalog"]["internal"]
    assert [name for name, s in services.items() if "ports" in s] == ["gateway"]
    assert all(s["read_only"] and s["cap_drop"] == ["ALL"] for s in services.values())
    for name in (*NODES, "gateway"):
        assert "coordinator:8201,coordinator-2:8201" in str(services[name]["command"])
