"""What a token's policies let it do, at the nodes and at the coordinator."""

import pytest

from reknit_cluster.errors import BadRequest, Forbidden, NotFound
from reknit_protos.coordinator_pb2 import ChangeRequest, Condition, Settings
from tests.support.access import issue, read_at, stored_label
from tests.support.clusters.processes import NODES


async def test_rule_23_each_node_judges_each_name_and_an_edit_reaches_live_tokens(cluster, access):
    open_label = await stored_label(cluster)
    await cluster.put("app/key2", b"hidden")
    hidden = (await cluster.extent("app/key2")).label
    token = await access.token_for({"app/data/*": "read", "app/data/key2": "deny"})
    assert await cluster.client.get(token, "app/key") == b"value"
    for node in NODES:
        await read_at(cluster, node, open_label, token)
        with pytest.raises(Forbidden, match="policies do not allow `read`"):
            await read_at(cluster, node, hidden, token)

    await access.policy("test", {"app/data/key2": "read"})
    for node in NODES:
        await read_at(cluster, node, hidden, token)
        with pytest.raises(Forbidden):
            await read_at(cluster, node, open_label, token)


async def test_rule_21_a_token_that_names_a_missing_policy_gets_nothing(cluster, access):
    label = await stored_label(cluster)
    await access.policy("wide", {"app/*": "read"})
    await access.policy("narrow", {"app/data/other": "deny"})
    token = await access.login(**await access.approle("job", "wide", "narrow"))
    await read_at(cluster, "node-1", label, token)
    await access.call("DELETE sys/policy/narrow")
    with pytest.raises(Forbidden, match="'narrow', which does not exist"):
        await read_at(cluster, "node-1", label, token)
    with pytest.raises(NotFound):
        await access.call("GET sys/policy/narrow")


async def test_a_backup_job_adds_versions_and_erases_none(cluster, access):
    client = cluster.client
    token = await access.token_for({"backups/data/*": "create update"})
    assert [(await client.put(token, "backups/db", b"x")).version for _ in range(2)] == [1, 2]
    for action in (ChangeRequest.DELETE, ChangeRequest.UNDELETE, ChangeRequest.DESTROY):
        for versions in ([], [1]):
            with pytest.raises(Forbidden):
                await client.change(token, "backups/db", action, versions)
    for refused in (
        lambda: client.configure(token, "backups/db", Settings(max_versions=1)),
        lambda: client.get(token, "backups/db"),
        lambda: client.describe(token, "backups/db"),
        lambda: client.put(token, "elsewhere/db", b"x"),
        lambda: client.begin_upkeep(token, "scrub"),
    ):
        with pytest.raises(Forbidden):
            await refused()
    assert not any(record.destroyed for record in await cluster.history("backups/db"))

    await access.policy("test", {"backups/data/*": "create"})
    await client.put(token, "backups/new", b"first")
    with pytest.raises(Forbidden, match="`update`"):
        await client.put(token, "backups/new", b"second")
    assert await cluster.get("backups/new") == b"first"

    await access.policy("test", {"backups/data/*": "read patch"})
    with pytest.raises(Forbidden, match="`create`"):
        await client.put(token, "backups/other", b"x", condition=Condition(is_patch=True))


async def test_a_listing_shows_the_folders_that_may_be_listed_a_page_at_a_time(cluster, access):
    names = ["a/1", "a/2", "a/hidden/1", "a/hidden/2", "a/z/1", "b/1", "top"]
    for name in names:
        await cluster.put(name, b"x")
    token = await access.token_for({"a/metadata/*": "list", "a/metadata/hidden*": "deny"})
    seen, page = [], None
    while page is None or page.more:
        page = await cluster.client.page(token, after=seen[-1] if seen else "", limit=2)
        seen += [entry.name for entry in page.entries]
    assert seen == ["a/1", "a/2", "a/z/1"]
    page = await cluster.client.page(token, "a/", kv=True)
    assert [entry.name for entry in page.entries] == ["a/1", "a/2", "a/hidden/", "a/z/"]
    with pytest.raises(Forbidden):
        await cluster.client.page(token, "a/hidden/", kv=True)


async def test_a_child_with_policies_gets_no_more_than_its_parent(cluster, access):
    await cluster.put("app/key", b"value")
    await cluster.put("other/key", b"value")
    await access.policy("all", {"*": "read"})
    child = await access.child((await issue(cluster, read=["app/"]))[1], policies=["all"])
    assert await cluster.client.get(child, "app/key") == b"value"
    for token in (child, await access.child(policies=["default"])):
        with pytest.raises(Forbidden):
            await cluster.client.get(token, "other/key")
    with pytest.raises(BadRequest, match="subset"):
        await access.child(child, policies=["other"])
    with pytest.raises(Forbidden, match="`grant`"):
        await access.policy("mine", {"app/*": "read"}, await access.child(policies=["all"]))
