"""The faults of one storm. Faults that destroy shares all strike one node, the storm's victim.

A write is on `need + 1` nodes, so that is as much as the cluster promises to survive.
"""

import asyncio
import logging
from collections import Counter

from reknit_cluster.limits import LEASE_S
from reknit_cluster.model.manifest import write_quorum
from tests.simulation.catalog_server import CATALOG
from tests.simulation.disk import ROOMY
from tests.simulation.world import INDEX

log = logging.getLogger(__name__)


class Faults:
    """Strikes at random. Each `fault_` method is one kind, and returns False if it held off."""

    def __init__(self, world, load):
        self.struck = Counter()
        self._world, self._load, self._dice = world, load, world.dice
        self._hosts = list(world.servers.values())
        self._backups = {}
        self._may_lose_commits = world.dice.chance(0.25)
        kinds = [kind for kind in dir(self) if kind.startswith("fault_")]
        # Each run leaves some kinds out, so that the others go deeper.
        self._kinds = world.dice.some(kinds, 0.6) or kinds

    async def storm(self, seconds):
        loop, dice = asyncio.get_running_loop(), self._dice
        self._victim, end = dice.pick(self._world.nodes), loop.time() + seconds
        while loop.time() < end:
            await asyncio.sleep(dice.between(0, 1.2))
            kind = dice.pick(self._kinds)
            if getattr(self, kind)() is not False:
                log.info("%s (the victim is %s)", kind, self._victim.name)
                self.struck[kind.removeprefix("fault_")] += 1

    def calm(self):
        wires = self._world.wires
        wires.cut.clear()
        wires.loss = wires.lag = 0
        self._load.on_acknowledged = None
        for host in (*self._hosts, *self._world.clients.values()):
            host.drive.room, host.drive.fuse = ROOMY, None
            host.skew_s, host.slowness, host.down_until = 0, 1, 0

    def fault_crash(self, host=None):
        host = host or self._dice.pick(self._hosts)
        self._world.kill(host, power=self._dice.chance(0.5), for_s=self._a_while())

    def fault_crash_in_mid_write(self):
        host, steps = self._dice.pick(self._hosts), iter(range(int(self._dice.between(0, 12))))
        host.drive.fuse = lambda: next(steps, None) is None and self.fault_crash(host)

    def fault_blackout(self):
        self._load.on_acknowledged = None
        for host in self._hosts:
            self._world.kill(host, power=True, for_s=self._dice.between(0, 1))

    def fault_blackout_on_acknowledgement(self):
        self._load.on_acknowledged = lambda _: self.fault_blackout()

    def fault_client_crash(self):
        client = self._dice.pick(list(self._world.clients.values()))
        host = self._dice.pick(self._world.nodes)  # The crash comes while this node writes.

        def fuse():
            host.drive.fuse = None
            self._world.kill(client)

        host.drive.fuse = fuse

    def fault_partition(self):
        names = [*self._world.servers, *self._world.clients]
        side = self._dice.some(names, 0.2) or [self._dice.pick(names)]
        far = self._dice.some([n for n in names if n not in side], self._dice.pick([1, 1, 0.4]))
        cut = {(near, other) for near in side for other in far}
        if self._dice.chance(0.7):
            cut |= {route[::-1] for route in cut}
        self._world.wires.cut |= cut
        self._later(self._world.wires.cut.difference_update, cut)

    def fault_scheduler_lost(self):
        """The scheduler crashes or is cut off from the catalog, for about a lease or longer."""
        world, dice = self._world, self._dice
        if not (host := world.scheduler()):
            return False
        for_s = dice.between(0.8, 2.5) * LEASE_S
        if dice.chance(0.4):
            return world.kill(host, power=dice.chance(0.5), for_s=for_s)
        far = [world.catalog.name, *dice.some([*world.servers, *world.clients], 0.3)]
        cut = {route for other in far for route in ((host.name, other), (other, host.name))}
        world.wires.cut |= cut
        return asyncio.get_running_loop().call_later(for_s, world.wires.cut.difference_update, cut)

    def fault_lost_messages(self):
        self._for_a_while(self._world.wires, "loss", self._dice.between(0, 0.1), 0)

    def fault_delayed_messages(self):
        self._for_a_while(self._world.wires, "lag", self._dice.between(0, 0.2), 0)

    def fault_slow_disk(self):
        self._for_a_while(self._dice.pick(self._hosts), "slowness", 1000, 1)

    def fault_full_disk(self):
        drive = self._dice.pick(self._hosts).drive
        self._for_a_while(drive, "room", int(self._dice.between(0, 8000)), ROOMY)
        if self._dice.chance(0.5):  # Something else takes the reserve's room too.
            asyncio.get_running_loop().call_later(
                0.6, lambda: drive.room < ROOMY / 2 and setattr(drive, "room", 0)
            )

    def fault_clock_skew(self):
        host = self._dice.pick([*self._hosts, *self._world.clients.values()])
        reach_s = self._dice.pick([100, 100, 90 * 86400])
        self._for_a_while(host, "skew_s", self._dice.between(-reach_s, reach_s), 0)

    def fault_wipe(self):
        self._replace_files(self._victim, {})

    def fault_rot(self):
        drive = self._victim.drive
        paths = [path for path in drive.files if path.startswith("store/shares/")]
        for file in (drive.files[path] for path in self._dice.some(paths)):
            file.content = self._spoilt(file.content)
            file.size = file.synced = len(file.content)
        for key, body in self._dice.some(drive.query(INDEX, "SELECT key, body FROM shares")):
            if body:
                update = "UPDATE shares SET body = ? WHERE key = ?"
                drive.files[INDEX].database.execute(update, (self._spoilt(body), key))

    def fault_ruined_index(self):
        self._ruin(self._victim, INDEX)

    def fault_copied_folder(self):
        source = self._dice.pick([node for node in self._world.nodes if node is not self._victim])
        self._replace_files(self._victim, source.drive.copy())

    def fault_old_node_backup(self):
        return self._back_up_or_restore(self._victim)

    def fault_lost_catalog(self):
        if not self._catalog_may_go():
            return False
        host = self._world.catalog
        if host in self._world.coordinators and self._dice.chance(0.3):
            return self._ruin(host, CATALOG)
        return self._replace_files(host, {})

    def fault_lost_catalog_on_acknowledgement(self):
        action = self._dice.pick(["put", "destroy", "destroy"])

        def strike(operation):
            if operation.action == action:
                self._load.on_acknowledged = None
                self.fault_lost_catalog()

        self._load.on_acknowledged = strike

    def fault_old_catalog_backup(self):
        host = self._world.catalog
        is_first = host.name not in self._backups
        return (is_first or self._catalog_may_go()) and self._back_up_or_restore(host)

    def _catalog_may_go(self):
        """Most runs wait until the nodes have every record, and so may not lose any order."""
        world = self._world
        cursors = world.query_catalog("SELECT term, sequence FROM catalog")
        quorum = max(write_quorum(world.manifest.profile(name)) for name in world.manifest.profiles)
        query = "SELECT term, sequence FROM store"
        if cursors and all(
            sum(node.drive.query(INDEX, query) == cursors for node in world.nodes_of(group))
            >= quorum
            for group in world.manifest.groups
        ):
            return True
        self.struck["commits_at_stake"] += self._may_lose_commits
        return self._may_lose_commits

    def _back_up_or_restore(self, host):
        if host.name not in self._backups:
            self._backups[host.name] = host.drive.copy()
            return False
        return self._replace_files(host, self._backups.pop(host.name))

    def _replace_files(self, host, files):
        self._world.kill(host, for_s=self._a_while())
        host.drive.files = files

    def _ruin(self, host, path):
        self._world.kill(host, for_s=self._a_while())
        if (file := host.drive.files.get(path)) and (image := file.image()):
            start = self._dice.pick([0, 4096])
            file.load(image[:start] + self._dice.bytes(len(image) - start))

    def _spoilt(self, content):
        at = int(self._dice.between(0, len(content)))
        rest = bytes([content[at] ^ 1]) + content[at + 1 :] if content else b""
        return content[:at] + (rest if self._dice.chance(0.7) else b"")

    def _a_while(self):
        return self._dice.between(0, self._dice.pick([0.5, 2, 8]))

    def _later(self, undo, *arguments):
        asyncio.get_running_loop().call_later(self._a_while(), undo, *arguments)

    def _for_a_while(self, owner, attribute, value, usual):
        setattr(owner, attribute, value)
        self._later(setattr, owner, attribute, usual)
