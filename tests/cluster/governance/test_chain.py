"""Which chains of manifests a service takes."""

import json
import shutil
from contextlib import suppress
from dataclasses import asdict, replace
from types import SimpleNamespace

import pytest
from cryptography.hazmat.primitives import serialization
from hypothesis import given, settings
from hypothesis import strategies as st

from reknit_cli.governing import changes
from reknit_cli.governing.explanation import explain
from reknit_cli.governing.operator_folder import OperatorFolder
from reknit_cluster.auth.authority import Authority
from reknit_cluster.auth.credentials import Credentials
from reknit_cluster.errors import Refused, ReknitError, SetupError
from reknit_cluster.governance import certificates, proposals, succession
from reknit_cluster.governance.certificates import Holder
from reknit_cluster.governance.chain import Chain
from reknit_cluster.governance.proposals import GrantProposal
from reknit_cluster.model.governance import Conversion
from reknit_cluster.model.identity import Role
from reknit_coding.schemes import FAMILIES, parse_spec
from tests.support.governance import Founding, edited, signed
from tests.support.mutation import mutated


@pytest.fixture
def node(founding, tmp_path):
    return Credentials(
        shutil.copytree(founding.folder.credentials("node-1"), tmp_path / "n"), Role.NODE
    )


def adopt(node, chain):
    node.adopt((chain if isinstance(chain, bytes) else chain.to_bytes()).decode())


def guarded(chain, prefix="root/"):
    return changes.change_guard(chain, prefix, remove=False)


def test_a_service_takes_a_longer_chain_and_keeps_it(founding, node):
    third = founding.agreed(guarded(founding.agreed(guarded(founding.chain)), "more/"))
    adopt(node, third)
    assert Credentials(node.folder, Role.NODE).manifest.guards == ("more/", "root/")
    assert node.expires_at > 2**37  # The certificate does not expire.


def test_rule_15_a_manifest_needs_the_threshold_of_its_own_operators_too(founding, node):
    dave, folder = founding.new_key("operator", "dave")
    proposal = changes.change_operators(founding.chain, [dave], ["operator-2", "operator-3"], None)
    with pytest.raises(SetupError, match="1 more signature from among dave"):
        adopt(node, signed(proposal, founding.alice, founding.bob))
    with pytest.raises(SetupError, match="1 more signature from among operator-2, operator-3"):
        adopt(node, signed(proposal, founding.alice, OperatorFolder(folder)))
    adopt(node, signed(proposal, founding.alice, founding.bob, OperatorFolder(folder)))


def test_rule_18_an_unapproved_manifest_in_the_middle_breaks_the_chain(founding, node):
    def drop_a_signature(_, document):
        document["manifests"][1]["signatures"].popitem()

    third = founding.agreed(guarded(founding.agreed(guarded(founding.chain)), "more/"))
    with pytest.raises(SetupError, match="manifest 2 still needs"):
        adopt(node, edited(third, drop_a_signature))


def test_rule_18_a_first_manifest_that_claims_this_clusters_history_is_refused(
    founding, node, tmp_path
):
    """A conversion lists its predecessors freely, so a stranger could list this cluster's."""
    admin = Authority.create(tmp_path / "admin", 5, {"default": "shamir:n=5,need=3"}, drills=True)
    conversion = Conversion(admin.certificate_pem.decode(), 0, 0)
    rules = replace(founding.chain.rules, threshold=1, conversion=conversion)
    fake = replace(
        founding.manifest,
        number=2,
        replacements=1,
        history=(founding.chain.digest,),
        governance=rules,
    )
    pool = [SimpleNamespace(fingerprint=f, pem=pem) for f, pem in rules.certificates.items()]
    chain = admin.hand_over(signed(Chain(()).proposing(fake, pool), founding.mallory)).approved()
    assert not chain.manifest.extends(founding.manifest)
    with pytest.raises(SetupError, match="another cluster"):
        adopt(node, chain)


