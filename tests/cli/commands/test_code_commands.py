"""`reknit codes` and `reknit audit`, called in this process."""

import json
from xml.etree import ElementTree

import pytest
import typer
from typer.testing import CliRunner

from reknit_cli.commands import code_commands
from reknit_cli.local.cluster_folder import ClusterFolder
from reknit_cluster.errors import SetupError
from reknit_coding.schemes import FAMILIES, parse_spec
from reknit_coding.schemes.ramp import Ramp

SHAMIR = "shamir:n=5,need=3"


def run(*arguments, status=0):
    app = typer.Typer()
    code_commands.add_to(app)
    result = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == status, result.output
    return json.loads(result.output) if "--json" in arguments else result.output


def test_every_listed_example_can_be_shown():
    families = run("codes", "list", "--json")["families"]
    assert [family["family"] for family in families] == list(FAMILIES)
    for spec in (example for family in families for example in family["examples"]):
        assert spec in run("codes", "list")
        assert "Per byte of secret" in run("codes", "show", spec)
        shown = run("codes", "show", spec, "--json")
        bounds = shown["bounds"]
        assert (
            bounds["secure_repair_lower"]
            <= shown["repair"]["wire"]
            <= bounds["secure_repair_upper"]
        )
        assert bounds["optimal_plain_download"] <= bounds["plain_download"]
        assert bounds["read"] <= shown["read"]


def test_show_gives_numbers_and_the_generator():
    shown = run("codes", "show", SHAMIR, "--json", "--matrix")
    assert [shown[key] for key in ("message", "keys", "alpha", "read")] == [1, 2, 1, 3]
    assert (shown["repair"]["protocol"], shown["repair"]["wire"]) == ("two-round", 16 / 3)
    assert shown["generator"] == [[1, 1, 1], [1, 2, 4], [1, 3, 5], [1, 4, 16], [1, 5, 17]]
    assert "cannot be repaired" in run("codes", "show", "shamir:n=3,need=3")


def test_an_audit_exits_1_and_names_the_coalition_when_it_finds_a_leak():
    safe = run("audit", "shamir:n=4,need=3", "--json")
    assert (safe["leak"], safe["leak_by_size"], safe["coalitions"]) == (0, [0, 0, 1, 1], 15)
    assert not safe["sampled"]
    naive = run("audit", SHAMIR, "--repair", "naive", "--json", status=1)
    assert (naive["leak"], naive["leak_by_size"], naive["coalition"]) == (1, [1] * 5, [1, 2])
    assert "LEAK: node 1 and node 2" in run("audit", SHAMIR, "--repair", "naive", status=1)


def test_an_audit_offers_the_weaker_eavesdroppers():
    ramp, mscr = "ramp:n=4,need=3,hide=1", "mscr:n=5,need=3,hide=2,watched=1,together=2"
    assert run("audit", ramp, "--stored-only", "--json")["leak_by_size"] == [0, 1, 2, 2]
    assert run("audit", ramp, "--json")["leak_by_size"] == [0, 2, 2, 2]
    assert run("audit", mscr, "--repair", "native", "--watched", 1, "--json")["leak"] == 0
    assert run("audit", mscr, "--repair", "native", "--json", status=1)["leak"] == 1


def test_an_audit_says_when_it_samples_and_when_it_gives_only_a_bound():
    assert "this is a sample" in run("audit", "shamir:n=40,need=3", "--repair", "naive", status=1)
    found = run("audit", "ramp:n=4,need=3,hide=1", "--receivers", 4, "--json")
    assert (found["leak_by_size"][:2], found["exact_by_size"][:2]) == ([0, 2], [True, False])


def test_a_sample_of_coalitions_includes_those_that_the_sampled_repairs_expose():
    found = run("audit", "ramp:n=250,need=100,hide=1", "--repair", "naive", "--json", status=1)
    assert (found["sampled"], found["leak"]) == (True, 99)


def test_a_profile_that_weakens_a_cluster_is_added_only_on_request(tmp_path):
    folder, weak = ClusterFolder(tmp_path), {"weak": parse_spec("shamir:n=5,need=2")}
    folder.prepare(None, [], None)
    with pytest.raises(SetupError, match="could forge secrets of every profile"):
        folder.add_profiles(weak)
    assert folder.add_profiles(weak, allow_weak=True).manifest.number == 2


def test_galois_gives_the_same_audit():
    for repair, status in (("auto", 0), ("native", 1)):
        command = ("audit", "shamir:n=3,need=2", "--repair", repair, "--json")
        assert run(*command, status=status) == run(*command, "--galois", status=status)


@pytest.mark.parametrize(
    ("command", "rule"),
    [
        (("audit", "shamir:n=5"), "need is missing"),
        (("audit", "prod/db"), "run `reknit trail prod/db`"),
        (("audit", SHAMIR, "--receivers", 2), "from hide + 1 = 3 to 5 receivers"),
        (("codes", "show", "msr:n=12,need=6,hide=2,helpers=11,readers=12"), "must be at most 256"),
        (("codes", "advise", "--survive", 4), "survive + hide must be less than the 5 nodes"),
        (("codes", "advise", "--hide", 0), "hide must be at least 1"),
    ],
)
def test_bad_input_exits_2_with_its_rule(command, rule):
    assert rule in run(*command, status=2)


@pytest.mark.parametrize(("nodes", "survive", "hide"), [(5, 2, 1), (4, 1, 1), (7, 2, 3)])
def test_advice_fits_the_cluster_and_marks_exactly_the_dominated(nodes, survive, hide):
    advice = run(
        "codes", "advise", "--nodes", nodes, "--survive", survive, "--hide", hide, "--json"
    )
    costs = {scheme["spec"]: tuple(scheme["per_byte"].values()) for scheme in advice["schemes"]}
    for found in advice["schemes"]:
        scheme, own = parse_spec(found["spec"]), costs[found["spec"]]
        assert (scheme.n, scheme.need <= nodes - survive, scheme.hide >= hide) == (
            nodes,
            True,
            True,
        )
        beaten = any(
            other != own and all(a <= b for a, b in zip(other, own, strict=True))
            for other in costs.values()
        )
        assert found["dominated"] == beaten
        assert own[0] >= advice["bounds"]["storage"]
        assert own[2] >= advice["bounds"]["read"]


def test_the_plot_has_the_families_and_the_bounds(tmp_path):
    assert "BEATEN BY" in run("codes", "advise", "--plot", tmp_path / "plot.svg")
    words = {element.text for element in ElementTree.parse(tmp_path / "plot.svg").iter()}
    assert {"msr", "mbr", "repair traffic", "cut-set bound for one node"} <= words


def test_a_profile_that_fails_its_audit_never_enters_a_manifest(tmp_path, monkeypatch):
    class Overclaiming(Ramp):
        family = "overclaiming"

        def __init__(self, *, n: int):
            super().__init__(n=n, need=3, hide=1)
            self.hide = 2

    monkeypatch.setitem(FAMILIES, "overclaiming", Overclaiming)
    folder = ClusterFolder(tmp_path)
    for _ in ("founding", "adding"):
        with pytest.raises(SetupError, match=r"fails its audit: slots \(1, 2\) learn"):
            folder.prepare(None, ["bad=overclaiming:n=5"], None)
        assert list(folder.prepare(None, [], None).profiles) == ["default"]
