"""Makes operators' and services' keys, and the public files that name them."""

import json
import os
import secrets
import sys
import unicodedata
from collections.abc import Iterable
from getpass import getpass
from pathlib import Path

from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from reknit_cli.failures import warn
from reknit_cluster.auth import key_files
from reknit_cluster.auth.credentials import MANIFEST
from reknit_cluster.auth.key_files import SEAL_KEY
from reknit_cluster.disk.files import read_file, write_file
from reknit_cluster.errors import SetupError
from reknit_cluster.governance import certificates
from reknit_cluster.governance.certificates import Certificate, Holder
from reknit_cluster.governance.signatures import parsing
from reknit_cluster.model.governance import fingerprint_text

OPERATOR_KEY, OPERATOR_PUBLIC, JOIN = "operator.key", "operator.pub", "join.json"
PASSPHRASE = "REKNIT_PASSPHRASE"
_KDF_ROUNDS = 48  # Three times OpenSSH's default for bcrypt-pbkdf: about a third of a second.


def new_operator(name: str, folder: Path, passphrase: str) -> Certificate:
    """Make an operator's folder. It is also a direct client's, so that the operator can connect."""
    require_no_operator(folder)
    key, link_key = Ed25519PrivateKey.generate(), ec.generate_private_key(ec.SECP256R1())
    certificate = certificates.self_signed(Holder.OPERATOR, name, key)
    link = certificates.self_signed(Holder.CLIENT, name, link_key)
    write_file(folder / key_files.OWN_KEY, certificates.key_pem(link_key))
    certified = certificates.certify(link, certificate, key)
    write_file(folder / key_files.OWN_CERTIFICATE, certified.pem.encode())
    write_public(folder / OPERATOR_PUBLIC, _public_file(certificate))
    write_signing_key(folder / OPERATOR_KEY, key, passphrase)  # This marks the folder as complete.
    return certificate


def require_no_operator(folder: Path) -> None:
    for name in (OPERATOR_KEY, OPERATOR_PUBLIC, JOIN, MANIFEST, key_files.OWN_KEY, key_files.KEY):
        if (folder / name).exists():
            raise SetupError(
                f"{folder} holds a key already, and its {name} is kept",
                hint="use another --out, or empty the folder if that key was never used",
            )


def new_service(holder: Holder, name: str, folder: Path) -> Certificate:
    """Make a service's key, unless the folder has one, and write its public file.

    The folder may hold the service's credentials from an admin, for a conversion.
    """
    certificates.require_name(name, holder)
    if (folder / key_files.CERTIFICATE).exists():
        issued = key_files.read_issued(folder).identity
        role = Holder.CLIENT if holder is Holder.GATEWAY else holder
        if (issued.role.value, issued.name) != (role.value, name):
            raise _belongs_to(folder, issued.name)
    if own := key_files.read_own(folder):
        certificate = own.certificate
        if (certificate.holder, certificate.name) != (holder, name):
            raise _belongs_to(folder, certificate.name)
        made = f"{certificate.parsed.not_valid_before_utc + certificates.BACKDATING:%Y-%m-%d %H:%M}"
        warn(f"{folder} had a key from {made} UTC, which is kept: if it is not yours, remove it")
        if not certificate.is_issued_by(certificate):  # A client that an operator has certified.
            if (folder / JOIN).exists():
                return read_public(folder / JOIN)
            raise _belongs_to(folder, certificate.name)
    elif (folder / key_files.OWN_KEY).exists():
        raise SetupError(
            f"{folder} has a {key_files.OWN_KEY}, which is kept, and no certificate",
            hint="put the certificate back from a backup, or use another folder",
        )
    else:
        key, seal_key_hash = ec.generate_private_key(ec.SECP256R1()), ""
        if holder is Holder.COORDINATOR:
            if not (folder / SEAL_KEY).exists():
                write_file(folder / SEAL_KEY, f"{secrets.token_hex(32)}\n".encode())
            seal_key_hash = certificates.seal_key_hash(key_files.read_seal_key(folder))
        certificate = certificates.self_signed(holder, name, key, seal_key_hash)
        write_file(folder / key_files.OWN_KEY, certificates.key_pem(key))
        write_file(folder / key_files.OWN_CERTIFICATE, certificate.pem.encode())
    write_public(folder / JOIN, _public_file(certificate))
    return certificate


