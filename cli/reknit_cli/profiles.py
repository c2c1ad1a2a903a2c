"""Profiles on their way into a manifest: parsed, fitted to the cluster, and audited."""

import re
import sys
from collections.abc import Mapping, Sequence
from functools import cache

from reknit_cluster.errors import SetupError
from reknit_cluster.manifest import DEFAULT_PROFILE, Manifest
from reknit_coding.audit import Finding
from reknit_coding.scheme import BadSpec, Scheme
from reknit_coding.schemes import parse_spec
from reknit_coding.survey import QUICK, survey

DEFAULT_NODES = 5


def parse_profiles(options: Sequence[str]) -> dict[str, Scheme]:
    schemes = {}
    for option in options:
        name, _, spec = option.partition("=")
        if not re.fullmatch("[A-Za-z0-9][A-Za-z0-9_.-]{0,63}", name) or not spec:
            raise SetupError(
                f"a profile is NAME=SPEC, such as default=shamir:n=5,need=3, not {option[:80]!r}"
            )
        if name in schemes:
            raise SetupError(f"the profile {name} is given twice")
        try:
            schemes[name] = parse_spec(spec)
        except BadSpec as error:
            raise SetupError(str(error)) from None
    return schemes


def with_default(nodes: int | None, schemes: dict[str, Scheme]) -> tuple[int, dict[str, Scheme]]:
    """Take the number of nodes from the profiles, and add a default that needs a majority."""
    nodes = nodes or next((scheme.n for scheme in schemes.values()), DEFAULT_NODES)
    return nodes, {DEFAULT_PROFILE: parse_spec(f"shamir:n={nodes},need={nodes // 2 + 1}")} | schemes


def audited(schemes: Mapping[str, Scheme], nodes: int) -> dict[str, str]:
    """Return the specs, once each is shown to fit the cluster and to leak nothing."""
    for name, scheme in schemes.items():
        if scheme.n != nodes:
            raise SetupError(f"the profile {name} is for {scheme.n} nodes, and there are {nodes}")
    for name, scheme in schemes.items():
        worst = _worst(scheme)
        if worst.leak:
            raise SetupError(
                f"the profile {name} fails its audit: "
                f"slots {worst.coalition} learn {worst.leak} symbols"
            )
    return {name: scheme.spec for name, scheme in schemes.items()}


@cache
def _worst(scheme: Scheme) -> Finding:
    return survey(scheme, largest=scheme.hide, effort=QUICK).worst[scheme.hide]


def weaknesses(profiles: Mapping[str, str]) -> list[str]:
    schemes = {name: parse_spec(spec) for name, spec in profiles.items()}
    found = []
    for name, scheme in schemes.items():
        if any(scheme.need <= other.hide for other in schemes.values()):
            found.append(
                f"with the profile {name}, {scheme.need} nodes and the coordinator "
                "could forge secrets of every profile"
            )
        if scheme.need == scheme.n:
            found.append(f"the profile {name} needs every node, so one lost disk loses its secrets")
    return found


def warn_of_weak_profiles(manifest: Manifest) -> None:
    for weakness in weaknesses(manifest.profiles):
        print(f"warning: {weakness}", file=sys.stderr)
