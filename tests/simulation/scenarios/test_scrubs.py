"""A scrub reports only what it checked, and what it skipped is checked later."""

import asyncio
import json

import pytest

from reknit._gateway.rest.cluster_json import job_json
from reknit_cli.display import job_display
from reknit_cluster import limits
from reknit_cluster.errors import Refused
from reknit_node.plans.attempt import Attempt
from tests.simulation.run import play

FOR_GOOD = float("inf")


class Scene:
    """Three secrets whose shares are files, so that only a scrub or a read finds rot in them."""

    def __init__(self, world):
        self.world, self.client, self.token = world, world.new_client("admin"), world.token

    async def fill(self):
        for name in ("app/a", "app/b", "other"):
            await self.client.put(self.token, name, bytes(1200))
        return self

    async def stop(self, *names):
        for name in names:
            self.world.kill(self.world.servers[name], for_s=FOR_GOOD)
        await asyncio.sleep(5)

    async def start(self, *names):
        for name in names:
            self.world.servers[name].down_until = 0
        await asyncio.sleep(10)

    def rot(self, name):
        files = self.world.servers[name].drive.files
        file = files[min(path for path in files if path.startswith("store/shares/"))]
        file.content = file.content[:-1] + bytes([file.content[-1] ^ 1])

    async def scrub(self, prefix=""):
        job = await self.client.begin_upkeep(self.token, "scrub", prefix)
        while job.state == "running":
            await asyncio.sleep(0.5)
            (job,) = await self.client.jobs(self.token, job.id)
        return job

    async def scrubs(self):
        """Oldest first."""
        return [job for job in await self.client.jobs(self.token) if job.kind == "scrub"][::-1]

    async def last_finished_at(self):
        return (await self.client.status(self.token)).upkeep["scrub"].finished_at

    async def warnings(self):
        return " ".join((await self.client.status(self.token)).warnings)


def report(job):
    return json.loads(job.report_json)


def test_a_scrub_names_the_node_that_it_skipped_and_is_finished_when_that_is_back(capsys):
    async def story(world):
        scene = await Scene(world).fill()
        await scene.stop("node-2")
        scene.rot("node-2")
        first = await scene.scrub()
        assert (first.state, report(first)["skipped"]) == ("failed", {"node-2": 3})
        assert first.error.startswith("node-2 was down, so 3 of the shares were not checked")
        await scene.stop("coordinator")
        await scene.start("coordinator")
        assert not await scene.last_finished_at()
        assert "a scrub skipped the shares on node-2" in await scene.warnings()

        await scene.start("node-2")
        _, second = await scene.scrubs()
        assert (second.state, report(second)["finishes"]) == ("succeeded", first.id)
        status = await scene.client.status(scene.token)
        assert (status.health, list(status.warnings)) == ("healthy", [])
        assert status.upkeep["scrub"].due_at == first.started_at + 7 * limits.DAY_S
        await scene.stop("coordinator")
        await scene.start("coordinator")
        assert len(await scene.scrubs()) == 2
        return first, second

    for job in play(story):
        job_display.show_job(job_json(job))
    shown = " ".join(capsys.readouterr().out.split())
    assert "shares not checked on node-2 3" in shown
    assert "damaged shares 1" in shown
    assert "bad shares on node-2 1" in shown


@pytest.mark.simulation
@pytest.mark.parametrize("others", [["node-3"], ["node-3", "node-4"]])
def test_each_node_is_checked_as_it_returns_and_the_date_waits_for_the_last(others):
    async def story(world):
        scene = await Scene(world).fill()
        await scene.stop("node-2", *others)
        assert list(report(await scene.scrub())["skipped"]) == ["node-2", *others]
        scene.rot("node-3")
        await scene.start(*others)
        last = report((await scene.scrubs())[-1])
        assert (last["skipped"], await scene.last_finished_at()) == ({"node-2": 3}, 0)
        assert sum(report(job)["found_damaged"] for job in await scene.scrubs()) == 1
        await scene.start("node-2")
        assert await scene.last_finished_at()

    play(story)


@pytest.mark.simulation
def test_the_rest_of_a_prefix_is_checked_too_and_sets_no_date():
    async def story(world):
        scene = await Scene(world).fill()
        await scene.stop("node-2")
        for _ in range(2):  # The second takes the place of the first.
            assert report(await scene.scrub("app/"))["skipped"] == {"node-2": 2}
        await scene.start("node-2")
        _, _, last = await scene.scrubs()
        assert (last.state, last.done, await scene.last_finished_at()) == ("succeeded", 2, 0)

    play(story)


@pytest.mark.simulation
def test_while_a_node_stays_down_the_others_are_scrubbed_once_a_week():
    async def story(world):
        scene = await Scene(world).fill()
        await scene.stop("node-2")
        for week in (1, 2):
            for host in (*world.servers.values(), *world.clients.values()):
                host.skew_s = week * 7.1 * limits.DAY_S
            await asyncio.sleep(300)
            assert [job.state for job in await scene.scrubs()] == ["failed"] * week

    play(story)


@pytest.mark.simulation
def test_a_node_that_refuses_checks_is_tried_again_after_a_pause(monkeypatch):
    check_shares = Attempt.check_shares

    async def refuse(attempt, recent):
        if attempt._me.name == "node-1":
            raise Refused("injected")
        await check_shares(attempt, recent)

    async def story(world):
        scene = await Scene(world).fill()
        monkeypatch.setattr(Attempt, "check_shares", refuse)
        assert "node-1 was left out (injected)" in (await scene.scrub()).error
        await asyncio.sleep(100)
        assert (len(await scene.scrubs()), await scene.last_finished_at()) == (2, 0)
        monkeypatch.undo()
        await asyncio.sleep(250)
        assert await scene.last_finished_at()

    play(story)


@pytest.mark.simulation
def test_a_restart_in_the_middle_of_a_scrub_forgets_nothing_that_it_skipped():

    async def story(world):
        scene = await Scene(world).fill()
        await scene.stop("node-2")
        await scene.client.begin_upkeep(scene.token, "scrub")
        while not (await scene.scrubs())[0].report_json:
            await asyncio.sleep(0.2)
        await asyncio.sleep(limits.SAVE_JOBS_S + 0.1)
        await scene.stop("coordinator")
        await scene.start("node-2", "coordinator")
        await asyncio.sleep(30)
        first, second = await scene.scrubs()
        assert (first.state, report(first)["skipped"]) == ("failed", {"node-2": 1})
        assert (second.state, second.done) == ("succeeded", 1)

    play(story, page_rows=1, upkeep_bytes_per_s=300)  # Some seconds for each version.
