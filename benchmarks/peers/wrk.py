"""Load from wrk: puts or gets of 1 KiB values, to us or to etcd."""

import json
import subprocess
from collections.abc import Sequence
from itertools import count
from math import ceil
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
    """Each put has a new name. Gets go round and round the names that `fill` stored."""

    def __init__(self, store: str, address: str, *tokens: str) -> None:
        self._program = program("wrk", "install Debian's wrk")
        self._store, self._address = store, address
        self.tokens: Sequence[str] = tokens
        self._filled_by = self._gets = 0

    def fill(self, names: int) -> None:
        seconds, wanted = 4, names + 256  # Those that began last may not have ended.
        while (stored := self._run("put", run := next(_RUNS), 64, seconds)).requests < wanted:
            seconds = ceil(1.3 * wanted / stored.per_s)
        self._filled_by = run

    def put(self, connections: int, seconds: int) -> Outcome:
        return self._run("put", next(_RUNS), connections, seconds)

    def get(self, names: int, connections: int, seconds: int) -> Outcome:
        """Go on where the last gets stopped, so that a name comes again only after all others."""
        outcome = self._run("get", self._filled_by, connections, seconds, names)
        self._gets += outcome.requests + connections + 1
        return outcome

    def _run(self, work: str, run: int, connections: int, seconds: int, names: int = 0) -> Outcome:
        script = Path(__file__).with_name("load.lua")
        command = [self._program, "-t1", f"-c{connections}", f"-d{seconds}s", "--timeout=10s"]
        command += ["-s", str(script), self._address, "--", self._store, work, str(run)]
        command += [str(names), str(self._gets if names else 0), "/dev/stdin"]
        lines = "".join(f"{token}\n" for token in self.tokens)
        output = subprocess.check_output(command, input=lines, text=True)
        found = json.loads(output.splitlines()[-1])
        if found["failed"] or not found["requests"]:
            raise RuntimeError(f"requests to {self._store} failed:\n{output}")
        return Outcome(
            found["requests"], found["requests"] / found["seconds"], found["p50"], found["p99"]
        )
