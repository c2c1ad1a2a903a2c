"""Real clusters of real processes, seen as a user sees them: by command, folder and HTTP."""

import os
import shutil
import signal
import subprocess
import sys
from contextlib import contextmanager, suppress
from pathlib import Path

import httpx
import psutil

from reknit._settings import read_client_env
from reknit_cli.local.local_cluster import free_port
from tests.support.clusters.proxy import CountingProxy
from tests.support.waiting import PATIENCE_S, wait_for

REKNIT = str(Path(sys.executable).with_name("reknit"))
NODES = [f"node-{slot}" for slot in range(1, 6)]


def clean_environment(**settings):
    return {k: v for k, v in os.environ.items() if not k.startswith("REKNIT_")} | settings


def reknit(*arguments, cwd=None, stdin=b"", program=REKNIT, **settings):
    return subprocess.run(
        [program, *map(str, arguments)],
        cwd=cwd,
        input=stdin,
        capture_output=True,
        env=clean_environment(**settings),
        timeout=PATIENCE_S,
    )


class Api:
    def connect(self, address, token):
        self.address, self.token = address, token
        self.http = httpx.Client(
            base_url=address,
            headers={"Authorization": f"Bearer {token}"},
            trust_env=False,
            timeout=PATIENCE_S,
        )

    def put(self, name, value, **options):
        return self.http.put(f"/api/v1/secrets/{name}", content=value, **options)

    def get(self, name, **options):
        return self.http.get(f"/api/v1/secrets/{name}", **options)

    def delete(self, name, **options):
        return self.http.delete(f"/api/v1/secrets/{name}", **options)

    def store(self, values, **options):
        for name, value in values.items():
            response = self.put(name, value, **options)
            assert response.status_code == 201, response.text
        return values

    def assert_holds(self, values):
        for name, value in values.items():
            response = self.get(name)
            assert response.status_code == 200, response.text
            assert response.content == value, name

    def status(self):
        with suppress(httpx.TransportError):
            if (response := self.http.get("/api/v1/status")).is_success:
                return response.json()
        return {"health": None, "nodes": []}

    def down(self):
        return {node["name"] for node in self.status()["nodes"] if node["state"] == "down"}

    def wait_down(self, *names):
        wait_for(lambda: self.down() == set(names), f"{names} to be down")

    def wait_healthy(self):
        wait_for(lambda: self.status()["health"] == "healthy", "a healthy cluster")

    def start_drill(self, fault, *nodes):
        return self.http.post("/api/v1/drills", json={"nodes": nodes, "fault": fault})

    def finished(self, job_id):
        def ended():
            response = self.http.get(f"/api/v1/jobs/{job_id}")
            is_known = response.status_code != 503
            return is_known and response.json()["state"] != "running" and response.json()

        return wait_for(ended, "the job")

    def drill(self, fault, *nodes):
        response = self.start_drill(fault, *nodes)
        assert response.status_code == 202, response.text
        return self.finished(response.json()["id"])


class Up(Api):
    """`reknit up`."""

    def __init__(self, root, *options, **settings):
        self.root, self._options, self._settings = root, options, settings

    def __enter__(self):
        self._output = self.root.with_name(f"{self.root.name}.out")
        with self._output.open("wb") as output:
            command = [REKNIT, "up", "--dir", self.root, "--port", "0", *self._options]
            self.process = subprocess.Popen(
                command, stdout=output, stderr=output, env=clean_environment(**self._settings)
            )
        try:
            wait_for(
                lambda: "Ctrl-C" in self.output() or self.process.poll() is not None, "a start"
            )
            assert self.process.poll() is None, self.output()
        except BaseException:
            self.process.kill()
            raise
        settings = read_client_env(self.root / "client.env")
        self.connect(settings["REKNIT_ADDR"], settings["REKNIT_TOKEN"])
        return self

    def __exit__(self, *_):
        self.http.close()
        self.process.terminate()
        self.process.wait(PATIENCE_S)

    def output(self):
        return self._output.read_text()

    def data(self, name):
        return self.root / name / "data"

    def pid(self, name):
        with suppress(FileNotFoundError):
            return int((self.root / name / "pid").read_text())

    def wipe(self, name):
        os.kill(pid := self.pid(name), signal.SIGSTOP)
        shutil.rmtree(self.data(name))
        os.kill(pid, signal.SIGKILL)

    @contextmanager
    def kept_down(self, name):
        """Kill a service, with the supervisor frozen so that it stays dead."""
        self.process.send_signal(signal.SIGSTOP)
        try:
            os.kill(self.pid(name), signal.SIGKILL)
            yield
        finally:
            self.process.send_signal(signal.SIGCONT)

    def children(self):
        return psutil.Process(self.process.pid).children()


class Hosts(Api):
    """`reknit init`, and then each service started by hand, as on separate hosts.

    With `counted`, every link runs through a proxy that counts its bytes. `program` makes the
    cluster, and runs each service until `switch` gives that service another.
    """

    def __init__(self, root, *options, counted=False, program=REKNIT):
        self.root, self.processes, self.proxies, self._ports = root, {}, {}, {}
        assert reknit("init", "--dir", root, *options, program=program).returncode == 0
        self.nodes = sorted(path.name for path in root.glob("node-*"))
        for name in ("coordinator", "gateway", *self.nodes):
            self._ports[name] = free_port(*self._ports.values())
            if counted and name != "gateway":
                self.proxies[name] = CountingProxy(self._ports[name])
        self.programs = dict.fromkeys(self._ports, program)
        token = (root / "admin" / "admin.token").read_text().strip()
        self.connect(f"http://127.0.0.1:{self._ports['gateway']}", token)

    def __enter__(self):
        try:
            self.restore()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_):
        self.kill(*self.processes)
        self.http.close()
        for proxy in self.proxies.values():
            proxy.close()

    def restore(self):
        """Start whatever is not running, and wait for the cluster to heal."""
        self.start(*(name for name in self._ports if name not in self.running()))
        self.wait_healthy()

    def running(self):
        return {name for name, process in self.processes.items() if process.poll() is None}

    def start(self, *names):
        for name in names:
            kind = name.split("-")[0]
            command = [self.programs[name], kind, "serve"]
            command += ["--credentials", self.root / name / "credentials"]
            command += ["--listen", f"127.0.0.1:{self._ports[name]}"]
            if kind != "gateway":
                command += ["--data", self.data(name)]
            if kind != "coordinator":
                command += ["--coordinator", self.reached_at("coordinator")]
            if kind == "node":
                command += ["--advertise", self.reached_at(name)]
            with (self.root / name / "log").open("ab") as log:
                self.processes[name] = subprocess.Popen(
                    command, stdout=log, stderr=log, env=clean_environment()
                )

    def kill(self, *names):
        for name in names:
            self.processes[name].kill()
            self.processes[name].wait()

    def switch(self, name, program):
        """Stop a service in good order, and start it with another release's program."""
        self.processes[name].terminate()
        self.processes[name].wait(PATIENCE_S)
        self.programs[name] = program
        self.start(name)

    def wipe(self, *names):
        self.kill(*names)
        for name in names:
            shutil.rmtree(self.data(name))

    @contextmanager
    def frozen(self, *names):
        for name in names:
            self.processes[name].send_signal(signal.SIGSTOP)
        try:
            yield
        finally:
            for name in names:
                self.processes[name].send_signal(signal.SIGCONT)

    def data(self, name):
        return self.root / name / "data"

    def log(self, name):
        return (self.root / name / "log").read_text()

    def reached_at(self, name):
        return f"127.0.0.1:{self.proxies[name].port if name in self.proxies else self._ports[name]}"
