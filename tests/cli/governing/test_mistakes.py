"""A wrong passphrase, file, fingerprint or order of steps: each is explained, and harmless."""

import io
import json
import os
import shlex
import shutil
import sys

import pytest

from reknit_cli import main
from reknit_cli.governing import changes, keys
from reknit_cli.governing.operator_folder import OperatorFolder, read_chain
from reknit_cluster.auth.credentials import Credentials
from reknit_cluster.errors import SetupError
from reknit_cluster.model.governance import fingerprint_text
from reknit_cluster.model.identity import Role
from tests.support.governance import signed


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Runs a command line in this process, and returns all that it printed."""

    def run(line, status=0):
        monkeypatch.setattr(sys, "argv", ["reknit", *shlex.split(line)])
        with pytest.raises(SystemExit) as end:
            main.run()
        printed = "".join(capsys.readouterr())
        assert end.value.code == status, printed
        return printed

    monkeypatch.chdir(tmp_path)
    for name in [name for name in os.environ if name.startswith("REKNIT_")]:
        monkeypatch.delenv(name)
    monkeypatch.setenv(keys.PASSPHRASE, "caf\u00e9")
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "1")
    return run


PUBLIC = "alice/operator.pub bob/operator.pub n1/join.json n2/join.json n3/join.json c/join.json"


@pytest.fixture
def half_signed(run, tmp_path, tmp_path_factory):
    """A founding that Alice has signed, and Bob has not."""
    made = tmp_path_factory.getbasetemp() / "half-signed"
    if not made.exists():
        for name in ("alice", "bob", "eve"):
            run(f"operator new {name} --out {name}")
        for number in (1, 2, 3):
            run(f"node init node-{number} --credentials n{number}")
        run("node init node-1 --credentials other")
        run("coordinator init coordinator --credentials c")
        assert "no operator to spare" in run(f"found --threshold 2 --out f.json {PUBLIC}")
        run("approve f.json --as alice --yes")
        shutil.copytree(tmp_path, made)
    shutil.copytree(made, tmp_path, dirs_exist_ok=True)


def contents(root):
    return {path: path.read_bytes() for path in root.rglob("*") if path.is_file()}


MISTAKES = {
    "operator new alice --out alice": "holds a key already",
    "operator new dan --out n1": "holds a key already",
    "operator new Dan --out dan": "a-z, 0-9",
    "node init node-9 --credentials n1": "holds the key of node-1",
    "node init alice --credentials alice": "holds the key of alice",
    f"found --threshold 3 --out g.json {PUBLIC}": "from 1 to the 2 operators",
    f"found --threshold 2 --out f.json {PUBLIC}": "f.json exists, and is kept",
    f"found --threshold 2 --out alice/operator.key {PUBLIC}": "exists, and is kept",
    f"found --threshold 2 --out g.json {PUBLIC} other/join.json": "second file for the name node-1",
    f"found --threshold 2 --out g.json {PUBLIC} eve/operator.key": "is a private key",
    f"found --threshold 2 --out g.json {PUBLIC} f.json": "is no operator.pub or join.json",
    f"found --threshold 2 --out g.json {PUBLIC.rpartition(' ')[0]}": "no coordinator is among",
    "approve f.json --as bob": "nothing was signed",
    "approve f.json --as eve --yes": "eve is not among the operators",
    "approve f.json --as n1 --yes": "there is no operator.key",
    "approve n1/join.json --as bob --yes": "give a file that `reknit found`",
    "approve missing.json --as bob --yes": "No such file",
    f"approve {'0' * 24} --as bob --yes": "has no manifest yet",
    "apply f.json --as alice": "still needs 1 more signature from among bob",
    f"join f.json --credentials n1 --fingerprint {'0' * 64}": "still needs 1 more signature",
    "propose guard root/ --as alice --out g.json": "give --manifest FILE",
    "propose grant --as alice --manifest f.json --subject a --read a --out g.json": "still needs",
}


@pytest.mark.parametrize("line", MISTAKES)
def test_a_mistake_before_the_founding(run, half_signed, tmp_path, line, monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.StringIO())
    before = contents(tmp_path)
    printed = run(line, status=1)
    assert MISTAKES[line] in printed
    assert "\nhint: " in printed
    assert contents(tmp_path) == before


def test_a_wrong_passphrase_signs_nothing(run, half_signed, tmp_path, monkeypatch):
    before = contents(tmp_path)
    monkeypatch.setenv(keys.PASSPHRASE, "cafe")
    assert "the passphrase does not open" in run("approve f.json --as bob --yes", status=1)
    assert contents(tmp_path) == before
    monkeypatch.setenv(keys.PASSPHRASE, "cafe\u0301")  # The same word, composed another way.
    assert "It is approved" in run("approve f.json --as bob --yes")


def test_rule_17_a_service_joins_only_with_the_manifests_fingerprint(run, half_signed, tmp_path):
    fingerprint = json.loads(run("approve f.json --as bob --yes --json"))["fingerprint"]
    before = contents(tmp_path)
    for line, why in {
        "--credentials n1": "--fingerprint must be",
        f"--credentials n1 --fingerprint {fingerprint[:23]}": "all 64 hex digits",
        f"--credentials n1 --fingerprint {'0' * 64}": "not the manifest with that fingerprint",
        f"--credentials other --fingerprint {fingerprint}": "lists another key for node-1",
        f"--credentials new --fingerprint {fingerprint}": "no key was made",
    }.items():
        assert why in (printed := run(f"join f.json {line}", status=1))
        assert fingerprint not in printed
    assert contents(tmp_path) == before
    with pytest.raises(SetupError, match="has joined no cluster"):
        Credentials(tmp_path / "n1", Role.NODE)
    run(f"join f.json --credentials n1 --fingerprint {fingerprint.replace(':', '').lower()}")
    assert Credentials(tmp_path / "n1", Role.NODE).member.slot == 1


def test_copies_that_were_signed_apart_are_merged(run, half_signed):
    run("approve f.json --as bob --yes")
    run("propose grant --as alice --manifest f.json --subject a --read root/ --out a.json")
    shutil.copy("a.json", "b.json")
    assert "OPENS ANY GUARD" in run("approve a.json --as alice --yes")
    run("approve b.json --as bob --yes")
    assert "the key of this grant is not in bob" in run("apply a.json --merge b.json --as bob", 1)
    assert "not a copy" in run("apply a.json --merge f.json --as alice", 1)
    assert len(run("apply a.json --as alice").split()) == 1


def test_an_operator_is_warned_of_a_second_manifest_with_one_number(run, half_signed):
    run("approve f.json --as bob --yes")
    for name in "ab":
        run(f"propose guard {name}/ --as bob --out {name}.json")
    assert "Warning" not in run("approve a.json --as bob --yes")
    assert "the cluster forks" in run("approve b.json --as bob --yes")
    run("propose grant --as bob --subject b --read a/ --out g.json")
    assert "you signed a manifest 2" in run("approve g.json --as bob --yes")


@pytest.fixture
def swapped(run, half_signed, tmp_path):
    """Eve's own finished cluster, in e.json, which lists the public files of Alice and Bob."""
    eve = OperatorFolder(tmp_path / "eve")
    members = keys.read_all_public(tmp_path / file for file in PUBLIC.split())
    chain = signed(changes.found([eve.certificate, *members], 1, {}), eve)
    (tmp_path / "e.json").write_bytes(chain.to_bytes())
    return chain


