"""`reknit demo`: stores secrets on a real cluster, wipes a node, and checks the repair."""

import secrets
import sqlite3
from contextlib import closing
from pathlib import Path
from tempfile import TemporaryDirectory

from reknit import Client, ReknitError
from reknit_cli.display import formatting, job_display, status_display
from reknit_cli.display.formatting import console
from reknit_cli.local.local_cluster import LocalCluster, local_cluster
from reknit_cluster.limits import MIB, PAGE_ROWS
from reknit_cluster.model.labels import Label
from reknit_cluster.model.manifest import DEFAULT_PROFILE
from reknit_node.store.index import Index
from reknit_node.store.share_format import ShareFormat

_VICTIM = "node-2"
_SHOWN = "prod/db/password"


def run_demo() -> None:
    step("1. Start five nodes, a coordinator and a gateway, each a process of its own")
    with (
        TemporaryDirectory(prefix="reknit-demo-") as folder,
        local_cluster(
            Path(folder), report=lambda line: console.print(f"  {line}", style="dim")
        ) as cluster,
        Client(cluster.address, cluster.token) as client,
    ):
        scheme = cluster.manifest.profile(DEFAULT_PROFILE)
        console.print(
            f"Any {scheme.need} nodes can give a secret back. Any {scheme.hide} learn nothing."
        )
        values = _store(client)
        lost = _show_shares(cluster)

        step(f"3. Kill {_VICTIM}, wipe its disk, and let the others rebuild it in two rounds")
        job = job_display.follow_job(client, client.start_drill([_VICTIM], "wipe"))
        job_display.show_job(job)
        require(job["state"] == "succeeded", "the drill failed")

        step("4. Check")
        rebuilt = _share(cluster, _VICTIM)
        require(rebuilt == lost, "the rebuilt share differs from the lost one")
        formatting.show_table((), [(_VICTIM, _excerpt(rebuilt), "the same, byte for byte")])
        for name, value in values.items():
            require(client.get(name) == value, f"{name} came back changed")
        console.print(f"All {len(values)} secrets read back exactly. {_SHOWN} is:")
        console.print(f" {client.get(_SHOWN).decode()}", style="bold")
        status_display.show_status(client.status())
    console.print("\nThe repair put no secret together, anywhere. For a cluster to keep: reknit up")


def _store(client: Client) -> dict[str, bytes]:
    values = {
        _SHOWN: b"correct horse battery staple",
        "backups/archive.tar": secrets.token_bytes(16 * MIB),
        **{f"keys/{number:03}": secrets.token_bytes(32) for number in range(100)},
    }
    step("2. Store a password, 100 keys and a 16 MiB archive")
    for name, value in values.items():
        client.put(name, value)
    return values


def _show_shares(cluster: LocalCluster) -> bytes:
    shares = {node: _share(cluster, node) for node in cluster.manifest.members}
    console.print(f"What each node holds of {_SHOWN}:")
    formatting.show_table((), [(node, _excerpt(share)) for node, share in shares.items()])
    return shares[_VICTIM]


def _share(cluster: LocalCluster, node: str) -> bytes:
    """Read a share straight from a node's disk, as someone who stole that disk could."""
    path = cluster.folder.data(node) / "store" / "index.db"
    with closing(Index(sqlite3.connect(f"{path.as_uri()}?mode=ro", uri=True))) as index:
        for entry in index.entries_after(b"", PAGE_ROWS):
            label = Label.decode(entry.label)
            stored = ShareFormat(label, cluster.manifest.members[node].slot)
            if label.name == _SHOWN and entry.body and (share := stored.unframed(0, entry.body)):
                return share
    raise ReknitError(f"{node} has no share of {_SHOWN}")


def _excerpt(share: bytes) -> str:
    return f"{share[:16].hex()}... ({len(share)} B)"


def step(title: str) -> None:
    console.print(f"\n{title}", style="bold")


def require(condition: bool, failure: str) -> None:
    if not condition:
        raise ReknitError(failure)
