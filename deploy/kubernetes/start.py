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

from cryptography import x509

from reknit_cluster.auth import credentials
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
    files = {
        credentials.KEY: issued.key_pem,
        credentials.CERTIFICATE: issued.certificate_pem,
        credentials.AUTHORITY: issued.authority_pem,
    }
    if role is Role.COORDINATOR:
        files[credentials.SEAL_KEY] = f"{issued.seal_key().hex()}\n".encode()

    latest = kept_manifest(kept / credentials.MANIFEST, issued.authority_pem)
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


def kept_manifest(path: Path, authority_pem: bytes) -> Manifest | None:
    if not path.exists():
        return None
    signer = x509.load_pem_x509_certificate(authority_pem).public_key()
    try:
        return Manifest.verified(read_file(path, "the manifest"), signer)
    except SetupError as error:
        raise SetupError(f"{path} does not go with the Secret: {error}") from None


if __name__ == "__main__":
    service, issued, kept, *command = sys.argv[1:]
    try:
        take_up(service, Path(issued), Path(kept))
    except (ReknitError, OSError) as error:
        sys.exit(f"error: {error}")
    os.execvp(command[0], command)