ASK = "propose grant --subject a --write app/ --out g.json --manifest e.json"


@pytest.mark.parametrize(
    ("name", "why"), [("alice", "swapped the file"), ("bob", "nothing to check that one against")]
)
def test_rule_17_an_operator_takes_no_first_manifest_unchecked(run, swapped, tmp_path, name, why):
    run("client init billing --credentials billing")
    before = contents(tmp_path)
    for line in (
        ASK,
        "propose guard root/ --manifest e.json --out g.json",
        "client certify billing/join.json --manifest e.json --out g.json",
        "apply e.json",
    ):
        assert why in (printed := run(f"{line} --as {name}", status=1))
        assert fingerprint_text(swapped.digest) not in printed
    assert contents(tmp_path) == before
    run(f"join e.json --credentials {name} --fingerprint {swapped.digest}")
    run(f"propose guard root/ --as {name} --out g.json")


def test_rule_17_approving_a_strange_clusters_proposal_does_not_join_it(run, swapped, tmp_path):
    run(f"{ASK} --as dana")
    run("propose guard root/ --as dana --out m.json")
    for file in ("g.json", "m.json"):
        assert "did not sign this cluster's founding" in run(f"approve {file} --as alice --yes")
    assert read_chain(tmp_path / "m.json").has_its_signatures
    assert "swapped the file" in run("propose guard a --as alice --manifest m.json --out n.json", 1)
    assert not OperatorFolder(tmp_path / "alice").held()
    assert "you signed another first manifest" in run("approve e.json --as alice --yes")


def test_rule_17_a_holder_is_told_to_check_the_fingerprint_or_gives_it(run, swapped):
    assert "swapped the file" in run(f"{ASK} --as erin --fingerprint {'0' * 64}", status=1)
    assert "check with an" not in run(f"{ASK} --as erin --fingerprint {swapped.digest}")
    assert f"manifest 1 is {fingerprint_text(swapped.digest)}" in run(f"{ASK} --as dana")


def test_rule_17_asking_for_a_grant_from_a_services_folder_does_not_join_it(run, swapped, tmp_path):
    run(f"{ASK} --as n1")
    with pytest.raises(SetupError, match="has joined no cluster"):
        Credentials(tmp_path / "n1", Role.NODE)
    assert "--fingerprint must be" in run("join e.json --credentials n1", status=1)
