"""A cluster's folder: the admin's keys, and a folder for each service."""

import re
from collections.abc import Sequence
from pathlib import Path

from reknit_cluster import credentials
from reknit_cluster.authority import Authority
from reknit_cluster.credentials import Credentials
from reknit_cluster.errors import SetupError
from reknit_cluster.files import read_file, write_file
from reknit_cluster.identity import Identity, Role
from reknit_cluster.manifest import DEFAULT_PROFILE, Manifest
from reknit_coding.scheme import BadSpec, Scheme
from reknit_coding.schemes import parse_spec

COORDINATOR, GATEWAY = "coordinator", "gateway"
DEFAULT_NODES = 5


class ClusterFolder:
    def __init__(self, root: Path) -> None:
        self.root = root
        self.admin = root / "admin"
        self.token_file = self.admin / "admin.token"
        self.client_env = root / "client.env"

    def credentials(self, service: str) -> Path:
        return self.root / service / "credentials"

    def data(self, service: str) -> Path:
        return self.root / service / "data"

    def prepare(self, nodes: int | None, profiles: Sequence[str], drills: bool | None) -> Manifest:
        """Create the cluster, or check that the one here is as asked. Nothing is ever replaced."""
        schemes = _parse_profiles(profiles)
        manifest = self._existing_manifest()
        if manifest:
            self._require_same(manifest, nodes, schemes, drills)
        else:
            if used := next(self.root.glob("*/data/*"), None):
                raise SetupError(f"{used.parent} holds a cluster's data, but its keys are not here")
            nodes, specs = _complete(nodes, schemes)
            manifest = Authority.create(
                self.admin, nodes, specs, drills=drills is not False
            ).manifest
        self.issue_missing(manifest)
        return manifest

    def issue_missing(self, manifest: Manifest) -> None:
        """Give credentials to each service that has none, if the admin's keys are here."""
        if not (self.admin / credentials.MANIFEST).exists():
            return
        authority = Authority(self.admin)
        for identity in services(manifest):
            if not (self.credentials(identity.name) / credentials.MANIFEST).exists():
                authority.issue_credentials(identity, self.credentials(identity.name))
        if not self.token_file.exists():
            write_file(self.token_file, authority.issue_token().encode() + b"\n")

    def write_client_env(self, address: str) -> None:
        from reknit._settings import read_client_env

        token = ""
        if self.token_file.exists():
            token = read_file(self.token_file, "the admin token").decode(errors="replace").strip()
        elif self.client_env.exists():  # The admin's folder may be kept elsewhere.
            token = read_client_env(self.client_env).get("REKNIT_TOKEN", "")
        write_file(self.client_env, f"REKNIT_ADDR={address}\nREKNIT_TOKEN={token}\n".encode())

    def _existing_manifest(self) -> Manifest | None:
        if (self.admin / credentials.MANIFEST).exists():
            return Authority(self.admin).manifest
        for found in sorted(self.root.glob(f"*/credentials/{credentials.MANIFEST}")):
            roles = {COORDINATOR: Role.COORDINATOR, GATEWAY: Role.CLIENT}
            return Credentials(found.parent, roles.get(found.parts[-3], Role.NODE)).manifest
        return None

    def _require_same(
        self, manifest: Manifest, nodes: int | None, schemes: dict[str, Scheme], drills: bool | None
    ) -> None:
        if nodes not in (None, len(manifest.members)):
            difference = f"{len(manifest.members)} nodes"
        elif any(manifest.profiles.get(name) != s.spec for name, s in schemes.items()):
            difference = "the profiles " + " ".join(map("=".join, manifest.profiles.items()))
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


def _parse_profiles(options: Sequence[str]) -> dict[str, Scheme]:
    schemes = {}
    for option in options:
        name, _, spec = option.partition("=")
        if not re.fullmatch("[A-Za-z0-9][A-Za-z0-9_.-]{0,63}", name) or not spec:
            raise SetupError(
                f"--profile takes NAME=SPEC, such as default=shamir:n=5,need=3, not {option[:80]!r}"
            )
        if name in schemes:
            raise SetupError(f"the profile {name} is given twice")
        try:
            schemes[name] = parse_spec(spec)
        except BadSpec as error:
            raise SetupError(str(error)) from None
    return schemes


def _complete(nodes: int | None, schemes: dict[str, Scheme]) -> tuple[int, dict[str, str]]:
    """Take the number of nodes from the profiles, and add a default that needs a majority."""
    nodes = nodes or next((scheme.n for scheme in schemes.values()), DEFAULT_NODES)
    for name, scheme in schemes.items():
        if scheme.n != nodes:
            raise SetupError(f"the profile {name} is for {scheme.n} nodes, and there are {nodes}")
    default = {DEFAULT_PROFILE: parse_spec(f"shamir:n={nodes},need={nodes // 2 + 1}")}
    return nodes, {name: scheme.spec for name, scheme in (default | schemes).items()}
