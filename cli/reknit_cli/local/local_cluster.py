"""A whole cluster on this machine, as separate processes."""

import secrets
import shutil
import socket
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path

import httpx

from reknit._settings import read_client_env
from reknit_cli.local.cluster_folder import COORDINATOR, GATEWAY, ClusterFolder, Topology, services
from reknit_cli.local.supervisor import Command, Supervisor
from reknit_cli.options import CATALOG
from reknit_cluster.auth.credentials import MANIFEST
from reknit_cluster.disk import reserve
from reknit_cluster.disk.files import owning, read_file, write_file
from reknit_cluster.errors import SetupError
from reknit_cluster.limits import NEARLY_FULL_BYTES
from reknit_cluster.model.identity import Identity, Role
from reknit_cluster.model.manifest import Manifest
from reknit_cluster.telemetry.metrics_port import write_target

HOST = "127.0.0.1"
_START_S = 60.0
# The ports for services. They are below the ephemeral ports, so that no outgoing connection can
# take a service's port while the service restarts.
_SERVICE_PORTS = range(20000, 32000)


@dataclass(frozen=True)
class LocalCluster:
    """A running cluster on this machine: its folder, its processes and their addresses."""

    folder: ClusterFolder
    manifest: Manifest
    supervisor: Supervisor
    gateways: Sequence[str]
    coordinators: Sequence[str]

    @property
    def address(self) -> str:
        return f"http://{self.gateways[0]}"

    @property
    def token(self) -> str:
        return read_client_env(self.folder.client_env)["REKNIT_TOKEN"]


@contextmanager
def local_cluster(
    root: Path,
    port: int = 0,
    nodes: int | None = None,
    profiles: Sequence[str] = (),
    *,
    topology: Topology | None = None,
    catalog: str | None = None,
    restart: bool = True,
    report: Callable[[str], object] = print,
    found: Callable[[ClusterFolder], None] = lambda _: None,
) -> Iterator[LocalCluster]:
    """Run the cluster in `root`, creating the cluster if need be. Port 0 picks a free port.

    `found` may create a governed cluster in the folder, in place of one with a single admin.
    """
    folder, topology = ClusterFolder(root.absolute()), topology or Topology()
    with owning(folder.root):
        ports = _gateway_ports(port, topology.gateways)
        is_empty = not any(folder.root.iterdir())
        catalog = _catalog_of(folder, catalog, topology)
        # On a full disk, delete the services' reserve files, or not even a pid file would fit.
        if shutil.disk_usage(folder.root).free < NEARLY_FULL_BYTES:
            for spare in folder.root.glob(f"*/data/{reserve.FILE}"):
                spare.unlink()
        found(folder)
        manifest = folder.prepare(nodes, profiles, None, topology)
        if is_empty:
            write_file(folder.root / ".gitignore", b"*\n")
        for _ in range(topology.coordinators):
            ports.append(free_port(*ports))
        addresses = [f"{HOST}:{port}" for port in ports]
        gateways, coordinators = addresses[: topology.gateways], addresses[topology.gateways :]
        _list_gateways(folder, topology, manifest, gateways)
        supervisor = Supervisor(
            folder.root,
            _Commands(folder, topology, gateways, coordinators, catalog),
            restart=restart,
            before_restart=lambda: folder.issue_missing(topology),
            report=report,
        )
        with supervisor, _temporary_file(folder.coordinator_address, ",".join(coordinators)):
            cluster = LocalCluster(folder, manifest, supervisor, gateways, coordinators)
            if _wait_until_started(cluster, report) and catalog:
                write_file(folder.catalog_url, f"{catalog}\n".encode())
            folder.write_client_env(cluster.address, ",".join(coordinators))
            yield cluster


def _list_gateways(
    folder: ClusterFolder, topology: Topology, manifest: Manifest, addresses: Sequence[str]
) -> None:
    """Reset Prometheus's list of targets to the gateways. The other services add themselves."""
    shutil.rmtree(folder.metrics, ignore_errors=True)
    gateways = [s.name for s in services(manifest, topology) if s.role is Role.CLIENT]
    for name, address in zip(gateways, addresses, strict=True):
        write_target(folder.metrics_target(name), name, address)


def _catalog_of(folder: ClusterFolder, given: str | None, topology: Topology) -> str | None:
    """Return the PostgreSQL URL to use, or None for SQLite.

    A URL that has worked before is remembered, so that a later start does not go back to SQLite.
    """
    if not given and folder.catalog_url.exists():
        given = read_file(folder.catalog_url, "the catalog's URL").decode(errors="replace").strip()
    if not given and topology.coordinators > 1:
        raise SetupError("several coordinators share a catalog in PostgreSQL: give --catalog")
    return given


