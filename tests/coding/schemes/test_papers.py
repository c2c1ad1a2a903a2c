"""The papers' figures, counted from the matrices and plans that we build."""

import hashlib
from fractions import Fraction
from itertools import combinations

import galois
import numpy as np
import pytest

from reknit_coding.algebra import extension, linear
from reknit_coding.analysis import bounds
from reknit_coding.analysis.figures import figures
from reknit_coding.analysis.survey import Repair, survey
from reknit_coding.protocols.audit import Auditor
from reknit_coding.protocols.direct import direct_plan, own_plan, own_repair_is_safe
from reknit_coding.protocols.repair import Roles, choose_roles, repair_plan
from reknit_coding.schemes import parse_spec

REFERENCE = [  # The spec; message, keys and alpha; the repair and its traffic; the read.
    ("shamir:n=5,need=3", (1, 2, 1), "two-round", "16/3", 3),
    ("ramp:n=5,need=3,hide=1", (2, 1, 1), "two-round", "4", 3),
    ("ramp:n=9,need=6,hide=2", (4, 2, 1), "two-round", "8", 6),
    ("msr:n=5,need=3,hide=1,helpers=4,readers=5", (128, 64, 64), "two-round", "3", 160),
    ("msr:n=5,need=3,hide=2,helpers=4,readers=5", (96, 192, 96), "two-round", "4", 160),
    ("msr:n=7,need=5,hide=1,helpers=5,readers=7", (24, 6, 6), "two-round", "6", 28),
    ("trace:n=5,need=3", (3, 6, 3), "two-round", "16/3", 5),
    ("trace:n=5,need=3,degree=24", (24, 48, 24), "two-round", "16/3", 70),
    ("mbr:n=5,need=3,hide=2,helpers=4", (2, 7, 4), "one-round", "1", 6),
    ("mbr:n=7,need=4,hide=2,helpers=6", (7, 11, 6), "one-round", "1", 15),
    ("mbcr:n=5,need=3,hide=1,helpers=3,together=2", (8, 7, 7), "cooperative", "1", 21),
    ("mscr:n=5,need=3,hide=1,watched=1,together=2", (2, 4, 2), "cooperative", "2", 6),
    ("mscr-pair:n=6,watched=1", (3, 5, 4), "cooperative", "5/4", 8),
    ("tandon:table=1", (2, 2, 2), "two-round", "5/2", 4),
    ("tandon:table=2", (2, 1, 1), "two-round", "4", 3),
    ("tandon:table=3", (5, 3, 3), "two-round", "3", 9),
]


def leaks(spec, repair=Repair.AUTO, **options):
    return [finding.leak for finding in survey(parse_spec(spec), repair, **options).worst.values()]


@pytest.mark.parametrize(("spec", "sizes", "protocol", "wire", "read"), REFERENCE)
def test_the_reference_figures(spec, sizes, protocol, wire, read):
    scheme = parse_spec(spec)
    counted = figures(scheme)
    assert (scheme.message, scheme.keys, scheme.alpha) == sizes
    assert linear.rank(scheme.generator) == scheme.message + scheme.keys
    assert (counted.plan.protocol, counted.plan.wire, counted.read) == (
        protocol,
        Fraction(wire),
        read,
    )


def test_the_generators_never_change_because_stored_shares_depend_on_them():
    specs = [spec for spec, *_ in REFERENCE] + [
        "mbr:n=7,need=4,hide=2,helpers=6,keys=rows",
        "mbcr:n=5,need=2,hide=1,helpers=3,together=2,precode=gabidulin",
        "mscr:n=5,need=3,hide=1,watched=1,together=2,precode=gabidulin",
    ]
    digest = hashlib.sha256(b"".join(parse_spec(spec).generator.tobytes() for spec in specs))
    digest.update(b"".join(bytes(extension.modulus(degree)) for degree in range(2, 33)))
    assert digest.hexdigest()[:32] == "5c039e1898fbad36819bc7e957c137fa"


