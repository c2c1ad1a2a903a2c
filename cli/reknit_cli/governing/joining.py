"""Gives a service, a client or an operator an approved manifest from a file."""

import json
import re
from pathlib import Path

from reknit_cli.failures import warn
from reknit_cli.governing.operator_folder import OperatorFolder, read_chain
from reknit_cluster.auth import key_files
from reknit_cluster.auth.credentials import MANIFEST, Credentials
from reknit_cluster.auth.trust import certified_identity, pinned_identity
from reknit_cluster.disk.files import read_file, write_file
from reknit_cluster.errors import SetupError
from reknit_cluster.governance import certificates
from reknit_cluster.governance.certificates import Certificate, Holder
from reknit_cluster.governance.chain import Chain, is_chain
from reknit_cluster.governance.signatures import parsing
from reknit_cluster.model.governance import fingerprint_text
from reknit_cluster.model.manifest import Manifest

_CLIENT = "client_certificate"


def admission_of(client: Certificate, operator: OperatorFolder, chain: Chain) -> bytes:
    """Return the file with which a direct client joins: the manifests, and its certificate."""
    operator.require_known(chain)
    if client.name in (*chain.rules.operators, *chain.rules.services):
        raise SetupError(f"{client.name} is an operator or a service: give the client another name")
    if operator.certificate.fingerprint not in chain.rules.fingerprints:
        raise SetupError(f"{operator.certificate.name} is not an operator of this cluster")
    certified = certificates.certify(client, operator.certificate, operator.key)
    return json.dumps(chain.to_json() | {_CLIENT: certified.pem}, indent=1).encode() + b"\n"


def join(file: Path, folder: Path, fingerprint: str | None) -> tuple[str, Chain]:
    """Return who joined, and with what. A folder's first manifest needs its fingerprint."""
    chain = read_chain(file).approved()
    if not (own := key_files.read_own(folder)):
        raise SetupError(
            f"no key was made in {folder}",
            hint="run `reknit node init`, or the `init` of another service, and have it approved",
        )
    held = _manifest_in(folder)
    if fingerprint is not None or not (held and held.governance):
        require_fingerprint(chain, fingerprint, file)
    if held and not chain.manifest.extends(held):
        if held.extends(chain.manifest):
            raise SetupError(f"{folder} has manifest {held.number} already, which is later")
        raise SetupError(
            f"{folder} has manifest {held.number}, and {file} does not follow from it",
            hint="if they are one cluster's, it has forked: see `reknit propose merge --help`",
        )
    certificate = _certificate_from(file, own.certificate)
    is_listed = pinned_identity(chain.manifest, certificate.fingerprint) or certified_identity(
        chain.manifest, certificate
    )
    if not is_listed:
        if not (held and held.governance):
            raise _not_listed(certificate, chain, is_operator=OperatorFolder(folder).is_operator)
        warn(
            f"the manifest does not list the key in {folder}: it is retired, and its service stops"
        )
    if certificate is not own.certificate:
        write_file(folder / key_files.OWN_CERTIFICATE, certificate.pem.encode())
    write_file(folder / MANIFEST, chain.to_bytes())
    return certificate.name, chain


def _manifest_in(folder: Path) -> Manifest | None:
    if not (path := folder / MANIFEST).exists():
        return None
    if is_chain(read_file(path, "the manifest")):
        return read_chain(path).manifest
    return Credentials(folder, key_files.read_issued(folder).identity.role).manifest


def require_fingerprint(chain: Chain, given: str | None, file: Path) -> None:
    """The message leaves the right fingerprint out: it must come from an operator, not the file."""
    hint = "ask an operator for the fingerprint that `reknit approve` showed them"
    digits = re.sub(r"[:\s]", "", given or "").lower()
    if not re.fullmatch("[0-9a-f]{64}", digits):
        raise SetupError("--fingerprint must be the manifest's, all 64 hex digits", hint=hint)
    if digits != chain.digest:
        raise SetupError(
            f"{file} is not the manifest with that fingerprint, so nothing was changed",
            hint=f"{hint}; if it is the same, someone has swapped the file",
        )


def _certificate_from(file: Path, own: Certificate) -> Certificate:
    """Return the certificate that an operator made for this client's key, or else `own`."""
    with parsing(str(file)):
        pem = json.loads(read_file(file, "the manifest")).get(_CLIENT)
        certified = certificates.parse(pem) if pem else own
    is_ours = own.holder is certified.holder is Holder.CLIENT and certified.key == own.key
    return certified if is_ours else own


def _not_listed(own: Certificate, chain: Chain, *, is_operator: bool) -> SetupError:
    if is_operator:
        return SetupError(
            f"manifest {chain.manifest.number} does not list this key as an operator's",
            hint="join with the manifest that added you: `reknit apply --out FILE` writes it",
        )
    if own.holder is Holder.CLIENT:
        return SetupError(
            f"the file has no certificate for {own.name} from a present operator",
            hint="an operator runs `reknit client certify` on this folder's join.json",
        )
    other = "another key" if own.name in chain.rules.services else "no key"
    return SetupError(
        f"the manifest lists {other} for {own.name}, whose own is "
        f"{fingerprint_text(own.fingerprint)}",
        hint="send this folder's join.json to the operators, and tell them that fingerprint",
    )
