"""The commands that run one service each, and the probes that check a service's health."""

from contextlib import aclosing
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer

from reknit_cli.commands.admin_commands import replace_node
from reknit_cli.commands.key_commands import init_coordinator, init_gateway, init_node
from reknit_cli.commands.registration import add_subcommands
from reknit_cli.failures import retry
from reknit_cli.options import catalog_option
from reknit_cluster import limits
from reknit_cluster.errors import BadRequest, Unavailable
from reknit_cluster.model.addresses import split_address, split_addresses
from reknit_cluster.model.identity import Role

NODE, COORDINATOR, GATEWAY = "127.0.0.1:8202", "127.0.0.1:8201", "127.0.0.1:8200"


def _address(text: str | None) -> str | None:
    if text is not None:
        split_address(text)
    return text


def _addresses(text: str) -> str:
    return ",".join(split_addresses(text))


def _address_option(purpose: str) -> Any:
    return typer.Option(metavar="HOST:PORT", help=purpose, callback=_address)


CredentialsFolder = Annotated[
    Path, typer.Option(help="This service's folder from `init` or `join`.")
]
DataFolder = Annotated[Path, typer.Option(help="Where it keeps its data. Created if need be.")]
Listen = Annotated[str, _address_option("Where to listen.")]
Coordinator = Annotated[
    str,
    typer.Option(
        metavar="HOST:PORT,...", help="Where each coordinator listens.", callback=_addresses
    ),
]
Probed = Annotated[str, _address_option("Where the service listens.")]
MetricsListen = Annotated[str | None, _address_option("Serve /metrics here, over plain HTTP.")]
MetricsTarget = Annotated[
    Path | None, typer.Option(help="Write that address to this file, for Prometheus to discover.")
]
Days = Annotated[float, typer.Option(min=0, help="0 means never.")]
Wait = Annotated[float, typer.Option(metavar="SECONDS", help="Keep trying for this long.")]


def add_to(app: typer.Typer) -> None:
    add = partial(add_subcommands, app, "Run one service")
    node = {"init": init_node, "serve": serve_node, "probe": probe_node, "replace": replace_node}
    add("node", "Hold one slot's shares.", node)
    coordinator = {"init": init_coordinator, "serve": serve_coordinator, "probe": probe_coordinator}
    add("coordinator", "Order versions and schedule repairs.", coordinator)
    add(
        "gateway",
        "Serve the REST API.",
        {"init": init_gateway, "serve": serve_gateway, "probe": probe_gateway},
    )


def serve_node(
    credentials: CredentialsFolder,
    data: DataFolder,
    coordinator: Coordinator = COORDINATOR,
    listen: Listen = NODE,
    advertise: Annotated[
        str | None, _address_option("Where others reach this node, if not where it listens.")
    ] = None,
    metrics_listen: MetricsListen = None,
    metrics_target: MetricsTarget = None,
) -> None:
    """Run a node."""
    from reknit_cli.local.service_process import run_service

    async def serve() -> None:
        from reknit_cluster.telemetry.metrics_port import MetricsPort
        from reknit_node import server

        metrics = MetricsPort(metrics_listen, metrics_target)
        await server.serve_node(credentials, data, listen, advertise, coordinator, metrics)

    run_service(serve)


def serve_coordinator(
    credentials: CredentialsFolder,
    data: Annotated[Path | None, typer.Option(help="For its own, embedded catalog.")] = None,
    catalog: Annotated[str | None, catalog_option("Or one that coordinators share.")] = None,
    listen: Listen = COORDINATOR,
    scrub_every_days: Days = limits.SCRUB_EVERY_DAYS,
    refresh_every_days: Days = limits.REFRESH_EVERY_DAYS,
    repair_mib_per_s: Annotated[
        int,
        typer.Option(
            min=0,
            max=1 << 20,
            help="How fast a node reads shares for repairs and checks; 0 for no limit. "
            f"While clients use it, {limits.BUSY_SLOWDOWN} times slower.",
        ),
    ] = limits.REPAIR_BYTES_PER_S // limits.MIB,
    metrics_listen: MetricsListen = None,
    metrics_target: MetricsTarget = None,
) -> None:
    """Run a coordinator."""
    from reknit_cli.local.service_process import run_service

    if not (place := catalog or data):
        raise BadRequest("give --data, or --catalog")

    async def serve() -> None:
        from reknit_cluster.telemetry.metrics_port import MetricsPort
        from reknit_coordinator import server
        from reknit_coordinator.settings import Settings

        settings = Settings(scrub_every_days, refresh_every_days, repair_mib_per_s * limits.MIB)
        metrics = MetricsPort(metrics_listen, metrics_target)
        await server.serve_coordinator(credentials, place, listen, settings, metrics)

    run_service(serve)


