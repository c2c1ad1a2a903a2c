"""Checks profiles before they go into a manifest: their syntax, their size and their secrecy."""

from collections.abc import Mapping, Sequence
from functools import cache

from reknit_cli.failures import warn
from reknit_cluster.errors import SetupError
from reknit_cluster.model.manifest import DEFAULT_PROFILE, PROFILE_NAME, Manifest
from reknit_coding.analysis.survey import QUICK, survey
from reknit_coding.protocols.audit import Finding
from reknit_coding.schemes import parse_spec
from reknit_coding.schemes.scheme import BadSpec, Scheme

DEFAULT_NODES = 5


def parse_profiles(options: Sequence[str]) -> dict[str, Scheme]:
    schemes = {}
    for option in options:
        name, _, spec = option.partition("=")
        if not PROFILE_NAME.fullmatch(name) or not spec:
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
    """Return the number of nodes and the schemes, adding a majority Shamir default if absent."""
    nodes = nodes or next((scheme.n for scheme in schemes.values()), DEFAULT_NODES)
    return nodes, {DEFAULT_PROFILE: parse_spec(f"shamir:n={nodes},need={nodes // 2 + 1}")} | schemes


def audited(schemes: Mapping[str, Scheme], *sizes: int) -> dict[str, str]:
    """Return the schemes' specs. Raises if one fits none of the group `sizes`, or leaks."""
    for name, scheme in schemes.items():
        if scheme.n not in sizes:
            nodes = " or ".join(map(str, sorted(set(sizes))))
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


def new_among(schemes: Mapping[str, Scheme], manifest: Manifest) -> dict[str, Scheme]:
    """Return the schemes that the manifest lacks. Raises if one would change an existing profile.

    A profile has one scheme for each size of group.
    """
    for name, scheme in schemes.items():
        for spec in manifest.specs.get(name, ()):
            if parse_spec(spec).n == scheme.n and spec != scheme.spec:
                raise SetupError(f"the profile {name} is {spec}, and cannot change: use a new name")
    return {name: s for name, s in schemes.items() if s.spec not in manifest.specs.get(name, ())}


def specs_to_add(
    manifest: Manifest, schemes: Mapping[str, Scheme], *, allow_weak: bool
) -> dict[str, str]:
    """Audit the schemes that the manifest lacks. Profiles stay, so a weak one is refused."""
    known, new = in_use(manifest), new_among(schemes, manifest)
    specs = audited(new, *map(len, manifest.groups.values()))
    added = set(weaknesses([*known, *new.items()])) - set(weaknesses(known))
    if added and not allow_weak:
        command = "propose profile" if manifest.governance else "profile add"
        raise SetupError(f"{min(added)}; to add it for good anyway: reknit {command} --allow-weak")
    return specs


def for_new_group(
    manifest: Manifest, nodes: int | None, schemes: dict[str, Scheme]
) -> tuple[int, dict[str, str]]:
    """Return a new group's size, and the audited profiles that the manifest must gain for it."""
    size, defaulted = with_default(nodes, schemes)
    has_default = any(parse_spec(spec).n == size for spec in manifest.specs[DEFAULT_PROFILE])
    new = new_among(schemes if has_default else defaulted, manifest)
    audited(schemes, size)
    return size, audited(new, size)


def in_use(manifest: Manifest) -> list[tuple[str, Scheme]]:
    """Return each distinct pair of a profile's name and a scheme that some group uses."""
    return list({item: None for g in manifest.groups for item in manifest.schemes_of(g).items()})


def weaknesses(schemes: Sequence[tuple[str, Scheme]]) -> list[str]:
    """Describe each profile that lets `hide` nodes forge secrets, or cannot survive a lost disk."""
    found = []
    for name, scheme in schemes:
        if any(scheme.need <= other.hide for _, other in schemes):
            found.append(
                f"with the profile {name}, {scheme.need} nodes and the coordinator "
                "could forge secrets of every profile"
            )
        if scheme.need == scheme.n:
            found.append(f"the profile {name} needs every node, so one lost disk loses its secrets")
    return found


def warn_of_weak_profiles(manifest: Manifest) -> None:
    for weakness in weaknesses(in_use(manifest)):
        warn(weakness)