def test_figure_1_of_generic_secure_repair_in_gf_5():
    field = galois.GF(5, compile="python-calculate")
    m, u, u2, u3 = field(np.eye(4, dtype=int))
    c1, c2, c3 = (m + slot * u for slot in (1, 2, 3))
    to_node_3, to_node_2 = u2 + c2, u3
    from_node_2 = 2 * u2 + 4 * to_node_2
    from_node_3 = 2 * to_node_3 + 4 * (u3 + c3)
    assert np.array_equal(from_node_3 - from_node_2, c1)

    def leak(*rows):
        view = field(np.array(rows))
        return np.linalg.matrix_rank(view) - np.linalg.matrix_rank(view[:, 1:])

    assert (
        leak(c1, from_node_2, from_node_3)
        == leak(c2, u2, to_node_2)
        == leak(c3, u3, to_node_3)
        == 0
    )
    assert leak(c2, c3) == 1  # What one round would show node 1.

    # Our plan for the same roles sends the same four pieces.
    plan = repair_plan(parse_spec("shamir:n=3,need=2"), Roles((2, 3), (2, 3), (1,)))
    routes = [(p.round, p.sender, p.receiver, p.rows) for p in plan.pieces if p.travels]
    assert routes == [(1, 2, 3, 1), (1, 3, 2, 1), (2, 2, 1, 1), (2, 3, 1, 1)]


@pytest.mark.parametrize(
    "spec",
    [
        "msr:n=5,need=3,hide=1,helpers=4,readers=5",  # Construction 1, with θ = 2.
        "msr:n=5,need=3,hide=1,helpers=4,readers=4",  # Construction 2, with τ = 2.
        "msr:n=7,need=5,hide=1,helpers=5,readers=7",  # θ = 2 and τ = 2, where the floor fails.
    ],
)
def test_msr_meets_the_bounds_on_both_decoding_and_repair(spec):
    scheme = parse_spec(spec)
    counted = figures(scheme)
    assert counted.read == bounds.least_read(scheme, scheme.cheap_readers)
    plain = own_plan(scheme, scheme.slots[1:][: scheme.cheap_helpers], (1,))
    assert plain.wire * scheme.alpha == bounds.least_plain_repair(scheme, scheme.cheap_helpers)
    assert (scheme.generator != 0).sum(axis=1).max() == scheme.need
    assert not own_repair_is_safe(scheme)


@pytest.mark.parametrize(("n", "need"), [(3, 2), (5, 3), (7, 4), (7, 3), (9, 3)])
def test_the_default_trace_read_is_optimal(n, need):
    scheme = parse_spec(f"trace:n={n},need={need}")
    assert figures(scheme).read == bounds.least_read(scheme, n) == n


@pytest.mark.parametrize(("degree", "constant"), [(6, 33), (8, 9), (9, 35), (15, 30), (18, 33)])
def test_the_search_finds_the_known_moduli(degree, constant):
    assert extension.modulus(degree) == (constant, 1, 0, 1, *[0] * (degree - 4))


@pytest.mark.parametrize(("n", "k", "d", "m"), [(7, 4, 6, 2), (7, 5, 6, 1), (6, 5, 5, 2)])
def test_g_of_t_is_what_an_mbr_code_still_hides_from_t_nodes(n, k, d, m):
    scheme = parse_spec(f"mbr:n={n},need={k},hide={m},helpers={d}")
    g = [
        scheme.message if t <= m else (t - k) * (t - (2 * d - k + 1)) // 2 * (t < k)
        for t in range(1, n + 1)
    ]
    assert [scheme.message - leak for leak in leaks(scheme.spec, watched=0)] == g  # Theorem 7.
    assert [scheme.message - leak for leak in leaks(scheme.spec, Repair.NATIVE)] == g  # Theorem 8.