def test_rule_15_a_manifest_lists_no_key_twice(founding):
    def as_a_fourth_operator(body, _):
        operators = body["governance"]["operators"]
        operators["twin"] = operators["operator-3"]

    with pytest.raises(SetupError, match="one key is listed for two operators"):
        Chain.parse(edited(guarded(founding.chain), as_a_fourth_operator))

    _, folder = founding.new_key("gateway", "one")
    key = serialization.load_pem_private_key((folder / "service.key").read_bytes(), None)
    twins = [certificates.self_signed(Holder.GATEWAY, name, key) for name in ("one", "two")]
    with pytest.raises(SetupError, match="two and one have the same key"):
        changes.change_services(founding.chain, Holder.GATEWAY, twins, ())


def swap_slots(body, _):
    body["groups"]["group-1"].reverse()


FORBIDDEN = {
    "the nodes of group-1 cannot change their slots": swap_slots,
    "calls for no refresh": lambda body, _: body.update(replacements=0),
    "the profile default changes": lambda body, _: body["profiles"].update(
        default=["shamir:n=5,need=2"]
    ),
    "the token key": lambda body, _: body.update(token_key="ed25519/" + "1" * 64),
    "a conversion's times": lambda body, _: body["governance"].update(
        conversion={"authority": "", "switches_at": 1, "ends_at": 2**40}
    ),
    "does not follow": lambda body, _: body.update(number=3),
    "would not be signed": lambda body, _: body.update(payload_format=1),
    "fits no group": lambda body, _: body["profiles"].update(slow=["trace:n=255,need=252"]),
    "too many refreshes": lambda body, _: body.update(replacements=2**70),
    "a name is malformed": lambda body, _: body.update(retired={"\x1b[8m": []}),
    "the threshold is 0": lambda body, _: body["governance"].update(threshold=0),
    "needs a newer reknit": lambda body, _: body.update(unseen="field"),
    "is damaged": lambda body, _: body["governance"].update(threshold=2.5),
}


@pytest.mark.parametrize("fault", FORBIDDEN)
def test_no_signatures_make_a_forbidden_change_valid(founding, node, fault):
    proposal = changes.replace_node(founding.chain, founding.new_key("node", "node-2")[0])
    with pytest.raises(SetupError, match=fault):
        adopt(node, edited(proposal, FORBIDDEN[fault], founding.alice, founding.bob))


def test_rule_18_a_fork_gives_way_only_to_its_own_operators(founding, node):
    """Mallory signs both lines, and one of them removes her."""
    removal = founding.agreed(changes.change_operators(founding.chain, [], ["operator-3"], None))
    rival = signed(guarded(founding.chain), founding.bob, founding.mallory).approved()
    adopt(node, removal)
    merge = changes.merge(rival, [removal])
    assert "  The operator operator-3 joins" in "\n".join(explain(merge, 0))
    with pytest.raises(SetupError, match="1 more signature from among operator-1"):
        adopt(node, replace(signed(merge, founding.bob, founding.mallory), rivals=()))

    def name_other_operators(body, _):
        body["governance"]["supersedes"][removal.digest] = asdict(rival.rules.quorum)

    with pytest.raises(Refused):
        adopt(node, edited(merge, name_other_operators, founding.bob, founding.mallory))
    adopt(node, founding.agreed(merge))
    assert node.manifest.guards == ("root/",)


def test_rule_16_nothing_that_a_carrier_adds_to_a_manifest_is_kept(founding, node):
    chain = founding.agreed(guarded(founding.chain))
    impostor, _ = founding.new_key("node", "node-2")

    def append_a_root(_, document):
        document["certificates"][chain.rules.nodes["node-2"]] += impostor.pem

    with pytest.raises(SetupError, match="node-2 is not the one that is listed"):
        adopt(node, edited(chain, append_a_root))

    def pad(_, document):
        document |= {"admin_signature": "00" * 100_000, "note": "x" * 100_000}
        document["certificates"][impostor.fingerprint] = impostor.pem

    stranger = OperatorFolder(founding.new_key("operator", "stranger")[1])
    adopt(node, edited(chain, pad, stranger))
    assert json.loads(node.manifest_after(0)) == json.loads(chain.to_bytes())


