"""The commands that make keys on their own machines, found a cluster from them, and join it."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from reknit_cli.commands.local_commands import Profiles
from reknit_cli.commands.registration import add_commands, add_subcommands
from reknit_cli.display.terminal import print_result
from reknit_cli.options import Json

if TYPE_CHECKING:
    from reknit_cluster.governance.certificates import Certificate

PANEL = "Govern"
As = Annotated[
    Path, typer.Option("--as", metavar="FOLDER", help="Your folder, from `operator new`.")
]
OperatorsCoordinator = Annotated[
    str | None,
    typer.Option(
        "--coordinator",
        metavar="HOST:PORT,...",
        envvar="REKNIT_COORDINATOR",
        help="Default: those that your folder last reached.",
    ),
]
ManifestFile = Annotated[
    Path | None,
    typer.Option(
        "--manifest", metavar="FILE", help="An approved manifest, if your folder has none."
    ),
]
Threshold = Annotated[int, typer.Option(min=1, help="How many operators must agree.")]
KeyFolder = Annotated[Path, typer.Option(help="The folder for its key. Created if need be.")]
ServiceName = Annotated[str, typer.Argument(help="Its name: up to 32 of a-z, 0-9 and dashes.")]


def add_to(app: typer.Typer) -> None:
    add_subcommands(app, PANEL, "operator", "Make an operator's key.", {"new": new_operator})
    add_commands(app, PANEL, found, join)


def new_operator(
    name: Annotated[str, typer.Argument(help="Your name: up to 32 of a-z, 0-9 and dashes.")],
    out: Annotated[Path, typer.Option(metavar="FOLDER", help="The folder to keep the key in.")],
    as_json: Json = False,
) -> None:
    """Make your signing key, under a passphrase. Scripts can set REKNIT_PASSPHRASE."""
    from reknit_cli.governing import keys
    from reknit_cluster.governance.certificates import Holder, require_name

    require_name(name, Holder.OPERATOR)
    keys.require_no_operator(out)
    passphrase = keys.ask_passphrase("A passphrase for the new key: ", twice=True)
    _show_key(keys.new_operator(name, out, passphrase), out / keys.OPERATOR_PUBLIC, as_json)


def init_node(name: ServiceName, credentials: KeyFolder, as_json: Json = False) -> None:
    """Make a node's own key, for a governed cluster. Safe to repeat."""
    _init("node", name, credentials, as_json)


def init_coordinator(name: ServiceName, credentials: KeyFolder, as_json: Json = False) -> None:
    """Make a coordinator's own key, for a governed cluster. Safe to repeat."""
    _init("coordinator", name, credentials, as_json)


def init_gateway(name: ServiceName, credentials: KeyFolder, as_json: Json = False) -> None:
    """Make a gateway's own key, for a governed cluster. Safe to repeat."""
    _init("gateway", name, credentials, as_json)


def init_client(name: ServiceName, credentials: KeyFolder, as_json: Json = False) -> None:
    """Make a direct client's own key, for an operator to certify. Safe to repeat."""
    _init("client", name, credentials, as_json)


def _init(holder: str, name: str, folder: Path, as_json: bool) -> None:
    from reknit_cli.governing import keys
    from reknit_cluster.governance.certificates import Holder

    _show_key(keys.new_service(Holder(holder), name, folder), folder / keys.JOIN, as_json)


def _show_key(certificate: "Certificate", file: Path, as_json: bool) -> None:
    from reknit_cluster.model.governance import fingerprint_text

    fingerprint = fingerprint_text(certificate.fingerprint)
    print_result(
        {"name": certificate.name, "file": str(file), "fingerprint": fingerprint},
        as_json,
        f"The key of {certificate.name} has the fingerprint\n  {fingerprint}\n"
        f"Send {file} to the operators, and tell them the fingerprint some other way.",
    )


def certify_client(
    file: Annotated[Path, typer.Argument(help="The client's join.json.")],
    folder: As,
    out: Annotated[
        Path, typer.Option(metavar="FILE", help="The file for the client to join with.")
    ],
    manifest: ManifestFile = None,
) -> None:
    """Let a direct client connect to a governed cluster. It still needs a token."""
    from reknit_cli.governing import joining, keys, proposal_files
    from reknit_cli.governing.operator_folder import OperatorFolder, read_chain
    from reknit_cluster.governance.certificates import Holder
    from reknit_cluster.model.governance import fingerprint_text

    operator, client = OperatorFolder(folder), keys.read_public(file, Holder.CLIENT)
    chain = operator.latest(read_chain(manifest).approved() if manifest else None)
    proposal_files.require_new_file(out)
    keys.write_public(out, joining.admission_of(client, operator, chain))
    typer.echo(
        f"{client.name}, with the key {fingerprint_text(client.fingerprint)}, can connect for as "
        f"long as you are an operator. Send it {out}, and tell it to run:\n"
        f"  reknit join {out.name} --credentials FOLDER "
        f"--fingerprint {fingerprint_text(chain.digest)}"
    )


def found(
    files: Annotated[
        list[Path],
        typer.Argument(metavar="PUBLIC_FILE...", help="Each operator.pub, and each join.json."),
    ],
    threshold: Threshold,
    out: Annotated[Path, typer.Option(metavar="FILE", help="The file to write the proposal to.")],
    profiles: Profiles = None,
    groups: Annotated[int, typer.Option(min=1, help="Split the nodes, in the order given.")] = 1,
    drills: Annotated[bool, typer.Option(help="Let an admin end and wipe nodes in drills.")] = True,
    as_json: Json = False,
) -> None:
    """Propose a governed cluster's first manifest, from public files alone."""
    from reknit_cli.governing import changes, keys, proposal_files
    from reknit_cli.local.profiles import parse_profiles
    from reknit_cluster.governance.certificates import Holder

    members = keys.read_all_public(files, *(each for each in Holder if each is not Holder.CLIENT))
    schemes = parse_profiles(profiles or ())
    proposal_files.write_proposal(
        changes.found(members, threshold, schemes, groups=groups, drills=drills), out, as_json
    )


def join(
    file: Annotated[Path, typer.Argument(help="A manifest that the operators have approved.")],
    credentials: Annotated[Path, typer.Option(help="The folder in which the key was made.")],
    fingerprint: Annotated[
        str | None, typer.Option(help="The manifest's, from an operator. A first join needs it.")
    ] = None,
) -> None:
    """Take an approved manifest. A service that is running takes it up within a second."""
    from reknit_cli.governing import joining

    name, chain = joining.join(file, credentials, fingerprint)
    typer.echo(
        f"{name} has manifest {chain.manifest.number} of the cluster {chain.manifest.cluster}."
    )
