"""`reknit propose`: the changes and grants that a governed cluster's operators can agree on."""

from datetime import datetime
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from reknit_cli.commands.group_commands import Group, ToProfile
from reknit_cli.commands.key_commands import PANEL, As, ManifestFile, OperatorsCoordinator
from reknit_cli.commands.local_commands import AllowWeak, Profiles
from reknit_cli.commands.registration import add_subcommands
from reknit_cli.failures import warn
from reknit_cli.options import Json, seconds_of
from reknit_cluster.errors import BadRequest, SetupError

if TYPE_CHECKING:
    from reknit_cli.governing.proposing import Proposer

Out = Annotated[
    Path | None,
    typer.Option(metavar="FILE", help="Write it to a file. Default: give it to the coordinator."),
]
JoinFiles = Annotated[
    list[Path] | None,
    typer.Argument(metavar="[PUBLIC_FILE]...", help="The new keys' public files."),
]
Remove = Annotated[
    list[str] | None, typer.Option(metavar="NAME", help="Remove one. May be repeated.")
]


def add_to(app: typer.Typer) -> None:
    commands = {
        **{each.__name__: each for each in (grant, node, group, profile, move, operator, guard)},
        "coordinator": coordinator_,
        "gateway": gateway,
        "merge": merge,
        "end-conversion": end_conversion,
    }
    add_subcommands(app, PANEL, "propose", "Ask the operators for a grant or a change.", commands)


def _proposer(folder: Path, *options: Any) -> "Proposer":
    from reknit_cli.governing.operator_folder import OperatorFolder
    from reknit_cli.governing.proposing import Proposer

    return Proposer(OperatorFolder(folder), *options)


def _prefixes(right: str, *names: str) -> Any:
    return typer.Option(
        *names,
        metavar="PREFIX",
        help=f"May {right} the names that start with this. May be repeated.",
    )


def grant(
    folder: Annotated[
        Path,
        typer.Option("--as", metavar="FOLDER", help="The folder in which the token's key stays."),
    ],
    subject: Annotated[str, typer.Option(help="Whom the token is for.")],
    read: Annotated[list[str] | None, _prefixes("read")] = None,
    write: Annotated[list[str] | None, _prefixes("write and delete")] = None,
    admin: Annotated[list[str] | None, _prefixes("revoke the tokens for")] = None,
    grant_right: Annotated[
        list[str] | None,
        typer.Option(
            "--grant", metavar="PREFIX", help="May give others its rights there, through roles."
        ),
    ] = None,
    ttl: Annotated[str, typer.Option(help="Its life, such as 1h or 30d.")] = "1h",
    starts: Annotated[
        str | None,
        typer.Option(
            "--from", metavar="TIME", help="Such as 2030-01-31T09:00Z.", show_default="now"
        ),
    ] = None,
    manifest: ManifestFile = None,
    fingerprint: Annotated[
        str | None, typer.Option(help="That of --manifest, from an operator, to check it against.")
    ] = None,
    out: Out = None,
    coordinator: OperatorsCoordinator = None,
    as_json: Json = False,
) -> None:
    """Ask for a token. With --admin '' alone, it runs drills and jobs, and reads no secret."""
    from reknit_cli.governing import changes

    given = {"read": read, "write": write, "admin": admin, "grant": grant_right}
    rights, ttl_s = (
        {right: prefixes or () for right, prefixes in given.items()},
        seconds_of(ttl, "--ttl"),
    )
    if fingerprint is not None and not manifest:
        raise BadRequest("--fingerprint checks a file: give that as --manifest")
    proposer = _proposer(folder, manifest, out, coordinator, as_json, fingerprint)
    if not (out or proposer.folder.is_operator):
        raise SetupError(
            "only operators reach the coordinator", hint="give --out, and send the file"
        )
    if not proposer.folder.is_operator:
        warn(f"{folder} is no operator's folder, so the grant's key is kept there unencrypted")
    chain, starts_at = proposer.known_chain(), _time_of(starts) if starts else None
    proposer.pass_on(
        changes.ask_for_grant(chain, proposer.folder, subject, rights, ttl_s, starts_at)
    )


def _time_of(text: str) -> int:
    try:
        return int(datetime.fromisoformat(text).timestamp())
    except (ValueError, OverflowError):
        raise BadRequest("--from must be a time such as 2030-01-31T09:00Z") from None


def move(
    source: Group,
    destination: Annotated[str, typer.Argument(help="Another group, or the same with --profile.")],
    folder: As,
    profile: ToProfile = "",
    prefix: Annotated[str, typer.Option(help="Only the names that start with this.")] = "",
    ttl: Annotated[str, typer.Option(help="The time to approve it and finish it.")] = "7d",
    manifest: ManifestFile = None,
    out: Out = None,
    coordinator: OperatorsCoordinator = None,
    as_json: Json = False,
) -> None:
    """Move versions to another group or profile. Your `reknit apply` then starts the move."""
    from reknit._core.admin.moving import terms_of
    from reknit_cli.governing import changes

    proposer = _proposer(folder, manifest, out, coordinator, as_json)
    chain, me, ttl_s = proposer.latest_chain(), proposer.folder, seconds_of(ttl, "--ttl")
    terms = terms_of(chain.manifest, source, destination, profile, prefix)
    name, rights = me.certificate.name, {"admin": [""]}
    proposer.pass_on(changes.ask_for_grant(chain, me, name, rights, ttl_s, move=terms))