def test_a_strangers_chain_is_refused_before_its_later_manifests_are_read(node, tmp_path):
    other = Founding(tmp_path / "other")
    with pytest.raises(SetupError, match="another cluster"):
        adopt(node, edited(other.chain, lambda _, document: document["manifests"].append("junk")))


@pytest.mark.parametrize("size", [3, 4])
def test_rule_17_a_merge_says_what_it_would_lose(founding, size):
    def grown(count):
        nodes = [founding.new_key("node", f"far-{number}")[0] for number in range(count)]
        return founding.agreed(changes.add_group(founding.chain, nodes, {}))

    rival, lost = (
        grown(3),
        "Their group-2 is dropped or has other nodes: versions there may be LOST",
    )
    assert lost in " ".join(explain(changes.merge(grown(size), [rival]), 0))
    other = founding.agreed(guarded(founding.chain))
    shown = " ".join(explain(other.proposing(other.manifest, (), [rival]), 0))
    assert lost in shown
    assert "Their scheme shamir:n=3,need=2 is dropped" in shown


def test_an_outgoing_operators_own_grant_is_named_if_it_stays(founding):
    grant = signed(
        replace(founding.grant(read=[""])[0], subject="operator-3"), founding.alice, founding.bob
    )
    removal = changes.change_operators(founding.chain, [], ["operator-3"], None)
    assert f"{grant.id} of operator-3 STAYS" in " ".join(
        explain(replace(removal, grants=(grant,)), 0)
    )


@pytest.mark.parametrize("family", FAMILIES)
def test_the_size_of_every_familys_scheme_is_read_rightly(family):
    scheme = parse_spec(f"{family}:{FAMILIES[family].examples[0]}")
    assert succession.size_of(scheme.spec) == scheme.n


def test_no_scheme_is_built_for_a_proposal_or_a_rival(founding, node):
    def add_a_profile(body, _):
        body["profiles"]["slow"] = ["trace:n=5,need=3"]

    adopt(node, founding.agreed(guarded(founding.chain, "other/")))
    document = edited(guarded(founding.chain), add_a_profile, founding.alice, founding.bob)
    before = parse_spec.cache_info()
    proposals.parse(document)
    with pytest.raises(Refused):
        adopt(node, document)
    assert parse_spec.cache_info() == before


def test_another_clusters_chain_is_refused(node, tmp_path):
    other = Founding(tmp_path / "other")
    with pytest.raises(SetupError, match="another cluster"):
        adopt(node, other.agreed(guarded(other.chain)))


@given(data=st.data())
def test_a_damaged_proposal_is_refused_or_means_the_same(founding, data):
    chain = founding.agreed(guarded(founding.chain))
    with suppress(ReknitError):
        found = proposals.parse(data.draw(mutated(chain.to_bytes()))).approved()
        assert found.digest == chain.digest


JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=3),
    lambda inner: (
        st.lists(inner, max_size=2) | st.dictionaries(st.text(max_size=2), inner, max_size=2)
    ),
)


@settings(max_examples=300)
@given(data=st.data(), value=JSON, is_grant=st.booleans())
def test_any_value_in_any_field_is_refused_or_explained(founding, data, value, is_grant):
    grant = GrantProposal(founding.grant(read=["a"])[0], founding.chain)
    document = place = json.loads((grant if is_grant else guarded(founding.chain)).to_bytes())
    while True:
        key = data.draw(
            st.sampled_from(list(place if isinstance(place, dict) else range(len(place))))
        )
        if not (
            place[key] and isinstance(place[key], dict | list) and data.draw(st.integers(0, 5))
        ):
            break
        place = place[key]
    place[key] = value
    with suppress(ReknitError):
        assert all(
            line.isprintable()
            for line in explain(proposals.parse(json.dumps(document).encode()), 0)
        )
