"""A real PostgreSQL server on loopback, in a folder of its own."""

import itertools
import os
import shutil
import subprocess
import tempfile
from pathlib import Path

import psycopg

from reknit_cli.local.local_cluster import free_port

PASSWORD = "hunter2-of-the-database"


class Postgres:
    def __enter__(self):
        found = sorted(Path("/usr/lib/postgresql").glob("*/bin/initdb"))  # Not on Debian's PATH.
        initdb = shutil.which("initdb") or (found and found[-1])
        assert initdb, "PostgreSQL's server is not installed"
        self._programs, self._numbers = Path(initdb).resolve().parent, itertools.count()
        self._user = "postgres" if os.geteuid() == 0 else None  # It will not run as root.
        self.root, self.port = Path(tempfile.mkdtemp(prefix="reknit-postgres-")), free_port()
        (self.root / "password").write_text(PASSWORD)
        if self._user:
            shutil.chown(self.root, self._user)
        self.run("initdb", "--no-sync", "-U", "reknit", "-A", "scram-sha-256", "--pwfile=password")
        self.start()
        return self

    def __exit__(self, *_):
        self.stop()
        shutil.rmtree(self.root)

    def start(self):
        options = f"-p {self.port} -h 127.0.0.1 -k ''"
        self.run("pg_ctl", "start", "--log", "log", "--options", options)

    def stop(self):
        """Stop the server at once, as a crash would."""
        self.run("pg_ctl", "stop", "--mode", "immediate")

    def copy(self, source, target):
        """Put a copy of a stopped server's folder in another's place."""
        shutil.rmtree(target, ignore_errors=True)
        subprocess.run(["cp", "-a", source, target], check=True)

    def new_database(self, encoding=None):
        name = f"catalog{next(self._numbers)}"
        options = f"ENCODING '{encoding}' LOCALE 'C' TEMPLATE template0" if encoding else ""
        self.query(self.url("postgres"), f"CREATE DATABASE {name} {options}")
        return self.url(name)

    def dump_and_restore(self, source, target):
        self.run("pg_dump", "--file", "dump.sql", source)
        self.run("psql", "--set", "ON_ERROR_STOP=1", "--file", "dump.sql", target)

    def url(self, database):
        return f"postgresql://reknit:{PASSWORD}@127.0.0.1:{self.port}/{database}"

    def query(self, url, statement):
        with psycopg.connect(url, autocommit=True) as connection:
            cursor = connection.execute(statement)
            return cursor.fetchall() if cursor.description else None

    def run(self, program, *arguments):
        result = subprocess.run(
            [self._programs / program, *arguments],
            cwd=self.root,
            user=self._user,
            env={"PGDATA": str(self.root / "data"), "LC_ALL": "C.UTF-8"},
            capture_output=True,
            text=True,
        )
        assert result.returncode == 0, result.stderr
