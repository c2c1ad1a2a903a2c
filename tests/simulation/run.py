"""One run, from its seed: storms of faults under load, and then the verdict."""

import asyncio
import gc
import logging
import warnings
from collections import Counter
from contextlib import contextmanager
from dataclasses import dataclass, replace
from unittest.mock import patch

from reknit_cluster.limits import Limits
from reknit_cluster.runtime import Background
from tests.simulation.churn import JOBS, LARGE, SMALL, Churn
from tests.simulation.clock import PROCESS, Loop
from tests.simulation.dice import Dice
from tests.simulation.faults import Faults
from tests.simulation.load import Load
from tests.simulation.verdict import Judge
from tests.simulation.world import Layout, World, random_layout

_WITH_OTHER = Layout(("default=shamir:n=5,need=3", "other=shamir:n=5,need=4"))
# Values of a kilobyte have several segments, and sweeps race with slow commits.
_SCALED_DOWN = Limits(segment_bytes=512, abandoned_s=4)
# Any block above the smallest takes the paths for large ones, and a repair has several chunks.
_LARGE_BLOCKS = replace(_SCALED_DOWN, small_bytes=300, chunk_bytes=1024)


class Failure(AssertionError):
    pass


@dataclass
class Result:
    """What a run that passed leaves behind: its trace, and counts of faults and operations."""

    trace: str
    """A digest of when each message arrived."""
    counts: Counter


def simulate(seed, *, verbose=False):
    replay = f"python -m tests.simulation --first {seed} --count 1 --verbose"
    dice = Dice(seed)
    limits = _LARGE_BLOCKS if dice.chance(0.5) else _SCALED_DOWN
    try:
        return Result(*_in_virtual_time(World(dice, random_layout(dice), limits), _run, verbose))
    except Failure as failure:
        raise Failure(f"seed {seed}: {failure}\nto replay it: {replay}") from failure.__cause__


def play(scenario, layout=_WITH_OTHER, seed=0, **limits):
    """Return the result of `scenario(world)`, which begins on a healthy cluster with no faults.

    `limits` are fields of `Limits` to change.
    """

    async def once_healthy(world):
        await asyncio.sleep(2)
        return await scenario(world)

    world = World(Dice(seed), layout, replace(_SCALED_DOWN, **limits))
    return _in_virtual_time(world, once_healthy, False)[1]


def _in_virtual_time(world, scenario, verbose):
    """Return the trace, and the scenario's result."""

    async def with_services():
        services = Background()
        for host in world.servers.values():
            services.start(world.supervise(host))
        return await scenario(world)

    loop = Loop()
    loop.set_exception_handler(lambda *_: None)  # Errors that matter reach `complaints`.
    with _listening(world, loop, verbose), _uncollected():
        try:
            result = loop.run_until_complete(with_services())
            if world.complaints:
                raise world.complaints[0]
        except Exception as error:
            cause = world.complaints[0] if world.complaints else error
            raise Failure(str(cause)) from cause
        finally:
            trace = world.trace.hexdigest(8)
            loop.run_until_complete(_stop(world))
            loop.close()
    return trace, result


async def _run(world):
    load = Load(world)
    faults, judge = Faults(world, load), Judge(world, load)
    for _ in range(world.dice.pick([1, 1, 1, 2])):
        load.stopping = False
        clients = asyncio.gather(*map(load.run, ("client-1", "client-2", "client-3")))
        await faults.storm(world.dice.between(2, 9))
        load.stopping = True
        faults.calm()
        await clients
        await judge.full_health_returns()
    if world.layout.coordinators > 1:
        await judge.a_standby_takes_over()
        faults.struck["takeover checked"] += 1
    if world.layout.move:
        await judge.a_move_takes_every_version()
        faults.struck["move checked"] += 1
    may_have_lost_commits = faults.struck["commits_at_stake"]
    if not may_have_lost_commits:
        await judge.each_name_is_linearizable()
    if not (may_have_lost_commits and faults.struck["old_catalog_backup"]):
        judge.no_number_is_used_twice()
    await judge.no_write_is_lost_or_brought_back(lost_and_found=may_have_lost_commits)
    if (dice := world.dice).chance(0.1) and world.layout.groups == 1:
        await judge.full_health_returns()
        size, prunes, in_order = dice.pick([SMALL, LARGE]), dice.chance(0.5), dice.chance(0.5)
        churn = Churn(world, size=size, prunes=prunes, in_order=in_order)
        await churn.finishes(kind := dice.pick(JOBS))
        faults.struck[f"{kind} under load"] += 1
    return (
        faults.struck
        + world.wires.counts
        + Counter(
            [f"{o.action} {o.outcome}" for o in load.history]
            + ["seconds"] * int(asyncio.get_running_loop().time())
        )
    )


async def _stop(world):
    for process in world.processes:
        process.kill()
    while tasks := asyncio.all_tasks() - {asyncio.current_task()}:
        for task in tasks:
            task.cancel()
        await asyncio.wait(tasks, timeout=1)


@contextmanager
def _uncollected():
    """The collector closes generators at moments that no seed controls."""
    gc.disable()
    try:
        yield
    finally:
        with warnings.catch_warnings(action="ignore"):
            gc.collect(0)
        gc.enable()


@contextmanager
def _listening(world, loop, verbose):
    """A traceback in the log of a live process fails the run."""

    class Listener(logging.Handler):
        def emit(self, record):
            if (process := PROCESS.get()) is None or process.alive:
                if record.exc_info:
                    world.complaints.append(record.exc_info[1])
                if verbose:
                    who = process.host.name if process else "*"
                    print(f"{loop.time():8.3f} {who}: {record.getMessage()}")

    root = logging.getLogger()
    with patch.object(root, "handlers", [Listener()]):
        level = root.level
        root.setLevel(logging.INFO if verbose else logging.WARNING)
        try:
            yield
        finally:
            root.setLevel(level)
