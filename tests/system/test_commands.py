"""The commands for secrets, each run as a process. docs/cli.md has more, and is run too."""

import json
import os
import pty
import select
import stat
import subprocess
import sys
import termios
from contextlib import suppress
from urllib.parse import quote

import hvac
import pytest

from reknit import Client
from tests.support.clusters.processes import REKNIT, clean_environment, reknit
from tests.support.waiting import PATIENCE_S, wait_for

ODD_NAMES = ["a", "a/b", "a b ", "100%", "%41", "a+b", "why?x=1", "#1", "\u043a\u043b/\u9375"]


@pytest.fixture
def settings(steady):
    return {"REKNIT_ADDR": steady.address, "REKNIT_TOKEN": steady.token}


@pytest.fixture
def run(settings, tmp_path):
    def run(*arguments, status=0, **options):
        result = reknit(*arguments, cwd=tmp_path, **(settings | options))
        assert result.returncode == status, result.stderr
        if status:
            error, hint = result.stderr.decode().splitlines()
            assert (error[:7], hint[:6]) == ("error: ", "hint: ")
            return error
        assert not result.stderr
        return result.stdout

    return run


def test_odd_names_work_alike_through_every_door(steady, run, tmp_path):
    vault = hvac.Client(steady.address, steady.token)
    vault.adapter.session.trust_env = False
    kv, sdk = vault.secrets.kv.v2, Client(steady.address, steady.token)
    names = [f"secret/odd/{name}" for name in sorted(ODD_NAMES)]
    for name in names:
        path = name.removeprefix("secret/")
        assert steady.put(quote(name), b"rest").json() == {"name": name, "version": 1}
        assert kv.read_secret(path, "secret", True)["data"]["data"] == {"value": "rest"}
        kv.create_or_update_secret(path, {"by": "vault"}, cas=1)
        assert sdk.get(name) == b'{"by":"vault"}'
        sdk.put(name, name, if_version=2)
        assert steady.get(quote(name)).text == name

    listed = steady.http.get("/api/v1/secrets", params={"prefix": "secret/odd/"}).json()
    assert listed["secrets"] == json.loads(run("ls", "secret/odd/", "--json"))["secrets"]
    assert [s["name"] for s in listed["secrets"]] == [s.name for s in sdk.secrets("secret/odd/")]
    assert [s["name"] for s in listed["secrets"]] == names
    keys = ["#1", "%41", "100%", "a", "a b ", "a+b", "a/", "why?x=1", "\u043a\u043b/"]
    assert kv.list_secrets("odd")["data"]["keys"] == keys

    all_at_once = "secret/odd/\u9375 %41+?#/ x "
    run("put", all_at_once, "typed")
    assert run("get", all_at_once) == sdk.get(all_at_once) == b"typed"
    run("rm", all_at_once)
    for delete in (
        lambda name: steady.delete(quote(name)),
        lambda name: kv.delete_latest_version_of_secret(name.removeprefix("secret/")),
        sdk.delete,
    ):
        for name in names:
            sdk.undelete(name)
        for count, name in enumerate(names, 1):
            delete(name)
            assert [secret.name for secret in sdk.secrets("secret/odd/")] == names[count:]


def test_the_exit_status_says_what_kind_of_failure(steady, run):
    steady.store({"status/key": b"value"})
    run("get", "--no-such-option", status=2)
    assert "hunter2" not in run("put", "KEY=hunter2", status=2)
    assert "is a folder" in run("cp", "reknit:status", "copy", status=2)
    run("metadata", "status/absent", "--max-versions", 1, status=3)
    run("get", "status/key", status=4, REKNIT_TOKEN="wrong")
    run("put", "status/key", "new", "--if-version", 0, status=5)
    run("run", "--prefix", "status", "--", "no-such-command", status=127)


def test_help_loads_nothing_heavy():
    program = "import sys, reknit_cli.main as m; m.create_app(); print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True).stdout
    assert "typer" in loaded.split()
    assert not {"grpc", "numpy", "httpx", "fastapi", "sqlalchemy", "yaml"} & set(loaded.split())


def test_a_folder_is_copied_in_and_out_into_private_files(steady, run, tmp_path):
    files = {"a b.pem": os.urandom(100_000), "deep/.hidden": b""}
    for path, content in files.items():
        (tmp_path / "in" / path).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / "in" / path).write_bytes(content)
    run("cp", "-r", "in", "reknit:folder")
    run("cp", "-r", "reknit:folder/", "out")
    for path, content in files.items():
        copy = tmp_path / "out" / path
        assert (copy.read_bytes(), stat.S_IMODE(copy.stat().st_mode)) == (content, 0o600)

    steady.store({"folder/deep": b"a file and a folder"})
    assert "both a file and a folder" in run("cp", "-r", "reknit:folder", "never", status=2)
    assert not (tmp_path / "never").exists()


