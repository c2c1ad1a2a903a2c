import pytest

from reknit_coding.scheme import BadSpec
from reknit_coding.schemes import parse_spec


def test_specs_have_one_canonical_form():
    assert parse_spec(" ramp: hide=1, need=3 ,n=05").spec == "ramp:n=5,need=3,hide=1"


@pytest.mark.parametrize(
    ("spec", "rule"),
    [
        ("", "family must be one of shamir, ramp"),
        ("rot13:n=5", "family must be one of"),
        ("shamir", "n is missing"),
        ("shamir:n=5", "need is missing"),
        ("shamir:n=5,k=3", "'k' is unknown: shamir takes n, need"),
        ("shamir:n=5,need", "key=value"),
        ("shamir:n=5,n=5,need=3", "n is given twice"),
        ("shamir:n=five,need=3", "n must be a whole number"),
        ("shamir:n=5,need=-3", "need must be a whole number"),
        ("shamir:n=256,need=3", "n must be from 2 to 255"),
        ("shamir:n=5,need=1", "one node would hold the secret"),
        ("shamir:n=5,need=6", "need must be at most n"),
        ("ramp:n=5,need=3,hide=0", "hide must be at least 1"),
        ("ramp:n=5,need=3,hide=3", "hide must be less than need"),
    ],
)
def test_a_bad_spec_is_refused_with_the_rule_that_it_breaks(spec, rule):
    with pytest.raises(BadSpec, match=rule):
        parse_spec(spec)
