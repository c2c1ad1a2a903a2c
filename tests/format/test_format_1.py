"""A stored cluster that every release must open, and a reader written from docs/format.md alone."""

import shutil
import struct
from pathlib import Path

import numpy as np
import pytest
from blake3 import blake3

from reknit._direct import mounts
from reknit_cluster.errors import NotFound
from reknit_cluster.metadata import Metadata
from reknit_protos.coordinator_pb2 import ChangeRequest
from tests.format.vector import SETTINGS, VERSIONS
from tests.support import stored
from tests.support.embedded import Embedded
from tests.support.oracle import gf256


@pytest.fixture
def folder(tmp_path):
    return shutil.copytree(Path(__file__).with_name("v1"), tmp_path / "v1")


async def assert_has_its_settings(cluster):
    history = await cluster.client.describe(cluster.token, "app/password")
    assert SETTINGS.items() <= vars(Metadata.from_json(history.metadata_json)).items()
    assert list(await mounts.find(cluster.client.cluster, cluster.token)) == ["app/", "secret/"]


async def test_the_services_open_it_and_repair_it(folder):
    async with Embedded(folder) as cluster:
        token = cluster.folder.token_file.read_text().strip()
        for name in ("deleted", "destroyed"):
            with pytest.raises(NotFound, match=f"was {name}"):
                await cluster.get(name)
        await cluster.client.change(token, "deleted", ChangeRequest.UNDELETE)
        for (name, version), (value, _) in VERSIONS.items():
            assert await cluster.client.get(token, name, version) == value
        assert await cluster.put("destroyed", b"again", idempotency_key="once") == 1
        assert await cluster.put("destroyed", b"again") == 2
        await assert_has_its_settings(cluster)

        shares = stored.shares_named(cluster.data("node-1"), "caf\u00e9/segments")
        await cluster.wipe("node-1")  # The ramp profile needs all three, so its one share is lost.
        await cluster.start("node-1")
        await cluster.until(
            lambda status: status.nodes[0].shares == 6 and status.shares_missing == 1
        )
        assert stored.shares_named(cluster.data("node-1"), "caf\u00e9/segments") == shares


async def test_a_catalog_is_rebuilt_from_its_nodes(folder):
    shutil.rmtree(folder / "coordinator")
    async with Embedded(folder) as cluster:
        for (name, version), (value, _) in VERSIONS.items():
            if name != "deleted":
                assert await cluster.get(name, version=version) == value
        await assert_has_its_settings(cluster)


def parse_share(key, content):
    magic, version, slot, label_bytes = struct.unpack_from(">4sHHH", content)
    assert (magic, version) == (b"RKNS", 1)
    header, label, rest = (
        content[: 10 + label_bytes],
        content[10:][:label_bytes],
        content[10 + label_bytes :],
    )
    version_id, epoch, block_width = struct.unpack_from(">16sQI", label)
    texts, tail = [], label[28:]
    while tail:
        end = 2 + int.from_bytes(tail[:2])
        texts, tail = [*texts, tail[2:end]], tail[end:]
    epoch_digest, name, group, spec = texts
    assert (epoch, epoch_digest, group) == (0, b"", b"group-1")
    assert key == blake3(version_id + name).digest(16) + blake3(label).digest(16)
    blocks = []
    while rest:
        framed, rest = rest[: block_width + 16], rest[block_width + 16 :]
        assert framed[-16:] == blake3(header + len(blocks).to_bytes(8) + framed[:-16]).digest(16)
        blocks.append(framed[:-16])
    return slot, spec.decode(), blocks


def decode(spec, blocks_by_slot):
    settings = {
        key: int(value) for key, value in (s.split("=") for s in spec.split(":")[1].split(","))
    }
    need = settings["need"]
    slots = list(blocks_by_slot)[-need:]
    rows = gf256()(slots)[:, None] ** np.arange(need)
    shares = gf256()(np.array([list(blocks_by_slot[slot]) for slot in slots], np.uint8))
    coefficients = np.linalg.inv(rows) @ shares
    return bytes(coefficients[: need - settings.get("hide", need - 1)].ravel().tolist())


def test_the_specification_is_enough_to_read_it(folder):
    records = "SELECT key, name, version, version_id FROM records WHERE NOT destroyed"
    found = {}
    for prefix, name, version, version_id in stored.query(folder / "node-1/data", records):
        shares = {}
        for data in sorted(folder.glob("node-*/data")):
            ((key, body),) = stored.query(
                data, "SELECT key, body FROM shares WHERE substr(key, 1, 16) = ?", prefix
            )
            slot, spec, shares[slot] = parse_share(
                key, body or stored.share_file(data, key).read_bytes()
            )
        value, count = b"", len(shares[1])
        for index in range(count):
            payload = decode(spec, {slot: blocks[index] for slot, blocks in shares.items()})
            place = struct.pack(
                ">16sQ?H", version_id, index, index == count - 1, len(name.encode())
            )
            tagged = b"reknit segment\0" + place + name.encode() + payload[64:]
            assert blake3(tagged, key=payload[:32]).digest() == payload[32:64]
            payload_format, length = struct.unpack_from(">HI", payload, 64)
            assert payload_format == 1
            value += payload[70 : 70 + length]
        found[name, version] = value
    assert found == {key: value for key, (value, _) in VERSIONS.items()}
