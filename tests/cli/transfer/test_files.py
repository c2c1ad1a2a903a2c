"""What `import` reads and `export` writes."""

import json
import subprocess

import pytest
import yaml
from hypothesis import example, given
from hypothesis import strategies as st

from reknit_cli.transfer.environment import variables
from reknit_cli.transfer.exporting import render
from reknit_cli.transfer.parsing import values_of
from reknit_cluster.errors import BadRequest

AS_TYPED = {"zip": "0123", "flag": "no", "size": "1e3", "home": "$HOME", "caf\u00e9": "a\nb"}
FILES = {
    "app.env": "# A comment.\nexport zip=0123\nflag = no # Another.\n\nsize='1e3'\n"
    'home="$HOME"\ncaf\u00e9="a\nb"\n',
    "app.yaml": "# A comment.\nzip: 0123\nflag: no\nsize: 1e3\nhome: $HOME\n"
    "caf\u00e9: |-\n  a\n  b\n",
    "app.json": '{"zip": "0123", "flag": "no",\n'
    '"size": 1e3, "home": "$HOME", "caf\u00e9": "a\\nb"}',
}


def read(content, file_name):
    content = content.encode() if isinstance(content, str) else content
    return {k: v.decode() for k, v in values_of(content, file_name, "", None, None).items()}


@pytest.mark.parametrize("file_name", FILES)
@pytest.mark.parametrize("line_end", ["\n", "\r\n"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
def test_values_stay_as_typed_however_the_file_was_saved(file_name, line_end, encoding):
    assert read(FILES[file_name].replace("\n", line_end).encode(encoding), file_name) == AS_TYPED


@pytest.mark.parametrize(
    ("typed", "value"),
    [
        ("", ""),
        ("a#b", "a#b"),
        ("a b  ", "a b"),
        ("${HOME}", "${HOME}"),
        ("a=b==", "a=b=="),
        (r"C:\new\bin", r"C:\new\bin"),
        (r"'C:\\new\n'", r"C:\\new\n"),
        (r'"a\n\"b\" \\ \$c \d"', 'a\n"b" \\ $c \\d'),
        ("' a # b ' # A comment.", " a # b "),
    ],
)
def test_quotes_and_escapes_in_an_env_file(typed, value):
    assert read(f"KEY={typed}\n", ".env") == {"KEY": value}


def test_nested_keys_become_folders_and_a_list_is_one_value():
    assert read('{"db": {"port": 5432.0, "hosts": ["a", 1], "tls": null}}', "f.json") == {
        "db/port": "5432.0",
        "db/hosts": '["a",1]',
        "db/tls": "null",
    }
    assert read("a: &a {x: 1, y: 2}\nb: {<<: *a, y: ~}\n", "f.yml") == {
        "a/x": "1",
        "a/y": "2",
        "b/x": "1",
        "b/y": "~",
    }


@pytest.mark.parametrize(
    ("file_name", "content", "line"),
    [
        (".env", b"A=1\n\nhunter2\n", 3),
        (".env", b'A=1\nB="hunter2\n', 2),
        (".env", b"A=1\nB='a'hunter2\n", 2),
        (".env", b"A=hunter2\nB=2\nA=hunter3\n", 3),
        (".env", b"A=1\nhunter2+/x==\n", 2),
        (".env", b"A=AAAA\nhunter2dGFpbAx==\n", 2),
        (".env", b"A=AAAA\nhunter2dG9pbAxy=\n", 2),
        (".env", b"A=1\nB=hunter2\xe9\n", 2),
        ("f.json", b'{"a": 1,\n"b": hunter2}', 2),
        ("f.json", b'{"a": {"b": 1},\n"a/b": "hunter2"}', 2),
        ("f.json", b'{"a": 1,\n"..": "hunter2"}', 2),
        ("f.yaml", b"a: 1\nb: hunter2: x\n", 2),
        ("f.yaml", b"a: 1\nb: !hunter2\n", 2),
        ("f.yaml", b"a: 1\nb: *hunter2\n", 2),
        ("f.yaml", b"a: 1\nb: {hunter2}\n", 2),
        ("f.yaml", b"a: 1\nb: &hunter2\n", 2),
        ("f.yaml", b"a: 1\n---\nb: hunter2\n", 3),
    ],
)
def test_an_error_gives_the_line_and_never_the_value(file_name, content, line):
    with pytest.raises(BadRequest, match=f"^line {line} of {file_name} ") as refusal:
        read(content, file_name)
    assert "hunter" not in str(refusal.value)


def test_aliases_cannot_blow_a_small_file_up():
    levels = [f"k{n + 1}: &k{n + 1} [{', '.join([f'*k{n}'] * 9)}]" for n in range(12)]
    with pytest.raises(BadRequest, match="too many aliases"):
        read("\n".join(["k0: &k0 x", *levels]), "f.yaml")


TEXTS = st.text(
    st.sampled_from("'\"\\$`!#\n\r\t n=\u00e9\u2028\x85\ufeff")
    | st.characters(exclude_characters="\0", codec="utf-8")
)


@given(st.lists(TEXTS, min_size=1, max_size=6))
@example(["$(touch x) `touch x`", "it's", "\\", "a\\\nb", "0123", "no", "1e3", "~", "a\r\nb"])
@example(["a\r\nb"])
def test_what_is_exported_is_the_same_text_to_a_shell_to_other_parsers_and_to_import(texts):
    values = {f"V{number}": text for number, text in enumerate(texts)}
    files = {
        kind: render({f"app/{key}": text.encode() for key, text in values.items()}, "app/", kind)
        for kind in ("env", "json", "yaml")
    }
    assert json.loads(files["json"]) == yaml.safe_load(files["yaml"]) == values
    for kind, text in files.items():
        assert read(text, f"file.{kind}") == values
    script = files["env"] + r"printf '%s\0' " + " ".join(f'"${key}"' for key in values)
    printed = subprocess.run(["sh"], input=script.encode(), capture_output=True, check=True)
    assert printed.stdout.decode().split("\0")[:-1] == texts


def test_only_yaml_carries_bytes_that_are_not_text():
    values = {"key": b"\xff\0"}
    assert values_of(render(values, "", "yaml").encode(), "f.yaml", "", None, None) == values
    for kind in ("env", "json"):
        with pytest.raises(BadRequest, match="not UTF-8"):
            render(values, "", kind)


def test_variables_get_names_that_a_shell_can_have_and_never_share_one():
    assert variables({"app/db/pass-word": b"1", "app/2fa": b"2"}, "app/", upper=True) == {
        "DB_PASS_WORD": b"1",
        "_2FA": b"2",
    }
    with pytest.raises(BadRequest, match="would both be a_b"):
        variables({"a/b": b"", "a-b": b""}, "", upper=False)