# Table II of the cooperative paper, whose rows with d + t = n are Table I. For each n, k, t and d:
# the file's size, and for l = 0, 1, ... the secure size and the repair traffic per secure symbol.
NRBW = {
    (4, 2, 1, 3): [(10, 0.6), (4, 1.5)],
    (4, 2, 1, 2): [(6, 0.6667), (2, 2.0)],
    (4, 2, 2, 2): [(8, 0.625), (3, 1.6667)],
    (4, 3, 1, 3): [(12, 0.5), (6, 1.0), (2, 3.0)],
    (5, 2, 1, 4): [(14, 0.5714), (6, 1.3333)],
    (5, 2, 1, 3): [(10, 0.6), (4, 1.5)],
    (5, 2, 2, 3): [(12, 0.5833), (5, 1.4)],
    (5, 2, 1, 2): [(6, 0.6667), (2, 2.0)],
    (5, 2, 2, 2): [(8, 0.625), (3, 1.6667)],
    (5, 2, 3, 2): [(10, 0.6), (4, 1.5)],
    (5, 3, 1, 4): [(18, 0.4444), (10, 0.8), (4, 2.0)],
    (5, 3, 1, 3): [(12, 0.5), (6, 1.0), (2, 3.0)],
    (5, 3, 2, 3): [(15, 0.4667), (8, 0.875), (3, 2.3333)],
    (5, 4, 1, 4): [(20, 0.4), (12, 0.6667), (6, 1.3333), (2, 4.0)],
}


