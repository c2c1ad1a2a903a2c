"""Reading a policy's text. Vault 2.0.1 takes each of the spellings that are taken here."""

from contextlib import suppress

import pytest
from hypothesis import given
from hypothesis import strategies as st

from reknit._core.signin.policy_text import parse, to_text
from reknit_cluster import limits
from reknit_cluster.errors import BadRequest

RULES = {"kv/data/a,b": ["list", "read"]}


@pytest.mark.parametrize(
    "text",
    [
        'path "kv/data/a,b" { capabilities = ["read", "list"] }',
        'path "/kv/data/a,b"{capabilities=["read","list","read",]}',
        'path "kv/data/a,b"\n{\n  policy = "read"\n}',
        'path "kv/data/a,b" {\n  "capabilities" = ["read", "list"],\n  comment = "[",\n},',
        '// [\n/* " */ path "kv/data/a,b" {\r\n capabilities = ["read", # ]\r\n "list"]\r\n}\r\n',
        'path "kv/data/a,b" { capabilities = ["read"] }, path "kv/data/a,b" { policy = "read" }',
        '{"path": [{"kv/data/a,b": [{"capabilities": ["read", "list"]}]}]}',
        to_text(RULES),
    ],
)
def test_every_spelling_gives_the_same_rules(text):
    assert parse(text) == RULES


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        ('path "a" {\n  capabilities = ["read"\n}', "HCL is wrong at line 3"),
        ('{"path": }', "JSON is wrong at line 1"),
        ('paths "a" {}', "only `path` blocks"),
        ('path = "a"', "followed by a path and a block"),
        ('path "a" { capabilities = "read" }', "list of quoted words"),
        ('path "a" { capabilities = [1] }', "list of quoted words"),
        ('path "a" { policy = "all" }', "must be one of"),
        ('path "a" { capabilites = ["deny"] }', "not 'capabilites'"),
        ('path "a" { allowed_parameters = { a = [], b = [] } }', "not 'allowed_parameters'"),
        ('path "a" {\n capabilities = ["deny"],\n "capabilities" = ["read"]\n}', "twice"),
        ('{"path": {"a": {"capabilities": ["deny"]}, "a": {}}}', "twice"),
        ('{"path": ' + "[" * 50_000, "nested too deeply"),
        ("/*" * 1000 + '"' * 1001, "HCL is wrong"),
        ("#" * (limits.POLICY_BYTES_MAX + 1), "the policy"),
    ],
    ids=lambda value: value[:30],
)
def test_a_text_that_could_be_misread_is_refused(text, reason):
    with pytest.raises(BadRequest, match=reason):
        parse(text)


PIECES = ["path ", '"a"', "capabilities", "=", '["read"]', "${", "<<E\n", "E\n", "/*"]
PIECES += list('{}[],"\\\n1-')


@given(st.lists(st.sampled_from(PIECES), max_size=12).map("".join))
def test_any_text_is_read_or_refused_as_a_bad_request(text):
    for each in (text, f'path "a" {{ capabilities = {text} }}'):
        with suppress(BadRequest):
            parse(each)