def node(
    file: Annotated[Path, typer.Argument(help="The join.json of the node's replacement.")],
    folder: As,
    manifest: ManifestFile = None,
    out: Out = None,
    coordinator: OperatorsCoordinator = None,
    as_json: Json = False,
) -> None:
    """Give a node's slot to a new key of the same name. The cluster then heals and refreshes."""
    from reknit_cli.governing import changes, keys
    from reknit_cluster.governance.certificates import Holder

    build = partial(changes.replace_node, node=keys.read_public(file, Holder.NODE))
    _proposer(folder, manifest, out, coordinator, as_json).change(build)


def coordinator_(
    folder: As,
    files: JoinFiles = None,
    remove: Remove = None,
    manifest: ManifestFile = None,
    out: Out = None,
    coordinator: OperatorsCoordinator = None,
    as_json: Json = False,
) -> None:
    """Add a coordinator, give one a new key, or remove one."""
    _services("coordinator", files, remove, _proposer(folder, manifest, out, coordinator, as_json))


def gateway(
    folder: As,
    files: JoinFiles = None,
    remove: Remove = None,
    manifest: ManifestFile = None,
    out: Out = None,
    coordinator: OperatorsCoordinator = None,
    as_json: Json = False,
) -> None:
    """Add a gateway, give one a new key, or remove one."""
    _services("gateway", files, remove, _proposer(folder, manifest, out, coordinator, as_json))


def _services(
    kind: str, files: list[Path] | None, remove: list[str] | None, by: "Proposer"
) -> None:
    from reknit_cli.governing import changes, keys
    from reknit_cluster.governance.certificates import Holder

    new = keys.read_all_public(files or (), Holder(kind))
    by.change(lambda chain: changes.change_services(chain, Holder(kind), new, remove or ()))


def operator(
    folder: As,
    files: JoinFiles = None,
    remove: Remove = None,
    threshold: Annotated[int | None, typer.Option(min=1, help="A new threshold.")] = None,
    manifest: ManifestFile = None,
    out: Out = None,
    coordinator: OperatorsCoordinator = None,
    as_json: Json = False,
) -> None:
    """Add an operator, give one a new key, remove one, or change the threshold."""
    from reknit_cli.governing import changes, keys
    from reknit_cluster.governance.certificates import Holder

    new = keys.read_all_public(files or (), Holder.OPERATOR)
    build = partial(changes.change_operators, new=new, removed=remove or (), threshold=threshold)
    _proposer(folder, manifest, out, coordinator, as_json).change(build)


def guard(
    prefix: Annotated[str, typer.Argument(help="Such as root-keys/.")],
    folder: As,
    remove: Annotated[bool, typer.Option("--remove", help="Take the guard off.")] = False,
    manifest: ManifestFile = None,
    out: Out = None,
    coordinator: OperatorsCoordinator = None,
    as_json: Json = False,
) -> None:
    """Have the secrets under a prefix read and destroyed only on a grant of at most an hour."""
    from reknit_cli.governing import changes

    build = partial(changes.change_guard, prefix=prefix, remove=remove)
    _proposer(folder, manifest, out, coordinator, as_json).change(build)


def profile(
    profile: Annotated[str, typer.Argument(metavar="NAME=SPEC")],
    folder: As,
    allow_weak: AllowWeak = False,
    manifest: ManifestFile = None,
    out: Out = None,
    coordinator: OperatorsCoordinator = None,
    as_json: Json = False,
) -> None:
    """Audit a scheme, and add it as a profile."""
    from reknit_cli.governing import changes
    from reknit_cli.local.profiles import parse_profiles

    build = partial(changes.add_profiles, schemes=parse_profiles([profile]), allow_weak=allow_weak)
    _proposer(folder, manifest, out, coordinator, as_json).change(build)


def group(
    folder: As,
    files: JoinFiles = None,
    profiles: Profiles = None,
    drain: Annotated[str, typer.Option(metavar="GROUP", help="Close it to new versions.")] = "",
    retire: Annotated[str, typer.Option(metavar="GROUP", help="Drop it, once it is empty.")] = "",
    manifest: ManifestFile = None,
    out: Out = None,
    coordinator: OperatorsCoordinator = None,
    as_json: Json = False,
) -> None:
    """Add a group of nodes, or drain or retire one."""
    from reknit_cli.governing import changes, keys
    from reknit_cli.local.profiles import parse_profiles
    from reknit_cluster.governance.certificates import Holder

    if sum(map(bool, (files or profiles, drain, retire))) != 1:
        raise BadRequest("give the new nodes' files, or --drain, or --retire")
    proposer = _proposer(folder, manifest, out, coordinator, as_json)
    if drain or retire:
        change = changes.drain_group if drain else changes.retire_group
        proposer.change(partial(change, group=drain or retire))
    else:
        nodes, schemes = (
            keys.read_all_public(files or (), Holder.NODE),
            parse_profiles(profiles or ()),
        )
        proposer.change(partial(changes.add_group, nodes=nodes, schemes=schemes))


def merge(
    folder: As,
    files: Annotated[
        list[Path] | None,
        typer.Argument(metavar="[FILE]...", help="Rival manifests, besides the running services'."),
    ] = None,
    manifest: Annotated[
        Path | None, typer.Option(metavar="FILE", help="The line to keep.", show_default="your own")
    ] = None,
    out: Out = None,
    coordinator: OperatorsCoordinator = None,
    as_json: Json = False,
) -> None:
    """End a fork: have the services that hold a rival manifest come over to one line."""
    _proposer(folder, manifest, out, coordinator, as_json).merge(files or ())


def end_conversion(
    folder: As,
    manifest: ManifestFile = None,
    out: Out = None,
    coordinator: OperatorsCoordinator = None,
    as_json: Json = False,
) -> None:
    """End the old admin's certificates and tokens before the time that `govern` stated."""
    from reknit_cli.governing import changes

    _proposer(folder, manifest, out, coordinator, as_json).change(changes.end_conversion)
