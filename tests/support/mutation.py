"""Damage for fuzzing: a valid input with a few of its bytes changed, cut or added."""

from hypothesis import strategies as st


@st.composite
def mutated(draw, valid):
    content = bytearray(valid)
    # Most of a database is empty pages, and a header says more than what follows it.
    used = [at for at, byte in enumerate(valid) if byte]
    places = st.one_of(st.integers(0, min(120, len(valid))), st.sampled_from(used))
    for _ in range(draw(st.integers(1, 4))):
        at, new = draw(places), draw(st.binary(min_size=1, max_size=4))
        old = draw(st.sampled_from([len(new)] * 5 + [0, 8, len(valid)]))
        content[at : at + old] = new
    return bytes(content)
