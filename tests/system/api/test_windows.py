"""The REST client on a Python that lacks what Windows lacks. Nothing here runs on Windows."""

import subprocess
import sys

import pytest

from reknit._settings import CLIENT_ENV, find_settings
from reknit_cli.__main__ import main
from reknit_cluster.errors import SetupError
from tests.support.clusters.processes import clean_environment

WITHOUT_UNIX = """
import asyncio, io, os, signal, sys

for name in "fcntl grp pty pwd readline resource syslog termios tty uvloop".split():
    sys.modules[name] = None
for name in "fchmod fdatasync fork geteuid getuid pread register_at_fork statvfs uname".split():
    vars(os).pop(name, None)
del signal.SIGHUP, signal.SIGKILL, signal.SIGPIPE

import reknit

with reknit.Client() as client:
    client.put("windows/key", io.BytesIO(b"value"))

async def get():
    async with reknit.AsyncClient() as client:
        return await client.get("windows/key")

assert asyncio.run(get()) == b"value"
"""


def test_the_rest_clients_need_nothing_that_only_unix_has(steady):
    settings = clean_environment(REKNIT_ADDR=steady.address, REKNIT_TOKEN=steady.token)
    subprocess.run([sys.executable, "-c", WITHOUT_UNIX], env=settings, check=True)


def test_a_file_for_another_host_is_refused_without_advice_to_chmod(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("REKNIT_ADDR", raising=False)
    CLIENT_ENV.parent.mkdir()
    CLIENT_ENV.write_text("REKNIT_ADDR=https://elsewhere.invalid\n")
    CLIENT_ENV.chmod(0o666)  # As Windows reports every file that can be written.
    monkeypatch.setattr(sys, "platform", "win32")
    with pytest.raises(SetupError, match="as environment variables"):
        find_settings(None, None)


def test_the_command_says_that_it_does_not_run_there(monkeypatch):
    monkeypatch.setattr(sys, "platform", "win32")
    with pytest.raises(SystemExit, match="does not run on Windows"):
        main()
