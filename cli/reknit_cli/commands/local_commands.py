"""The commands that create and run a cluster: demo, up and init."""

import signal
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Annotated

import typer

from reknit_cli.commands.registration import add_commands
from reknit_cli.options import catalog_option

Folder = Annotated[Path, typer.Option("--dir", help="The cluster's folder.")]
Nodes = Annotated[
    int | None, typer.Option(min=2, max=255, help="Nodes in each new group.", show_default="5")
]
Profiles = Annotated[
    list[str] | None,
    typer.Option(
        "--profile",
        metavar="NAME=SPEC",
        help="A scheme to store secrets under. May be repeated.",
        show_default="default=shamir:n=5,need=3",
    ),
]
Groups = Annotated[
    int | None, typer.Option(min=1, max=100, help="Groups in a new cluster.", show_default="1")
]
Coordinators = Annotated[int, typer.Option(min=1, max=100, help="More than one need PostgreSQL.")]
AllowWeak = Annotated[
    bool, typer.Option("--allow-weak", help="Add it even if it weakens the cluster.")
]


def add_to(app: typer.Typer) -> None:
    add_commands(app, "Run a cluster", demo, up, init)


def demo(
    guard: Annotated[
        bool,
        typer.Option("--guard", help="Show instead a secret that takes two operators to read."),
    ] = False,
) -> None:
    """Start a throwaway cluster, store secrets, wipe a node and watch it heal."""
    from reknit_cli.governing.guard_demo import run_guard_demo
    from reknit_cli.local.demo import run_demo

    with _interruptible():
        (run_guard_demo if guard else run_demo)()


def up(
    folder: Folder = Path(".reknit"),
    port: Annotated[
        int, typer.Option(min=0, max=65535, help="The gateway's port; 0 picks a free one.")
    ] = 8200,
    nodes: Nodes = None,
    profiles: Profiles = None,
    groups: Groups = None,
    catalog: Annotated[str | None, catalog_option("Keep the catalog there, from now on.")] = None,
    coordinators: Coordinators = 1,
    gateways: Annotated[int, typer.Option(min=1, max=100, help="On consecutive ports.")] = 1,
    restart: Annotated[bool, typer.Option(help="Start a service again when it dies.")] = True,
    operators: Annotated[
        int | None, typer.Option(min=1, max=20, help="Found a governed cluster, with this many.")
    ] = None,
    threshold: Annotated[
        int | None, typer.Option(min=1, help="How many of them must agree.", show_default="most")
    ] = None,
) -> None:
    """Run a cluster on this machine until Ctrl-C, creating it on first use."""
    from reknit_cli.governing import trial
    from reknit_cli.local.cluster_folder import ClusterFolder, Topology
    from reknit_cli.local.local_cluster import local_cluster
    from reknit_cli.local.profiles import warn_of_weak_profiles

    if threshold and not operators:
        raise typer.BadParameter("--threshold needs --operators")
    topology = Topology(coordinators, gateways, groups)

    def found(place: ClusterFolder) -> None:
        if operators:
            needed = threshold or operators // 2 + 1
            trial.found(place, operators, needed, nodes, profiles or (), topology)

    with (
        suppress(KeyboardInterrupt),
        _interruptible(),
        local_cluster(
            folder,
            port,
            nodes,
            profiles or (),
            topology=topology,
            found=found,
            catalog=catalog,
            restart=restart,
            report=_echo,
        ) as cluster,
    ):
        warn_of_weak_profiles(cluster.manifest)
        _echo(f"Reknit is up at {cluster.address}, with {len(cluster.manifest.members)} nodes.")
        for gateway in cluster.gateways[1:]:
            _echo(f"Another gateway is at http://{gateway}.")
        for coordinator in cluster.coordinators:
            _echo(f"A coordinator is at {coordinator}.")
        _echo(trial.introduce(cluster.folder, cluster.manifest, cluster.coordinators))
        _echo(_console_line(cluster.address, cluster.token))
        _echo(f"The address and the admin token are in {folder / 'client.env'}. Ctrl-C stops it.")
        while True:
            # Sleep briefly, since a signal that another thread receives does not interrupt a sleep.
            time.sleep(0.2)


def init(
    folder: Folder = Path(".reknit"),
    nodes: Nodes = None,
    profiles: Profiles = None,
    groups: Groups = None,
    coordinators: Coordinators = 1,
    gateways: Annotated[int, typer.Option(min=1, max=100, help="Gateways to issue for.")] = 1,
    drills: Annotated[
        bool | None,
        typer.Option(
            "--drills/--no-drills",
            help="Let an admin end and wipe nodes in drills.",
            show_default="drills",
        ),
    ] = None,
) -> None:
    """Create a cluster's keys, and a credentials folder for each service. Safe to repeat."""
    from reknit_cli.local.cluster_folder import ClusterFolder, Topology, services
    from reknit_cli.local.profiles import warn_of_weak_profiles
    from reknit_cluster.disk.files import owning

    cluster, topology = ClusterFolder(folder), Topology(coordinators, gateways, groups)
    with owning(folder):
        manifest = cluster.prepare(nodes, profiles or (), drills, topology)
    warn_of_weak_profiles(manifest)
    typer.echo("Give each service its own credentials, and no others:")
    for service in services(manifest, topology):
        typer.echo(f"  {cluster.credentials(service.name)}")
    typer.echo(f"Keep {cluster.admin} to yourself. The admin token is {cluster.token_file}.")
    typer.echo("That folder can read every secret. For a cluster with no such key: reknit found")


def _console_line(address: str, token: str) -> str:
    from reknit import Client, ReknitError
    from reknit_cli.display.console_link import console_link

    try:
        with Client(address, token, retry_s=0) as client:
            return f"This link signs in to the console as the admin: {console_link(client)}"
    except ReknitError:  # `reknit up` must go on even if the cluster cannot issue a token.
        return f"The console is at {address}/, and `reknit console` prints a link that signs in."


def _echo(line: str) -> None:
    with suppress(OSError):  # The cluster must keep running even if standard output is closed.
        typer.echo(line)


@contextmanager
def _interruptible() -> Iterator[None]:
    """Turn the first stop signal into KeyboardInterrupt, and ignore later ones during clean-up."""
    numbers = [signal.SIGINT, signal.SIGTERM]
    if signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:  # Under nohup, SIGHUP stays ignored.
        numbers.append(signal.SIGHUP)

    def interrupt(*_: object) -> None:
        for number in numbers:
            signal.signal(number, lambda *_: None)
        raise KeyboardInterrupt

    before = {number: signal.signal(number, interrupt) for number in numbers}
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
