"""A whole cluster on this machine, as separate processes."""

import secrets
import shutil
import socket
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import httpx

from reknit._settings import read_client_env
from reknit_cli.cluster_folder import COORDINATOR, GATEWAY, ClusterFolder, services
from reknit_cli.supervisor import Supervisor
from reknit_cluster import reserve
from reknit_cluster.errors import SetupError
from reknit_cluster.files import owning, write_file
from reknit_cluster.identity import Role
from reknit_cluster.limits import NEARLY_FULL_BYTES
from reknit_cluster.manifest import Manifest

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
    address: str
    coordinator: str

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
    restart: bool = True,
    report: Callable[[str], object] = print,
) -> Iterator[LocalCluster]:
    """Run the cluster in `root`, creating it if need be. Port 0 picks a free one."""
    folder = ClusterFolder(root.absolute())
    with owning(folder.root):
        if port and (reason := _why_unusable(port)):
            raise SetupError(f"cannot use port {port} ({reason}): choose another with --port")
        if shutil.disk_usage(folder.root).free < NEARLY_FULL_BYTES:  # Or not even a pid file fits.
            for spare in folder.root.glob(f"*/data/{reserve.FILE}"):
                spare.unlink()
        is_empty = not any(folder.root.iterdir())
        manifest = folder.prepare(nodes, profiles, None)
        if is_empty:
            write_file(folder.root / ".gitignore", b"*\n")
        port = port or free_port()
        gateway, coordinator = f"{HOST}:{port}", f"{HOST}:{free_port(port)}"
        supervisor = Supervisor(
            folder.root,
            _commands(folder, manifest, gateway, coordinator),
            stop_first=(GATEWAY, COORDINATOR),  # The nodes must be there for its last records.
            restart=restart,
            before_restart=lambda: folder.issue_missing(manifest),
            report=report,
        )
        with supervisor, _noting(folder.coordinator_address, coordinator):
            cluster = LocalCluster(folder, manifest, supervisor, f"http://{gateway}", coordinator)
            _wait_until_started(cluster, report)
            folder.write_client_env(cluster.address, coordinator)
            yield cluster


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
        except OSError as error:
            return error.strerror
    return None


def _commands(
    folder: ClusterFolder, manifest: Manifest, gateway: str, coordinator: str
) -> dict[str, list[str]]:
    commands = {}
    for service in services(manifest):
        name = service.name
        data, report_to = ["--data", str(folder.data(name))], ["--coordinator", coordinator]
        kind, *options = {
            Role.NODE: ["node", *data, *report_to, "--listen", f"{HOST}:0"],
            Role.COORDINATOR: ["coordinator", *data, "--listen", coordinator],
            Role.CLIENT: ["gateway", *report_to, "--listen", gateway],
        }[service.role]
        commands[name] = [kind, "serve", "--credentials", str(folder.credentials(name)), *options]
    return commands


def _wait_until_started(cluster: LocalCluster, report: Callable[[str], object]) -> None:
    """Wait for every node that can start. The cluster is of use, and heals, without some."""
    children = cluster.supervisor.children
    deadline = time.monotonic() + _START_S
    with httpx.Client(base_url=cluster.address, trust_env=False) as http:
        while time.monotonic() < deadline:
            for essential in (COORDINATOR, GATEWAY):
                if children[essential].failure:
                    raise SetupError(children[essential].failure)
            with suppress(httpx.HTTPError, KeyError, ValueError):
                answer = http.get("/readyz").json()
                silent = answer.get("silent", ())
                is_settled = answer.get("ready") or silent or answer.get("full")
                if is_settled and all(
                    children[name].failure or name in answer.get("full", ()) for name in silent
                ):
                    if "detail" in answer:
                        report(f"warning: {answer['detail']}")
                    return
            time.sleep(0.1)
    report(f"not every service is up after {_START_S:.0f} s: see the logs in {cluster.folder.root}")
