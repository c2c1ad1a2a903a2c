"""The Kubernetes manifests and the systemd units, as far as they can be checked offline."""

import os
import re
import runpy
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import typer
import yaml

from reknit_cli.local.cluster_folder import ClusterFolder, Topology
from reknit_cli.main import create_app
from reknit_cluster.auth.credentials import Credentials
from reknit_cluster.auth.revocations import Revocations
from reknit_cluster.errors import SetupError
from reknit_cluster.model.identity import Role
from tests.support.clusters.processes import NODES, REKNIT

pytestmark = pytest.mark.deploy

DEPLOY = Path(__file__).parents[3] / "deploy"
START = DEPLOY / "kubernetes" / "start.py"
COORDINATORS, GATEWAYS = ["coordinator", "coordinator-2"], ["gateway", "gateway-2"]
ROLES = {"node": NODES, "coordinator": COORDINATORS, "gateway": GATEWAYS}


def run(*command):
    result = subprocess.run(command, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr
    return result


def parsed(words):
    """Return the options of `reknit ROLE VERB ...`, as the real command reads them."""
    program, role, verb, *options = words
    assert Path(program).name == "reknit"
    command = typer.main.get_command(create_app()).commands[role].commands[verb]
    return command.make_context(verb, options).params


def role_of(service):
    return service.partition("-")[0]


class Manifests:
    def __init__(self):
        built = run("kubectl", "kustomize", DEPLOY / "kubernetes")
        self.all = list(yaml.safe_load_all(built.stdout))
        self.sets = self.of("StatefulSet")
        self.pods = {name: found["template"] for name, found in self.sets.items()}

    def of(self, kind):
        return {
            found["metadata"]["name"].removeprefix("reknit-"): found["spec"]
            for found in self.all
            if found["kind"] == kind
        }

    def container(self, service):
        (container,) = self.pods[service]["spec"]["containers"]
        return container

    def command(self, service):
        name = self.pods[service]["metadata"]["labels"]["app.kubernetes.io/instance"]
        container = self.container(service)
        return [w.replace("$(SERVICE)", name) for w in container["command"] + container["args"]]

    def volume_at(self, service, path):
        mounts = self.container(service)["volumeMounts"]
        (name,) = (m["name"] for m in mounts if Path(path).is_relative_to(m["mountPath"]))
        return name

    def selected(self, selector):
        wanted = [(key, [value]) for key, value in selector.get("matchLabels", {}).items()]
        for term in selector.get("matchExpressions", ()):
            assert term["operator"] == "In"
            wanted.append((term["key"], term["values"]))
        return [
            name
            for name, pod in self.pods.items()
            if all(pod["metadata"]["labels"].get(key) in values for key, values in wanted)
        ]

    def allows(self, service, way, port, peer=None):
        """Whether a policy opens that port: to or from the peer, or with none, to anything else."""
        for policy in self.of("NetworkPolicy").values():
            if service in self.selected(policy["podSelector"]):
                for rule in policy.get(way, ()):
                    ends = rule.get("from") or rule.get("to") or [{}]
                    if port in [p["port"] for p in rule["ports"]] and any(
                        "podSelector" not in end or peer in self.selected(end["podSelector"])
                        for end in ends
                    ):
                        return True
        return False


@pytest.fixture(scope="module")
def manifests():
    built = Manifests()
    assert sorted(built.pods) == [*COORDINATORS, *GATEWAYS, *NODES]
    return built


@pytest.mark.parametrize("version", ["1.30", "1.37"])
def test_the_manifests_fit_the_schemas(manifests, version):
    from kubernetes_validate import ValidationError, validate  # Only in the extra dev.

    for found in manifests.all:
        assert validate(found, version, strict=True) == version
    budget = next(found for found in manifests.all if found["kind"] == "PodDisruptionBudget")
    with pytest.raises(ValidationError):
        validate(budget | {"spec": {"minAvalable": 4}}, version, strict=True)


def test_no_pod_sees_anothers_credentials(manifests):
    shared = {"node": set(), "coordinator": {"reknit-catalog"}, "gateway": {"reknit-tls"}}
    for service, pod in manifests.pods.items():
        secrets = {v["secret"]["secretName"] for v in pod["spec"]["volumes"] if "secret" in v}
        assert secrets == {f"reknit-{service}"} | shared[role_of(service)]
        assert ("secretKeyRef" in str(pod)) == (service in COORDINATORS)
        kinds = {key for volume in pod["spec"]["volumes"] for key in volume}
        assert kinds == {"name", "secret", "configMap", "emptyDir"}
        assert pod["spec"]["automountServiceAccountToken"] is False
        assert manifests.sets[service]["replicas"] == 1
    # Applying the placeholder would empty a real Secret.
    assert "Secret" not in {found["kind"] for found in manifests.all}


def test_every_pod_is_confined(manifests):
    for service, pod in manifests.pods.items():
        context = pod["spec"]["securityContext"]
        assert context["runAsNonRoot"]
        assert context["seccompProfile"] == {"type": "RuntimeDefault"}
        assert f"USER {context['runAsUser']}\n" in (DEPLOY / "Dockerfile").read_text()
        assert manifests.container(service)["securityContext"] == {
            "allowPrivilegeEscalation": False,
            "readOnlyRootFilesystem": True,
            "capabilities": {"drop": ["ALL"]},
        }


def test_each_command_parses_and_agrees_with_its_pod(manifests):
    for service in manifests.pods:
        container = manifests.container(service)
        _, script, name, issued, kept, *command = manifests.command(service)
        options = parsed(command)
        assert (name, command[1], str(options["credentials"])) == (service, role_of(service), kept)
        assert [manifests.volume_at(service, p) for p in (script, issued)] == ["start", "issued"]

        lasting = [kept, options["data"]] if service in NODES else [kept]
        claims = [c["metadata"]["name"] for c in manifests.sets[service]["volumeClaimTemplates"]]
        assert [manifests.volume_at(service, path) for path in lasting] == claims

        port = container["ports"][0]["containerPort"]
        assert options["listen"] == f"0.0.0.0:{port}"
        if service in GATEWAYS:
            assert manifests.volume_at(service, options["tls_key"]) == "tls"
        else:
            probe = parsed(container["readinessProbe"]["exec"]["command"])
            assert (str(probe["credentials"]), probe["address"]) == (kept, f"127.0.0.1:{port}")
        if service in NODES:
            assert options["advertise"] == f"reknit-{service}:{port}"
        if service not in COORDINATORS:
            assert options["coordinator"].split(",") == [f"reknit-{c}:8201" for c in COORDINATORS]


def test_each_name_leads_to_its_own_pod_even_before_that_is_ready(manifests):
    services = manifests.of("Service")
    assert manifests.selected({"matchLabels": services.pop("reknit")["selector"]}) == GATEWAYS
    assert services.keys() == manifests.pods.keys()
    for name, service in services.items():
        assert manifests.selected({"matchLabels": service["selector"]}) == [name]
        assert service["publishNotReadyAddresses"]


def test_services_of_a_role_share_no_host_and_stop_one_at_a_time(manifests):
    for role, services in ROLES.items():
        budget = manifests.of("PodDisruptionBudget")[f"{role}s"]
        assert manifests.selected(budget["selector"]) == services
        assert budget["minAvailable"] == len(services) - 1
        for service in services:
            apart = manifests.pods[service]["spec"]["affinity"]["podAntiAffinity"]
            (term,) = apart["requiredDuringSchedulingIgnoredDuringExecution"]
            assert term["topologyKey"] == "kubernetes.io/hostname"
            assert manifests.selected(term["labelSelector"]) == services
            assert manifests.sets[service]["updateStrategy"] == {"type": "OnDelete"}


def test_the_policies_open_what_services_need_and_no_more(manifests):
    everyone = manifests.of("NetworkPolicy")["only-dns"]
    assert (everyone["podSelector"], everyone["policyTypes"]) == ({}, ["Ingress", "Egress"])
    for service in manifests.pods:
        for server in (*NODES, *COORDINATORS):
            port = manifests.container(server)["ports"][0]["containerPort"]
            assert manifests.allows(service, "egress", port, server)
            assert manifests.allows(server, "ingress", port, service)
            assert not manifests.allows(server, "ingress", port)
            metrics = manifests.container(server)["ports"][1]["containerPort"]
            assert f"--metrics-listen=0.0.0.0:{metrics}" in manifests.command(server)
            assert manifests.allows(server, "ingress", metrics)
        assert manifests.allows(service, "egress", 5432) == (service in COORDINATORS)
        assert manifests.allows(service, "ingress", 8200) == (service in GATEWAYS)


def new_cluster(root):
    cluster = ClusterFolder(root)
    cluster.prepare(None, (), None, Topology(coordinators=2, gateways=2))
    return cluster


@pytest.fixture
def cluster(tmp_path):
    return new_cluster(tmp_path / "cluster")


@pytest.fixture
def kept(tmp_path):
    return tmp_path / "kept"


@pytest.fixture(scope="module")
def take_up():
    return runpy.run_path(str(START))["take_up"]


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_a_first_start_copies_the_secret_and_becomes_the_service(cluster, tmp_path):
    for service in ("node-1", "coordinator-2", "gateway-2"):
        issued, kept = cluster.credentials(service), tmp_path / service
        assert run(sys.executable, START, service, issued, kept, "echo", "up").stdout == "up\n"
        assert contents(kept) == contents(issued)
        assert not any(path.stat().st_mode & 0o077 for path in (kept, *kept.iterdir()))


def test_a_stale_secret_undoes_no_manifest_and_no_revocation(cluster, kept, take_up, tmp_path):
    stale = shutil.copytree(cluster.credentials("node-1"), tmp_path / "stale")
    take_up("node-1", stale, kept)
    running = Credentials(kept, Role.NODE)
    running.adopt(cluster.replace_node("node-2").signed_manifest.decode())
    running.revoked.add(["a" * 24])
    Revocations(stale).add(["b" * 24])

    take_up("node-1", stale, kept)
    restarted = Credentials(kept, Role.NODE)
    assert (restarted.manifest.number, restarted.revoked.ids) == (2, {"a" * 24, "b" * 24})


def test_a_secret_from_a_spare_copy_brings_back_no_retired_node(
    cluster, kept, take_up, tmp_path, capsys
):
    spare = ClusterFolder(shutil.copytree(cluster.root, tmp_path / "spare"))
    latest = cluster.replace_node("node-2").manifest
    take_up("node-1", cluster.credentials("node-1"), kept)
    for node in ("node-3", "node-4"):
        spare.replace_node(node)
    take_up("node-1", spare.credentials("node-1"), kept)
    assert Credentials(kept, Role.NODE).manifest == latest
    assert "old copy of the admin's folder" in capsys.readouterr().err


def test_a_renewal_and_a_new_identity_take_effect(cluster, kept, take_up):
    issued = cluster.credentials("node-1")
    take_up("node-1", issued, kept)
    for change in (cluster.renew, lambda: cluster.replace_node("node-1")):
        change()
        assert contents(kept) != contents(issued)
        take_up("node-1", issued, kept)
        assert contents(kept) == contents(issued)


def test_a_start_that_was_cut_short_is_made_good(cluster, kept, take_up):
    issued = cluster.credentials("node-1")
    take_up("node-1", issued, kept)
    cluster.replace_node("node-1")
    shutil.copy(issued / "identity.key", kept)
    take_up("node-1", issued, kept)
    assert contents(kept) == contents(issued)


def test_a_wrong_secret_is_refused_and_changes_nothing(cluster, kept, take_up, tmp_path):
    retired = shutil.copytree(cluster.credentials("node-1"), tmp_path / "retired")
    cluster.replace_node("node-1")
    take_up("node-1", cluster.credentials("node-1"), kept)
    before = contents(kept)
    for secret, reason in {
        retired: "retired identity",
        cluster.credentials("node-2"): "credentials of node-2",
        new_cluster(tmp_path / "other").credentials("node-1"): "another cluster",
    }.items():
        with pytest.raises(SetupError, match=reason):
            take_up("node-1", secret, kept)
        assert contents(kept) == before


@pytest.fixture(scope="module")
def units(tmp_path_factory):
    """A copy that names this installation's program, which must exist to be verified."""
    folder = shutil.copytree(DEPLOY / "systemd", tmp_path_factory.mktemp("units") / "system")
    for unit in folder.glob("*.service"):
        unit.write_text(unit.read_text().replace("/opt/reknit/bin/reknit", REKNIT))
    return folder


@pytest.mark.parametrize("role", ROLES)
def test_systemd_accepts_each_unit_and_finds_it_confined(units, role):
    unit = units / f"reknit-{role}.service"
    # A misspelt setting is only a warning.
    assert str(units) not in run("systemd-analyze", "verify", unit).stderr
    run("systemd-analyze", "security", "--offline=true", "--threshold=20", unit)


@pytest.mark.parametrize("role", ROLES)
def test_each_units_command_parses_and_keeps_to_its_own_folder(role, monkeypatch):
    unit = (DEPLOY / "systemd" / f"reknit-{role}.service").read_text().replace("\\\n", " ")
    settings = {"COORDINATORS": "a.example:1,b.example:1", "ADVERTISE": "c.example:1"}
    settings |= {"OPTIONS": "", **dict(re.findall(r"^Environment=(\w+)=(.*)", unit, re.M))}
    for name, value in settings.items():
        monkeypatch.setenv(name, value)
    (line,) = re.findall("^ExecStart=(.*)", unit, re.M)
    command = shlex.split(os.path.expandvars(line))
    options = parsed(command)
    assert command[1:3] == [role, "serve"]
    folders = {Path(options[key]).parent for key in ("credentials", "data") if key in options}
    assert folders == {Path(f"/var/lib/reknit-{role}")}
    assert f"\nUser=reknit-{role}\n" in unit
    assert f"\nu reknit-{role} " in (DEPLOY / "systemd" / "sysusers.conf").read_text()