def serve_gateway(
    credentials: CredentialsFolder,
    coordinator: Coordinator = COORDINATOR,
    listen: Listen = GATEWAY,
    tls_cert: Annotated[
        Path | None, typer.Option(help="A PEM certificate, to serve HTTPS.")
    ] = None,
    tls_key: Annotated[Path | None, typer.Option(help="That certificate's key.")] = None,
    allow_plaintext: Annotated[
        bool, typer.Option("--allow-plaintext", help="Serve plain HTTP beyond loopback.")
    ] = False,
    max_value_bytes: Annotated[
        int, typer.Option(min=0, help="Refuse larger values.")
    ] = limits.VALUE_BYTES_MAX,
    private_metrics: Annotated[
        bool, typer.Option("--private-metrics", help="Serve /metrics only to a token.")
    ] = False,
    require_tls_1_3: Annotated[
        bool, typer.Option("--require-tls-1-3", help="Refuse HTTPS clients that have only TLS 1.2.")
    ] = False,
) -> None:
    """Run a gateway."""
    from reknit_cli.local.service_process import run_service

    async def serve() -> None:
        from reknit._gateway import server

        listener = server.Listener(
            listen, tls_cert, tls_key, allow_plaintext, private_metrics, require_tls_1_3
        )
        await server.serve_gateway(credentials, listener, coordinator, max_value_bytes)

    run_service(serve)


def probe_node(credentials: CredentialsFolder, address: Probed = NODE, wait: Wait = 0) -> None:
    """Exit 0 if the node is serving and has reached the coordinator."""
    _probe_grpc(credentials, Role.NODE, address, wait)


def probe_coordinator(
    credentials: CredentialsFolder, address: Probed = COORDINATOR, wait: Wait = 0
) -> None:
    """Exit 0 if the coordinator is serving."""
    _probe_grpc(credentials, Role.COORDINATOR, address, wait)


def probe_gateway(
    url: Annotated[str, typer.Option(help="The gateway's address.")] = f"http://{GATEWAY}",
    all_nodes: Annotated[
        bool, typer.Option("--all-nodes", help="Also need every node up.")
    ] = False,
    wait: Wait = 0,
) -> None:
    """Exit 0 if a put through the gateway would succeed."""
    import httpx

    def probe() -> None:
        try:
            response = httpx.get(f"{url}/readyz", trust_env=False, timeout=limits.CALL_TIMEOUT_S)
            answer = response.json()
        except (httpx.HTTPError, httpx.InvalidURL, ValueError) as error:
            raise Unavailable(f"there is no gateway at {url}: {error}") from None
        if not response.is_success or (all_nodes and answer["silent"]):
            raise Unavailable(answer.get("detail") or f"down: {', '.join(answer['silent'])}")

    retry(probe, wait, Unavailable)


def _probe_grpc(folder: Path, role: Role, address: str, wait_s: float) -> None:
    import asyncio

    from reknit_cluster.auth.credentials import Credentials
    from reknit_cluster.rpc.grpc_client import GrpcNetwork

    async def probe() -> None:
        async with aclosing(GrpcNetwork(Credentials(folder, role))) as network:
            if not await network.probe(address):
                raise Unavailable(f"the {role} at {address} is not ready")

    retry(lambda: asyncio.run(probe()), wait_s, Unavailable)
