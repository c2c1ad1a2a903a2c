"""A cluster's folder: the admin's keys, and a folder for each service."""

import os
import re
import secrets
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from reknit_cli.local import event_loop
from reknit_cli.local.profiles import (
    audited,
    for_new_group,
    new_among,
    parse_profiles,
    specs_to_add,
    with_default,
)
from reknit_cli.local.signing_group import require_statements_survive
from reknit_cluster.auth import credentials, key_files
from reknit_cluster.auth.authority import Authority
from reknit_cluster.auth.credentials import Credentials
from reknit_cluster.auth.revocations import Revocations
from reknit_cluster.disk.files import owning, read_file, write_file
from reknit_cluster.errors import Refused, SetupError
from reknit_cluster.governance.certificates import NAME
from reknit_cluster.governance.chain import Chain, is_chain
from reknit_cluster.model.identity import Identity, Role
from reknit_cluster.model.manifest import DEFAULT_PROFILE, SIGNED_FORMAT, Manifest
from reknit_coding.schemes.scheme import Scheme

if TYPE_CHECKING:
    from reknit import Client
    from reknit_cli.local.latest_manifest import ManifestCopy, Replies

COORDINATOR, GATEWAY = "coordinator", "gateway"


class Topology(NamedTuple):
    """How many coordinators, gateways and groups of nodes a cluster has."""

    coordinators: int = 1
    gateways: int = 1
    groups: int | None = None
    """None means the groups that an existing cluster has, or one group in a new cluster."""


_SMALLEST = Topology()


