"""`reknit recover`, on the stored cluster in tests/format and on folders of live ones."""

import json
import os
import shutil
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from reknit._core import segments
from reknit_cli.transfer.recovery import INDEX, OTHERS, recover
from reknit_cluster.errors import SetupError
from reknit_cluster.model.labels import Label
from reknit_node.store.share_format import ShareFormat
from reknit_protos.coordinator_pb2 import ChangeRequest
from tests.format.vector import LONG
from tests.support import catalogs, stored
from tests.support.clusters.processes import reknit
from tests.support.forgery import impostor
from tests.support.mutation import mutated

STORED = Path(__file__).parents[2] / "format" / "v1"
LATEST = {
    "app/password": b"second",
    "empty": b"",
    "caf\u00e9/segments": LONG,
    "ramp/segments": LONG,
}


def files_in(folder):
    paths = (path for path in folder.rglob("*") if path.is_file() and path.name != INDEX)
    return {str(path.relative_to(folder)): path.read_bytes() for path in paths}


def fingerprint(folder):
    return files_in(folder), {path: path.stat().st_mtime_ns for path in folder.rglob("*")}


@pytest.fixture
def data(tmp_path):
    return sorted(shutil.copytree(STORED, tmp_path / "v1").glob("node-*/data"))


def test_need_folders_give_the_secrets_back_and_the_rest_are_named(data, tmp_path):
    before = fingerprint(tmp_path / "v1")
    whole = reknit("recover", "--out", tmp_path / "all", *data)
    assert (whole.returncode, files_in(tmp_path / "all")) == (0, LATEST)
    assert (tmp_path / "all" / "empty").stat().st_mode & 0o777 == 0o600

    part = reknit("recover", "--out", tmp_path / "two", *data[1:])
    assert part.returncode == 1
    assert b"'ramp/segments' version 1 is not recovered: these folders have 2 shares" in part.stderr
    assert set(files_in(tmp_path / "two")) == set(LATEST) - {"ramp/segments"}
    states = {
        s["name"]: s["state"] for s in json.loads((tmp_path / "two" / INDEX).read_text())["secrets"]
    }
    assert (states["deleted"], "destroyed" in states) == ("deleted", False)
    assert fingerprint(tmp_path / "v1") == before


def test_it_refuses_what_would_change_or_mix_anything(data, tmp_path):
    def refused(reason, out, *folders):
        with pytest.raises(SetupError, match=reason):
            recover(folders, out, print)

    refused("must not change", data[0] / "out", *data)
    refused("not an empty folder", tmp_path, *data)
    refused("not a node's data folder", tmp_path / "out", tmp_path / "v1" / "admin")
    stored.query(data[0], "UPDATE store SET owner = 'node-1.other'")
    refused("from different clusters", tmp_path / "out", *data)
    stored.query(data[0], "PRAGMA user_version = 2")
    refused("format 2, which needs a newer reknit", tmp_path / "out", *data)


def test_a_share_of_a_later_release_is_named_and_left_out(data, tmp_path):
    path = next(data[0].glob("store/shares/*/*"))
    path.write_bytes(b"RKNS\0\2" + path.read_bytes()[6:])
    warnings = []
    recover(data, tmp_path / "out", warnings.append)
    assert warnings == [f"{path} is left out: it has format 2, which needs a newer reknit"]


def test_one_folder_twice_is_one_share(data, tmp_path):
    items = recover([data[0], data[0]], tmp_path / "out", print)
    assert {item.state for item in items} == {"failed", "deleted"}


def test_one_folder_can_neither_forge_a_secret_nor_hide_one_unnoticed(data, tmp_path):
    query = "SELECT label FROM shares WHERE instr(label, ?)"
    label = Label.decode(stored.query(data[0], query, b"empty")[0][0])
    blocks = segments.encode(impostor(label), segments.Segment(0, True, b"forged"), os.urandom)
    (planted := data[0] / "store" / "shares" / "00").mkdir(exist_ok=True)
    stored.query(data[0], "DELETE FROM shares WHERE instr(label, ?)", b"empty")
    for slot, block in enumerate(blocks, 1):
        (planted / str(slot)).write_bytes(b"".join(ShareFormat(label, slot).framed(0, block)))
    stored.query(data[0], "UPDATE records SET destroyed = 1 WHERE version = 2")
    warnings = []
    recover(data, tmp_path / "out", warnings.append)
    assert files_in(tmp_path / "out")["empty"] == b""
    (warning,) = warnings
    assert f"only {data[0]} says that version 2 of 'app/password' is destroyed" in warning


