"""Verified erasure and revocation, through the real command and gateway."""

import json

import pytest

from reknit_cluster.model import token_ids
from tests.support import stored
from tests.support.clusters.processes import NODES, reknit
from tests.support.waiting import wait_for

pytestmark = pytest.mark.slow


@pytest.fixture
def run(hosts):
    def run(*arguments, status=0, token=hosts.token, **options):
        """Returns the command's output, and the lines of its errors."""
        result = reknit(*arguments, REKNIT_ADDR=hosts.address, REKNIT_TOKEN=token, **options)
        assert result.returncode == status, result.stderr
        return result.stdout.decode(), result.stderr.decode().splitlines()

    return run


def holders(hosts, name):
    return [node for node in NODES if stored.shares_named(hosts.data(node), name)]


def store_everywhere(hosts, name):
    """A node that has just started may miss a put, and is then repaired."""
    hosts.store({name: b"value"})
    wait_for(lambda: holders(hosts, name) == NODES, "every node to have a share")
    hosts.wait_healthy()


def new_token(hosts, parent=None, **rights):
    headers = {"Authorization": f"Bearer {parent or hosts.token}"}
    response = hosts.http.post("/api/v1/tokens", json=rights, headers=headers)
    assert response.status_code == 201, response.text
    return response.json()


def is_live(hosts, token):
    response = hosts.get("app/absent", headers={"Authorization": f"Bearer {token['token']}"})
    assert response.status_code in (401, 404)
    return response.status_code == 404


def test_every_node_confirms_a_refresh_and_that_nothing_is_left_over(hosts, run):
    store_everywhere(hosts, "fresh/a")
    before = {node: stored.shares_named(hosts.data(node), "fresh/a") for node in NODES}
    output, errors = run("refresh", "fresh/", "--json")
    assert json.loads(output)["state"] == "succeeded"
    assert errors == ["5 nodes confirm that the shares from before the refresh are erased."]
    for node, old in before.items():
        assert old.keys().isdisjoint(stored.shares_named(hosts.data(node), "fresh/a"))
    hosts.assert_holds({"fresh/a": b"value"})

    output, errors = run("status", "--verify")
    assert "healthy" in output
    assert errors == ["5 nodes confirm that no share is left that should have been erased."]
    verdict = json.loads(run("status", "--verify", "--json")[0])["verification"]
    assert verdict == {"confirmed_by": NODES, "problems": [], "warnings": []}
    assert run("refresh", "fresh/", "--no-verify", "--json")[1] == []


def test_every_node_confirms_a_destroy_to_a_token_that_may_only_write(hosts, run):
    confirmed = ["5 nodes confirm that the shares are erased."]
    writer = new_token(hosts, write=["gone/"])["token"]
    for name in ("gone/a", "gone/a", "gone/b"):
        store_everywhere(hosts, name)
    outcome = run("rm", "--destroy", "gone/a", "--version", 1, token=writer)
    assert outcome == ("destroyed version 1 of gone/a\n", confirmed)
    hosts.assert_holds({"gone/a": b"value"})
    outcome = run("rm", "--destroy", "gone/a", token=writer)
    assert outcome == ("destroyed every version of gone/a\n", confirmed)
    assert holders(hosts, "gone/a") == []
    outcome = run("rm", "--destroy", "gone/b", "--no-verify", token=writer)
    assert outcome == ("destroyed every version of gone/b\n", [])
    run("status", "--verify", token=writer, status=1)  # It may not list what the nodes hold.


def test_a_node_that_is_down_is_named_and_erases_its_share_when_it_is_back(hosts, run):
    for name in ("away/a", "away/b"):
        store_everywhere(hosts, name)
    hosts.kill("node-5")
    hosts.wait_down("node-5")
    warning, verdict = run("rm", "--destroy", "away/a")[1]
    assert warning.startswith("warning: node-5 was not checked: ")
    assert verdict == "4 nodes confirm that the shares are erased."
    assert holders(hosts, "away/a") == ["node-5"]
    output, _ = run("status", "--verify", "--json")
    assert json.loads(output)["verification"]["confirmed_by"] == NODES[:4]
    assert run("rm", "--destroy", "away/b", "--no-verify")[1] == []

    hosts.kill("node-3", "node-4")
    hosts.wait_down("node-3", "node-4", "node-5")
    _, errors = run("status", "--verify", status=1)
    assert errors[-2].endswith("only 2 of the 5 nodes of group-1 answered")

    hosts.restore()
    wait_for(lambda: not holders(hosts, "away/"), "the nodes that were down to erase their shares")
    assert run("rm", "--destroy", "away/a")[1] == ["5 nodes confirm that the shares are erased."]


def test_a_share_that_outlives_its_destroy_fails_the_verification(hosts, run):
    store_everywhere(hosts, "kept")
    data = hosts.data("node-2")
    (row,) = stored.query(data, "SELECT * FROM shares WHERE instr(label, ?)", b"kept")
    run("rm", "--destroy", "kept")
    stored.query(data, f"INSERT INTO shares VALUES ({', '.join('?' * len(row))})", *row)
    try:
        output, errors = run("status", "--verify", "--json", status=1)
        assert "node-2 holds a share that the catalog calls destroyed ('kept')" in errors[-2]
        assert "node-2" not in json.loads(output)["verification"]["confirmed_by"]
    finally:
        stored.query(data, "DELETE FROM shares WHERE instr(label, ?)", b"kept")


def test_a_token_revokes_itself_and_those_that_came_from_it(hosts, run):
    own, other = new_token(hosts, read=["app/"]), new_token(hosts, read=["app/"])
    child = new_token(hosts, own["token"], read=["app/"])
    run("token", "revoke", other["id"], token=own["token"], status=4)
    output, errors = run("token", "revoke", "self", token=own["token"])
    assert output == f"revoked {own['id']}\n"
    assert errors[0] == "These tokens will die with it:"
    assert errors[2].startswith(child["id"])
    assert errors[3:] == [
        "1 listed token died with it, as did any that came from it and is not listed."
    ]
    assert [is_live(hosts, token) for token in (own, child, other)] == [False, False, True]


def test_whoever_holds_a_token_revokes_it_from_stdin(hosts, run):
    found = new_token(hosts, read=["app/"])
    output, errors = run("token", "revoke", "-", stdin=f"{found['token']}\n".encode(), token="")
    assert output == f"revoked {found['id']}\n"
    assert not any(found["token"] in line for line in errors)
    assert not is_live(hosts, found)
    assert run("token", "revoke", "-", status=2)[1][0] == "error: there is no token on stdin"


def test_a_revocation_in_json_names_the_node_that_has_not_confirmed_it(hosts, run):
    token = new_token(hosts, read=["app/"])
    new_token(hosts, token["token"], read=["app/"])
    hosts.kill("node-5")
    hosts.wait_down("node-5")
    output, errors = run("token", "revoke", token["id"], "--json")
    outcome = json.loads(output)
    assert (list(outcome.pop("unconfirmed")), errors) == (["node-5"], [])
    assert outcome == {"id": token["id"], "listed": True, "descendants": 1}
    assert not is_live(hosts, token)
    hosts.restore()
    copy = hosts.data("node-5") / "revoked"
    wait_for(
        lambda: copy.exists() and token["id"] in map(token_ids.plain, copy.read_text().split()),
        "node-5 to hear of it",
    )