def _gateway_ports(first: int, count: int) -> list[int]:
    for _ in range(100):
        ports = list(range(start := first or free_port(), start + count))
        reasons = [f"port {port} ({reason})" for port in ports if (reason := _why_unusable(port))]
        if not reasons:
            return ports
        if first:
            break
    raise SetupError(f"cannot use {reasons[0]}: choose another with --port")


@contextmanager
def _temporary_file(path: Path, line: str) -> Iterator[None]:
    """Keep a file with this line in it for the length of the block."""
    write_file(path, f"{line}\n".encode())
    try:
        yield
    finally:
        path.unlink(missing_ok=True)


def free_port(*taken: int) -> int:
    for _ in range(100):
        port = secrets.choice(_SERVICE_PORTS)
        if port not in taken and not _why_unusable(port):
            return port
    raise SetupError(f"there is no free port on {HOST}")


def _why_unusable(port: int) -> str | None:
    with socket.socket() as probe:
        probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        try:
            probe.bind((HOST, port))
        except (OSError, OverflowError) as error:
            return getattr(error, "strerror", "there is no such port")
    return None


@dataclass
class _Commands:
    """Gives the supervisor each service's command line, and follows changes to the manifest."""

    folder: ClusterFolder
    topology: Topology
    gateways: list[str]
    coordinators: list[str]
    catalog: str | None
    _commands: dict[str, Command] = field(default_factory=dict)
    _stamp: int | None = None

    def __call__(self) -> dict[str, Command]:
        # Watch the coordinator's manifest: it is written only after any new node's credentials.
        watched = self.folder.credentials(COORDINATOR) / MANIFEST
        stamp = watched.stat().st_mtime_ns if watched.exists() else 0
        if stamp != self._stamp and (manifest := self.folder.manifest()):
            self._commands = {s.name: self._command(s) for s in services(manifest, self.topology)}
            self._stamp = stamp
        return self._commands

    def _command(self, service: Identity) -> Command:
        kind = GATEWAY if service.role is Role.CLIENT else service.role.value
        number = service.name.partition("-")[2]
        place, environment = int(number) - 1 if number.isdecimal() else 0, {}
        options = ["--credentials", str(self.folder.credentials(service.name))]
        data = ["--data", str(self.folder.data(service.name))]
        if service.role is Role.COORDINATOR:
            environment = {CATALOG: self.catalog} if self.catalog else {}
            options += [*data, "--listen", self.coordinators[place]]
        else:
            # Each service starts its list at a different coordinator, to spread the load.
            first = place % len(self.coordinators)
            in_turn = self.coordinators[first:] + self.coordinators[:first]
            options += ["--coordinator", ",".join(in_turn), *data * (service.role is Role.NODE)]
            options += ["--listen", self.gateways[place] if kind == GATEWAY else f"{HOST}:0"]
        if kind != GATEWAY:
            target = str(self.folder.metrics_target(service.name))
            options += ["--metrics-listen", f"{HOST}:0", "--metrics-target", target]
        # The nodes stop last, so that they receive the coordinator's final records.
        return Command([kind, "serve", *options], environment, service.role is not Role.NODE)


def _wait_until_started(cluster: LocalCluster, report: Callable[[str], object]) -> bool:
    """Wait until each gateway sees every node that is able to start. False means a time-out.

    A node that fails to start is not waited for, since the cluster works without some nodes.
    """
    waiting, deadline, detail = list(cluster.gateways), time.monotonic() + _START_S, ""
    with httpx.Client(trust_env=False) as http:
        while waiting and time.monotonic() < deadline:
            children = cluster.supervisor.children
            for child in children.values():
                if child.command.stops_before_nodes and child.failure:
                    raise SetupError(child.failure)
            with suppress(httpx.HTTPError, KeyError, ValueError):
                answer = http.get(f"http://{waiting[-1]}/readyz").json()
                silent, detail = answer.get("silent", ()), answer.get("detail", "")
                is_settled = answer.get("ready") or silent or answer.get("full")
                if is_settled and all(
                    children[name].failure or name in answer.get("full", ()) for name in silent
                ):
                    waiting.pop()
                    continue
            time.sleep(0.1)
    if detail:
        report(f"warning: {detail}")
    if waiting:
        logs = cluster.folder.root
        report(f"not every service is up after {_START_S:.0f} s: see the logs in {logs}")
    return not waiting
