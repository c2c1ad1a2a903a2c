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
from reknit_cli.local.cluster_folder import COORDINATOR, GATEWAY, ClusterFolder, Shape, services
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
# Below the ports that systems give to outgoing connections, one of which could otherwise take a
# service's port while it restarts.
_QUIET_PORTS = range(20000, 32000)


@dataclass(frozen=True)
class LocalCluster:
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
    shape: Shape | None = None,
    catalog: str | None = None,
    restart: bool = True,
    report: Callable[[str], object] = print,
) -> Iterator[LocalCluster]:
    """Run the cluster in `root`, creating it if need be. Port 0 picks a free one."""
    folder, shape = ClusterFolder(root.absolute()), shape or Shape()
    with owning(folder.root):
        ports = _gateway_ports(port, shape.gateways)
        is_empty = not any(folder.root.iterdir())
        catalog = _catalog_of(folder, catalog, shape)
        if shutil.disk_usage(folder.root).free < NEARLY_FULL_BYTES:  # Or not even a pid file fits.
            for spare in folder.root.glob(f"*/data/{reserve.FILE}"):
                spare.unlink()
        manifest = folder.prepare(nodes, profiles, None, shape)
        if is_empty:
            write_file(folder.root / ".gitignore", b"*\n")
        for _ in range(shape.coordinators):
            ports.append(free_port(*ports))
        addresses = [f"{HOST}:{port}" for port in ports]
        gateways, coordinators = addresses[: shape.gateways], addresses[shape.gateways :]
        _list_gateways(folder, shape, manifest, gateways)
        supervisor = Supervisor(
            folder.root,
            _Commands(folder, shape, gateways, coordinators, catalog),
            restart=restart,
            before_restart=lambda: folder.issue_missing(shape),
            report=report,
        )
        with supervisor, _noting(folder.coordinator_address, ",".join(coordinators)):
            cluster = LocalCluster(folder, manifest, supervisor, gateways, coordinators)
            if _wait_until_started(cluster, report) and catalog:
                write_file(folder.catalog_url, f"{catalog}\n".encode())
            folder.write_client_env(cluster.address, ",".join(coordinators))
            yield cluster


def _list_gateways(
    folder: ClusterFolder, shape: Shape, manifest: Manifest, addresses: Sequence[str]
) -> None:
    """Start the list of places to scrape afresh. The other services add themselves."""
    shutil.rmtree(folder.metrics, ignore_errors=True)
    gateways = [s.name for s in services(manifest, shape) if s.role is Role.CLIENT]
    for name, address in zip(gateways, addresses, strict=True):
        write_target(folder.metrics_target(name), name, address)


def _catalog_of(folder: ClusterFolder, given: str | None, shape: Shape) -> str | None:
    """A URL that has worked is kept, so that a later start does not quietly go back to SQLite."""
    if not given and folder.catalog_url.exists():
        given = read_file(folder.catalog_url, "the catalog's URL").decode(errors="replace").strip()
    if not given and shape.coordinators > 1:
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
def _noting(path: Path, line: str) -> Iterator[None]:
    write_file(path, f"{line}\n".encode())
    try:
        yield
    finally:
        path.unlink(missing_ok=True)


def free_port(*taken: int) -> int:
    for _ in range(100):
        port = secrets.choice(_QUIET_PORTS)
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
    folder: ClusterFolder
    shape: Shape
    gateways: list[str]
    coordinators: list[str]
    catalog: str | None
    _commands: dict[str, Command] = field(default_factory=dict)
    _stamp: int | None = None

    def __call__(self) -> dict[str, Command]:
        # The coordinator's copy is written last, once any new node's credentials are whole.
        watched = self.folder.credentials(COORDINATOR) / MANIFEST
        stamp = watched.stat().st_mtime_ns if watched.exists() else 0
        if stamp != self._stamp and (manifest := self.folder.manifest()):
            self._commands = {s.name: self._command(s) for s in services(manifest, self.shape)}
            self._stamp = stamp
        return self._commands

    def _command(self, service: Identity) -> Command:
        kind, _, number = service.name.partition("-")
        place, environment = int(number or 1) - 1, {}
        options = ["--credentials", str(self.folder.credentials(service.name))]
        data = ["--data", str(self.folder.data(service.name))]
        if service.role is Role.COORDINATOR:
            environment = {CATALOG: self.catalog} if self.catalog else {}
            options += [*data, "--listen", self.coordinators[place]]
        else:
            first = place % len(self.coordinators)  # So that gateways begin at different ones.
            in_turn = self.coordinators[first:] + self.coordinators[:first]
            options += ["--coordinator", ",".join(in_turn), *data * (service.role is Role.NODE)]
            options += ["--listen", self.gateways[place] if kind == GATEWAY else f"{HOST}:0"]
        if kind != GATEWAY:
            target = str(self.folder.metrics_target(service.name))
            options += ["--metrics-listen", f"{HOST}:0", "--metrics-target", target]
        # The nodes must be there for the coordinator's last records.
        return Command([kind, "serve", *options], environment, service.role is not Role.NODE)


def _wait_until_started(cluster: LocalCluster, report: Callable[[str], object]) -> bool:
    """Wait for every node that can start. The cluster is of use, and heals, without some."""
    waiting, deadline, detail = list(cluster.gateways), time.monotonic() + _START_S, ""
    with httpx.Client(trust_env=False) as http:
        while waiting and time.monotonic() < deadline:
            children = cluster.supervisor.children
            for child in children.values():
                if child.command.stops_early and child.failure:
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
