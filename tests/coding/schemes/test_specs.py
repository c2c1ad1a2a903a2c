import pytest

from reknit_coding.schemes import parse_spec
from reknit_coding.schemes.scheme import BadSpec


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
        ("msr:n=5,need=3,hide=1,helpers=5,readers=5", "helpers must be from need to n - 1"),
        ("msr:n=5,need=3,hide=1,helpers=4,readers=2", "readers must be from need to n"),
        ("msr:n=6,need=4,hide=1,helpers=5,readers=6", "would be 3,840, and must be at most 256"),
        ("msr:n=255,need=100,hide=1,helpers=254,readers=255", "over a trillion"),
        ("msr:n=255,need=3,hide=1,helpers=3,readers=3", "would need 257 points"),
        ("trace:n=5,need=5", "need must be less than n"),
        ("trace:n=5,need=3,degree=20", "multiple of n - need \\+ 1 = 3, and at least 18"),
        ("trace:n=5,need=3,degree=0", "at least 18"),
        ("trace:n=5,need=3,degree=999999999", "over 64"),
        ("mbr:n=5,need=3,hide=1,helpers=2", "helpers must be from need"),
        ("mbr:n=5,need=3,hide=1,helpers=4,keys=top", "keys must be columns or rows"),
        ("mbr:n=255,need=200,hide=1,helpers=254", "n times alpha would be 64,770"),
        ("mbcr:n=5,need=3,hide=1,helpers=4,together=2", "from need to n - together"),
        ("mbcr:n=5,need=3,hide=1,helpers=3,together=0", "together must be at least 1"),
        (
            "mbcr:n=6,need=3,hide=1,helpers=3,together=2,precode=gabidulin",
            "n = helpers \\+ together",
        ),
        ("mbcr:n=9,need=6,hide=1,helpers=7,together=2,precode=gabidulin", "would be 900"),
        ("mscr:n=5,need=3,hide=2,watched=2,together=2", "watched must be less than together"),
        ("mscr:n=7,need=3,hide=1,watched=2,together=3", "watched must be at most hide"),
        ("mscr:n=5,need=3,hide=1,watched=1,together=3", "together must be from 1 to n - need"),
        ("mscr-pair:n=17,watched=1", "n must be from 4 to 16"),
        ("mscr-pair:n=6,watched=2", "watched must be 0 or 1"),
        ("tandon:table=4", "table must be 1, 2 or 3"),
    ],
)
def test_a_bad_spec_is_refused_with_the_rule_that_it_breaks(spec, rule):
    with pytest.raises(BadSpec, match=rule):
        parse_spec(spec)