def _belongs_to(folder: Path, name: str) -> SetupError:
    return SetupError(f"{folder} holds the key of {name}, which is kept: use another folder")


def _public_file(certificate: Certificate) -> bytes:
    """Only the certificate is read back. The other fields are for people."""
    document = {
        "format": 2,
        "kind": certificate.holder,
        "name": certificate.name,
        "fingerprint": fingerprint_text(certificate.fingerprint),
        "certificate": certificate.pem,
    }
    return json.dumps(document, indent=1).encode() + b"\n"


def read_public(path: Path, *holders: Holder) -> Certificate:
    """Read an `operator.pub` or a `join.json`. Raises SetupError unless it is one of `holders`'."""
    content = read_file(path, "the public file")
    if b"PRIVATE KEY" in content:
        raise SetupError(
            f"{path} is a private key, which must stay on its own machine",
            hint=f"give the {OPERATOR_PUBLIC} or {JOIN} beside it",
        )
    try:
        with parsing("it"):
            document = json.loads(content)
            certificate = certificates.parse_self_signed(document["certificate"])
            is_true = document == json.loads(_public_file(certificate))
    except SetupError:
        is_true = False
    if not is_true:
        raise SetupError(
            f"{path} is damaged or edited, or is no {OPERATOR_PUBLIC} or {JOIN}",
            hint="ask its owner to send the file again",
        )
    if holders and certificate.holder not in holders:
        raise SetupError(
            f"{path} is for the {certificate.holder} {certificate.name}, and this takes the "
            f"file of {'an' if holders[0] is Holder.OPERATOR else 'a'} {' or '.join(holders)}"
        )
    return certificate


def read_all_public(paths: Iterable[Path], *holders: Holder) -> list[Certificate]:
    found: dict[str, Certificate] = {}
    for path in paths:
        if (certificate := read_public(path, *holders)).name in found:
            raise SetupError(f"{path} is the second file for the name {certificate.name}")
        found[certificate.name] = certificate
    return list(found.values())


def write_public(path: Path, content: bytes) -> None:
    write_file(path, content)
    path.chmod(0o644)


def write_signing_key(path: Path, key: Ed25519PrivateKey, passphrase: str) -> None:
    """OpenSSH's format is the only one in which `cryptography` makes each guess slow."""
    layout = serialization.PrivateFormat.OpenSSH
    encryption: serialization.KeySerializationEncryption = serialization.NoEncryption()
    if passphrase:
        encryption = layout.encryption_builder().kdf_rounds(_KDF_ROUNDS).build(_encoded(passphrase))
    write_file(path, key.private_bytes(serialization.Encoding.PEM, layout, encryption))


def read_signing_key(path: Path) -> tuple[Ed25519PrivateKey, str]:
    """Return a key and its passphrase, which is asked for if the key has one."""
    content, passphrase = read_file(path, "the key"), ""
    try:
        try:
            key = serialization.load_ssh_private_key(content, None)
        except (TypeError, ValueError) as error:
            if "password" not in str(error):
                raise
            passphrase = ask_passphrase(f"Passphrase for {path}: ")
            key = serialization.load_ssh_private_key(content, _encoded(passphrase))
        if isinstance(key, Ed25519PrivateKey):
            return key, passphrase
    except (ValueError, TypeError, UnsupportedAlgorithm):
        if passphrase:
            raise SetupError(
                f"the passphrase does not open {path}, or that file is damaged",
                hint=f"try again; if {PASSPHRASE} is set, it is used in place of a prompt",
            ) from None
    raise SetupError(f"{path} is damaged", hint="put it back from a backup")


def ask_passphrase(question: str, *, twice: bool = False) -> str:
    if PASSPHRASE in os.environ:
        passphrase = os.environ[PASSPHRASE]
    elif sys.stdin and sys.stdin.isatty():
        passphrase = getpass(question)
        if twice and passphrase != getpass("The same again: "):
            raise SetupError("the two passphrases differ, so nothing was made", hint="try again")
    else:
        raise SetupError(
            "a passphrase is needed, and there is no terminal to ask on", hint=f"set {PASSPHRASE}"
        )
    if not passphrase:
        raise SetupError("the passphrase is empty", hint=f"type one, or set {PASSPHRASE}")
    return passphrase


def _encoded(passphrase: str) -> bytes:
    """Keyboards and systems differ in how they compose an accented letter."""
    return unicodedata.normalize("NFC", passphrase).encode(errors="surrogateescape")
