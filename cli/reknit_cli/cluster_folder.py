"""A cluster's folder: the admin's keys, and a folder for each service."""

import re
import secrets
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path

from reknit_cli.profiles import audited, parse_profiles, weaknesses, with_default
from reknit_cluster import credentials
from reknit_cluster.authority import Authority
from reknit_cluster.credentials import Credentials
from reknit_cluster.errors import SetupError
from reknit_cluster.files import owning, read_file, write_file
from reknit_cluster.identity import Identity, Role
from reknit_cluster.manifest import Manifest
from reknit_cluster.revocations import Revocations
from reknit_coding.scheme import Scheme

COORDINATOR, GATEWAY = "coordinator", "gateway"


class ClusterFolder:
    def __init__(self, root: Path) -> None:
        self.root = root
        self.admin = root / "admin"
        self.token_file = self.admin / "admin.token"
        self.coordinator_address = root / COORDINATOR / "address"
        self.client_env = root / "client.env"

    def credentials(self, service: str) -> Path:
        return self.root / service / "credentials"

    def data(self, service: str) -> Path:
        return self.root / service / "data"

    def prepare(self, nodes: int | None, profiles: Sequence[str], drills: bool | None) -> Manifest:
        """Create the cluster, or check that the one here is as asked and add any new profiles."""
        schemes = parse_profiles(profiles)
        manifest = self._existing_manifest()
        if manifest:
            self._require_same(manifest, nodes, drills)
            if any(manifest.profiles.get(name) != s.spec for name, s in schemes.items()):
                manifest = self.add_profiles(schemes).manifest
        else:
            if used := next(self.root.glob("*/data/*"), None):
                raise SetupError(f"{used.parent} holds a cluster's data, but its keys are not here")
            nodes, schemes = with_default(nodes, schemes)
            specs = audited(schemes, nodes)
            manifest = Authority.create(
                self.admin, nodes, specs, drills=drills is not False
            ).manifest
        self.issue_missing(manifest)
        return manifest

    def add_profiles(self, schemes: Mapping[str, Scheme], *, allow_weak: bool = False) -> Authority:
        """Sign a manifest that has them. It cannot be undone, so a new weakness is refused."""
        with self._administering() as authority:
            known = authority.manifest.profiles
            for name, scheme in schemes.items():
                if known.get(name, scheme.spec) != scheme.spec:
                    raise SetupError(
                        f"the profile {name} is {known[name]}, and cannot change: use a new name"
                    )
            if new := {name: scheme for name, scheme in schemes.items() if name not in known}:
                specs = audited(new, len(authority.manifest.members))
                added = set(weaknesses({**known, **specs})) - set(weaknesses(known))
                if added and not allow_weak:
                    raise SetupError(
                        f"{min(added)}; to add it for good anyway: reknit profile add --allow-weak"
                    )
                authority.add_profiles(specs)
        return authority

    def replace_node(self, name: str) -> Authority:
        with self._administering() as authority:
            if name not in authority.manifest.members:
                raise SetupError(
                    f"there is no node {name[:64]!r}: try {', '.join(authority.manifest.members)}"
                )
            authority.replace_node(name)
            self._issue(authority, authority.manifest.members[name].identity)
        return authority

    def add_client(self, name: str, folder: Path) -> None:
        """Issue credentials that let a process reach the services. Without a token, no more."""
        if not re.fullmatch("[a-z0-9](?:[a-z0-9-]{0,30}[a-z0-9])?", name):
            raise SetupError("a client's name is up to 32 of a-z, 0-9 and inner dashes")
        if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
            raise SetupError(f"{folder} exists and is not an empty folder: use another --out")
        with self._administering() as authority:
            identity = Identity(authority.manifest.cluster, Role.CLIENT, name, secrets.token_hex(4))
            authority.issue_credentials(identity, folder)

    def renew(self) -> list[Path]:
        with self._administering() as authority:
            present = self._present(authority.manifest)
            for identity in present:
                authority.renew(identity, self.credentials(identity.name))
        return [self.credentials(identity.name) / credentials.CERTIFICATE for identity in present]

    @contextmanager
    def _administering(self) -> Iterator[Authority]:
        """Afterwards, each service whose folder is here is given the latest manifest."""
        if not (self.admin / credentials.MANIFEST).exists():
            raise SetupError(f"this takes the admin's keys, which are not in {self.admin}")
        with owning(self.admin):
            yield (authority := Authority(self.admin))
            for identity in self._present(authority.manifest):
                service = Credentials(self.credentials(identity.name), identity.role)
                service.adopt(authority.signed_manifest.decode())

    def _issue(self, authority: Authority, identity: Identity) -> None:
        """The new credentials come with every revocation that is known here."""
        folder = self.credentials(identity.name)
        if identity.role is not Role.CLIENT:
            known = self.root.glob(f"*/credentials/{credentials.REVOKED}")
            revoked = {token_id for path in known for token_id in Revocations(path).ids}
            Revocations(folder / credentials.REVOKED).add(revoked)
        authority.issue_credentials(identity, folder)

    def _present(self, manifest: Manifest) -> list[Identity]:
        return [
            s
            for s in services(manifest)
            if (self.credentials(s.name) / credentials.MANIFEST).exists()
        ]

    def issue_missing(self, manifest: Manifest) -> None:
        """Give credentials to each service that has none, if the admin's keys are here."""
        if not (self.admin / credentials.MANIFEST).exists():
            return
        authority = Authority(self.admin)
        for identity in services(manifest):
            if not (self.credentials(identity.name) / credentials.MANIFEST).exists():
                self._issue(authority, identity)
        if not self.token_file.exists():
            write_file(self.token_file, authority.issue_token().encode() + b"\n")

    def write_client_env(self, address: str, coordinator: str) -> None:
        from reknit._env_file import quote
        from reknit._settings import read_client_env

        token = ""
        if self.token_file.exists():
            token = read_file(self.token_file, "the admin token").decode(errors="replace").strip()
        elif self.client_env.exists():  # The admin's folder may be kept elsewhere.
            token = read_client_env(self.client_env).get("REKNIT_TOKEN", "")
        text = f"REKNIT_ADDR={address}\nREKNIT_TOKEN={token}\nREKNIT_COORDINATOR={coordinator}\n"
        if (folder := str(self.credentials(GATEWAY))).isprintable():
            is_plain = re.fullmatch(r"[\w./-]+", folder)  # Not every reader takes quotes.
            text += f"REKNIT_CREDENTIALS={folder if is_plain else quote(folder)}\n"
        write_file(self.client_env, text.encode())

    def _existing_manifest(self) -> Manifest | None:
        if (self.admin / credentials.MANIFEST).exists():
            return Authority(self.admin).manifest
        for found in sorted(self.root.glob(f"*/credentials/{credentials.MANIFEST}")):
            roles = {COORDINATOR: Role.COORDINATOR, GATEWAY: Role.CLIENT}
            return Credentials(found.parent, roles.get(found.parts[-3], Role.NODE)).manifest
        return None

    def _require_same(self, manifest: Manifest, nodes: int | None, drills: bool | None) -> None:
        if nodes not in (None, len(manifest.members)):
            difference = f"{len(manifest.members)} nodes"
        elif drills not in (None, manifest.drills):
            difference = f"drills turned {'on' if manifest.drills else 'off'}"
        else:
            return
        raise SetupError(
            f"the cluster in {self.root} has {difference}: drop the option, or use another --dir"
        )


def services(manifest: Manifest) -> list[Identity]:
    nodes = [member.identity for member in manifest.members.values()]
    return [manifest.coordinator, *nodes, Identity(manifest.cluster, Role.CLIENT, GATEWAY)]