def test_run_passes_exact_values_and_the_exit_status_but_not_the_token(steady, settings):
    steady.store({"run/app/KEY": b"a\n'$b' \xff", "run/app/PATH": b"/none", "run/app2/X": b"no"})
    script = 'printf "%s|" "$KEY" "$X" "$REKNIT_TOKEN" "$1"; exit 42'
    result = reknit("run", "--prefix", "run/app", "--", "sh", "-c", script, "", "-h", **settings)
    assert (result.returncode, result.stdout) == (42, b"a\n'$b' \xff|||-h|")


def test_a_bad_line_stops_an_import_before_anything_is_written(run):
    command = ("import", "-", "--prefix", "imported/")
    assert "line 2" in run(*command, stdin=b"A=1\nhunter2\n", status=2)
    assert run(*command, stdin=b"A=1\n") == b"1 stored\n"
    assert run(*command, stdin=b"A=1\nB=2\n") == b"1 stored, 1 unchanged\n"


def test_a_mount_is_copied_from_a_server_with_vaults_api(steady, settings):
    def post(path, **body):
        assert steady.http.post(f"/v1/{path}", json=body).is_success

    post("sys/mounts/origin", type="kv-v2")
    for number in (1, 2, 3):
        post("origin/data/db/a b", data={"n": number})
    post("origin/destroy/db/a b", versions=[1])
    post("origin/metadata/db/a b", custom_metadata={"owner": "me"}, cas_required=True)
    post("origin/data/gone", data={})
    post("origin/delete/gone", versions=[1])
    post("origin/metadata/ours", max_versions=1)
    post("origin/data/ours", data={})
    for value in (b"old", b"newer"):
        steady.store({"copy/ours": value})
    command = ("import", "--from-vault", steady.address, "--mount", "origin", "--prefix", "copy/")
    first, again = (reknit(*command, VAULT_TOKEN=steady.token, **settings) for _ in range(2))
    assert b"'origin/gone' is left out" in first.stderr
    assert first.stdout.startswith(b"2 stored, ")
    assert (again.stdout[:10], b"2 unchanged" in again.stdout) == (b"0 stored, ", True)
    steady.assert_holds({"copy/ours?version=1": b"old", "copy/ours": b"{}"})
    steady.assert_holds({"copy/db/a b?version=1": b'{"n":2}', "copy/db/a b": b'{"n":3}'})
    copied = steady.http.get("/api/v1/metadata/copy/db/a b").json()
    assert (copied["custom"], copied["cas_required"]) == ({"owner": "me"}, True)


def test_direct_needs_no_gateway(steady, run):
    run("client", "add", "billing", "--out", "billing", "--dir", steady.root)
    coordinator = (steady.root / "coordinator" / "address").read_text()
    direct = {"REKNIT_COORDINATOR": coordinator, "REKNIT_CREDENTIALS": "billing"}
    run("put", "--direct", "direct/key", stdin=b"\0value", REKNIT_ADDR="no gateway", **direct)
    steady.assert_holds({"direct/key": b"\0value"})


def test_the_shell_completes_names_but_none_that_it_would_run(steady, run):
    steady.store({"tab/db/user": b"", "tab/db/password": b"", "tab/key": b"", "tab/a;date": b""})
    asked = {"COMP_WORDS": "reknit get tab/", "COMP_CWORD": "2"}
    assert run(_REKNIT_COMPLETE="complete_bash", **asked).split() == [b"tab/db/", b"tab/key"]


class Terminal:
    def __init__(self, *arguments, settings, stdin=None):
        self.near, far = pty.openpty()
        self.shown = b""
        self.process = subprocess.Popen(
            [REKNIT, *arguments],
            stdin=stdin or far,
            stdout=far,
            stderr=far,
            env=clean_environment(TERM="xterm", **settings),
        )
        os.close(far)

    def has_shown(self, text):
        with suppress(OSError):
            while select.select([self.near], [], [], 0)[0]:
                self.shown += os.read(self.near, 65536)
        return text in self.shown

    def finish(self):
        wait_for(lambda: self.has_shown(b"") and self.process.poll() is not None)
        self.has_shown(b"")
        is_echoing = termios.tcgetattr(self.near)[3] & termios.ECHO
        os.close(self.near)
        assert is_echoing
        return self.process.wait(PATIENCE_S)


@pytest.mark.parametrize(("typed", "status"), [(b" hunter2 \n", 0), (b"hunter3\nmore\n", 2)])
def test_a_prompt_hides_what_is_typed_and_never_keeps_half_a_paste(steady, settings, typed, status):
    terminal = Terminal("put", f"prompted/{status}", settings=settings)
    wait_for(lambda: terminal.has_shown(b"Value: "))
    os.write(terminal.near, typed)
    assert (terminal.finish(), b"hunter" in terminal.shown) == (status, False)
    stored = steady.get(f"prompted/{status}")
    assert stored.status_code == 404 if status else stored.content == b" hunter2 "


def test_a_slow_transfer_shows_a_bar_on_a_terminal(settings):
    def feed():
        terminal.process.stdin.write(bytes(1 << 20))
        return terminal.has_shown(b"MiB")

    terminal = Terminal("put", "slow", settings=settings, stdin=subprocess.PIPE)
    wait_for(feed)
    terminal.process.stdin.close()
    assert terminal.finish() == 0
