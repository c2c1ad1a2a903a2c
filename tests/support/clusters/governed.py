"""Governed clusters: one inside the test's process, and one of processes that share no folder."""

import json
import shutil

from reknit_cli.governing import deciding
from reknit_cli.governing.connection import Connection
from reknit_cli.local.cluster_folder import services
from reknit_cli.local.local_cluster import free_port
from reknit_cluster.auth.credentials import Credentials
from reknit_cluster.model.identity import Role
from tests.support.clusters.embedded import Embedded
from tests.support.clusters.processes import NODES, REKNIT, Hosts, reknit
from tests.support.governance import Founding
from tests.support.waiting import eventually

OPERATORS = ("alice", "bob", "carol")


class Governed(Embedded):
    """An embedded cluster that the operators of `founding` govern."""

    def _found(self, profiles, _drills):
        self.founding = Founding(self.folder.root, profiles)
        self.manifest, self.token = self.founding.manifest, self.founding.token

    def connected(self, operator=None):
        credentials = Credentials((operator or self.founding.alice).path, Role.CLIENT)
        return Connection.open(credentials, self.addresses["coordinator"])

    async def decide(self, proposal):
        """Have two operators approve a manifest, and apply it."""
        chain = self.founding.agreed(proposal)
        async with self.connected() as connection:
            missed = await deciding.apply_manifest(chain, connection)
        self.founding.chain, self.manifest = self.founding.alice.keep(chain), chain.manifest
        self.identities |= {service.name: service for service in services(self.manifest)}
        self.client.cluster.credentials.adopt(chain.to_bytes().decode())
        return missed

    def held_by(self, name):
        return json.loads((self.folder.credentials(name) / "manifest.json").read_text())[
            "manifests"
        ]

    async def until_all_hold(self, number, *names):
        await eventually(lambda: all(len(self.held_by(name)) == number for name in names))


class Operated:
    """The operators' side of a cluster of processes. Each step is a command that a user types."""

    def command(self, *arguments, status=0, **settings):
        """Return the output, or the errors if the command should fail."""
        usual = {"REKNIT_PASSPHRASE": "correct horse", "REKNIT_ADDR": self.address}
        result = reknit(
            *arguments, cwd=self.root, **usual | {"REKNIT_TOKEN": self.token} | settings
        )
        assert result.returncode == status, (arguments, result.stderr.decode())
        assert b"Traceback" not in result.stderr, result.stderr.decode()
        return (result.stderr if status else result.stdout).decode()

    def approve(self, which, *operators):
        """Return what the last operator was shown, as JSON."""
        is_running = self.token
        where = ("--coordinator", self.reached_at("coordinator")) if is_running else ()
        for name in operators or OPERATORS[:2]:
            shown = self.command("approve", which, "--as", name, "--yes", "--json", *where)
        return json.loads(shown)

    def decide(self, *change, by=OPERATORS[:2]):
        """Propose, approve and apply by way of a file. Returns the file, and what was shown."""
        file = f"mail/{len(list(self.root.glob('mail/*')))}.json"
        mine = ("--as", by[0], "--coordinator", self.reached_at("coordinator"))
        self.command("propose", *change, *mine, "--out", file)
        shown = self.approve(file, *by)
        self.applied = self.command("apply", file, *mine)
        return file, shown

    def granted(self, *rights, by=OPERATORS[:2]):
        self.decide("grant", "--subject", by[0], *rights, by=by)
        assert len(self.applied.splitlines()) == 1
        return self.applied.strip()

    def make_key(self, name):
        """Make a service's key in its folder, and return a copy of the public file."""
        self.command(name.split("-")[0], "init", name, "--credentials", f"{name}/credentials")
        (self.root / "mail").mkdir(exist_ok=True)
        return shutil.copy(
            self.root / name / "credentials/join.json", self.root / f"mail/{name}.join"
        )

    def make_operators(self, *names):
        for name in names:
            self.command("operator", "new", name, "--out", name)
        return [f"{name}/operator.pub" for name in names]

    def join(self, name, file, shown):
        folder = f"{name}/credentials"
        self.command("join", file, "--credentials", folder, "--fingerprint", shown["fingerprint"])


class Strangers(Operated, Hosts):
    """Three operators found a cluster with a threshold of 2. No command is given two folders."""

    def __init__(self, root):
        self.root, self.processes, self.proxies, self._ports = root, {}, {}, {}
        self.programs = {}
        for name in ("coordinator", "gateway", *NODES):
            self.add_host(name)
        self.address, self.token = f"http://127.0.0.1:{self._ports['gateway']}", ""
        files = [*self.make_operators(*OPERATORS), *map(self.make_key, self._ports)]
        self.command("found", "--threshold", 2, "--out", "founding.json", *files)
        shown = self.approve("founding.json", *OPERATORS)
        for name in self._ports:
            self.join(name, "founding.json", shown)
        everything = ("--read", "", "--write", "", "--admin", "", "--ttl", "30d")
        self.connect(self.address, self.granted(*everything, "--manifest", "founding.json"))

    def add_host(self, name):
        self._ports[name], self.programs[name] = free_port(*self._ports.values()), REKNIT

    def lose_host(self, name):
        self.kill(name)
        shutil.rmtree(self.root / name)
