"""A Tahoe-LAFS grid: five storage servers, 3-of-5, and a client with its web API."""

import os
import subprocess
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import httpx

from benchmarks.peers.programs import free_ports, program, running
from tests.support.waiting import wait_for

_SERVERS = 5


class Tahoe:
    def __init__(self, root: Path, http: httpx.Client) -> None:
        self.http, self.address, self._root = http, str(http.base_url).rstrip("/"), root

    def put(self, content: bytes) -> str:
        """Return the capability that reads it."""
        return self.http.put("/uri", content=content).raise_for_status().text

    def lose_last_shares(self) -> None:
        """Tahoe repairs a file's last share in place. For any other, it rewrites several."""
        for share in list(self._root.glob(f"server-*/storage/shares/??/*/{_SERVERS - 1}")):
            share.unlink()

    def repair(self, capability: str) -> None:
        asked = {"t": "check", "repair": "true", "output": "JSON"}
        report = self.http.post(f"/uri/{capability}", params=asked).raise_for_status().json()
        if not report["repair-successful"]:
            before, after = (report[f"{when}-repair-results"] for when in ("pre", "post"))
            raise RuntimeError(
                f"Tahoe-LAFS did not repair a file: {before['summary']}, then {after['summary']}"
            )

    def is_connected(self) -> bool:
        with suppress(httpx.HTTPError, ValueError):
            servers = self.http.get("/", params={"t": "json"}).json()["servers"]
            return sum(s["connection_status"] == "connected" for s in servers) == _SERVERS
        return False


@contextmanager
def tahoe(root: Path) -> Iterator[Tahoe]:
    command = program(os.environ.get("TAHOE", "tahoe"), "`make bench` installs it")
    web, first, *ports = free_ports(2 + _SERVERS)
    root.mkdir()
    with ExitStack() as stack:

        def start(kind: str, name: str, *options: str) -> None:
            create = [command, f"create-{kind}", *options, str(root / name)]
            subprocess.run(create, check=True, capture_output=True)
            stack.enter_context(running([command, "run", root / name], root / f"{name}.log"))

        start("introducer", "introducer", *_on_loopback(first))
        address = root / "introducer" / "private" / "introducer.furl"
        wait_for(lambda: address.exists() and address.read_text(), "Tahoe's introducer")
        joining = f"--introducer={address.read_text().strip()}"
        for number, port in enumerate(ports, 1):
            start("node", f"server-{number}", joining, "--webport=none", *_on_loopback(port))
        coding = ("--shares-needed=3", f"--shares-happy={_SERVERS}", f"--shares-total={_SERVERS}")
        start("client", "client", joining, f"--webport=tcp:{web}:interface=127.0.0.1", *coding)
        http = httpx.Client(base_url=f"http://127.0.0.1:{web}", trust_env=False, timeout=600)
        grid = Tahoe(root, stack.enter_context(http))
        wait_for(grid.is_connected, "Tahoe's servers")
        yield grid


def _on_loopback(port: int) -> tuple[str, str]:
    return f"--port=tcp:{port}:interface=127.0.0.1", f"--location=tcp:127.0.0.1:{port}"