def test_shares_in_files_outlive_every_index(data, tmp_path):
    for folder in data:
        (folder / "store" / "index.db").write_bytes(b"ruined")
    with pytest.raises(SetupError, match="lacks the small secrets"):
        recover(data, tmp_path / "out", print)
    assert files_in(tmp_path / "out") == {n: v for n, v in LATEST.items() if v == LONG}


@given(st.data())
def test_no_damage_to_a_share_file_or_an_index_gives_wrong_bytes(tmp_path_factory, choices):
    root = tmp_path_factory.mktemp("fuzz")
    folder = shutil.copytree(STORED / "node-1" / "data", root / "data")
    path = choices.draw(
        st.sampled_from(sorted(p for p in folder.glob("store/**/*") if p.is_file()))
    )
    path.write_bytes(choices.draw(mutated(path.read_bytes())))
    try:
        recover([folder, STORED / "node-2", STORED / "node-3"], root / "out", print)
    except SetupError as refusal:
        assert "newer reknit" in str(refusal) or "different" in str(refusal)  # noqa: PT017
    else:
        assert {"ramp/segments": LONG} | files_in(root / "out") == LATEST
    shutil.rmtree(root)


async def test_odd_names_old_disks_and_puts_with_no_record(cluster, tmp_path_factory):
    out, odd = tmp_path_factory.mktemp("out"), ["a", "x" * 300, "back\\slash", INDEX]
    for name in (*odd, "a/b", "key", "destroyed"):
        await cluster.put(name, name.encode())
    await cluster.upkeep("refresh")
    await cluster.stop("node-1")
    await cluster.client.change(cluster.token, "destroyed", ChangeRequest.DESTROY)
    await cluster.start("node-1")
    await cluster.healthy()
    await cluster.forge("a/b", "node-2")
    with catalogs.failing(cluster):
        await cluster.put("key", large := os.urandom(3 << 20))
        await cluster.put("new", b"last words")
        items = recover([cluster.data(node) for node in cluster.nodes][:4], out, print)
    found = files_in(out)
    assert {item.name: found.pop(item.file) for item in items if OTHERS in item.file} == {
        name: name.encode() for name in odd
    }
    assert found == {"a/b": b"a/b", "key": b"key", "lost+found/key": large, "new": b"last words"}


def plant(cluster, label, nodes):
    blocks = segments.encode(impostor(label), segments.Segment(0, True, b"forged"), os.urandom)
    for node in nodes:
        (planted := cluster.data(node) / "store/shares/00").mkdir(parents=True, exist_ok=True)
        for slot, block in enumerate(blocks, 1):
            (planted / str(slot)).write_bytes(b"".join(ShareFormat(label, slot).framed(0, block)))


async def test_rule_14_two_folders_cannot_strip_a_signature(cluster, tmp_path_factory):
    await cluster.put("key", b"written")
    real, liars = (await cluster.extent("key")).label, list(cluster.nodes)[:2]
    await cluster.stop("coordinator", *cluster.nodes)
    unsigned = real._replace(spec="shamir:n=5,need=2", block_width=real.block_width - 1)
    plant(cluster, unsigned, liars)
    folders, warnings = list(map(cluster.data, cluster.nodes)), []
    recover(folders, out := tmp_path_factory.mktemp("out"), warnings.append)
    assert files_in(out) == {"key": b"written"}

    for node in liars:
        stored.query(cluster.data(node), "DELETE FROM shares")
    (item,) = recover(folders[:3], out := tmp_path_factory.mktemp("out"), warnings.append)
    assert (item.state, files_in(out)) == ("failed", {})
    assert f"a stronger one in {folders[2]}" in item.error

    plant(cluster, unsigned._replace(version_id=bytes(range(16))), liars)
    assert not warnings
    recover(folders, tmp_path_factory.mktemp("out"), warnings.append)
    assert ["they could have made it up" in warning for warning in warnings] == [True]
