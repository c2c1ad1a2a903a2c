"""Which certificates a service shows and accepts, under one manifest and at one time.

In a cluster with one admin, all certificates come from the admin's authority. In a governed cluster
the manifest pins each service's own. While a cluster is converted, servers accept both and can show
both, and callers change from the old to the new partway through.
"""

from dataclasses import replace
from functools import lru_cache
from math import inf
from typing import NamedTuple

from cryptography import x509

from reknit_cluster.errors import Forbidden, SetupError, Unreachable
from reknit_cluster.governance import certificates
from reknit_cluster.governance.certificates import COORDINATORS_HOST, Holder
from reknit_cluster.model.identity import Identity, Role, identity_among
from reknit_cluster.model.manifest import Manifest

OLD_AUTHORITY = ""
"""The anchor of every certificate that an admin's authority issued: see `Identity.anchor`."""


class KeyPair(NamedTuple):
    """A private key and its certificate, in PEM."""

    key: bytes
    certificate: bytes


class Dial(NamedTuple):
    """The TLS settings with which to call one peer."""

    anchors: frozenset[str]
    """The certificates that the peer may chain to, by fingerprint."""
    roots: bytes
    """Those certificates, in PEM."""
    own: KeyPair
    host: str
    """The DNS name that the peer's certificate must have."""


class Trust:
    """One service's TLS settings. They hold until the manifest changes, or the time `until`."""

    def __init__(
        self,
        manifest: Manifest,
        me: Identity,
        now: float,
        authority: bytes,
        issued: KeyPair | None,
        own: KeyPair | None,
    ) -> None:
        """`issued` is from the admin's `authority`, and `own` was made on this host."""
        self._manifest, self._authority, rules = manifest, authority, manifest.governance
        self._roots = (
            {f: certificates.parse(rules.certificates[f]).pem.encode() for f in rules.fingerprints}
            if rules
            else {}
        )
        if manifest.takes_old_keys(now):
            self._roots[OLD_AUTHORITY] = authority
        else:
            issued = None
        self.anchors = frozenset(self._roots)
        self.client_roots = b"".join(self._roots[anchor] for anchor in sorted(self._roots))
        self.server_pairs = [pair for pair in (issued, own) if pair]
        """What a server can show. gRPC picks the certificate with the name that the caller asks."""
        switches_at, ends_at = _conversion_times(manifest, me)
        self.until = min(time for time in (switches_at, ends_at, inf) if time > now)
        self._issued = issued if now < switches_at or not own else None
        self.own = own
        self.identify = lru_cache(maxsize=1024)(self._identify)

    def dial(self, peer: Identity) -> Dial:
        """Return the settings for calling a peer. Only that peer's certificate is trusted.

        A `peer` with an anchor is called with the new keys even before a conversion's switch.
        """
        if self._issued and not (peer.anchor and self.own):
            return Dial(frozenset([OLD_AUTHORITY]), self._authority, self._issued, peer.audience)
        if not (self.own and (rules := self._manifest.governance)):
            raise SetupError(
                "these credentials are from before the cluster was converted, and have ended",
                hint="make a new key with `reknit gateway init` or `reknit client init`",
            )
        if peer.role is Role.COORDINATOR:
            anchors, host = frozenset(rules.coordinators.values()), COORDINATORS_HOST
        elif self._manifest.member(peer):
            anchors = frozenset([rules.nodes[peer.name]])
            host = certificates.host_of(Holder.NODE, peer.name)
        else:
            raise Unreachable(f"this {peer.name} is not in the manifest", peer=peer.name)
        return Dial(anchors, b"".join(self._roots[a] for a in sorted(anchors)), self.own, host)

    def _identify(self, pem: bytes) -> Identity:
        """Return who holds a certificate that has passed the TLS handshake. Raises Forbidden.

        The handshake is not enough: gRPC also accepts any certificate that a pinned one has issued,
        under any name.
        """
        manifest, rules = self._manifest, self._manifest.governance
        try:
            shown = x509.load_pem_x509_certificate(pem)
            if pinned := pinned_identity(manifest, certificates.fingerprint_of(shown)):
                return pinned
            if OLD_AUTHORITY in self.anchors and certificates.is_issued_by(
                shown, x509.load_pem_x509_certificate(self._authority)
            ):
                return identity_in(shown)
            if rules and (client := certified_identity(manifest, certificates.parse(pem.decode()))):
                return client
        except (ValueError, SetupError, x509.ExtensionNotFound):
            pass
        raise Forbidden("the caller's certificate is not one that the manifest lists")


def identity_in(issued: x509.Certificate) -> Identity:
    """Return the identity that an admin's authority wrote into a certificate."""
    names = issued.extensions.get_extension_for_class(x509.SubjectAlternativeName)
    return identity_among(tuple(names.value.get_values_for_type(x509.DNSName)))


def pinned_identity(manifest: Manifest, fingerprint: str) -> Identity | None:
    """Return the service whose whole certificate has this fingerprint, if the manifest lists it."""
    rules = manifest.governance
    for name, pinned in rules.services.items() if rules else ():
        if rules and pinned == fingerprint:
            if member := manifest.members.get(name):
                return replace(member.identity, anchor=fingerprint)
            role = Role.COORDINATOR if name in rules.coordinators else Role.CLIENT
            return Identity(manifest.cluster, role, name, anchor=fingerprint)
    return None


def certified_identity(manifest: Manifest, client: certificates.Certificate) -> Identity | None:
    """Return a direct client's identity, if a present operator has certified it."""
    rules = manifest.governance
    for operator in rules.operators.values() if rules and client.holder is Holder.CLIENT else ():
        if rules and client.is_issued_by(
            certificates.parse(rules.certificates[operator.fingerprint])
        ):
            return Identity(manifest.cluster, Role.CLIENT, client.name, anchor=operator.fingerprint)
    return None


def _conversion_times(manifest: Manifest, me: Identity) -> tuple[float, float]:
    """Return when this service begins to call with its own key, and when the old keys end.

    A node that switches is briefly out of touch with the coordinator, so nodes switch in turn.
    """
    if not manifest.governance:
        return inf, inf
    if not (conversion := manifest.governance.conversion):
        return -inf, -inf
    if manifest.digest != manifest.governance.origin:  # A later manifest may list newer keys.
        return -inf, conversion.ends_at
    member, span_s = manifest.member(me), conversion.ends_at - conversion.switches_at
    turn = member.slot / len(manifest.groups[member.group]) if member else 0
    return conversion.switches_at + turn * span_s / 2, conversion.ends_at
