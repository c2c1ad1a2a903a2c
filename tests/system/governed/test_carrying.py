"""An operator who posts a proposal again can add to what the coordinator holds, and no more."""

import asyncio
import json
from dataclasses import replace

import pytest

from reknit._core.admin.token_admin import list_tokens
from reknit._core.admin.trail import read_trail
from reknit_cli.commands.decision_commands import approve
from reknit_cli.governing import changes
from reknit_cli.governing.operator_folder import OperatorFolder
from reknit_cluster.governance.proposals import GrantProposal
from tests.support.governance import signed


@pytest.mark.limits(proposals_max=1)
async def test_a_live_grant_stays_listed_whatever_one_operator_posts(governed):
    founding, first = governed.founding, governed.founding.chain
    dave, folder = founding.new_key("operator", "dave")
    await governed.decide(changes.change_operators(first, [dave], [], None))
    grant = signed(founding.grant(read=[""])[0], OperatorFolder(folder), founding.mallory)
    half = signed(founding.grant(read=[""])[0], founding.mallory)
    unapplied = founding.agreed(changes.change_operators(founding.chain, [], ["dave"], None))

    async def listed():
        return {info.id for info in await list_tokens(governed.client.cluster, governed.token)}

    async with governed.connected(founding.mallory) as connection:
        for chain in (founding.chain, first, unapplied):
            await connection.post(GrantProposal(grant, chain))
            assert grant.id in await listed()

        await connection.post(GrantProposal(half, founding.chain))
        await governed.decide(changes.change_operators(founding.chain, [], [], 1))
        await connection.post(GrantProposal(founding.grant(read=["a"])[0], founding.chain))
        assert {grant.id, half.id} <= await listed()

    trail = await read_trail(governed.client.cluster, governed.token)
    logged = {
        (entry["event"], entry.get("kind"), entry.get("subject")) for entry in trail["entries"]
    }
    assert {("proposal", "grant", "operator-3"), ("manifest", None, None)} <= logged


async def test_rule_17_a_list_of_grants_that_was_emptied_hides_none(governed, tmp_path, capsys):
    founding = governed.founding
    proposers, carried = (
        signed(founding.grant(read=[prefix])[0], founding.alice, founding.mallory)
        for prefix in "ab"
    )
    removal = changes.change_operators(founding.chain, [], ["operator-3"], None)
    async with governed.connected(founding.mallory) as connection:
        await connection.post(GrantProposal(carried, founding.chain))
        for grants in ((proposers,), (), (replace(proposers, signatures={}),)):
            await connection.post(replace(removal, grants=grants))
    (file := tmp_path / "removal.json").write_bytes(removal.to_bytes())

    async def shown(which):
        where = governed.addresses["coordinator"]
        await asyncio.to_thread(approve, which, founding.bob.path, True, None, where, True)
        return " ".join(json.loads(capsys.readouterr().out)["effects"])

    assert f"{proposers.id} of someone ends" in await shown(removal.digest[:24])
    assert f"{carried.id} of someone ends" in await shown(str(file))
