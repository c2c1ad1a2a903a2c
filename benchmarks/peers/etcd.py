"""Five members of etcd, with TLS between them."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import httpx

from benchmarks.peers.programs import free_ports, program, running
from tests.support.waiting import wait_for

_MEMBERS = 5


@contextmanager
def etcd(root: Path) -> Iterator[str]:
    """Yield the leader's address, which is etcd's best case."""
    command, ports = program("etcd", "install Debian's etcd-server"), free_ports(2 * _MEMBERS)
    peers = {f"m{n}": f"https://127.0.0.1:{port}" for n, port in enumerate(ports[:_MEMBERS])}
    clients = [f"http://127.0.0.1:{port}" for port in ports[_MEMBERS:]]
    root.mkdir()
    with ExitStack() as members:
        for (name, peer), client in zip(peers.items(), clients, strict=True):
            options = [
                *(f"--name={name}", f"--data-dir={root / name}", "--peer-auto-tls"),
                *(f"--listen-peer-urls={peer}", f"--initial-advertise-peer-urls={peer}"),
                *(f"--listen-client-urls={client}", f"--advertise-client-urls={client}"),
                f"--initial-cluster={','.join(map('='.join, peers.items()))}",
            ]
            members.enter_context(running([command, *options], root / f"{name}.log"))
        yield wait_for(lambda: next(filter(_leads, clients), None), "a leader of etcd")


def _leads(address: str) -> bool:
    with suppress(httpx.HTTPError, KeyError, ValueError):
        status = httpx.post(f"{address}/v3/maintenance/status", json={}, trust_env=False).json()
        return bool(status["leader"] == status["header"]["member_id"])
    return False
