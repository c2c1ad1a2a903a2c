"""A running cluster grows by a group and sheds another, under load."""

import json
import os

import pytest

from tests.support import stored
from tests.support.clusters.processes import NODES, Up, reknit
from tests.support.load import Load
from tests.support.waiting import wait_for


@pytest.mark.slow
def test_three_of_five_becomes_four_of_seven_and_the_old_nodes_are_switched_off(tmp_path):
    def run(*arguments, status=0):
        result = reknit(*arguments, cwd=tmp_path)
        assert result.returncode == status, result.stderr
        return result.stderr if status else result.stdout

    with Up(tmp_path / ".reknit", "--profile", "ramp=ramp:n=5,need=3,hide=1") as up:
        values = up.store({"before": os.urandom(1_500_000)})
        values |= up.store({"wide/key": b"value"}, params={"profile": "ramp"})
        assert b"no other group" in run("group", "drain", "group-1", status=1)
        with Load("load", up.token, up.address) as load:
            run("group", "add", "--nodes", 7)
            wait_for(lambda: len((s := up.status())["nodes"]) == 12 and s["health"] == "healthy")
            assert b"hint: `reknit rewrite`" in run("group", "drain", "group-1", status=5)
            assert run("rewrite", "wide/", "--destroy-old") == b"1 rewritten\n"
            assert b"can be switched off" in run("group", "drain", "group-1")
            wait_for(lambda: not any(map(up.pid, NODES)), "the old nodes to be stopped")
            load.wait_for_more()
        assert not any(stored.share_digests(up.data(node)) for node in NODES)
        up.assert_holds(values | load.values)
        (group,) = json.loads(run("group", "list", "--json"))["groups"]
        assert (group["name"], group["profiles"]) == ("group-2", {"default": "shamir:n=7,need=4"})
        assert up.drill("corrupt", "node-9")["state"] == "succeeded"
    assert not stored.files_holding(up.root, b"Traceback")

    run("recover", "--out", "out", *(up.data(f"node-{number}") for number in (6, 8, 10, 12)))
    assert (tmp_path / "out" / "before").read_bytes() == values["before"]
