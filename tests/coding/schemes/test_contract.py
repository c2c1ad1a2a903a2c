"""What holds for every scheme of every family."""

import os
from itertools import combinations

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from reknit_coding.algebra import kernel, linear
from reknit_coding.analysis.figures import figures
from reknit_coding.analysis.survey import QUICK, survey
from reknit_coding.protocols.audit import Transcript
from reknit_coding.protocols.direct import lifetime_view, own_helpers, own_plan, own_repair_is_safe
from reknit_coding.protocols.plan import UnsafePlan
from reknit_coding.protocols.read import read_plan
from reknit_coding.protocols.repair import Roles, choose_roles, repair_plan
from reknit_coding.schemes import FAMILIES, parse_spec
from reknit_coding.schemes.scheme import BadSpec
from tests.support import oracle, plans

VARIANTS = {
    **{family: (family, "") for family in FAMILIES},
    "trace with a degree": ("trace", "degree"),
    "mbr with keys in rows": ("mbr", "keys=rows"),
    "mbcr with gabidulin": ("mbcr", "precode=gabidulin"),
    "mscr with gabidulin": ("mscr", "precode=gabidulin"),
}
pytestmark = pytest.mark.parametrize("variant", VARIANTS)
examples = settings(max_examples=10)


@st.composite
def schemes(draw, variant):
    family, extra = VARIANTS[variant]

    def number(low, high):
        return draw(st.integers(low, high))

    n = number(3, 5 if extra in ("degree", "precode=gabidulin") or family == "msr" else 8)
    need = number(2, n - 1)
    hide, together = number(1, need - 1), number(1, n - need)
    threshold = f"n={n},need={need},hide={hide}"
    helpers = n - together if extra else number(need, n - together)
    spec = {
        "shamir": f"n={n},need={need}",
        "ramp": threshold,
        "msr": f"{threshold},helpers={number(need, n - 1)},readers={number(need, n)}",
        "trace": f"n={n},need={need}",
        "mbr": f"{threshold},helpers={helpers}",
        "mbcr": f"{threshold},helpers={helpers},together={together}",
        "mscr": f"{threshold},together={together},watched={number(0, min(hide, together - 1))}",
        "mscr-pair": f"n={number(4, 16)},watched={number(0, 1)}",
        "tandon": f"table={number(1, 3)}",
    }[family]
    if extra == "degree":
        extra = f"degree={(n - need + 1) * (n + number(1, 2))}"
    try:
        return parse_spec(f"{family}:{spec},{extra}")
    except BadSpec as error:
        assume("must be at most" not in str(error))
        raise


def share_out(scheme, width):
    message = os.urandom(scheme.message * width)
    shares = scheme.encode([message], os.urandom(scheme.keys * width), width)
    return message, dict(enumerate(shares, 1))


@examples
@given(data=st.data())
def test_any_need_nodes_decode_and_so_does_the_cheap_read(variant, data):
    scheme = data.draw(schemes(variant))
    message, shares = share_out(scheme, 3)
    for readers in combinations(scheme.slots, scheme.need):
        assert read_plan(scheme, readers).decode([shares[slot] for slot in readers], 3) == message
    readers = tuple(data.draw(st.permutations(scheme.slots))[: scheme.cheap_readers])
    plan = read_plan(scheme, readers, cheap=True)
    parts = [
        kernel.multiply(p, [shares[slot]], 3, [len(p)])[0] for slot, p in plan.projections.items()
    ]
    assert plan.decode(parts, 3) == message
    assert figures(scheme).read == min(plan.download, scheme.need * scheme.alpha)


@examples
@given(data=st.data())
def test_any_hide_nodes_learn_nothing_at_rest_or_over_a_lifetime_of_repairs(variant, data):
    scheme = data.draw(schemes(variant))
    assert survey(scheme, largest=scheme.hide, watched=0).worst[scheme.hide].leak == 0
    assert survey(scheme, largest=scheme.hide, effort=QUICK).worst[scheme.hide].leak == 0
    assert all(scheme.message <= most for most in scheme.capacities().values())

    if scheme.message + scheme.keys <= 60:  # Small enough for galois to give a second opinion.
        coalition = data.draw(st.permutations(scheme.slots))[: scheme.hide]
        sees = (
            (lambda slot: lifetime_view(scheme, slot))
            if own_repair_is_safe(scheme)
            else scheme.rows
        )
        view = np.vstack([sees(slot) for slot in coalition])
        assert oracle.rank(view) == oracle.rank(view[:, scheme.message :])


@examples
@given(data=st.data())
def test_repair_is_exact_from_any_helpers_with_any_nodes_up(variant, data):
    scheme = data.draw(schemes(variant))
    order = tuple(data.draw(st.permutations(scheme.slots)))
    lost = data.draw(st.integers(1, scheme.n - scheme.need))
    up = order[: data.draw(st.integers(lost + scheme.need, scheme.n))]
    targets, holders = up[:lost], up[lost:]
    every = [choose_roles(scheme, holders, up, targets), Roles(holders, up, targets)]
    for count in range(1, min(lost, scheme.together) + 1) if own_repair_is_safe(scheme) else ():
        helpers = order[count:][: own_helpers(scheme, count)]
        if count == scheme.together or scheme.family == "mbcr":  # Stand-ins always work there.
            every.append(Roles(helpers, (), order[:count]))
    for roles in every:
        plan = repair_plan(scheme, roles)
        _, shares = share_out(scheme, 2 * plan.lanes)
        assert plans.run(plan, shares, 2 * plan.lanes) == {t: shares[t] for t in roles.targets}


@examples
@given(data=st.data())
def test_a_nodes_own_repairs_show_it_nothing_outside_the_view_that_was_proved_safe(variant, data):
    scheme = data.draw(schemes(variant))
    order = tuple(data.draw(st.permutations(scheme.slots)))
    lost = data.draw(st.integers(1, scheme.together))
    try:
        plan = own_plan(scheme, order[lost:][: own_helpers(scheme, lost)], order[:lost])
    except UnsafePlan:
        assert lost < scheme.together
        return
    transcript = Transcript(plan)
    assert transcript.rebuilds_exactly()
    for slot in order[: lost + 1]:
        proved = lifetime_view(scheme, slot)
        assert linear.rank(np.vstack([proved, transcript.view((slot,))])) == len(proved)
