"""Brings a service's credentials up to date from its Secret, and then becomes the service.

    python start.py SERVICE ISSUED KEPT COMMAND...

A Secret is read-only and may be stale, while a service writes each new manifest and revocation to
its folder. So the identity comes from the Secret, the manifest only moves forward, and
revocations only add up. This is no init container, because those do not run again when a retired
node exits. A start that is cut short is made good by the next.
"""

import os
import sys
from pathlib import Path

from reknit_cluster.auth import credentials, key_files
from reknit_cluster.auth.revocations import Revocations
from reknit_cluster.disk.files import read_file, write_file
from reknit_cluster.errors import ReknitError, SetupError
from reknit_cluster.model.identity import Role
from reknit_cluster.model.manifest import Manifest

ROLES = {"node": Role.NODE, "coordinator": Role.COORDINATOR, "gateway": Role.CLIENT}


def take_up(service: str, issued_folder: Path, kept: Path) -> None:
    """Raises SetupError, with nothing changed, for another's credentials or retired ones."""
    role = ROLES[service.partition("-")[0]]
    issued = credentials.Credentials(issued_folder, role)
    if issued.identity.name != service:
        raise SetupError(f"the Secret of {service} holds the credentials of {issued.identity.name}")
    names = (*key_files.ISSUED_FILES, *key_files.OWN_FILES, key_files.SEAL_KEY)
    found = (path for name in names if (path := issued_folder / name).exists())
    files = {path.name: read_file(path, "a file of the Secret") for path in found}
    if role is Role.COORDINATOR and not issued.manifest.governance:
        issued.seal_key()
    elif (kept / key_files.SEAL_KEY).exists():  # The nodes may have given the true one since.
        files.pop(key_files.SEAL_KEY, None)

    latest = kept_manifest(kept / credentials.MANIFEST, issued)
    if latest is None or issued.manifest.extends(latest):
        latest, files[credentials.MANIFEST] = issued.manifest, issued.manifest_after(0).encode()
    elif not latest.extends(issued.manifest):
        print(
            f"warning: {service} keeps its manifest, since that in its Secret was signed from an "
            "old copy of the admin's folder: run `reknit manifest pull` on that copy",
            file=sys.stderr,
        )
    if role is Role.NODE and latest.member(issued.identity) is None:
        raise SetupError(f"the Secret of {service} holds a retired identity: give it the new one")

    Revocations(kept).add(issued.revoked.ids, issued.revoked.orders.values())
    for name, content in files.items():
        write_file(kept / name, content)


def kept_manifest(path: Path, issued: credentials.Credentials) -> Manifest | None:
    if not path.exists():
        return None
    try:
        return issued.verified(read_file(path, "the manifest").decode(errors="replace"))
    except SetupError as error:
        raise SetupError(f"{path} does not go with the Secret: {error}") from None


if __name__ == "__main__":
    service, issued, kept, *command = sys.argv[1:]
    try:
        take_up(service, Path(issued), Path(kept))
    except (ReknitError, OSError) as error:
        sys.exit(f"error: {error}")
    os.execvp(command[0], command)