class ClusterFolder:
    """The folder that `reknit init` creates, and the admin's changes to the cluster in that folder.

    A change locks the admin's keys, catches up with the cluster's latest manifest, and signs the
    next one. The caller then sends that manifest to the running services.
    """

    def __init__(self, root: Path, coordinator: str | None = None) -> None:
        """With `coordinator`, the running cluster is asked for its manifest before any change."""
        self.root, self.coordinator = root, coordinator
        self.replies: Replies | None = None
        """What the running services answered when they were last asked for their manifests."""
        self.admin = root / "admin"
        self.token_file = self.admin / "admin.token"
        self.coordinator_address = root / COORDINATOR / "address"
        self.client_env = root / "client.env"
        self.catalog_url = root / "catalog.url"
        self.metrics = root / "metrics"
        self.operators = root / "operators"

    def credentials(self, service: str) -> Path:
        return self.root / service / "credentials"

    def data(self, service: str) -> Path:
        return self.root / service / "data"

    def metrics_target(self, service: str) -> Path:
        return self.metrics / f"{service}.json"

    def prepare(
        self,
        nodes: int | None,
        profiles: Sequence[str],
        drills: bool | None,
        topology: Topology = _SMALLEST,
    ) -> Manifest:
        """Create the cluster, or check that the existing one matches and add any new profiles."""
        schemes = parse_profiles(profiles)
        manifest = self.manifest()
        if manifest:
            self._require_same(manifest, nodes, drills, topology.groups)
            if new_among(schemes, manifest):
                manifest = self.add_profiles(schemes).manifest
        else:
            if used := next(self.root.glob("*/data/*"), None):
                raise SetupError(f"{used.parent} holds a cluster's data, but its keys are not here")
            nodes, schemes = with_default(nodes, schemes)
            specs, groups = audited(schemes, nodes), topology.groups or 1
            manifest = Authority.create(
                self.admin, nodes, specs, drills=drills is not False, groups=groups
            ).manifest
        self.issue_missing(topology)
        return manifest

    def add_profiles(self, schemes: Mapping[str, Scheme], *, allow_weak: bool = False) -> Authority:
        """Sign a manifest that adds these profiles.

        A profile can never be removed, so one that weakens the cluster needs `allow_weak`.
        """
        with self._at_latest_manifest() as authority:
            if specs := specs_to_add(authority.manifest, schemes, allow_weak=allow_weak):
                require_statements_survive(authority, self.coordinator, specs.values())
                authority.add_profiles(specs)
        return authority

    def add_group(self, nodes: int | None, schemes: dict[str, Scheme]) -> tuple[Authority, str]:
        """Add a group of nodes, and return the authority and the group's name.

        The group gets `schemes`, and every existing profile that has a scheme for its number of
        nodes.
        """
        with self._at_latest_manifest() as authority:
            manifest = authority.manifest
            size = nodes or (None if schemes else len(list(manifest.groups.values())[-1]))
            size, specs = for_new_group(manifest, size, schemes)
            require_statements_survive(authority, self.coordinator, specs.values())
            group = authority.add_group(size, specs)
            for node in authority.manifest.groups[group]:
                self._issue(authority, node)
        return authority, group

    def begin_draining(self, group: str, to: str | None, profile: str) -> tuple[Authority, str]:
        """Close a group to new versions, and return the group that its versions should move to.

        That destination is "" if the group is retired already.
        """
        with self._at_latest_manifest() as authority:
            manifest = authority.manifest
            if group in manifest.retired:
                return authority, ""
            manifest.schemes_of(group)
            others = [g for g in manifest.groups if g != group and g not in manifest.draining]
            if not others:
                raise SetupError(f"{group} has no other group to drain into: `reknit group add`")
            if (destination := to or (others[0] if len(others) == 1 else "")) not in others:
                raise SetupError(f"give --to, with one of {', '.join(others)}")
            manifest.profile(profile or DEFAULT_PROFILE, destination)
            if group not in manifest.draining:
                authority.begin_draining(group)
        return authority, destination

    def retire_group(self, group: str) -> Authority:
        with self._at_latest_manifest() as authority:
            if group in authority.manifest.groups:
                authority.retire_group(group)
        return authority

    def admin_client(self) -> "Client":
        """Return a client with this cluster's admin token, which another cluster would refuse."""
        from reknit import Client
        from reknit._settings import read_client_env

        address = os.environ.get("REKNIT_ADDR")
        if not address and self.client_env.exists():
            address = read_client_env(self.client_env).get("REKNIT_ADDR")
        token = read_file(self.token_file, "the admin token").decode(errors="replace")
        return Client(address, token)

    def replace_node(self, name: str) -> Authority:
        with self._at_latest_manifest() as authority:
            if name not in authority.manifest.members:
                raise SetupError(
                    f"there is no node {name[:64]!r}: try {', '.join(authority.manifest.members)}"
                )
            authority.replace_node(name)
            self._issue(authority, authority.manifest.members[name].identity)
        return authority

    def add_client(self, name: str, folder: Path) -> None:
        """Issue the credentials with which a direct client connects. It still needs a token."""
        if not NAME.fullmatch(name):
            raise SetupError("a client's name is up to 32 of a-z, 0-9 and inner dashes")
        if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
            raise SetupError(f"{folder} exists and is not an empty folder: use another --out")
        with self._at_latest_manifest() as authority:
            identity = Identity(authority.manifest.cluster, Role.CLIENT, name, secrets.token_hex(4))
            authority.issue_credentials(identity, folder)

    def renew(self) -> list[Path]:
        """Renew the certificate of each service whose folder is here, and return their paths."""
        with self._at_latest_manifest() as authority:
            present = [
                identity
                for identity in self.local_services(authority.manifest)
                if identity.role is not Role.NODE
                or self._credentials_of(identity).identity == identity
            ]
            for identity in present:
                authority.renew(identity, self.credentials(identity.name))
        return [self.credentials(identity.name) / key_files.CERTIFICATE for identity in present]

    def upgrade(self, require_ready: "Callable[[Replies | None], None]") -> Authority:
        """Sign a manifest that switches clients to the newest format, unless one already does."""
        with self._at_latest_manifest() as authority:
            if authority.manifest.payload_format < SIGNED_FORMAT:
                require_ready(self.replies)
                authority.upgrade()
        return authority

    def sync_manifest(self) -> Authority:
        """Bring the admin's folder up to the cluster's latest manifest, and sign nothing."""
        with self._at_latest_manifest() as authority:
            return authority

    def pull(self) -> Authority:
        """Adopt the running cluster's manifest, and drop any change that only this folder has."""
        from reknit_cli.local.latest_manifest import latest_among

        with self._with_admin_keys() as authority:
            held = self._service_manifests(authority)
            if not held:
                raise SetupError("no service has said which manifest it holds")
            authority.keep(latest_among(held, next(iter(held.values()))).document)
            for identity in self.local_services(authority.manifest):
                if not authority.manifest.extends(self._credentials_of(identity).manifest):
                    path = self.credentials(identity.name) / credentials.MANIFEST
                    write_file(path, authority.signed_manifest)
        return self.sync_manifest()

    @contextmanager
    def _at_latest_manifest(self) -> Iterator[Authority]:
        """Lock the admin's keys, catch up with the latest manifest, and yield the authority.

        After the block, each credentials folder here gets the authority's manifest.
        """
        from reknit_cli.local.latest_manifest import catch_up

        with self._with_admin_keys() as authority:
            here = self._local_manifests(authority).values()
            catch_up(authority, self._service_manifests(authority), here)
            yield authority
            for identity in self.local_services(authority.manifest):
                with suppress(Refused):  # If a running service refuses too, the rollout reports it.
                    self._credentials_of(identity).adopt(authority.signed_manifest.decode())

    @contextmanager
    def _with_admin_keys(self) -> Iterator[Authority]:
        if self._governed_manifest():
            raise SetupError(
                f"the cluster in {self.root} is governed: only its operators can change it",
                hint="`reknit propose --help` lists the changes that operators can agree on",
            )
        if not (self.admin / credentials.MANIFEST).exists():
            raise SetupError(f"this takes the admin's keys, which are not in {self.admin}")
        with owning(self.admin):
            yield Authority(self.admin)

    def _service_manifests(self, authority: Authority) -> "dict[str, ManifestCopy]":
        """Return each service's manifest: by a call or, with no coordinator, from its folder."""
        from reknit_cli.local.latest_manifest import poll_services

        if self.coordinator is None:
            return self._local_manifests(authority)
        self.replies = event_loop.run(poll_services(authority, self.coordinator))
        return self.replies.held

    def _local_manifests(self, authority: Authority) -> "dict[str, ManifestCopy]":
        """Return the manifest in each service's credentials folder."""
        from reknit_cli.local.latest_manifest import ManifestCopy

        return {
            identity.name: ManifestCopy.of(
                authority, self._credentials_of(identity).manifest_after(0).encode()
            )
            for identity in self.local_services(authority.manifest)
        }

    def _credentials_of(self, identity: Identity) -> Credentials:
        return Credentials(self.credentials(identity.name), identity.role)

    def _issue(self, authority: Authority, identity: Identity) -> None:
        """Write a service's credentials, with every token revocation that any folder here knows."""
        folder = self.credentials(identity.name)
        if identity.role is not Role.CLIENT:
            revoked = Revocations(folder)
            for known in map(Revocations, self.root.glob("*/credentials")):
                revoked.add(known.ids, known.orders.values())
        authority.issue_credentials(identity, folder)

    def local_services(self, manifest: Manifest) -> list[Identity]:
        """Return the services whose credentials are in this folder."""
        parts = (path.name.partition("-") for path in self.root.iterdir())
        most = max((int(number) for _, _, number in parts if number.isdecimal()), default=1)
        return list(filter(self._is_issued, services(manifest, Topology(most, most))))

    def _is_issued(self, identity: Identity) -> bool:
        return (self.credentials(identity.name) / credentials.MANIFEST).exists()

    def issue_missing(self, topology: Topology = _SMALLEST) -> None:
        """Give credentials to each service that has none, if the admin's keys are here."""
        if not (self.admin / credentials.MANIFEST).exists() or self._governed_manifest():
            return
        authority = Authority(self.admin)
        for identity in services(authority.manifest, topology):
            if not self._is_issued(identity):
                self._issue(authority, identity)
        if not self.token_file.exists():
            write_file(self.token_file, authority.issue_token().encode() + b"\n")

    def write_client_env(self, address: str, coordinator: str) -> None:
        """Write client.env, from which the command and the SDK learn the address and the token."""
        from reknit._env_file import quote
        from reknit._settings import read_client_env

        token = ""
        if self.token_file.exists() and not self._governed_manifest():
            token = read_file(self.token_file, "the admin token").decode(errors="replace").strip()
        elif self.client_env.exists():  # The admin's folder is elsewhere, or has no more use.
            token = read_client_env(self.client_env).get("REKNIT_TOKEN", "")
        text = f"REKNIT_ADDR={address}\nREKNIT_TOKEN={token}\nREKNIT_COORDINATOR={coordinator}\n"
        if (folder := str(self.credentials(GATEWAY))).isprintable():
            # Quote only if needed, since some programs that read env files keep the quotes.
            is_plain = re.fullmatch(r"[\w./-]+", folder)
            text += f"REKNIT_CREDENTIALS={folder if is_plain else quote(folder)}\n"
        write_file(self.client_env, text.encode())

    def manifest(self) -> Manifest | None:
        """Return the admin's manifest, or else any service's, or None if no cluster is here."""
        if governed := self._governed_manifest():
            return governed
        if (self.admin / credentials.MANIFEST).exists():
            return Authority(self.admin).manifest
        for found in sorted(self.root.glob(f"*/credentials/{credentials.MANIFEST}")):
            roles = {COORDINATOR: Role.COORDINATOR, GATEWAY: Role.CLIENT}
            return Credentials(
                found.parent, roles.get(found.parts[-3].split("-")[0], Role.NODE)
            ).manifest
        return None

    def _governed_manifest(self) -> Manifest | None:
        """Return the latest manifest that a service here holds, if the cluster is governed."""
        paths = self.root.glob(f"*/credentials/{credentials.MANIFEST}")
        documents = filter(is_chain, {read_file(path, "the manifest") for path in paths})
        manifests = [Chain.parse(document).manifest for document in documents]
        return max(manifests, key=lambda manifest: manifest.number, default=None)

    def _require_same(
        self, manifest: Manifest, nodes: int | None, drills: bool | None, groups: int | None
    ) -> None:
        if nodes not in (None, *(sizes := sorted({*map(len, manifest.groups.values())}))):
            difference = f"{' or '.join(map(str, sizes))} nodes"
        elif groups not in (None, len(manifest.groups)):
            difference = f"the groups {', '.join(manifest.groups)}"
        elif drills not in (None, manifest.drills):
            difference = f"drills turned {'on' if manifest.drills else 'off'}"
        else:
            return
        raise SetupError(
            f"the cluster in {self.root} has {difference}: drop the option, or use another --dir"
        )


def numbered(name: str, count: int) -> list[str]:
    return [name, *(f"{name}-{number}" for number in range(2, count + 1))]


def services(manifest: Manifest, topology: Topology = _SMALLEST) -> list[Identity]:
    """Return the identity of every coordinator, node and gateway."""

    def several(role: Role, name: str, count: int) -> list[Identity]:
        return [Identity(manifest.cluster, role, each) for each in numbered(name, count)]

    return [
        *several(Role.COORDINATOR, COORDINATOR, topology.coordinators),
        *(member.identity for member in manifest.members.values()),
        *several(Role.CLIENT, GATEWAY, topology.gateways),
    ]
