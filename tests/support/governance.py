"""A governed cluster's keys and manifests in a folder, and proposals that no command would make."""

import json
from dataclasses import replace

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from reknit._settings import read_client_env
from reknit_cli.governing import changes, keys, trial
from reknit_cli.local.cluster_folder import ClusterFolder
from reknit_cluster.auth.grant_tokens import mint
from reknit_cluster.governance import signatures
from reknit_cluster.governance.certificates import Holder
from reknit_cluster.governance.signatures import Kind


class Founding:
    """Three operators with a threshold of 2. Alice and Bob are honest, and Mallory is not."""

    def __init__(self, root, profiles=()):
        self.root, self.folder = root, ClusterFolder(root)
        trial.found(self.folder, 3, 2, None, profiles)
        self.alice, self.bob, self.mallory = trial.people_of(self.folder)
        self.chain = self.alice.latest()
        self.token = read_client_env(self.folder.client_env)["REKNIT_TOKEN"]
        """The token of an ordinary admin, who has every right on every name."""

    @property
    def manifest(self):
        return self.chain.manifest

    def agreed(self, proposal):
        return signed(proposal, self.alice, self.bob).approved()

    def new_key(self, kind, name):
        """Make a key in a new folder, and return its certificate and that folder."""
        folder = self.root / "new" / f"{name}-{len(list(self.root.glob('new/*')))}"
        if kind == "operator":
            return keys.new_operator(name, folder, ""), folder
        return keys.new_service(Holder(kind), name, folder), folder

    def grant(self, ttl_s=7200, starts_at=None, **rights):
        """Return an unsigned grant, and the key of its holder."""
        key = Ed25519PrivateKey.generate()
        grant = changes.new_grant(self.chain, "someone", rights, ttl_s, starts_at)
        return replace(grant, key=signatures.public_hex(key)), key

    def token_for(self, *signers, **terms):
        grant, key = self.grant(**terms)
        return mint(signed(grant, *signers or (self.alice, self.bob)), key)


def signed(statement, *people):
    """Sign a manifest or a grant, with none of the checks that `reknit approve` makes."""
    for person in people:
        statement = statement.with_signatures(signatures.sign(person.key, statement.signed_bytes))
    return statement


def edited(chain, edit, *people):
    """Return the document of a chain whose last manifest was changed, and then signed."""
    document = json.loads(chain.to_bytes())
    last = document["manifests"][-1]
    edit(last["manifest"], document)
    for person in people:
        signed_bytes = signatures.statement(Kind.MANIFEST, last["manifest"])
        last["signatures"] |= signatures.sign(person.key, signed_bytes)
    return json.dumps(document).encode()
