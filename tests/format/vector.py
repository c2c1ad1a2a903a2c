"""What the stored cluster in `v1/` holds, and how it was made.

    python -m tests.format.vector FOLDER

Once a format is released its folder never changes: a new format gets a new folder. The keys in it
protect nothing but these values.
"""

import asyncio
import shutil
import sys
from pathlib import Path
from unittest.mock import patch

from reknit._direct import mounts
from reknit_protos.coordinator_pb2 import ChangeRequest, MountRequest, Settings
from tests.support.embedded import Embedded

PROFILES = ["default=shamir:n=3,need=2", "ramp=ramp:n=3,need=3,hide=1"]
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


async def make(folder):
    async with Embedded(folder, PROFILES) as cluster:
        with patch("reknit._direct.segments.SEGMENT_BYTES", 512):  # Keeps the files small.
            for (name, _), (value, profile) in VERSIONS.items():
                await cluster.put(name, value, profile=profile)
        await cluster.put("destroyed", b"erased", idempotency_key="once")
        await cluster.client.configure(cluster.token, "app/password", Settings(**SETTINGS))
        await mounts.change(cluster.client.cluster, cluster.token, "app/", MountRequest.ADD)
        await cluster.client.change(cluster.token, "deleted", ChangeRequest.DELETE)
        await cluster.client.change(cluster.token, "destroyed", ChangeRequest.DESTROY)
    for credentials in folder.glob("*/credentials"):  # The admin's keys issue them again.
        shutil.rmtree(credentials)
    for reserve in folder.glob("*/data/reserve"):
        reserve.unlink()


if __name__ == "__main__":
    asyncio.run(make(Path(sys.argv[1]).absolute()))