@pytest.mark.parametrize(("n", "k", "t", "d"), NRBW)
def test_tables_1_and_2_of_the_cooperative_paper(n, k, t, d):
    whole, *secure = NRBW[n, k, t, d]
    for hide, expected in enumerate(secure, 1):
        for precode in ("none", "gabidulin")[: 1 + (d + t == n and whole[0] <= 15)]:
            scheme = parse_spec(
                f"mbcr:n={n},need={k},hide={hide},helpers={d},together={t},precode={precode}"
            )
            pieces = [p for p in figures(scheme).plan.pieces if p.receiver == n]
            symbol = whole[0] if precode == "gabidulin" else 1
            assert [p.rows for p in pieces] == [2 * symbol] * d + [symbol] * (t - 1)  # β and β'.
            traffic, size = sum(p.rows for p in pieces), linear.rank(scheme.generator)
            hidden = size - max(
                linear.rank(scheme.rows(*c)) for c in combinations(scheme.slots, hide)
            )
            assert hidden == scheme.message
            assert (hidden // symbol, round(traffic / hidden, 4)) == expected
            assert (size // symbol, round(traffic / size, 4)) == whole


def test_the_auditor_catches_the_printed_mscr_repair():
    """As printed, the target in place p of the repair group downloads row p of U."""
    scheme = parse_spec("mscr:n=5,need=3,hide=1,watched=1,together=2,precode=gabidulin")
    rows = np.split(linear.identity(scheme.alpha), 2)

    def printed(*targets):
        row_of = dict(zip(targets, rows, strict=True))
        helpers = [slot for slot in scheme.slots if slot not in targets]
        downloads = {target: dict.fromkeys(helpers, row) for target, row in row_of.items()}
        exchanges = {
            (f, g): linear.product(row_of[f], scheme.rows(g)) for f, g in (targets, targets[::-1])
        }
        return direct_plan("printed", scheme, downloads, exchanges)

    assert Auditor(scheme, [printed(1, 2)]).worst(1).leak == 0
    finding = Auditor(scheme, [printed(1, 2), printed(2, 3)]).worst(1)
    assert (finding.coalition, finding.leak) == ((2,), scheme.message)
    assert leaks(scheme.spec, Repair.NATIVE)[0] == 0


def test_cooperative_repair_runs_only_if_every_hiding_node_may_be_watched():
    for spec in ("mscr:n=5,need=3,hide=2,watched=1,together=2", "mscr-pair:n=6,watched=0"):
        scheme = parse_spec(spec)
        assert figures(scheme).plan.protocol == "two-round"
        assert leaks(spec, Repair.NATIVE, watched=scheme.hide - 1)[scheme.hide - 1] == 0
        assert leaks(spec, Repair.NATIVE)[scheme.hide - 1] > 0


@pytest.mark.parametrize("n", range(4, 17))
def test_mscr_pair_repairs_every_pair(n):
    scheme = parse_spec(f"mscr-pair:n={n},watched=1")
    for pair in combinations(scheme.slots, 2):
        helpers = tuple(slot for slot in scheme.slots if slot not in pair)
        assert own_plan(scheme, helpers, pair).wire == Fraction(n - 1, n - 2)


@pytest.mark.parametrize(
    ("spec", "wire"),
    [
        ("mbcr:n=5,need=3,hide=1,helpers=3,together=2", 1),
        ("mscr-pair:n=6,watched=1", Fraction(5, 4)),
    ],
)
def test_beyond_the_paper_a_live_node_stands_in_when_only_one_is_lost(spec, wire):
    scheme = parse_spec(spec)
    plan = repair_plan(scheme, choose_roles(scheme, scheme.slots[1:], scheme.slots, (1,)))
    assert (plan.protocol, plan.wire) == ("cooperative", wire)


def test_the_tandon_codes_leak_under_their_own_repair():
    assert [leaks(f"tandon:table={table}", Repair.NATIVE)[0] for table in (1, 2, 3)] == [1, 2, 3]


def region(theorem, watched, n, a, b):
    """The most that Theorems 1 to 5 of the tradeoff paper allow, for storage a and download b."""
    stored_only = {2: min(a, 2 * b), 3: min(min(a, 2 * b) + min(a, b), (a + 6 * b) / 3)}
    with_repairs = {2: min(2 * a / 3, 2 * b), 3: min(a, 3 * b)}
    if watched:
        return with_repairs.get(theorem, min(a / (n - 1), b))
    return stored_only.get(theorem, min(a, b))


@pytest.mark.parametrize(
    ("theorem", "watched", "spec", "corner"),
    [
        (1, False, "shamir:n=3,need=2", (1, 1, 1)),
        (1, True, "mbr:n=3,need=2,hide=1,helpers=2", (2, 1, 1)),
        (2, False, "tandon:table=1", (2, 1, 2)),
        (2, True, "mbr:n=4,need=2,hide=1,helpers=3", (3, 1, 2)),
        (3, False, "tandon:table=2", (1, 1, 2)),
        (3, False, "tandon:table=3", (3, 2, 5)),
        (3, False, "mbr:n=4,need=3,hide=1,helpers=3", (3, 1, 3)),
        (3, True, "mbr:n=4,need=3,hide=1,helpers=3", (3, 1, 3)),
        (4, False, "shamir:n=4,need=3", (1, 1, 1)),
        (4, True, "mbr:n=4,need=3,hide=2,helpers=3", (3, 1, 1)),
        *((5, False, f"shamir:n={n},need={n - 1}", (1, 1, 1)) for n in (5, 7)),
        *(
            (5, True, f"mbr:n={n},need={n - 1},hide={n - 2},helpers={n - 1}", (n - 1, 1, 1))
            for n in (5, 7)
        ),
    ],
)
def test_the_corner_points_of_the_tradeoff_regions(theorem, watched, spec, corner):
    scheme = parse_spec(spec)
    repairs = [
        own_plan(scheme, tuple(s for s in scheme.slots if s != t), (t,)) for t in scheme.slots
    ]
    (beta,) = {piece.rows for plan in repairs for piece in plan.pieces}
    hidden = scheme.message - Auditor(scheme, repairs if watched else ()).worst(scheme.hide).leak
    assert (scheme.alpha, beta, hidden) == corner
    assert hidden == region(theorem, watched, scheme.n, Fraction(scheme.alpha), Fraction(beta))
