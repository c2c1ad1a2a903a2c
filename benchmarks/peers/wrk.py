"""Load from wrk: puts or gets of 1 KiB values, to us or to etcd."""

import json
import subprocess
from itertools import count
from pathlib import Path
from typing import NamedTuple

from benchmarks.peers.programs import program

_RUNS = count(1)


class Outcome(NamedTuple):
    requests: int
    per_s: float
    median_ms: float
    p99_ms: float


class Wrk:
    """Each put has a new name. Gets go round the names of the first run of puts."""

    def __init__(self, store: str, address: str, token: str = "") -> None:
        self._program = program("wrk", "install Debian's wrk")
        self._store, self._address, self._token = store, address, token
        self._first_run = self._names = 0

    def run(self, work: str, connections: int, seconds: int) -> Outcome:
        run = next(_RUNS) if work == "put" else self._first_run
        script = Path(__file__).with_name("load.lua")
        command = [self._program, "-t1", f"-c{connections}", f"-d{seconds}s", "--timeout=10s"]
        command += ["-s", str(script), self._address, "--", self._store, work, str(run)]
        command += [str(self._names), self._token]
        output = subprocess.run(command, check=True, capture_output=True, text=True).stdout
        found = json.loads(output.splitlines()[-1])
        if found["failed"] or not found["requests"]:
            raise RuntimeError(f"requests to {self._store} failed:\n{output}")
        if not self._first_run:
            # Those that began last may not have ended.
            self._first_run, self._names = run, max(1, found["requests"] - 4 * connections)
        return Outcome(
            found["requests"], found["requests"] / found["seconds"], found["p50"], found["p99"]
        )
