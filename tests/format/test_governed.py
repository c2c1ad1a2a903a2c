"""A stored governed cluster, which every later release must open. Its keys guard nothing real.

It has three nodes, a guard on `root/`, and no catalog or seal key: its coordinator is a new one.
"""

import json
import shutil
from pathlib import Path

import pytest

from reknit_cli.governing import changes, keys, trial
from reknit_cluster.errors import Forbidden, Unauthenticated
from tests.format import spec_reader
from tests.support.clusters.embedded import Embedded, ShiftedClock

PASSPHRASE = "stored format"


@pytest.fixture
def folder(tmp_path):
    return shutil.copytree(Path(__file__).with_name("governed"), tmp_path / "governed")


def tokens_in(folder):
    return json.loads((folder / "tokens.json").read_text())


class Stored(Embedded):
    def _found(self, *_):
        self.manifest, self.token = self.folder.manifest(), tokens_in(self.folder.root)["admin"]


async def test_it_serves_its_secrets_tokens_and_guard(folder, monkeypatch):
    monkeypatch.setenv(keys.PASSPHRASE, PASSPHRASE)
    tokens = tokens_in(folder)
    clock = ShiftedClock()
    clock.ahead_s = tokens["made_at"] - clock.now()
    async with Stored(folder, runtime=clock) as cluster:
        assert await cluster.get("app/password") == b"hunter2"
        with pytest.raises(Unauthenticated, match="revoked"):
            await cluster.client.get(tokens["revoked"], "app/password")
        with pytest.raises(Forbidden, match="under the guard"):
            await cluster.get("root/key")

        people, rights = trial.people_of(cluster.folder), {"read": ["root/"]}
        asked = changes.ask_for_grant(
            people[0].latest(), people[0], "a", rights, 3600, tokens["made_at"]
        )
        reader = people[0].token_of(trial.signed_by(people, asked))
        assert await cluster.client.get(reader, "root/key") == b"guarded"


def test_the_specification_is_enough_to_check_it(folder):
    chain, tokens = (
        spec_reader.read_chain(folder / "node-1/credentials/manifest.json"),
        tokens_in(folder),
    )
    assert [manifest["governance"]["guards"] for manifest, _ in chain] == [[], ["root/"], ["root/"]]
    assert spec_reader.read_grant(tokens["admin"], chain)[0]["rights"]["read"] == [""]
    _, revoked_id = spec_reader.read_grant(tokens["revoked"], chain)
    assert revoked_id in (folder / "node-1/credentials/revoked").read_text().split()
