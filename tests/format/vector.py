"""What the stored clusters hold, and how the newest was made.

    python -m tests.format.vector FOLDER

`v1/` holds `VERSIONS` and `SETTINGS`, and release 0.1 made it. `v2/` began in format 1 and was
upgraded, and holds everything here. Once a format is released its folder never changes: a new
format gets a new folder. The keys and tokens in them protect nothing but these values.
"""

import asyncio
import json
import shutil
import sys
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path
from unittest.mock import patch

import pytest

from reknit._core.admin import mounts
from reknit._core.admin.revoking import revoke_token
from reknit_cluster.auth import credentials, revocations
from reknit_cluster.auth.access import Operation
from reknit_cluster.errors import Conflict, NotFound
from reknit_cluster.limits import Limits
from reknit_cluster.model.metadata import Metadata
from reknit_coding.schemes import parse_spec
from reknit_protos.coordinator_pb2 import ChangeRequest, MountRequest, Settings
from tests.support.clusters.embedded import Embedded, ShiftedClock
from tests.support.waiting import eventually

LONG = bytes(range(256)) * 5
VERSIONS = {  # By name and version: the value and its profile.
    ("app/password", 1): (b"first", "default"),
    ("app/password", 2): (b"second", "default"),
    ("empty", 1): (b"", "default"),
    ("caf\u00e9/segments", 1): (LONG, "default"),
    ("ramp/segments", 1): (LONG, "ramp"),
    ("deleted", 1): (b"hidden", "default"),
}
SETTINGS = {"max_versions": 5, "delete_after_s": 60, "custom": {"owner": "caf\u00e9"}}

UNSIGNED = {("unsigned", 1): (LONG, "default")}  # Stored before the upgrade.
REFRESHED = "app/password"
TOKENS_EXPIRE_AT = datetime(2200, 1, 1, tzinfo=UTC).timestamp()
TOKENS = {  # By its key in `tokens.json`: the prefix that it reads, and who ordered it revoked.
    "live": ("app/", None),
    "revoked by a full admin": ("app/", "full admin"),
    "revoked by a prefix admin": ("app/", "prefix admin"),
    "revoked by itself": ("app/", "revoked by itself"),
    "beyond the prefix admin": ("", "prefix admin"),  # So the order does not hold.
}


async def assert_has_its_versions(cluster, versions):
    """Undeletes `deleted` to read it, and writes `destroyed` anew."""
    token = cluster.folder.token_file.read_text().strip()
    for name in ("deleted", "destroyed"):
        with pytest.raises(NotFound, match=f"was {name}"):
            await cluster.get(name)
    await cluster.client.change(token, "deleted", ChangeRequest.UNDELETE)
    for (name, version), (value, _) in versions.items():
        assert await cluster.client.get(token, name, version) == value
    assert await cluster.put("destroyed", b"again", idempotency_key="once") == 1
    assert await cluster.put("destroyed", b"again") == 2


async def assert_has_its_settings(cluster):
    history = await cluster.client.describe(cluster.token, "app/password")
    assert SETTINGS.items() <= vars(Metadata.from_json(history.metadata_json)).items()
    assert list(await mounts.find(cluster.client.cluster, cluster.token)) == ["app/", "secret/"]


async def make(folder):
    runtime = ShiftedClock(Limits(segment_bytes=512))  # Keeps the files small.
    with patch("reknit_cluster.auth.authority.SIGNED_FORMAT", 1):
        cluster = Embedded(folder, ["default=shamir:n=3,need=2"], runtime=runtime)
    async with cluster:
        await _store(cluster, UNSIGNED)
        ramp = {"ramp": parse_spec("ramp:n=3,need=3,hide=1")}
        await _sign_next(cluster, lambda: cluster.folder.add_profiles(ramp, allow_weak=True))
        await _sign_next(cluster, lambda: cluster.folder.upgrade(lambda _: None))
        await _store(cluster, VERSIONS)
        await cluster.put("destroyed", b"erased", idempotency_key="once")
        await cluster.client.configure(cluster.token, "app/password", Settings(**SETTINGS))
        await mounts.change(cluster.client.cluster, cluster.token, "app/", MountRequest.ADD)
        await cluster.client.change(cluster.token, "deleted", ChangeRequest.DELETE)
        await cluster.client.change(cluster.token, "destroyed", ChangeRequest.DESTROY)
        await cluster.finished(
            await cluster.client.begin_upkeep(cluster.token, "refresh", REFRESHED)
        )
        await _revoke_tokens(cluster)
        count = len(VERSIONS | UNSIGNED)
        await eventually(lambda: all(len(held) == count for held in cluster.shares().values()))
    # The admin's keys issue the rest again, and a node's data folder has its revocations.
    kept = (revocations.IDS_FILE, revocations.ORDERS_FILE, credentials.ADDRESSES)
    for file in list(folder.glob("*/credentials/*")):
        if file.name not in kept or file.parts[-3].startswith("node-"):
            file.unlink()
    for reserve in folder.glob("*/data/reserve"):
        reserve.unlink()


async def _store(cluster, versions):
    for (name, _), (value, profile) in versions.items():
        await cluster.put(name, value, profile=profile)


async def _sign_next(cluster, sign):
    (earlier := cluster.folder.root / "earlier-manifests").mkdir(exist_ok=True)
    latest = cluster.folder.admin / credentials.MANIFEST
    shutil.copy(latest, earlier / f"{cluster.manifest.number}.json")
    await cluster.hand_out(sign())
    await cluster.client.cluster.refresh()


async def _revoke_tokens(cluster):
    """The catalog lists none of these tokens, so it turns no order into a bare id."""

    def derive(operation, prefix):
        return cluster.tokens.derive(root, [(operation, prefix)], TOKENS_EXPIRE_AT)

    root = cluster.folder.token_file.read_text().strip()
    tokens = {key: derive(Operation.READ, prefix) for key, (prefix, _) in TOKENS.items()}
    revokers = tokens | {"full admin": root, "prefix admin": derive(Operation.ADMIN, "app/")}
    for key, (_, revoker) in TOKENS.items():
        if revoker:
            token_id = cluster.tokens.principal_of(tokens[key]).lineage[-1]
            with suppress(Conflict):  # A prefix admin is told that its order may not hold.
                await revoke_token(cluster.client.cluster, revokers[revoker], token_id)
    (cluster.folder.root / "tokens.json").write_text(json.dumps(tokens, indent=2) + "\n")


if __name__ == "__main__":
    asyncio.run(make(Path(sys.argv[1]).absolute()))
