"""Network addresses, written host:port. Only a certificate proves who answers at one."""

import ipaddress
import re
import socket

from reknit_cluster.errors import SetupError

_ADDRESS = re.compile(r"(?:([A-Za-z0-9._-]{1,253})|\[([0-9A-Fa-f:.]{2,45})\]):([0-9]{1,5})")


def split_address(address: str) -> tuple[str, int]:
    match = _ADDRESS.fullmatch(address)
    if not match or int(match[3]) > 65535:
        raise SetupError(f"{address[:80]!r} is not an address: write host:port, or [::1]:port")
    return match[1] or match[2], int(match[3])


def split_addresses(addresses: str) -> list[str]:
    """Return the addresses in a comma-separated list. Raises SetupError for a malformed one."""
    found = [address.strip() for address in addresses.split(",")]
    for address in found:
        split_address(address)
    return found


def join_address(host: str, port: int) -> str:
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


def advertised(listen: str, port: int) -> str:
    """Return where others can reach a server that was bound to `listen` and got `port`."""
    host, _ = split_address(listen)
    return join_address(socket.gethostname() if host in ("0.0.0.0", "::") else host, port)


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"
